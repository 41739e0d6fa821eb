"""One random spruce specimen on the paper's mesh: 240 × 40 × 40 linear elements, 1.2 million unknowns."""

from functools import partial

from zoo.devices import choose_device, computing
from zoo_experiments.benchmarks.process import timed
from zoo_models.spruce import board, growth
from zoo_models.spruce.cards import RULES, SPRUCE, SpruceSettings


def main() -> None:
    for rule in RULES:
        settings = SpruceSettings(**SPRUCE.example_settings | {"rule": rule, "order": 1})
        with computing(0, cpu := choose_device("cpu")):
            statistics = growth.species(settings, 1, cpu)
            logs = growth.draw_logs(partial(growth.new_shapes, settings), statistics, *board.extent(settings))
        with timed(f"0.5 mm mesh, {rule}"):
            board.moduli(settings, logs, (240, 40, 40))


if __name__ == "__main__":
    main()
