import pytest

from zoo.config import Config
from zoo.registry import find_card


@pytest.mark.parametrize(("table", "key"), [("filter", "smc.particles"), ("smc", "filter.particles")])
def test_set_wins_over_the_file_under_either_name_of_the_filter(tmp_path, table, key):
    (tmp_path / "run.toml").write_text(f"[{table}]\nparticles = 500\ness = 0.4\n")
    options = Config.read(tmp_path / "run.toml", {key: 800}).options(find_card("beam-modal"), "smc")
    assert (options.particles, options.ess) == (800, 0.4)


def test_an_amount_in_another_unit_is_the_same_number():
    card = find_card("beam-static")
    settings = Config({"length": 0.7, "force_position": "700 mm"}).settings(card, card.example_settings)
    assert settings.force_position == 0.7
