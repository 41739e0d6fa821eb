"""The measures of the strut study. Each repeat learns from its own struts; all meet the same validation struts."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import gaussian_kde

from zoo.data.reader import read_observations
from zoo.devices import choose_device, computing
from zoo.model import Draws
from zoo.posterior.density import Density
from zoo.registry import algorithm_for, find_algorithm
from zoo.studies.case import Measured, Trial
from zoo.studies.metrics import relative_error
from zoo_models.strut.beam import departures, solve_beam
from zoo_models.strut.cards import FIELDS, Specimen
from zoo_models.strut.model import StrutFields
from zoo_models.strut.modes import Response, compared
from zoo_models.strut.rows import tabulate
from zoo_models.strut.shape import Mesh

from . import strut_metrics as metrics
from .strut_solids import solids

_CURVES = ("stretch", "twist", "shift_y", "shift_z", "diagonal_y", "diagonal_z")
_PLOTTED = 100
_STRUTS_SHOWN = 3
_FITTED: dict[tuple[Any, ...], Draws] = {}


def _curve(metric: str, name: str, x: np.ndarray, values: np.ndarray) -> Measured:
    step = max(1, len(x) // _PLOTTED)
    yield from ((metric, name, point, value) for point, value in zip(x[::step], values[::step], strict=True))


def _densities(metric: str, samples: dict[str, np.ndarray], reference: np.ndarray) -> Measured:
    grid = reference.mean() + reference.std() * np.linspace(-5, 5, 61)
    for name, values in samples.items():
        yield from _curve(metric, name, grid, gaussian_kde(values[:: -(-len(values) // 5000)])(grid))


def _observed(response: Response, specimen: Specimen, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The departures (6, struts, points) in % of the end's motion, and the reactions (6, struts)."""
    lines = 100 * departures(response, specimen, x).cpu().numpy()
    return lines.swapaxes(0, 1), compared(response).reactions.cpu().numpy().T


def _errors(metric: str, found: Response, reference: Response, specimen: Specimen, x: np.ndarray) -> Measured:
    """Between two models of the same struts."""
    pairs = zip(_CURVES, *_observed(found, specimen, x), *_observed(reference, specimen, x), strict=True)
    for name, line, reaction, true_line, true_reaction in pairs:
        yield f"{metric}_error", name, None, relative_error(line, true_line)
        yield f"{metric}_reaction_error", name, None, relative_error(reaction, true_reaction)


def _bands(structure: str, x: np.ndarray, beams: np.ndarray, truth: np.ndarray) -> Measured:
    """Figures 6 to 11. The ends are prescribed, so they do not count."""
    for name, ours, true in zip(_CURVES, beams, truth, strict=True):
        edges = {"q025": metrics.band(true)[0], "q975": metrics.band(true)[1]}
        edges |= dict(zip((f"{structure}, low", f"{structure}, high"), metrics.band(ours), strict=True))
        for label, values in edges.items():
            yield from _curve(f"band_{name}", label, x, values)
        ours, true = ours[:, 1:-1], true[:, 1:-1]
        yield "coverage", name, None, metrics.coverage(metrics.band(ours), true)
        yield "envelope", name, None, metrics.coverage(np.array([ours.min(0), ours.max(0)]), true)
        yield "width", name, None, metrics.width(ours, true)
        yield "interval_score", name, None, metrics.interval_score(ours, true)


def _reactions(structure: str, beams: np.ndarray, truth: np.ndarray) -> Measured:
    """Figures 12 and 13, without the diagonal mode, which repeats the two before it."""
    for name, ours, true in zip(_CURVES[:4], beams, truth, strict=False):
        ours, true = 100 * ours / true.mean(), 100 * true / true.mean()
        yield from _densities(f"reaction_{name}", {"solids": true, structure: ours}, true)
        yield "reaction_bias", name, None, ours.mean() - 100
        yield "reaction_coverage", name, None, metrics.coverage(metrics.band(ours), true)
        yield "reaction_width", name, None, metrics.width(ours, true)
        yield "reaction_distance", name, None, metrics.distance(ours, true)


