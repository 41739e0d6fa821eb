"""How the stiffness may vary over a body: not at all, by region, or as a random field.

Each gives the factor on the material at the quadrature points as  weights @ exp(ξ @ basis)  for standard normal ξ.
"""

import warnings
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from zoo.errors import InputError, unknown
from zoo.fem.body import Body
from zoo.fields.expansion import KarhunenLoeve
from zoo.fields.kernels import kernel

from .geometry import named_set
from .settings import StructureSettings

_MOST_REGIONS = 200
_USUAL_VARIATION = 0.2
_USUAL_TERMS, _RETAINED, _RESOLVED = 40, 0.999, 0.97
_SAMPLE, _MOST_POINTS = 4000, 240
# The root mean square error of the interpolated factor. It changes sign so often that a frequency's is far smaller.
_INTERPOLATION_ERROR = 0.004
_CPU = torch.device("cpu")


class Uniform:
    """weights: (quadrature points, terms), on the CPU. basis: (unknowns, terms)."""

    def __init__(self, body: Body, device: torch.device) -> None:
        self.weights = torch.from_numpy(np.ones((len(body.quadrature[1]), 1)))
        self.basis = torch.zeros(0, 1, dtype=torch.float64, device=device)

    def amounts(self, xi: Tensor) -> Tensor:
        """(..., unknowns) → (..., terms)."""
        return (xi @ self.basis).exp()

    def exact(self, xi: Tensor) -> np.ndarray:
        """The factor (quadrature points,) for one ξ."""
        return (self.weights @ self.amounts(xi).cpu()).numpy()


def variations(given: float | Mapping[str, float], names: Sequence[str]) -> list[float]:
    """Each name's prior sd. A pattern such as "joint*" may stand for several, and a name itself wins."""
    if not isinstance(given, Mapping):
        return [given] * len(names)

    def fits(name: str, pattern: str) -> bool:
        return name.casefold() == pattern.casefold() or fnmatchcase(name.casefold(), pattern.casefold())

    for pattern in given:
        if not any(fits(name, pattern) for name in names):
            raise InputError(f"setting variation: {unknown('region', pattern, names)}")
    ranked = sorted(given, key=lambda pattern: ("*" in pattern, -len(pattern)))
    return [next((given[one] for one in ranked if fits(name, one)), _USUAL_VARIATION) for name in names]


