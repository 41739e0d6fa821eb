"""Shear-deformable shells with three displacements and three rotations a node, so that they may fold and branch."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from zoo.fem.cells import Cell
from zoo.fem.elements.base import Elements
from zoo.fem.materials import plane_stress

_SHEAR_FACTOR = 5 / 6
# The stiffness that ties the rotation about the normal to the membrane's own, as a share of the shear modulus.
_DRILLING = 0.1
# That rotation has no inertia of its own. This share of the others' keeps the mass positive definite.
_DRILLING_INERTIA = 1e-3


def _edge_space(cell: Cell, local: np.ndarray) -> np.ndarray:
    """The vector fields (points, 2, fields) of Nédélec's space of the second order."""
    r, s = local.T
    zero = np.zeros_like(r)
    if cell.simplices == (2,):
        fields = [field for one in (zero + 1, r, s) for field in ((one, zero), (zero, one))]
        fields += [(s * one, -r * one) for one in (r, s)]
    else:
        fields = [field for i in range(2) for j in range(3) for field in ((r**i * s**j, zero), (zero, s**i * r**j))]
    return np.array(fields).T


@cache
def _tying(cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Tying points (tying, 2), and the map (points, 2, tying, 2) from covariant shear strains there to those assumed at
    the quadrature points.

    The assumed field has the same tangential strain at the two Gauss points of each edge, and the same mean inside:
    the elements MITC6 and MITC9 (Lee and Bathe 2004; Bucalem and Bathe 1993).
    """
    corners, inner = cell.linear.nodes, cell.rule(2 if cell.simplices == (2,) else 3)[0]
    sides = np.roll(corners, -1, 0) - corners
    on_edges = np.vstack([corners + (0.5 + sign / math.sqrt(12)) * sides for sign in (-1, 1)])
    tying = np.vstack([on_edges, inner])
    tangential = np.eye(len(tying))[: len(on_edges), :, None] * np.tile(sides, (2, 1))[:, None]
    weights = [np.tile(unit, (len(inner), 1)) for unit in np.eye(2)]
    weights += [] if cell.simplices == (2,) else [inner * unit for unit in np.eye(2)]
    conditions = np.concatenate([tangential, np.pad(weights, ((0, 0), (len(on_edges), 0), (0, 0)))])
    fit = np.linalg.inv(np.einsum("cta,taf->cf", conditions, _edge_space(cell, tying)))
    return tying, np.einsum("qbf,fc,cta->qbta", _edge_space(cell, cell.rule(4)[0]), fit, conditions)


@cache
def _membrane_tying(cell: Cell) -> np.ndarray:
    """The map (points, 2, 2, tying, 2, 2) from a triangle's covariant membrane strains at the same tying points.

    The assumed strain is linear, with the same stretch along the edges and the same mean (Regge's element).
    """
    tying, corners = _tying(cell)[0], cell.linear.nodes
    sides = np.tile(np.roll(corners, -1, 0) - corners, (2, 1))
    symmetric = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
    along = np.einsum("ct,ca,cb->ctab", np.eye(len(tying))[:6], sides, sides)
    conditions = np.concatenate([along, np.einsum("t,cab->ctab", np.arange(len(tying)) >= 6, symmetric)])
    at_tying, at_points = (
        np.einsum("pn,sab->pabns", cell.linear.values(one), symmetric).reshape(len(one), 2, 2, -1)
        for one in (tying, cell.rule(4)[0])
    )
    fit = np.linalg.inv(np.einsum("ctab,tabf->cf", conditions, at_tying))
    return np.asarray(np.einsum("qijf,fc,ctab->qijtab", at_points, fit, conditions, optimize=True))


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True)


class Shell(Elements):
    """With the displacement u and the rotation θ of the mid-surface, along each of its axes e_α,

        stretch = ∂u/∂e_α + e_α × θ,   curvature = ∂θ/∂e_α × n.

    The stretch holds the membrane and transverse shear strains. Both vanish under any rigid motion, also on a curved
    element. The first axis follows x wherever it can, so a shell in the x-y plane takes a material in the global axes.
    The strain zz, which a shell lacks, stands for the drilling rotation. Cells of 3, 4 and 8 nodes are raised to these.
    """

    directions = (0, 1, 2, 3, 4, 5)
    cell_names = ("triangle6", "quad9")

    @property
    def dimensions(self) -> int:
        return 2

    @property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        return self.cell.rule(4)

    @staticmethod
    def constitutive(elasticity: Tensor) -> Tensor:
        drilling = torch.diag(elasticity.new_tensor([0, 0, _DRILLING, 0, 0, 0]))
        return plane_stress(elasticity) + drilling * elasticity[..., 5:, 5:]

    def jacobians(self, local: np.ndarray) -> Tensor:
        """Negative where the element folds over itself."""
        normals = torch.linalg.cross(*self.tangents(local).unbind(2))
        return normals.norm(dim=-1) * (normals * self._centre_normal()).sum(-1).sign()

    def _centre_normal(self) -> Tensor:
        return _unit(torch.linalg.cross(*self.tangents(self.cell.nodes.mean(0)[None]).unbind(2)))

    def _normals(self, tangents: Tensor) -> Tensor:
        """On the side of +z, whichever way an element is numbered."""
        return _unit(torch.linalg.cross(*tangents.unbind(2))) * torch.where(self._centre_normal()[..., 2:] < 0, -1, 1)

    def _rows(self, on_displacement: Tensor | None, on_rotation: Tensor) -> Tensor:
        """Rows (..., unknowns) of B from their parts (..., nodes, 3)."""
        first = torch.zeros_like(on_rotation) if on_displacement is None else on_displacement
        return torch.cat(torch.broadcast_tensors(first, on_rotation), -1).flatten(-2)

    def _shear(self) -> Tensor:
        """The assumed covariant strains (elements, points, 2, unknowns), from γ_α = n · ∂u/∂ξ_α + θ · (n × ∂x/∂ξ_α)."""
        tying, assumed = _tying(self.cell)
        tangents, tensor = self.tangents(tying), self.points.new_tensor
        normals = self._normals(tangents)[:, :, None]
        slopes = tensor(self.cell.slopes(tying)).mT[..., None] * normals[..., None, :]
        turned = tensor(self.cell.values(tying))[:, None, :, None] * torch.linalg.cross(normals, tangents)[..., None, :]
        return torch.einsum("qbta,etad->eqbd", tensor(assumed), self._rows(slopes, turned))

    def _tied_stretch(self, inverse: Tensor) -> Tensor:
        """A triangle's assumed ε_xx, ε_yy and γ_xy (elements, points, 3, nodes, 3), with ∂ξ/∂e as the `inverse`."""
        tying, tensor = _tying(self.cell)[0], self.points.new_tensor
        covariant = torch.einsum("tna,etbc->etabnc", tensor(self.cell.slopes(tying)), self.tangents(tying))
        assumed = torch.einsum("qijtab,etabnc->eqijnc", tensor(_membrane_tying(self.cell)), covariant)
        local = torch.einsum("eqxi,eqyj,eqijnc->eqxync", inverse, inverse, assumed)
        return torch.stack([local[:, :, 0, 0], local[:, :, 1, 1], 2 * local[:, :, 0, 1]], 2)

    def _relaxed(self, membrane: Tensor) -> Tensor:
        """A curved element cannot bend without stretching between its quadrature points, and would lock.

        So the more it bulges, the less its strains (elements, points, ...) count beyond their linear part.
        """
        assert self.thickness is not None
        nodes = self.points[self.cells]
        bulge = ((nodes - nodes.mean(1, keepdim=True)) * self._centre_normal()).sum(-1).abs().amax(1)
        share = (1 + (30 * bulge / self.thickness) ** 2).rsqrt()[:, None, None]
        values = self.points.new_tensor(self.cell.linear.values(self.rule[0]))
        weighted = values.T * self.sizes()[:, None]
        smooth = values @ torch.linalg.solve(weighted @ values, weighted @ membrane.flatten(2))
        return torch.lerp(smooth, membrane.flatten(2), share).view_as(membrane)

    def strain_matrices(self) -> Tensor:
        """Two layers, at the Gauss points of the thickness."""
        assert self.thickness is not None
        local, tensor = self.rule[0], self.points.new_tensor
        tangents = self.tangents(local)
        normal = self._normals(tangents)
        along = torch.where(self._centre_normal()[..., :1].abs() < 0.8, tensor([1, 0, 0]), tensor([0, 1, 0]))
        first = _unit(along - normal * (along * normal).sum(-1, keepdim=True))
        second = torch.linalg.cross(normal, first)
        inverse = torch.linalg.inv(tangents @ torch.stack([first, second], -1))
        dx, dy = (inverse @ tensor(self.cell.slopes(local)).mT)[..., None].unbind(2)
        ex, ey = first[:, :, None], second[:, :, None]

        stretch = torch.stack([dx * ex, dy * ey, (dx * ey - dy * ex) / 2, dx * ey + dy * ex], 2)
        if self.cell.simplices == (2,):
            stretch[:, :, [0, 1, 3]] = self._tied_stretch(inverse)
        drilling = torch.zeros_like(stretch)
        drilling[:, :, 2] = -tensor(self.cell.values(local))[..., None] * normal[:, :, None]
        membrane = self._relaxed(self._rows(stretch, drilling))
        bending = self._rows(None, torch.stack([dx * ey, -dy * ex, 0 * dx * ex, dy * ey - dx * ex], 2))
        shear = math.sqrt(_SHEAR_FACTOR) * (inverse @ self._shear()).flip(2)
        height = self.thickness[:, None, None, None] / math.sqrt(12)
        layers = [membrane + side * height * bending for side in (-1, 1)]
        return torch.cat([part for layer in layers for part in (layer[:, :, :3], shear, layer[:, :, 3:])], 2)

    def mass(self, density: float | Tensor) -> Tensor:
        """Whole matrices (elements, unknowns, unknowns), as the rotary inertia ρ t³/12 couples directions."""
        assert self.thickness is not None
        normal, scalar = self._centre_normal(), super().mass(density)[..., 0]
        inertia = torch.diag_embed(scalar.new_ones(len(scalar), 6))
        inertia[:, 3:, 3:] -= (1 - _DRILLING_INERTIA) * normal.mT @ normal
        inertia[:, 3:, 3:] *= self.thickness[:, None, None] ** 2 / 12
        return torch.einsum("eab,eij->eaibj", scalar, inertia).flatten(3).flatten(1, 2)