def _correlations(structure: str, x: np.ndarray, beams: np.ndarray, truth: np.ndarray) -> Measured:
    """Figures 14 and 15: up to a quarter of the length, and for the cross-correlation both ways."""
    reach = len(x) // 4
    pairs = [("autocorrelation", name, index, index, 1) for index, name in enumerate(_CURVES[:4])]
    for metric, name, first, second, start in [*pairs, ("crosscorrelation", "stretch_twist", 0, 1, -reach)]:
        lags = np.arange(start, reach + 1)
        ours, true = (metrics.correlation(one[first], one[second], lags) for one in (beams, truth))
        lines = {structure: ours.mean(0), "solids": true.mean(0)}
        for label, values in (lines | dict(zip(("q025", "q975"), metrics.band(true), strict=True))).items():
            yield from _curve(f"{metric}_{name}", label, lags * x[1], values)
        yield f"{metric}_error", name, None, np.sqrt(np.mean((ours.mean(0) - true.mean(0)) ** 2))
        yield f"{metric}_coverage", name, None, metrics.coverage(metrics.band(ours), true)


def _identification(model: StrutFields, training: Response, new: np.ndarray, x: np.ndarray) -> Measured:
    """Figures 3 to 5."""
    fields, settings = model.struts.fields, model.settings
    for label, response in (("solid", training), ("beam", solve_beam(fields, settings, x))):
        for name, lines in zip(_CURVES, _observed(response, settings, x)[0], strict=True):
            for number, line in enumerate(lines[:_STRUTS_SHOWN], 1):
                yield from _curve(f"fitted_{name}", f"{label} {number}", x, line)
    for index, name in enumerate(FIELDS):
        fitted = fields[:, index].cpu().numpy()
        for number, values in enumerate(fitted, 1):
            yield from _curve(f"field_{name}", f"strut {number}", model.centres, values)
        samples = {"fitted": fitted.ravel(), "new struts": new[:, index].ravel()}
        yield from _densities(f"marginal_{name}", samples, fitted)


def _model(trial: Trial, data: pd.DataFrame, reactions: bool) -> StrutFields:
    """The fields fitted to each strut do not depend on the random fields' settings, so cases share them."""
    settings, device = trial.settings, choose_device(trial.device)
    fitting = settings.model_dump_json(exclude={"structure", "fit", "nugget"})
    key = (fitting, trial.simulation, trial.seed, reactions, device)
    model = StrutFields(settings, read_observations(data, trial.card.schema), device, _FITTED.get(key))
    _FITTED[key] = model.state()
    return model


def _posterior(trial: Trial, model: StrutFields) -> tuple[Draws, bool]:
    """The draws, and whether they pass the algorithm's own checks. A whole run would draw new struts twice more."""
    algorithm, density = algorithm_for(trial.card, trial.case.inference), Density(model)
    fit = find_algorithm(algorithm).fit(density, trial.case.read()[1].options(trial.card, algorithm), None)
    with torch.no_grad():
        return density.values(fit.draws.flatten(0, 1)), all(one.status != "failed" for one in fit.findings)


def _chain(trial: Trial, *, reactions: bool) -> Measured:
    settings, simulation, device = trial.settings, trial.simulation, choose_device(trial.device)
    x, fine = np.linspace(0, settings.length, simulation.sensors), Mesh(*simulation.mesh)
    # The error of a coarser mesh comes almost wholly from its layers, so they stay.
    coarse = Mesh(fine.along, max(3, fine.around // 4), max(1, fine.through // 2))
    training = solids(settings, fine, x, trial.seed, simulation.struts)
    yield from _errors("mesh", solids(settings, coarse, x, trial.seed, simulation.struts), training, settings, x)

    data = tabulate(training, x)
    data = data if reactions else data.dropna(subset="x")
    with computing(trial.seed, device):
        model = _model(trial, data, reactions)
        draws, trusted = _posterior(trial, model)
        new = model.population(draws)
    yield "trusted", "", None, trusted
    yield from _errors("fit", solve_beam(model.struts.fields, settings, x), training, settings, x)

    lines, forces = _observed(solve_beam(new, settings, x), settings, x)
    true_lines, true_forces = _observed(solids(settings, coarse, x, trial.case.seed, len(new)), settings, x)
    yield from _bands(settings.structure, x, lines, true_lines)
    yield from _reactions(settings.structure, forces, true_forces)
    yield from _correlations(settings.structure, x, lines, true_lines)
    if trial.case.repeat == 0:
        yield from _identification(model, training, new.cpu().numpy(), x)


def with_reactions(trial: Trial) -> Measured:
    return _chain(trial, reactions=True)


def without_reactions(trial: Trial) -> Measured:
    """As in the paper's equation (15)."""
    return _chain(trial, reactions=False)
