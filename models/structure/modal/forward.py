"""The reduced model that a run evaluates, with the mesh's own error allowed for."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.fem.convergence import Finer
from zoo.fem.reduction import ReducedModes
from zoo.progress import stage

from ..meshed import MeshedStructure
from ..structure import Structure
from .measured import Computed
from .reference import Reference, log_hertz

# A mesh's error is this multiple of the change that halving its elements brings: 1.07 for smooth modes of quadratic
# elements, and up to 1.9 where a clamp or a sharp corner rules. Its sd for all modes together, and for each alone.
ERROR_FACTOR, COMMON_SD, OWN_SD = 1.35, 0.3, 0.2


def mesh_changes(structure: Structure, reference: Reference, count: int) -> np.ndarray:
    """The relative change (count,) of the reference's frequencies with elements of half the size."""
    if not isinstance(structure, MeshedStructure):
        return np.zeros(count)
    with stage("Estimating the mesh's error"):
        finer = Finer(structure.body_at(reference.theta), reference.solved)
        return finer.frequency_changes(reference.values[:count], reference.shapes[:, :count])


def carried(changes: np.ndarray, shapes: np.ndarray, reference: Reference) -> np.ndarray:
    """The `changes` of modes with these `shapes`, for the like modes of another reference."""
    count = len(changes)
    shares = (reference.shapes[:, :count].T @ (reference.solved.mass @ shapes[:, :count])) ** 2 + 1e-3 / count
    return np.asarray(shares @ changes / shares.sum(1))


@dataclass(frozen=True)
class Forward:
    """`plain` is the mesh as it is, on a basis that makes its frequencies too high by `excess`. In `corrected` each of
    the reference's modes is softened by both errors, and keeps that wherever the parameters move it in the order."""

    structure: Structure
    plain: ReducedModes
    corrected: ReducedModes
    changes: Tensor
    excess: Tensor

    @classmethod
    def of(cls, structure: Structure, reduced: ReducedModes, changes: np.ndarray, excess: np.ndarray) -> "Forward":
        others = reduced.source.rigid, reduced.size - len(changes) - reduced.source.rigid
        factors = np.pad((1 + ERROR_FACTOR * changes) * np.exp(-excess), others, "median")
        corrected = replace(reduced, stiffness=reduced.stiffness.scaled(factors))
        return cls(structure, reduced, corrected, *map(structure.centre.new_tensor, (changes, excess)))

    def __call__(self, theta: Tensor, mesh_error: Tensor | None, at_sensors: Tensor | None) -> Computed:
        """mesh_error: (...), standard normal. at_sensors: the basis there (sensors, size), if shapes are wanted."""
        parameters, shapes = self.structure.coefficients(theta), None
        if at_sensors is None:
            values = self.corrected.eigenvalues(parameters)
        else:
            values, vectors = self.corrected(parameters)
            shapes = at_sensors @ vectors
        logs = log_hertz(values)
        if mesh_error is not None:
            logs = logs + mesh_error[..., None] * (COMMON_SD * self.changes)
        return Computed(logs, (OWN_SD * self.changes).square(), shapes)

    def by_number(
        self, theta: Tensor, mesh_error: Tensor | None, rows: Table, at_sensors: Tensor | None, sensor: np.ndarray
    ) -> Tensor:
        """Each row's frequency, or its shape at its `sensor` (rows,), as (draws, rows). A shape has a root mean square
        of 1 over the mass, and the sign that it has in the first draw."""
        mode = rows["mode"].astype(int) - 1
        frequencies = self(theta, mesh_error, None).logs.exp()[:, mode]
        if at_sensors is None:
            return frequencies
        vectors = self.corrected(self.structure.coefficients(theta))[1]
        first = vectors[0] * vectors[0].gather(0, vectors[0].abs().argmax(0, keepdim=True)).sign()
        shapes = (
            at_sensors
            @ (vectors * (vectors * first).sum(1, keepdim=True).sign())
            * math.sqrt(self.structure.total_mass)
        )
        is_shape = torch.as_tensor(rows["quantity"] == "mode_shape", device=theta.device)
        return torch.where(is_shape, shapes[:, sensor, mode], frequencies)
