"""The measures of the studies of `plate-gp` and `field-emulator`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import skfem
import torch
from scipy.linalg import solveh_banded
from scipy.special import ndtri
from skfem.models.elasticity import linear_elasticity

import zoo
from zoo.fields.exponential import RectangleExpansion
from zoo.studies.case import Measured, Trial
from zoo.surrogates.design import latin_hypercube
from zoo_models.gp.base import grid
from zoo_models.gp.random_field import realisation


def plate(trial: Trial) -> Measured:
    """The estimate over the true rigidity, and with maps the error of the deflection and of a moment."""
    truth = trial.card.load().simulate(trial.settings, trial.simulation, np.random.default_rng(trial.seed))
    run, true = trial.fit(truth.data), truth.parameters["rigidity"]
    found = run.parameters.loc["rigidity"]
    yield "ratio", "", None, found["mean"] / true
    yield "stated sd", "", None, found["sd"] / true
    yield "covered", "", None, found["q025"] <= true <= found["q975"]
    yield "trusted", "", None, run.diagnostics["ok"]
    for name in ("deflection", "moment_xx") if len(run.field) else ():
        band, field = run.field[run.field["field"] == name], truth.fields[name]
        exact = field.values[0].numpy()
        yield "map error", name, None, 100 * _rms(band["mean"] - exact) / np.abs(exact).max()
        middle = np.isclose(field.y, field.y.mean())
        for line, values in {"truth": exact, **band[["mean", "q025", "q975"]]}.items():
            yield from ((name, line, *pair) for pair in zip(field.x[middle], np.array(values)[middle], strict=True))


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _covered(predicted: pd.DataFrame, exact: np.ndarray) -> float:
    return float(((predicted["q025"] <= exact) & (exact <= predicted["q975"])).mean())


def cosine(trial: Trial) -> Measured:
    """Figures 1 and 2. The paper gives neither its interval nor its points; ours are even over one period."""
    runs, x = np.linspace(0, 2 * np.pi, trial.simulation.runs), np.linspace(-1, 2 * np.pi + 1, 100)
    predicted = zoo.predict(trial.fit(pd.DataFrame({"x": runs, "value": np.cos(runs)})), pd.DataFrame({"x": x}))
    for name, values in {"cos x": np.cos(x), **predicted[["mean", "q025", "q975"]]}.items():
        yield from (("cosine", name, *pair) for pair in zip(x, values, strict=True))
    inside = (x >= 0) & (x <= 2 * np.pi)
    yield "error", "", None, 100 * _rms((predicted["mean"] - np.cos(x))[inside]) / np.cos(x[inside]).std()
    yield "coverage", "", None, _covered(predicted, np.cos(x))


def field(trial: Trial) -> Measured:
    """A realisation at the (side + 1)² nodes: directly, and emulated from a tenth as many points."""
    side, rng = trial.simulation.side, np.random.default_rng(trial.seed)
    nodes = grid(np.zeros(2), np.full(2, side), round(side) + 1)[0]
    began = time.process_time()
    simulator = realisation(trial.simulation, rng)
    exact = simulator(nodes).numpy()
    direct = time.process_time()
    runs = side * latin_hypercube(round(len(nodes) / 10), 2, rng)
    run = trial.fit(pd.DataFrame({"x": runs[:, 0], "y": runs[:, 1], "value": simulator(runs).numpy()}))
    predicted = zoo.predict(run, pd.DataFrame(nodes, columns=["x", "y"]))
    yield "time", "emulator", len(nodes), time.process_time() - direct
    yield "time", "direct", len(nodes), direct - began
    yield "error", "", len(nodes), 100 * _rms(predicted["mean"] - exact) / exact.std()
    yield "coverage", "", len(nodes), _covered(predicted, exact)
    if trial.case.repeat == 0:
        maps = {
            "direct": exact,
            "emulated": predicted["mean"],
            "error": predicted["mean"] - exact,
            "sd": predicted["sd"],
        }
        for name, values in maps.items():
            yield from (("map", name, *point, value) for point, value in zip(nodes, values, strict=True))


def cantilever(simulation: Any) -> Callable[[np.ndarray], float]:
    """ξ (terms,) ↦ the mean deflection of the sheared edge of a square in plane stress, clamped at the other.

    Its modulus is log-normal with a mean of 1, and a logarithm of sd `simulation.sd`. Elements are half a metre.
    """
    side = simulation.side
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, side, round(2 * side) + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    expansion = RectangleExpansion(
        [side] * 2, [simulation.correlation_length] * 2, simulation.terms, torch.device("cpu")
    )
    terms = expansion.basis(mesh.p[:, mesh.t].mean(1).T).T.numpy()
    unit = linear_elasticity(0.3 / (1 - 0.3**2), 1 / 2.6).elemental(basis)
    load = skfem.LinearForm(lambda v, _: v[1] / side).assemble(basis.boundary(lambda x: np.isclose(x[0], side)))
    # The clamped nodes come first, so the others are a band.
    constrained = 2 * np.isclose(mesh.p[0], 0).sum()
    rows, columns = unit.indices - constrained
    kept = (rows >= columns) & (columns >= 0)
    element, size = (np.arange(len(rows)) % len(terms))[kept], len(load) - constrained
    positions, entries = ((rows - columns) * size + columns)[kept], unit.data[kept]

    def deflection(xi: np.ndarray) -> float:
        modulus = np.exp(simulation.sd * terms @ xi - simulation.sd**2 / 2)
        band = np.bincount(positions, entries * modulus[element], (positions.max() // size + 1) * size).reshape(
            -1, size
        )
        return float(load[constrained:] @ solveh_banded(band, load[constrained:], lower=True))

    return deflection


def response(trial: Trial) -> Measured:
    """Monte Carlo on the finite element model, against the same samples through an emulator of it."""
    simulation, rng = trial.simulation, np.random.default_rng(trial.seed)
    solve, names = cantilever(simulation), [f"xi_{k}" for k in range(simulation.terms)]
    samples = rng.standard_normal((int(100 * simulation.side), simulation.terms))
    began = time.process_time()
    exact = np.array([solve(xi) for xi in samples])
    yield "solve time", "", None, (time.process_time() - began) / len(samples)
    began = time.process_time()
    runs = ndtri(latin_hypercube(simulation.runs, simulation.terms, rng))
    run = trial.fit(pd.DataFrame(runs, columns=names).assign(value=[solve(xi) for xi in runs]))
    built = time.process_time()
    predicted = zoo.predict(run, pd.DataFrame(samples, columns=names))
    yield "prediction time", "", None, (time.process_time() - built) / len(samples)
    yield "set-up time", "", None, built - began
    yield "error", "", None, 100 * _rms(predicted["mean"] - exact) / exact.std()
    yield "coverage", "", None, _covered(predicted, exact)
    statistics: dict[str, Any] = {
        "mean": np.mean,
        "sd": np.std,
        "99% quantile": lambda values: np.quantile(values, 0.99),
    }
    for name, statistic in statistics.items():
        few = exact[: len(exact) // len(runs) * len(runs)].reshape(-1, len(runs))
        yield "statistic", f"emulator, {name}", None, 100 * abs(statistic(predicted["mean"]) / statistic(exact) - 1)
        yield (
            "statistic",
            f"as many solves, {name}",
            None,
            100 * np.mean([abs(statistic(one) / statistic(exact) - 1) for one in few]),
        )
