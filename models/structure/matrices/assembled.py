"""The structure that given matrices make, with a factor on each of their parts."""

from pathlib import Path

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array, diags_array
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.fem.affine import AffineSystem, Factorised, StoredParts, ordering_of
from zoo.fem.factorisation import SingularError
from zoo.fem.lanczos import lowest_modes
from zoo.fem.ordering import Ordering
from zoo.findings import Finding
from zoo.memory import require_memory

from ..checks import check_identified
from ..modal.cards import ModalSettings
from ..structure import Structure
from ..variation import variations
from .files import read_matrices
from .roles import Roles

# Abaqus marks a constrained unknown by a huge diagonal entry.
_CONSTRAINED = 1e30
# Shifts that are tried until K + shift M is positive definite, relative to the ratio of their diagonals.
_SHIFTS = (0, 1e-13, 1e-11, 1e-9, 1e-7)
_PROBED_MODES = 14


def _rigid_motions(stiffness: bsr_array, mass: csr_array, free: np.ndarray, ordering: Ordering) -> np.ndarray:
    """The modes (unknowns, modes) whose strain energy is only the rounding of the stiffness."""
    diagonal, none = stiffness.diagonal() * free, np.zeros((len(free), 0))
    heavy = free & (mass.diagonal() > 0)
    ratio, both = np.median(diagonal[heavy] / mass.diagonal()[heavy]), StoredParts([stiffness, mass])
    for shift in ratio * np.array(_SHIFTS):
        try:
            shifted = both(np.array([1, shift]))
            solved = Factorised(
                shifted, mass, free, none, ordering if shifted.nnz == stiffness.nnz else ordering_of(shifted)
            )
        except SingularError as error:
            row = error.dof + 1
            continue
        values, shapes = lowest_modes(solved.solve, mass, _PROBED_MODES, tolerance=1e-6)
        shapes = solved.solve(mass @ shapes) * values
        energies = np.einsum("nm,nm->m", shapes, stiffness @ shapes)
        shares = np.abs(energies) / (diagonal @ shapes**2 + 1e-300)
        # Rounding has many sizes, so a rigid mode is also known by the gap above it.
        gaps = np.append(np.maximum.accumulate(np.abs(energies))[:-1] < 1e-4 * energies[1:], False)
        rigid = np.flatnonzero((gaps & (np.maximum.accumulate(shares) < 1e-7)) | (shares < 1e-15)).max(initial=-1) + 1
        if rigid < len(values) and energies[rigid] > 0:
            if rigid and not shift:  # next to a pivot of mere rounding, the elastic modes are not to be trusted
                continue
            return np.asarray(shapes[:, :rigid])
        row = int(np.abs(shapes[:, 0]).argmax()) + 1
    raise InputError(
        f"the stiffness is indefinite, or lets something without mass move freely. That shows at row {row}. Export "
        "it without preload, contact or Lagrange multipliers."
    )


