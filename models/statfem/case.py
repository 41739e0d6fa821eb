"""A test case: the structure, its load and its prior. The three models differ only in this."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.linalg import eigsh
from torch import Tensor

from zoo.fem.elements.scalar import LinearElements
from zoo.fields.spde import MaternExpansion, MaternField
from zoo.model import Field
from zoo.statespace.system import Force, System, sparse_tensor

from .cards import LARGEST_FULL

Position = tuple[float, ...]
_USUAL_RANK = 100


def rayleigh(ratio: float, first: float, second: float) -> tuple[float, float]:
    """a and b of D = a M + b K, with this damping ratio at two angular frequencies."""
    return 2 * ratio * first * second / (first + second), 2 * ratio / (first + second)


class Case(ABC):
    """The stiffness is `centre` exp(κ), where κ has mean zero. A `fine` case is for truths.

    mass, strain, average, load, damping: as in `System`. period: a time in s that is typical of the motion.
    size: a typical length in m. share: (points,) each point's share of the structure.
    axes: the columns that locate a sensor. stated: the settings that describe the specimen.
    force_length: the correlation length of the force's noise, where it has one. rank: of the low-rank filter.
    usual_sigma_f: the paper's.
    """

    mass: np.ndarray
    strain: csr_array
    average: csr_array
    load: np.ndarray
    damping: tuple[float, float]
    share: np.ndarray
    centre: float
    period: float
    longest_step: float
    usual_sigma_f: float
    size = 1.0
    axes: tuple[str, ...] = ()
    stated: tuple[str, ...] = ()
    force_length: float | None = None
    rank: int | None = None

    def __init__(self, settings: Any, device: torch.device, *, fine: bool = False) -> None:
        self.settings, self.device = settings, device

    @abstractmethod
    def force(self, time: Tensor) -> Tensor:
        """The load when none was measured."""

    @abstractmethod
    def probe(self, position: Position) -> np.ndarray | None:
        """Weights (1 + axes, dofs) for the displacement and its slopes there, or None off the structure."""

    @abstractmethod
    def material_root(self) -> Tensor:
        """A root (points, terms) of κ's prior covariance."""

    @abstractmethod
    def true_material(self, simulation: Any, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def layout(self, simulation: Any) -> tuple[pd.DataFrame, tuple[float, float, int], float | None]:
        """The paper's sensors, its first and last time and their number, and its noise of displacement."""

    @abstractmethod
    def parameters(self, mean: Tensor) -> dict[str, Tensor]:
        """The results that follow from the mean stiffness (draws,)."""

    def retained(self) -> float:
        """The share of κ's prior variance that `material_root` holds."""
        return 1.0

    def fields(self, kappa: Tensor) -> dict[str, Field]:
        return {}

    def is_loaded(self, position: Position) -> bool:
        weights = self.probe(position)
        return weights is not None and bool(weights[0] @ (self.load != 0) > 0.99)

    def probes(self) -> list[Position]:
        return []

    def force_root(self, length: Tensor | None) -> Tensor:
        """A root (..., dofs, terms) of the covariance of a force noise with σ_f = 1."""
        return torch.as_tensor(self.load[:, None], device=self.device)

    @cached_property
    def _top(self) -> float:
        strain = self.strain @ diags_array(self.mass**-0.5)
        if len(self.mass) < 50:
            return float(np.linalg.norm(strain.toarray(), 2) ** 2)
        start = np.random.default_rng(0).standard_normal(len(self.mass))
        return 1.01 * float(eigsh(strain.T @ strain, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0])

    def system(self, force: Force | None = None, constants: int = 0) -> System:
        """For a state that ends in so many further `constants`."""
        average = hstack([self.average, csr_array((self.average.shape[0], constants))])
        return System(
            mass=torch.as_tensor(self.mass, device=self.device),
            strain=sparse_tensor(self.strain, self.device),
            divergence=sparse_tensor(self.strain.T, self.device),
            average=sparse_tensor(average, self.device),
            damping=self.damping,
            load=torch.as_tensor(self.load, device=self.device),
            force=force or (lambda time, _: self.force(time)),
            top=self._top,
            longest_step=self.longest_step,
            envelope=5 * self.settings.variation,
        )


class MeshCase(Case):
    """κ is a Matérn field on the mesh, and centre = modulus exp(−variation² / 2), which makes `modulus` the mean."""

    def _discretise(self, elements: LinearElements, fixed: np.ndarray, area: float, correlation_length: float) -> None:
        settings = self.settings
        self.elements, self._length = elements, correlation_length
        self._free = np.setdiff1d(np.arange(len(elements.nodes)), fixed)
        self._field = MaternField(csr_array(elements.gradient.T @ elements.gradient), elements.lumped, len(self.axes))
        self.centre = settings.modulus * math.exp(-(settings.variation**2) / 2)
        self.mass = settings.density * area * elements.lumped[self._free]
        self.strain = math.sqrt(self.centre * area) * elements.gradient[:, self._free]
        self.average, self.share = elements.average, elements.lumped / elements.lumped.sum()
        self.rank = settings.rank or (_USUAL_RANK if len(elements.nodes) > LARGEST_FULL else None)

    def probe(self, position: Position) -> np.ndarray | None:
        weights = self.elements.probe(np.array(position))
        return None if weights is None else weights[:, self._free]

    @cached_property
    def _expansion(self) -> MaternExpansion:
        return MaternExpansion(self._field, self._length, self.rank, self.device)

    def material_root(self) -> Tensor:
        return float(self.settings.variation) * self._expansion.basis(np.arange(len(self.share))).T

    def retained(self) -> float:
        return self._expansion.retained()

    def true_material(self, simulation: Any, rng: np.random.Generator) -> np.ndarray:
        return float(self.settings.variation) * self._field.sample(self._length, rng)

    def parameters(self, mean: Tensor) -> dict[str, Tensor]:
        return {"mean_modulus": mean}

    def fields(self, kappa: Tensor) -> dict[str, Field]:
        """κ (draws, points) may come from the fine case, whose first nodes are this one's."""
        x, *y = self.elements.nodes.T
        values = self.centre * kappa[:, : len(x)].exp()
        return {"modulus": Field(x, values, y[0], self.elements.cells) if y else Field(x, values)}
