"""Carrying the settings' tolerances into a posterior, to first order.

For each input s with a tolerance σ the model is set up again at s ± σ, and the posterior's peak is followed there.
Some draws move with the peak, and the change of a result's mean is its slope b. Each draw of the result then becomes

    r + Σ b ε,   or r exp(Σ b ε) if it is positive and b is that of its logarithm,   with ε ~ N(0, I).

The inputs keep their stated distribution: the data do not narrow it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from zoo.card import Card
from zoo.data.table import Table
from zoo.devices import computing
from zoo.errors import InputError
from zoo.model import Draws, Field, Model, StateSpaceModel
from zoo.numerics.optimise import maximise
from zoo.numerics.thinning import spread
from zoo.posterior.density import Density
from zoo.posterior.draws import mirrored
from zoo.posterior.fit import Fit
from zoo.posterior.peaks import Peak, find_peaks
from zoo.progress import stage
from zoo.registry import find_algorithm
from zoo.runs.job import Job
from zoo.tolerances import Tolerance

_MOVED_DRAWS = 200
Results = dict[tuple[str, str], np.ndarray]
"""Draws (draws, ...) by ("parameter", name) and ("field", name)."""


def is_probability(name: str) -> bool:
    """Such a result is one number for the whole posterior, and has no band to widen."""
    return name.partition("[")[0].endswith("probability")


@dataclass(frozen=True)
class Effect:
    """What one input does. `moved` are the results' means with it at +1 and at −1 sd, where the model took that.

    `rises` are those of the peak's log density. `fault` says why a side is missing. `state` serves `predict`.
    """

    tolerance: Tolerance
    moved: dict[int, Results]
    rises: dict[int, float]
    fault: str
    state: dict[str, Tensor]


@dataclass(frozen=True)
class Propagation:
    """`centre` are the results' means at the stated settings, and `scores` (chains, draws, effects) are ε."""

    centre: Results
    effects: list[Effect]
    scores: np.ndarray
    draws: Draws

    def slopes(self, key: tuple[str, str], draws: np.ndarray) -> "Slopes":
        """Of the result whose own `draws` these are."""
        sides = [{side: means[key] for side, means in one.moved.items() if key in means} for one in self.effects]
        return Slopes.of(draws, self.centre[key], [{} for _ in sides] if is_probability(key[1]) else sides)

    def state(self) -> dict[str, np.ndarray]:
        tensors = {f"draws/{name}": values for name, values in self.draws.items()}
        tensors |= {f"{at}/{name}": one for at, effect in enumerate(self.effects) for name, one in effect.state.items()}
        arrays = {name: values.detach().cpu().numpy() for name, values in tensors.items()} | {"scores": self.scores}
        return {f"tolerances/{name}": values for name, values in arrays.items()}


