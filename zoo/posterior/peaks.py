"""The posterior's peaks, found from several starts, and the Gaussian at each."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError, cause_of
from zoo.findings import Finding, judge
from zoo.memory import require_memory
from zoo.numerics.optimise import maximise
from zoo.numerics.thinning import spread
from zoo.posterior.checkpoint import Arrays, Slot
from zoo.posterior.density import Density, Pointwise
from zoo.posterior.transport import Transport
from zoo.progress import stage

_STARTS = 12
_MATRICES = 8
NOTABLE_SHARE = 0.02
_found: WeakKeyDictionary[Density, list["Peak"]] = WeakKeyDictionary()
# Those whose search ended at more than one log density.
_rugged: WeakSet[Density] = WeakSet()


@dataclass(frozen=True)
class Peak:
    """A local maximum at `point`, where the inverse Hessian is axes axesᵀ, the widest axis first.

    It is `proper` if the gradient vanishes there and every direction curves down.
    """

    point: Tensor
    log_density: float
    axes: Tensor
    proper: bool

    @property
    def log_mass(self) -> float:
        """The Laplace estimate of the log evidence about this peak."""
        volume = float(torch.linalg.slogdet(self.axes).logabsdet)
        return self.log_density + volume + len(self.point) / 2 * math.log(2 * math.pi)

    def convergence(self) -> Finding:
        measured = "The optimiser reached a maximum." if self.proper else "The optimiser found no proper maximum."
        return judge("Convergence", self.proper, measured, "Try --inference nuts, which needs none.")

    def gaussian(self) -> Transport:
        return Transport.gaussian(self.point, self.axes)

    def squared_distance(self, z: Tensor) -> Tensor:
        return self.gaussian().inverse(z).square().sum(-1)


def local_maximum(density: Density, function: Pointwise, start: Tensor) -> tuple[np.ndarray, float]:
    """A local maximum of `function` and its value, by quasi-Newton steps in units of the prior's scale."""
    return maximise(function, start.cpu().numpy(), density.scale.cpu().numpy())


def peak_at(density: Density, function: Pointwise, point: np.ndarray) -> Peak:
    """The curvature at `point`, from differences of the gradient, which any solver's adjoint allows.

    The second pass steps along the axes that the first one found, so it resolves widths of any ratio.
    """
    scale = density.scale.cpu().numpy()
    axes = np.diag(scale)
    for step in (1e-4, 1e-2):
        slopes = [function(point - step * axis)[1] - function(point + step * axis)[1] for axis in axes.T]
        hessian = np.nan_to_num(np.array(slopes) @ axes / (2 * step), posinf=0, neginf=0)
        curvature, turn = np.linalg.eigh((hessian + hessian.T) / 2)
        axes = axes @ turn / np.sqrt(np.maximum(np.abs(curvature), 1e-4))
    value, gradient = function(point)
    proper = bool(curvature.min() > 1e-4 and np.sum((gradient @ axes) ** 2) < 0.01)
    directions, widths, _ = np.linalg.svd(axes / scale[:, None])
    directions *= np.sign(directions[np.abs(directions).argmax(0), np.arange(len(widths))])
    axes = scale[:, None] * directions * (widths if proper else np.clip(widths, 1e-12, 1))
    return Peak(density.centre.new_tensor(point), value, density.centre.new_tensor(axes), proper)


def find_peaks(density: Density) -> list[Peak]:
    """The distinct peaks that hold a notable share of the mass, the heaviest first. Searched once a density."""
    if density not in _found:
        _found[density] = _search(density)
    return _found[density]


def _search(density: Density) -> list[Peak]:
    advice = "Integrate some out, or use fewer terms."
    require_memory(_MATRICES * density.dim**2, f"a model with {density.dim:,} unknowns", advice)
    slot, own = Slot("maxima"), density.model.starts()
    starts = [*([] if own is None else density.flatten(own)), density.centre, *density.typical][:_STARTS]
    kept = slot.arrays() or {"points": np.zeros(0), "values": np.zeros(0)}
    maxima = list(zip(kept["points"], kept["values"].tolist(), strict=True))

    def so_far() -> Arrays:
        return {"points": np.array([one[0] for one in maxima]), "values": np.array([one[1] for one in maxima])}

    with stage("Searching for peaks") as advance:
        for start in starts[len(maxima) :]:
            maxima.append(local_maximum(density, density.at, start))
            slot.keep_arrays(so_far, now=True)
            advance(len(maxima) / _STARTS)
    if not any(value > -math.inf for _, value in maxima):
        raise InputError(_no_start(density))
    if np.ptp([value for _, value in maxima if value > -math.inf]) > 1:
        _rugged.add(density)
    return _notable(density, maxima, [])


