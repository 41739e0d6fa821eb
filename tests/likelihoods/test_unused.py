import pandas as pd
import pytest
import torch

from helpers import SMALL, build
from zoo.posterior.program import FlatProgram
from zoo.registry import find_card
from zoo.verbs.simulate import simulate


def cautions(model, data, settings):
    built = build(model, data, **settings)
    program = FlatProgram(built)
    draws = [program.values(z) for z in program.sample_prior(4)]
    with torch.no_grad():
        found = built.check({name: torch.stack([one[name] for one in draws]) for name in draws[0]})
    return " ".join(one.text for one in found if one.check in ("Use of the data", "Baseline"))


@pytest.mark.parametrize(
    ("model", "column"),
    [
        ("beam-modal", "t"),
        ("beam-static", "t"),
        ("graded-beam", "t"),
        ("plate-defect", "t"),
        ("spruce-log", "mode"),
        ("statfem-oscillator", "x"),
        ("statfem-bar", "y"),
    ],
)
def test_rows_that_are_pooled_or_count_twice_are_named(model, column):
    truth = simulate(model, settings=SMALL.get(model, {}))
    data, settings = truth.data, truth.settings
    assert not cautions(model, data, settings)
    twice = data[data["quantity"] == data["quantity"].iloc[0]]
    twice = pd.concat([data.assign(**{column: 1}), twice.assign(**{column: 2})], ignore_index=True)
    found = cautions(model, twice, settings)
    assert f"differ in {column}" in found
    assert "equal an earlier one" in found


def test_a_shape_that_one_repeated_point_cuts_up_is_named():
    def said(x):
        rows = pd.DataFrame({"quantity": "mode_shape", "mode": 1, "x": x, "value": range(2, 2 + len(x))})
        return cautions("beam-modal", rows, find_card("beam-modal").example_settings)

    assert "row 4 on form a piece" in said([0.2, 0.4, 0.6, 0.6])
    assert not said([0.2, 0.4, 0.6] * 2)


def test_unnamed_rows_among_a_plates_specimens_are_named():
    truth = simulate("plate-defect", settings=SMALL["plate-defect"])
    data = truth.data.assign(specimen=truth.data["specimen"].mask(truth.data["specimen"].duplicated(), ""))
    assert f"{len(data) - 2} rows name no specimen" in cautions("plate-defect", data, truth.settings)
