"""The natural frequencies of a whole free log, with or without a crack. It is solved on the CPU."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array

from zoo.errors import InputError
from zoo.fem.affine import Factorised, ordering_of
from zoo.fem.assembly import Assembly
from zoo.fem.elements import Solid
from zoo.fem.lanczos import lowest_modes
from zoo.fem.primitives import grid_cells
from zoo.fem.rigid import rigid_motions

from .cards import SpruceSettings
from .material import elasticity
from .morphology import Log

KINDS = ("bending", "torsion", "axial", "section")
_RADIAL, _AROUND = 2, 8
_FEWEST_MODES, _MOST_MODES = 12, 192
_MOST_BAND = 250_000_000
_SLICE = 200


@dataclass(frozen=True)
class Modes:
    """The lowest elastic `frequencies` in Hz, and for each the one of `KINDS` that holds most of its kinetic energy."""

    frequencies: np.ndarray
    kinds: np.ndarray

    @property
    def bending(self) -> np.ndarray:
        return self.frequencies[self.kinds == "bending"]


def log_divisions(settings: SpruceSettings, shortest: float) -> tuple[int, int, int]:
    """The setting, or else an element to one and a half of the `shortest` length scale. Refuses what would not fit."""
    mesh = settings.log_elements or (min(max(math.ceil(settings.length / shortest / 1.5), 16), 200), _RADIAL, _AROUND)
    plane = 3 * (2 * max(mesh[1], 2) + 1) * (2 * mesh[2] + 1)
    if (numbers := 3 * plane**2 * (2 * mesh[0] + 1)) > _MOST_BAND:
        raise InputError(f"log_elements = {list(mesh)} needs a matrix of {8e-9 * numbers:.1f} GB. The most is 2 GB.")
    return mesh


def _section(settings: SpruceSettings, radial: int, around: int) -> tuple[np.ndarray, np.ndarray]:
    """The unstretched section: its nodes (nodes, 2), and their numbers on a polar grid. The crack's faces are the
    first and last spokes, which share their nodes from the pith to its tip."""
    radius, depth = settings.diameter / 2, settings.crack_depth
    tip, edges = radius - depth, np.linspace(0, radius, radial + 1)
    if 0 < depth < radius:
        inner = min(max(round(radial * tip / radius), 1), max(radial - 1, 1))
        edges = np.append(np.linspace(0, tip, inner + 1), np.linspace(tip, radius, max(radial - inner, 1) + 1)[1:])
    rings = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
    opened = rings > tip + 1e-9 * radius
    gap = np.zeros(len(rings))
    gap[opened] = np.arcsin(settings.crack_width / 2 * (rings[opened] - tip) / (depth * rings[opened]))
    angles = settings.crack_angle + np.linspace(gap, 2 * np.pi - gap, 2 * around + 1).T
    numbers = np.arange(angles.size).reshape(angles.shape)
    numbers[~opened, -1] = numbers[~opened, 0]
    numbers[0] = 0
    kept, compact = np.unique(numbers, return_inverse=True)
    points = rings[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
    return points.reshape(-1, 2)[kept], compact.reshape(angles.shape)


def _log_solid(settings: SpruceSettings, log: Log, mesh: tuple[int, int, int]) -> Solid:
    """Quadratic hexahedra that follow the pith and the bark, numbered section by section."""
    section, numbers = _section(settings, *mesh[1:])
    x = log.x.new_tensor(np.linspace(0, settings.length, 2 * mesh[0] + 1))
    shapes = log.at(x)[0][:, None]
    across = shapes[..., :2] + shapes[..., 2:4] * x.new_tensor(section)
    points = torch.cat([x[:, None, None].expand(-1, len(section), 1), across], -1)
    cells = grid_cells(len(section) * np.arange(len(x))[:, None, None] + numbers, 2)
    return Solid(points.flatten(0, 1), torch.as_tensor(cells, device=x.device))


def _matrices(settings: SpruceSettings, log: Log, solid: Solid) -> tuple[bsr_array, csr_array]:
    """An element spans many rings, so it has the mean share of latewood."""
    share = solid.points.new_tensor(settings.latewood_width / settings.ring_width)
    parts = [Solid(solid.points, cells) for cells in solid.cells.split(_SLICE)]
    assembly = Assembly([solid.cells.cpu().numpy()], len(solid.points), 3)
    stiffness = ((one.cells, one.stiffness(elasticity(settings, log.grain(one.positions()), share))) for one in parts)
    return assembly(stiffness), assembly.uncoupled((one.cells, one.mass(settings.density)) for one in parts)


def _kinds(points: np.ndarray, masses: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """From the rigid motion of each section, for points (sections, nodes, 3) and shapes (sections, nodes, 3, modes)."""
    arms = points - np.einsum("sn,sni->si", masses / masses.sum(1, keepdims=True), points)[:, None]
    axes = np.broadcast_to(np.eye(3)[:, None, None], (3, *arms.shape))
    motions = np.concatenate([axes, np.cross(axes, arms)])
    overlaps = np.einsum("ksni,snim->ksm", motions * masses[..., None], shapes)
    energies = (overlaps**2 / np.einsum("ksni,sn->ks", motions**2, masses)[..., None]).sum(1)
    shares = np.stack([energies[[1, 2, 4, 5]].sum(0), energies[3], energies[0]])
    # The shapes have unit mass. A beam's mode that mixes with a distortion of its section still counts as the beam's.
    return np.array(KINDS)[np.vstack([shares, (1 - shares.sum(0)) / 2]).argmax(0)]


def free_modes(settings: SpruceSettings, log: Log, mesh: tuple[int, int, int], *, modes: int, bending: int) -> Modes:
    """At least that many `modes` in all, and that many of `bending`."""
    solid = _log_solid(settings, log, mesh)
    stiffness, mass = _matrices(settings, log, solid)
    points = solid.points.cpu().numpy()
    motions = rigid_motions(points)[:, :3].reshape(-1, 6)
    solved = Factorised(stiffness, mass, np.ones(points.size, bool), motions, ordering_of(stiffness))
    points = points.reshape(2 * mesh[0] + 1, -1, 3)
    masses, count = mass.sum(1)[::3].reshape(points.shape[:2]), max(modes, _FEWEST_MODES)
    while count <= min(_MOST_MODES, mass.shape[0] // 2):
        values, shapes = lowest_modes(solved.solve, mass, count, tolerance=1e-5)
        kinds = _kinds(points, masses, shapes.reshape(*points.shape, count))
        if (found := Modes(np.sqrt(values) / (2 * np.pi), kinds)).bending.size >= bending:
            return found
        count *= 2
    raise InputError(f"this log has no {bending} bending modes among its lowest {count // 2}. Ask for a frequency.")