def leads_astray(density: Density, z: Tensor) -> bool:
    """Whether z (dim,) lies on the slope of a peak that has no notable share, where a chain would be trapped."""
    peaks = find_peaks(density)
    if density not in _rugged:
        return False
    # Short first steps, which do not leap to another peak.
    point, value = maximise(density.at, z.cpu().numpy(), density.scale.cpu().numpy() / 10)
    reached = density.centre.new_tensor(point)[None]
    return float(_distances(density, _notable(density, [(point, value)], peaks), reached).min()) >= 1


def search_among(density: Density, z: Tensor) -> list[Peak]:
    """`find_peaks`, with any more that the draws z (n, dim) lead to. It starts from the fifth furthest from a peak."""
    peaks = find_peaks(density)
    furthest = _distances(density, peaks, z).amin(0).argsort(descending=True)[: -(-len(z) // 5)]
    maxima = [local_maximum(density, density.at, start) for start in spread(z[furthest], _STARTS)]
    _found[density] = _notable(density, maxima, peaks)
    return _found[density]


def _notable(density: Density, maxima: list[tuple[np.ndarray, float]], earlier: list[Peak]) -> list[Peak]:
    maxima, peaks = sorted((one for one in maxima if one[1] > -math.inf), key=lambda one: -one[1]), list(earlier)
    highest = max([*(value for _, value in maxima), *(peak.log_density for peak in earlier)])
    for point, value in maxima:
        known = peaks and float(_distances(density, peaks, density.centre.new_tensor(point)[None]).min()) < 1
        if not known and value > highest - 20 - density.dim:
            peaks.append(peak_at(density, density.at, point))
    peaks = [peak for peak in peaks if peak.proper] or peaks[:1]
    shares = _shares(density, peaks)
    return [peaks[index] for index in np.argsort(-shares, kind="stable") if shares[index] > NOTABLE_SHARE] or peaks[:1]


def _no_start(density: Density) -> str:
    """Why no start led anywhere. A fault in the program is not to be blamed on the data."""
    text = "the data have no probability under the model at any starting point."
    try:
        finite = bool(density.program.log_density(density.centre).isfinite())
    except Exception as error:
        return f"{text} At the prior's centre the model fails with {cause_of(error)}."
    if finite:
        return "the model's gradient is not finite at any starting point, though its density is."
    return f"{text} Check values and units."


def _mirror(density: Density, z: Tensor) -> Tensor:
    """The images of z (n, dim), or z itself if the posterior has no symmetry."""
    image = density.model.mirror(density.values(z))
    return z if image is None else density.flatten(image)


def _distances(density: Density, peaks: list[Peak], z: Tensor) -> Tensor:
    """Squared, (peaks, n), to each z or to its image, whichever is nearer."""
    image = _mirror(density, z)
    return torch.stack([peak.squared_distance(z).minimum(peak.squared_distance(image)) for peak in peaks])


def _shares(density: Density, peaks: list[Peak]) -> np.ndarray:
    """A peak that is not its own mirror image counts twice."""
    if len(peaks) == 1:
        return np.ones(1)
    twice = [float(peak.squared_distance(_mirror(density, peak.point[None]))) >= 1 for peak in peaks]
    masses = np.array([peak.log_mass for peak in peaks]) + math.log(2) * np.array(twice)
    return np.exp(masses - np.logaddexp.reduce(masses))


def check_peaks(density: Density, z: Tensor, jumps: np.ndarray | None = None) -> Finding:
    """Whether the draws z (n, dim) reach every peak. `jumps` are their peaks' numbers, if the run weighed those."""
    peaks = find_peaks(density)
    if len(peaks) == 1:
        return Finding("Modes", "passed", f"A search from {_STARTS} starts found no second peak of any weight.")
    log_densities = z.new_tensor([peak.log_density for peak in peaks])[:, None] - _distances(density, peaks, z) / 2
    reached = np.bincount(log_densities.argmax(0).cpu().numpy(), minlength=len(peaks)) / len(z)
    expected = _shares(density, peaks)
    shares = expected if jumps is None else np.bincount(jumps.ravel(), minlength=len(peaks)) / jumps.size
    found = (
        f"There is a second peak: a search found {len(peaks)} separate solutions, with "
        f"{'roughly ' * (jumps is None)}{' and '.join(f'{share:.0%}' for share in shares)} of the probability"
    )
    if (reached < expected / 10).any():
        advice = "Try --inference smc or nuts, which weigh peaks, or add" if jumps is None else "Add"
        return Finding("Modes", "failed", f"{found}, and this run misses some. {advice} data that tell them apart.")
    advice = "The mean may lie between them: read the band, or add data that tell them apart."
    return Finding("Modes", "caution", f"{found}. {advice}")
