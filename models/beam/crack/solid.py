"""A synthetic truth: the beam as a three-dimensional solid, with saw cuts."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.integrate import cumulative_trapezoid

from zoo.data.states import INTACT
from zoo.errors import InputError
from zoo.fem import primitives
from zoo.fem.body import Attachment, Body
from zoo.fem.materials import isotropic
from zoo.fem.mesh import Mesh
from zoo.model import Simulation

from ..base import symmetric
from ..specimen import sensor_points, true_modulus
from .cards import CrackSettings, CrackSimulation


class Cut(NamedTuple):
    """From the top face across the whole width, in m."""

    position: float
    depth: float
    kerf: float


def _edges(size: float, fine: Sequence[float], smallest: float, largest: float) -> np.ndarray:
    """From 0 to 1, through each of `fine`, from which the elements grow threefold each."""
    edges = [0.0]
    for left, right in pairwise(sorted({0.0, *fine, size})):
        x = left + (right - left) * np.sin(np.linspace(0, math.pi / 2, 2001)) ** 2  # close at both ends
        away = np.abs(x[:, None] - np.array([*fine, np.inf])).min(1)
        count = cumulative_trapezoid(1 / np.minimum(0.55 * smallest + 1.1 * away, largest), x, initial=0)
        edges += [*np.interp(np.linspace(0, count[-1], max(1, round(count[-1])) + 1)[1:-1], count, x), right]
    return np.array(edges) / size


def solid_modes(
    settings: CrackSettings, cuts: Sequence[Cut], count: int, x: np.ndarray, *, sawn: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bending frequencies (count,) and shapes (len(x), count) in 27-node hexahedra, refined about the cuts.

    The beam has the same mesh before it is `sawn`. Half of its width is meshed, which leaves out the torsional and
    sideways modes.
    """
    length, width, height = settings.length, settings.width, settings.height
    if not (width and height) or settings.wall_thickness or settings.clamp_stiffness:
        raise InputError("the simulator of beam-crack takes a solid rectangular section, and no clamp_stiffness.")
    faces = [cut.position + side * cut.kerf / 2 for cut in cuts for side in (-1, 1)]
    along = _edges(length, faces, height / 25, length / (4 * max(count, 5)))
    through = _edges(height, [height - cut.depth for cut in cuts], height / 25, height / 2)
    mesh = primitives.block((length, width / 2, height), (along, 1, through), 2)
    ((kind, cells),) = mesh.cells.items()
    middles, kept = mesh.points[cells].mean(1), np.ones(len(cells), bool)
    for cut in cuts if sawn else ():
        kept &= (np.abs(middles[:, 0] - cut.position) > cut.kerf / 2) | (middles[:, 2] < height - cut.depth)
    used, numbers = np.unique(cells[kept], return_inverse=True)
    points, elements = mesh.points[used], int(kept.sum())

    fixed = np.zeros((len(points), 6), bool)
    fixed[points[:, 1] == 0, 1] = True
    for end, at in zip(settings.ends, (0, length), strict=True):
        fixed[
            np.isclose(points[:, 0], at, rtol=0, atol=1e-9 * length), {"clamped": 0, "pinned": 2, "free": 3}[end] : 3
        ] = True
    places, amounts = np.reshape(settings.point_masses, (-1, 2)).T
    body = Body(
        Mesh(points, {kind: numbers.reshape(elements, -1)}),
        "solid",
        isotropic(torch.from_numpy(np.array(true_modulus(settings))), settings.poisson).numpy()[None],
        np.zeros(elements, int),
        np.full(elements, settings.mass_density),
        None,
        fixed,
        Attachment(
            np.outer(places, [1, 0, 0]) + np.array([0, 0, height / 2]), np.outer(amounts / 2, [1, 1, 1, 0, 0, 0])
        ),
    )
    _, values, shapes = body.modes(count + 1 + math.ceil(2 * count**2 * height / length))  # and the axial ones between
    motion = (shapes * (body.mass @ shapes)).reshape(len(points), 3, -1).sum(0)
    bending = np.flatnonzero(motion[2] > motion[0])[:count]
    probes, _ = body.probes(np.outer(x, [1, 0, 0]), np.tile([0.0, 0, 1], (len(x), 1)), height)
    return np.sqrt(values[bending]) / (2 * math.pi), probes @ shapes[:, bending]


def _draw_cuts(settings: CrackSettings, simulation: CrackSimulation, rng: np.random.Generator) -> list[Cut]:
    """The deepest first."""
    length, height = settings.length, settings.section.height
    drawn = rng.uniform([0.05, 0.2, 0.02], [0.95, 0.5, 0.12], (simulation.cuts, 3)) * [length, height, height]
    cuts = [Cut(position, depth, simulation.kerf or kerf) for position, depth, kerf in drawn.tolist()]
    cuts[:1] = [Cut(simulation.position or one.position, simulation.depth or one.depth, one.kerf) for one in cuts[:1]]
    if any(cut.depth >= height or not cut.kerf < cut.position < length - cut.kerf for cut in cuts):
        raise InputError("simulate.position, simulate.depth and simulate.kerf describe no cut within the beam.")
    return sorted(cuts, key=lambda cut: -cut.depth)


def simulate(settings: CrackSettings, simulation: CrackSimulation, rng: np.random.Generator) -> Simulation:
    cuts, x = _draw_cuts(settings, simulation, rng), sensor_points(settings, simulation.sensors)
    shift, count = simulation.shift * rng.standard_normal(), max(simulation.modes, simulation.shapes)
    after = solid_modes(settings, cuts, count, x, sawn=True)
    states = {"damaged": (after[0] * (1 + shift), after[1])}
    if simulation.baseline:
        states = {INTACT: solid_modes(settings, cuts, count, x, sawn=False) if cuts else after} | states
    parts = []
    for specimen, (frequencies, shapes) in states.items():
        true = frequencies[: simulation.modes]
        columns = {"mode": np.arange(1, len(true) + 1), "value": true, "sigma": simulation.noise * true}
        parts.append(pd.DataFrame({"quantity": "frequency", "specimen": specimen, **columns}))
        for mode, shape in enumerate(shapes.T[: simulation.shapes], 1):
            columns = {"x": x, "value": shape / np.sqrt(np.mean(shape**2)), "sigma": simulation.shape_noise}
            parts.append(pd.DataFrame({"quantity": "mode_shape", "specimen": specimen, "mode": mode, **columns}))
    data = pd.concat(parts, ignore_index=True)
    data["value"] += data["sigma"] * rng.standard_normal(len(data))
    folded = symmetric(settings, settings.point_masses) and not simulation.shapes
    parameters = {"modulus": true_modulus(settings)}
    for prefix, cut in zip(("", "second_"), cuts, strict=False):
        position = min(cut.position, settings.length - cut.position) if folded else cut.position
        parameters |= {f"{prefix}position": position, f"{prefix}depth": cut.depth}
    return Simulation(data, parameters)
