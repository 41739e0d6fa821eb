"""The measures of the graded beam's studies."""

from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

from zoo.data.reader import read_observations
from zoo.devices import choose_device, computing
from zoo.fields.line import LineField
from zoo.model import Draws, Simulation
from zoo.posterior.density import Density, Pointwise, with_gradient
from zoo.posterior.peaks import local_maximum, peak_at
from zoo.studies.case import Measured, Trial
from zoo.surrogates.recycling import field_error, stretch, transformation
from zoo_models.graded import checks
from zoo_models.graded.block import Block
from zoo_models.graded.cards import GRADED, GradedSettings
from zoo_models.graded.model import GradedBeam
from zoo_models.graded.prior import USUAL_TERMS, expansion, scaled_basis
from zoo_models.graded.profiles import GRID, WEIGHTS
from zoo_models.graded.quarter import Quarter, usual_elements
from zoo_models.graded.surrogate import Surrogate
from zoo_models.graded.truth import stiff_fraction

# Table 3, in m. The reference comes first.
_CORRELATION_LENGTHS = {2: 0.45, 1: 0.9, 3: 0.225}
# Tables 1 and 2: modulus and yield stress in Pa.
_HOMOGENEOUS, _FILAMENT_A, _FILAMENT_B = np.array([[3e9, 48.3e6], [2.5e9, 40.3e6], [3.5e9, 56.4e6]])
_LOAD_CASES = {1: ("clamped-free", "tip_force"), 2: ("clamped-free", "line_load"), 3: ("pinned-pinned", "line_load")}
_REFERENCES = (0.225, 0.36, 0.45, 0.9)


def _simulate(trial: Trial, settings: GradedSettings, **changes: Any) -> Simulation:
    rng = np.random.default_rng([trial.seed, *changes.values()])
    return GradedBeam.simulate(settings, trial.simulation.model_copy(update=changes), rng)


def _fit(
    trial: Trial, settings: GradedSettings, data: pd.DataFrame, surrogate: Draws | None, draws: int = 0
) -> tuple[GradedBeam, Draws]:
    """The most probable field, or `draws` from the Gaussian about it. One start without tracing is the quickest."""
    model = GradedBeam(settings, read_observations(data, GRADED.schema), choose_device(trial.device), surrogate)
    with computing(trial.seed, model.device):
        density = Density(model)
        function = Pointwise(with_gradient(density.program.log_density), False, model.device)
        point = local_maximum(density, function, torch.zeros_like(density.centre))[0]
        if not draws:
            return model, density.values(model.tensor(point)[None])
        normal = model.tensor(np.random.default_rng(trial.seed).standard_normal((draws, density.dim)))
        return model, density.values(peak_at(density, function, point).gaussian()(normal)[0])


@cache
def _trained(settings: GradedSettings, device: str) -> Draws:
    """Every case would train the same surrogate."""
    field = expansion(settings, settings.terms or USUAL_TERMS, choose_device(device))
    return Surrogate.train(settings, scaled_basis(settings, field), 1).state()


def _moduli(model: GradedBeam, draws: Draws, truth: Simulation) -> tuple[np.ndarray, np.ndarray]:
    return model.fields(draws)["modulus"].values.cpu().numpy(), truth.fields["modulus"].values[0].numpy()


def _percent_error(found: np.ndarray, true: np.ndarray) -> float:
    return float(100 * np.linalg.norm(found.mean(0) - true) / np.linalg.norm(true))