class AssembledStructure(Structure):
    """K = K₀ + Σ_p exp(s_p θ_p) K_p, and likewise the mass, where s is `variation`. With vary = uniform the stiffness
    is one part."""

    def __init__(self, settings: ModalSettings, device: torch.device) -> None:
        assert settings.matrices
        found = read_matrices(Path(settings.matrices))
        try:
            self._assemble(Roles(found.matrices, settings), settings, device)
        except InputError as error:
            raise InputError(f"{settings.matrices}: {error}") from None
        self._labels, self._channels = found.labels, settings.sensor_dofs
        if self._labels is not None and len(self._labels) != len(self.system.free):
            raise InputError(
                f"{settings.matrices}: its map has {len(self._labels)} rows, and its matrices {len(self.system.free)}."
            )
        if isinstance(self._channels, str):
            if self._channels not in found.vectors:
                raise InputError(f"setting sensor_dofs: {unknown('vector', self._channels, found.vectors)}")
            self._channels = tuple(found.vectors[self._channels])

    def _assemble(self, roles: Roles, settings: ModalSettings, device: torch.device) -> None:
        stiffness, mass = roles.stiffness.whole, roles.mass.whole
        free = (stiffness.diagonal() < _CONSTRAINED) & ((stiffness.diagonal() > 0) | (mass.diagonal() > 0))
        if not (mass.diagonal()[free] > 0).any():
            raise InputError("its mass is zero.")
        keep, self._notes = diags_array(1.0 * free), roles.notes
        parts = {"all": stiffness} if settings.vary == "uniform" else roles.stiffness.parts
        # Rows that cannot move get a unit diagonal, which the factorisation needs. The mass adds its pattern.
        fixed = keep @ roles.stiffness.fixed @ keep * (settings.vary != "uniform") + diags_array(1.0 * ~free)
        affine = StoredParts([fixed, *(keep @ part @ keep for part in parts.values())])
        whole = affine(np.ones(affine.parts))
        ordering, mass = ordering_of(whole), csr_array(keep @ mass @ keep)
        require_memory(2 * ordering.numbers, f"a stiffness of {len(free):,} rows", "Export a coarser model.")
        masses = StoredParts([keep @ part @ keep for part in roles.mass.parts.values()]) if roles.mass.parts else None
        motions, constant = _rigid_motions(whole, mass, free, ordering), csr_array(keep @ roles.mass.fixed @ keep)
        self.system, self.total_mass = AffineSystem(affine, constant, free, motions, ordering, masses), 1.0
        self.stiffness_parts = list(parts)
        self._names = [
            *(f"stiffness_factor[{name}]" for name in parts),
            *(f"mass_factor[{name}]" for name in roles.mass.parts),
        ]
        super().__init__({"factors": len(self._names)}, device)
        sds = variations(settings.variation, [*parts, *roles.mass.parts])
        self._sds = self.centre.new_tensor(np.eye(self.size, self.size + 1, 1) * np.array(sds)[:, None])

    def coefficients(self, theta: Tensor) -> Tensor:
        return (theta @ self._sds).exp()

    def sensors(self, rows: Table) -> tuple[csr_array, np.ndarray]:
        """`dof` is a row, or with a `direction` a node of the export's map. `sensor_dofs` may stand between."""
        dof, direction, size = rows["dof"], rows["direction"], len(self.system.free)
        rows.refuse(np.isnan(dof), "with matrices, a shape needs the column dof: its row in them, from 1.")
        signs, number = np.array([-1.0 if one.startswith("-") else 1.0 for one in direction]), dof.astype(int)
        if self._channels is not None:
            rows.refuse(
                number > len(self._channels), f"dof {{dof:g}} is beyond the {len(self._channels)} of sensor_dofs."
            )
            number = np.array(self._channels, int)[number - 1]
        elif self._labels is not None:
            row_of = {(node, axis): row for row, (node, axis) in enumerate(self._labels.tolist(), 1)}
            pairs = zip(number.tolist(), direction, strict=True)
            number = np.array([row_of.get((one, " xyz".index(axis[-1])), 0) if axis else one for one, axis in pairs])
            rows.refuse(number == 0, "the export has no row for node {dof:g} along {direction}. Is it constrained?")
        outside = (number < 1) | (number > size)
        rows.assign(dof=number).refuse(outside, f"row {{dof:g}} is not among the {size} of the matrices.")
        distinct, of_row = np.unique(number * signs, return_inverse=True)
        entries = np.sign(distinct), np.abs(distinct).astype(int) - 1, np.arange(len(distinct) + 1)
        return csr_array(entries, (len(distinct), size)), of_row

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._names, self.coefficients(theta)[:, 1:].T, strict=True))

    def check(self, theta: Tensor) -> list[Finding]:
        rigid = self.system.motions.shape[1]
        text = f"The matrices have {self.system.free.sum():,} unknowns and {rigid or 'no'} rigid-body mode(s)."
        findings = [Finding("Matrices", "passed", " ".join([text, *self._notes])), *check_identified(self, theta)]
        if far := [name for name, mean in zip(self._names, theta.mean(0), strict=True) if abs(mean) > 3.5]:
            text = f"{', '.join(far)}: far from 1, so the prior pulls on it. Check the units, or raise variation."
            findings.append(Finding("Prior", "failed", text))
        return findings
