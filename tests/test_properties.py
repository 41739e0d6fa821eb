"""Properties that hold for any input, on cases that Hypothesis derives from a fixed seed."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from helpers import CPU, box_solid, double
from zoo import InputError
from zoo.data.reader import read_observations
from zoo.data.text import read_csv, write_csv
from zoo.fem.eigenpairs import largest_eigenpairs
from zoo.fem.elements import Solid
from zoo.fem.materials import isotropic
from zoo.fields.kernels import gram, kernel
from zoo.units import factor, parse_amount
from zoo_models.beam.cards import MODAL
from zoo_models.copula.cards import COPULA
from zoo_models.strut.layers import move_end

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=[*HealthCheck])
sizes = st.floats(1e-3, 1e6)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@seeded
@given(
    st.lists(sizes, min_size=1, max_size=6),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from([(".", "E"), (",", "E"), (".", "D")]),
    st.sampled_from([[], [["Prüfung 7", "Mai"], []]]),
    st.randoms(),
)
def test_a_table_is_the_same_however_it_is_saved(tmp_path, values, mark, encoding, end, case, spelling, titles, random):
    cells = [f" {value:.16E} ".replace(".", spelling[0]).replace("E", spelling[1]) for value in values]
    rows = [[number, cell] for number, cell in enumerate(cells, 1)] + [[]]
    random.shuffle(rows)
    text = io.StringIO()
    csv.writer(text, delimiter=mark, lineterminator=end).writerows(
        [*titles, [case("mode"), case("frequency (kHz)")], *rows]
    )
    (tmp_path / "a.csv").write_bytes(text.getvalue().encode(encoding))
    found = read_observations(tmp_path / "a.csv", MODAL.schema).frame.sort_values("mode")
    np.testing.assert_allclose(found["value"], 1000 * np.array(values), rtol=1e-13)


@settings(seeded, max_examples=150)
@given(
    st.lists(st.sampled_from([*'\n\n\n,,,;\t "#(.-', "x", "mode", "frequency", "value", "1", "2.5", "(mm)", " x="])),
    st.sampled_from(["", "mode,frequency\n", "x,E\n", "LabVIEW Measurement\nX_Value\tforce\n"]),
    st.sampled_from([".csv", ".csv", ".lvm", ".uff", ".xlsx"]),
    st.sampled_from([MODAL, COPULA]),
)
def test_any_file_gives_finite_values_or_one_message(tmp_path, pieces, start, suffix, card):
    (path := tmp_path / f"a{suffix}").write_text(start + "".join(pieces))
    with contextlib.suppress(InputError):
        assert np.isfinite(read_observations(path, card.schema)["value"]).all()


@settings(seeded, max_examples=150)
@given(st.lists(st.sampled_from(["row", "row", "row", "", ",", "# a remark", "2,abc", "0,5", "1,2,3"]), max_size=6))
def test_a_file_is_refused_if_and_only_if_a_row_is_bad_and_otherwise_loses_none(tmp_path, lines):
    lines = ["row", *lines]
    text = [f"{number},{number}.5" if line == "row" else line for number, line in enumerate(lines, 2)]
    (path := tmp_path / "a.csv").write_text("\n".join(["mode,frequency", *text]))
    if bad := [number for number, line in enumerate(lines, 2) if line in ("2,abc", "0,5", "1,2,3")]:
        with pytest.raises(InputError, match=f"row ({'|'.join(map(str, bad))})"):
            read_observations(path, MODAL.schema)
    else:
        expected = [number + 0.5 for number, line in enumerate(lines, 2) if line == "row"]
        assert read_observations(path, MODAL.schema)["value"].tolist() == expected


@seeded
@given(st.text(st.characters(codec="utf-8", exclude_categories=["Cc"])), st.floats(allow_nan=False))
def test_any_text_and_number_come_back_from_a_written_table(tmp_path, text, value):
    write_csv(pd.DataFrame({"note": [text], "value": value}), tmp_path / "a.csv")
    assert read_csv(tmp_path / "a.csv").iloc[0].tolist() == [text, value]


@seeded
@given(sizes, st.sampled_from([("n", -9), ("µ", -6), ("m", -3), ("k", 3), ("G", 9)]), st.sampled_from(["m", "Pa", "N"]))
def test_a_prefix_shifts_the_decimal_point_and_converting_back_undoes_it(value, prefix, unit):
    symbol, power = prefix
    assume(symbol + unit != "mPa")  # which is refused, as most who write it mean MPa
    assert parse_amount(f"{value!r} {symbol}{unit}", unit) == pytest.approx(value * 10.0**power, rel=1e-13)
    assert factor(symbol + unit, unit) * factor(unit, symbol + unit) == pytest.approx(1, rel=1e-14)


@seeded
@given(st.sampled_from(["squared-exponential", "matern-5/2", "matern-3/2", "exponential"]), sizes, generators)
def test_a_kernel_is_a_correlation_at_any_scale_and_offset(name, length, rng):
    points = double(rng.normal(size=(12, 2)))
    unit = gram(kernel(name, 1.0, CPU), points, points)
    np.testing.assert_allclose(gram(kernel(name, length, CPU), *[length * (points + 5)] * 2), unit, atol=1e-6)
    np.testing.assert_allclose(unit.diagonal(), 1, atol=1e-6)
    assert torch.linalg.eigvalsh(unit)[0] > -1e-9


@seeded
@given(generators, st.floats(0, 0.49), st.sampled_from([1, 2]))
def test_any_distorted_hexahedron_stores_the_exact_energy_of_a_linear_motion(rng, poisson, order):
    box = box_solid([1, 1, 1], [1, 1, 1], order)
    solid = Solid(box.points + double(rng.uniform(-0.04, 0.04, box.points.shape)), box.cells)
    slope = rng.normal(size=(3, 3))
    motion = (solid.points @ double(slope) + double(rng.normal(size=3))).flatten()[solid.dofs[0]]
    strain, lame = (slope + slope.T) / 2, poisson / ((1 + poisson) * (1 - 2 * poisson))
    exact = (lame * np.trace(strain) ** 2 + np.sum(strain**2) / (1 + poisson)) * float(solid.volumes().sum())
    assert float(motion @ solid.stiffness(isotropic(double(1), poisson))[0] @ motion) == pytest.approx(exact)


@seeded
@given(generators, st.integers(2, 6), st.integers(1, 4))
def test_the_layered_solver_equals_a_dense_one(rng, count, size):
    layers = [one @ one.T + np.eye(2 * size) for one in rng.normal(size=(count, 2 * size, 2 * size))]
    whole, motion = np.zeros(((count + 1) * size,) * 2), rng.normal(size=(size, 2))
    for index, layer in enumerate(layers):
        whole[index * size : (index + 2) * size, index * size : (index + 2) * size] += layer
    inside = np.linalg.solve(whole[size:-size, size:-size], -whole[size:-size, -size:] @ motion)
    np.testing.assert_allclose(move_end(map(double, layers), double(motion))[0][1:-1].flatten(0, 1), inside, atol=1e-9)


@seeded
@given(generators, st.lists(st.sampled_from([1.0, 2.0, 3.0]), min_size=2, max_size=6))
def test_the_eigenvalues_sum_has_the_traces_gradient_however_often_they_repeat(rng, values):
    turn = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    matrix = double(turn * values @ turn.T).requires_grad_()
    found = largest_eigenpairs(matrix, len(values))[0]
    np.testing.assert_allclose(found.detach(), sorted(values, reverse=True))
    np.testing.assert_allclose(torch.autograd.grad(found.sum(), matrix)[0], np.eye(len(values)), atol=1e-9)