def configurations(trial: Trial) -> Measured:
    """Figures 10 and 12, and Table 5: configuration 2 trains the surrogate, and the others recycle it."""
    surrogate, total = None, 0
    for number, length in _CORRELATION_LENGTHS.items():
        settings = trial.settings.model_copy(update={"correlation_length": length})
        truth = _simulate(trial, settings, configuration=number)
        x, shape = truth.fields["modulus"].x, truth.data[truth.data["quantity"] == "mode_shape"]
        curves = {}
        for name, data in (("shape", shape), ("shape and frequency", truth.data)):
            with patch.object(Block, "modes", autospec=True, side_effect=Block.modes) as solves:
                model, best = _fit(trial, settings, data, surrogate)
            surrogate, total = model.surrogate.state(), total + solves.call_count
            (curves[name],), curves["true"] = _moduli(model, best, truth)
            error = (curves[name] - curves["true"]) / 1e6
            yield f"offset_{number}", name, None, abs(error.mean())
            yield f"largest_error_{number}", name, None, np.abs(error).max()
        for name, curve in curves.items():
            yield from ((f"modulus_{number}", name, *point) for point in zip(x, curve / 1e6, strict=True))
    yield "solves", "", None, total


def safety(trial: Trial) -> Measured:
    """Table 4: the least yield stress over von Mises stress, graded against homogeneous. The load's size cancels."""
    for number, (supports, load) in _LOAD_CASES.items():
        settings = trial.settings.model_copy(update={"supports": supports})
        quarter = Quarter(settings, settings.elements or usual_elements(settings))
        fraction = stiff_fraction(number, quarter.block.stations / settings.length)[:, None]
        materials = _FILAMENT_A + fraction * (_FILAMENT_B - _FILAMENT_A), _HOMOGENEOUS + 0 * fraction
        graded, plain = ((one[:, 1] / quarter.von_mises(one[:, 0], **{load: 1.0})).min() for one in materials)
        yield "safety_gain", f"configuration {number}", None, 100 * (graded / plain - 1)


def transformed_field(trial: Trial) -> Measured:
    """Figure 1: 15 terms of exp(−r² / 2l²) on a unit length. The variance cancels in both measures."""
    device = choose_device(trial.device)
    lengths = np.linspace(0.1, 1, 10).round(1)
    fields = {
        length: LineField("squared-exponential", 1.0, 2**0.5 * length, terms=15, retained=1.0, device=device)
        for length in lengths
    }
    bases = {length: field.basis(GRID) for length, field in fields.items()}
    weights = bases[1.0].new_tensor(WEIGHTS)
    for reference in (0.1, 0.2, 0.3, 0.5, 1.0):
        for length in lengths:
            pair, name = (bases[reference], bases[length], weights), f"reference {reference:g}"
            yield "transformation_error", name, length, field_error(*pair, fields[length].retained())
            yield "stretch", name, length, stretch(transformation(*pair))


def recycling(trial: Trial) -> Measured:
    """Figure 13: one truth through the surrogates of other correlation lengths, and through its own."""
    settings, truth = trial.settings, _simulate(trial, trial.settings)
    fits = {"conventional": (settings.correlation_length, settings)}
    fits |= {f"reference {1000 * length:g} mm": (length, settings) for length in _REFERENCES}
    fits["inferred"] = (_REFERENCES[0], settings.model_copy(update={"correlation_length": "infer"}))
    for name, (reference, fitted) in fits.items():
        surrogate = _trained(settings.model_copy(update={"correlation_length": reference}), trial.device)
        model, best = _fit(trial, fitted, truth.data, surrogate)
        yield "field_error", name, None, _percent_error(*_moduli(model, best, truth))
    yield "inferred_length", "", None, model.parameters(best)["correlation_length"][0]


def coverage(trial: Trial) -> Measured:
    """The Laplace band against the truth, and the surrogate's estimate of its error against the solid."""
    truth = _simulate(trial, trial.settings)
    model, draws = _fit(trial, trial.settings, truth.data, _trained(trial.settings, trial.device), 400)
    found, true = _moduli(model, draws, truth)
    low, high = np.quantile(found, [0.025, 0.975], axis=0)
    yield "field_error", "", None, _percent_error(found, true)
    yield "field_coverage", "", None, 100 * np.mean((low <= true) & (true <= high))
    measured = checks.measured_error(model.forward, {name: values[:4] for name, values in draws.items()})
    yield "surrogate_error", "", None, measured
    yield "estimate_ratio", "", None, np.prod(checks.estimated_error(model.forward, draws)) / measured