@dataclass(frozen=True)
class Slopes:
    """Per sd of each input (inputs, ...): the `first` and `second` terms of a result's series, or of its logarithm's
    where it is `positive` (...)."""

    first: np.ndarray
    second: np.ndarray
    positive: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, centre: np.ndarray, sides: Sequence[Mapping[int, np.ndarray]]) -> "Slopes":
        means = np.stack([centre, *(values for one in sides for values in one.values())])
        positive = np.asarray((draws > 0).all(0) & (means > 0).all(0))
        first, second = np.zeros((2, len(sides), *centre.shape))
        for at, one in enumerate(sides):
            for side, values in one.items():
                ratio = np.where(positive, values, 1) / np.where(positive, centre, 1)
                change = np.where(positive, np.log(ratio), values - centre)
                first[at] += side * change / len(one)
                second[at] += change / 2 * (len(one) == 2)
        return cls(first, second, positive)

    def widened(self, draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """`draws` (n, ...) with the inputs at `scores` (n, inputs). A model may give several values a draw."""
        change = np.tensordot(scores[np.arange(len(draws)) * len(scores) // len(draws)], self.first, 1)
        return np.where(self.positive, draws * np.exp(change * self.positive), draws + change)


def _scores(chains: int, draws: int, inputs: int, seed: int) -> np.ndarray:
    """Standard normal, with exactly that mean and covariance. One best fit keeps the stated settings."""
    if chains * draws <= inputs + 1:
        return np.zeros((chains, draws, inputs))
    scores = np.random.default_rng([seed, 1]).standard_normal((chains * draws, inputs))
    scores -= scores.mean(0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(scores.T)))
    return np.linalg.solve(root, scores.T).T.reshape(chains, draws, inputs)


def _files(model: Model) -> dict[str, Tensor]:
    """What it read from its files, which no tolerance changes."""
    return {name: one for name, one in model.state().items() if name.startswith("files/")}


def _varied(card: Card, model: Model, tolerance: Tolerance, side: int, saved: Draws | None) -> Model:
    settings = model.settings.varied_at(tolerance.place, tolerance.value + side * tolerance.sd)
    arguments = settings, _stretched(model, model.data, tolerance, side), model.device
    built: Model = card.load()(*arguments, *([saved] if saved else []))
    return built


def _stretched(model: Model, rows: Table, tolerance: Tolerance, side: int) -> Table:
    return model.stretched(rows, tolerance.name, 1 + side * tolerance.sd / (tolerance.value or math.inf))


def _means(model: Model, draws: Draws, like: Mapping[str, Field]) -> tuple[Results, dict[str, Field]]:
    """A field on another mesh is taken at the points nearest to those of the field that it is `like`."""
    with computing(0, model.device), torch.no_grad():  # the same random numbers at every setting
        draws = mirrored(model, draws)
        means = {
            ("parameter", name): one.double().mean(0).cpu().numpy() for name, one in model.parameters(draws).items()
        }
        fields = model.fields(draws)
    for name, field in fields.items():
        means["field", name] = field.values.mean(0).cpu().numpy()
        if name in like and not np.array_equal(_unit_points(field), _unit_points(like[name])):
            means["field", name] = means["field", name][KDTree(_unit_points(field)).query(_unit_points(like[name]))[1]]
    return means, fields


def _unit_points(field: Field) -> np.ndarray:
    points = np.column_stack(list(field.coordinates.values()))
    return np.asarray(((points - points.min(0)) / np.maximum(np.ptp(points, axis=0), 1e-300)).round(9))


def _followed(peak: Peak, density: Density) -> tuple[Tensor, float]:
    """How far the peak lies from there in another density, and how much higher it is."""
    at = density.pointwise(traced=False)
    point, axes = peak.point.cpu().numpy(), peak.axes.cpu().numpy()

    def whitened(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = at(point + axes @ step)
        return value, gradient @ axes

    step, value = maximise(whitened, np.zeros(len(point)), tolerance=1e-3)
    if not math.isfinite(value):
        raise InputError("the data have no probability there.")
    return peak.point.new_tensor(axes @ step), value - peak.log_density


def propagate(job: Job, density: Density, fit: Fit) -> Propagation:
    model, z = density.model, spread(fit.draws.flatten(0, 1), _MOVED_DRAWS)
    read, tolerances = _files(model), model.settings.input_tolerances
    if (
        isinstance(model, StateSpaceModel) and not density.dim
    ):  # it may have carried on from a belief, which the others cannot
        with _running(job, _varied(job.card, model, tolerances[0], 0, read)) as density:
            z = (find_peaks(density)[0].point if density.dim else density.centre).expand(len(z), -1)
    draws, peak = density.values(z), find_peaks(density)[0] if density.dim else None
    centre, fields = _means(density.model, draws, {})

    def effect(tolerance: Tolerance) -> Effect:
        moved, rises, fault, state = {}, {}, "", dict[str, Tensor]()
        for side in (1, -1):
            try:
                with (
                    computing(job.seed, job.device),
                    _running(job, _varied(job.card, model, tolerance, side, read)) as other,
                ):
                    if other.dim != density.dim:
                        raise InputError("the model has another number of unknowns there. Set terms.")
                    shift, rise = _followed(peak, other) if peak else (z.new_zeros(0), 0.0)
                    values = other.values(z + shift)
                    means = _means(other.model, values, fields)[0]
                    moved[side] = {
                        key: one for key, one in means.items() if key in centre and one.shape == centre[key].shape
                    }
                    rises[side] = rise
                    if not state:
                        state = {f"draws/{name}": one for name, one in values.items()} | {"side": z.new_tensor(side)}
                        state |= {f"model/{name}": one for name, one in other.model.state().items() if name not in read}
            except InputError as error:
                fault = str(error)
        return Effect(tolerance, moved, rises, fault, state)

    effects = []
    with stage("Carrying the tolerances") as advance:
        for one in tolerances:
            effects.append(effect(one))
            advance(len(effects) / len(tolerances))
    return Propagation(centre, effects, _scores(len(fit.draws), fit.draws.shape[1], len(effects), job.seed), draws)


@contextmanager
def _running(job: Job, model: Model) -> Iterator[Density]:
    with model.running():
        if hasattr(algorithm := find_algorithm(job.algorithm), "prepare"):
            algorithm.prepare(model, job.options)
        yield Density(model)


def widened_fields(propagation: Propagation, fields: Mapping[str, Field], stride: int) -> dict[str, Field]:
    """`fields` hold every `stride`-th draw of each chain."""
    scores, found = np.concatenate(propagation.scores[:, ::stride]), {}
    for name, field in fields.items():
        draws = field.values.cpu().numpy()
        values = propagation.slopes(("field", name), draws).widened(draws, scores)
        found[name] = replace(field, values=field.values.new_tensor(values))
    return found


def widened_parameters(propagation: Propagation, parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    scores, found = np.concatenate(propagation.scores), {}
    for name, chains in parameters.items():
        draws = np.concatenate(chains)
        slopes = propagation.slopes(("parameter", name), draws)
        found[name] = slopes.widened(draws, scores).reshape(chains.shape) if slopes.first.any() else chains
    return found


def widened_predictions(
    card: Card, model: Model, state: Draws, rows: Table, values: np.ndarray, choose: Callable[[Draws], Draws]
) -> np.ndarray:
    """`values` (n, rows) were predicted from the draws that `choose` takes. `state` is `Propagation.state`.

    The model and its draws move together, so what the data fix, such as a measured frequency, stays as sharp.
    """

    def part(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): one for name, one in state.items() if name.startswith(prefix)}

    def mean(model: Model, draws: Draws, rows: Table) -> np.ndarray:
        with computing(0, model.device):
            return model.predict(mirrored(model, draws), rows).mean(0).cpu().numpy()

    read = _files(model)
    sides: list[dict[int, np.ndarray]] = []
    for at, tolerance in enumerate(model.settings.input_tolerances):
        sides.append({})
        if f"{at}/side" in state:
            side = int(state[f"{at}/side"])
            other = _varied(card, model, tolerance, side, read | part(f"{at}/model/"))
            with other.running():
                sides[at][side] = mean(other, part(f"{at}/draws/"), _stretched(model, rows, tolerance, side))
    scores = choose({"scores": state["scores"].flatten(0, 1)})["scores"].cpu().numpy()
    return Slopes.of(values, mean(model, part("draws/"), rows), sides).widened(values, scores)