def partition(body: Body, chosen: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """The regions' names, and each element's. An element that several sets hold goes to the smallest, and those that
    none holds are the region "rest"."""
    mesh = body.mesh
    proper = [name for name, elements in mesh.regions.items() if len(elements) < mesh.elements]
    sets = {name: named_set(mesh.regions, name, "region", "regions") for name in chosen or proper}
    names, region = [*sets, "rest" if "rest" not in sets else "all others"], np.full(mesh.elements, len(sets))
    for number in np.argsort([len(one) for one in sets.values()], kind="stable")[::-1]:
        region[sets[names[number]]] = number
    used, region = np.unique(region, return_inverse=True)
    if chosen and (covered := [name for number, name in enumerate(sets) if number not in used]):
        raise InputError(f"setting regions: every element of {covered[0]!r} belongs to another of them too.")
    if len(used) < 2:
        raise InputError("vary = regions needs a mesh with named sets of elements that divide it. Try vary = field.")
    if len(used) > _MOST_REGIONS:
        raise InputError(
            f"the mesh has {len(used)} regions, and the limit is {_MOST_REGIONS}. Choose some with regions."
        )
    return [names[number] for number in used], region


class Regions(Uniform):
    """A log-normal factor for each of the `names`."""

    def __init__(self, body: Body, settings: StructureSettings, device: torch.device) -> None:
        self.names, self.of_element = partition(body, settings.regions)
        self.weights = torch.from_numpy(np.eye(len(self.names))[self.of_element[body.quadrature[2]]])
        self.basis = torch.as_tensor(np.diag(variations(settings.variation, self.names)), device=device)


def even_points(sample: np.ndarray, volume: float, count: int) -> tuple[Tensor, Tensor]:
    """Evenly spread points and the volume that each stands for, from a `sample` of the body."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, nearest = kmeans2(sample, np.unique(sample[:count], axis=0), 6, minit="matrix")
    shares = np.bincount(nearest, minlength=len(centres)) / len(sample)
    return torch.from_numpy(centres[shares > 0]), torch.from_numpy(volume * shares[shares > 0])


class RandomField(Uniform):
    """exp g, for a Gaussian field g = s Σ_k √λ_k φ_k(x) ξ_k with the sd s = `variation`.

    To make the stiffness affine, exp g is interpolated between a few points. Its second moments are known, so the best
    linear weights are too, and each point in turn is put where the error is largest (a pivoted Cholesky factor).
    """

    def __init__(
        self, body: Body, settings: StructureSettings, device: torch.device, saved: Mapping[str, Tensor]
    ) -> None:
        assert isinstance(settings.variation, float)
        self._variation, (positions, volumes, _) = settings.variation, body.quadrature
        sample = np.random.default_rng(0).choice(len(volumes), _SAMPLE, p=volumes / volumes.sum())
        if saved:
            self.length = float(saved["length"])
            state = {name: one.cpu() for name, one in saved.items()}
            field = kernel(settings.kernel, self.length, _CPU)
            self.expansion = KarhunenLoeve(field, state["nodes"], state["weights"], saved=state)
        else:
            self._expand(
                settings, body.size, *even_points(positions[sample], volumes.sum(), max(400, 6 * (settings.terms or 0)))
            )
        self._at_points = self._variation * self.expansion.basis(positions)
        self.basis = self._interpolation_points(self._at_points[:, sample])
        self.weights = torch.linalg.solve(
            self._moments(self.basis, self.basis), self._moments(self._at_points, self.basis), left=False
        )
        self.basis = self.basis.to(device)

    def _expand(self, settings: StructureSettings, size: float, nodes: Tensor, weights: Tensor) -> None:
        self.length = settings.correlation_length or size / 5
        while True:
            field = kernel(settings.kernel, self.length, _CPU)
            self.expansion = KarhunenLoeve(
                field, nodes, weights, terms=settings.terms, retained=_RETAINED, most=_USUAL_TERMS
            )
            if settings.correlation_length or self.expansion.retained() > _RESOLVED or self.length > size / 2:
                return
            self.length *= 1.1

    @staticmethod
    def _moments(left: Tensor, right: Tensor) -> Tensor:
        """E[exp g(x) exp g(y)], for the basis at both (terms, points). The constant makes a uniform factor exact."""
        halves = [one.square().sum(0) / 2 for one in (left, right)]
        return torch.addmm(halves[0][:, None] + halves[1], left.T, right).exp_().add_(100)

    def _interpolation_points(self, basis: Tensor) -> Tensor:
        errors, columns, chosen = (2 * basis.square().sum(0)).exp() + 100, basis[:0], list[int]()
        while len(chosen) < _MOST_POINTS and errors.mean() > _INTERPOLATION_ERROR**2:
            chosen.append(point := int(errors.argmax()))
            column = (self._moments(basis[:, [point]], basis) - columns[:, point] @ columns) / errors[point].sqrt()
            errors, columns = errors - column[0].square(), torch.cat([columns, column])
        return basis[:, chosen]

    def exact(self, xi: Tensor) -> np.ndarray:
        return (xi.cpu() @ self._at_points).exp().numpy()

    def at(self, xi: Tensor, points: np.ndarray) -> Tensor:
        """The factor (draws, points). The terms that the expansion leaves out add their variance at each point."""
        basis = self.expansion.basis(points).to(xi.device)
        scores = np.random.default_rng(0).standard_normal((len(xi), 1)) * (len(xi) > 1)
        return (
            self._variation * (xi @ basis + xi.new_tensor(scores) * (1 - basis.square().sum(0)).clamp(min=0).sqrt())
        ).exp()

    def state(self) -> dict[str, Tensor]:
        return self.expansion.state() | {"length": self.weights.new_tensor(self.length)}
