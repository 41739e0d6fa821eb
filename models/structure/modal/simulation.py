"""Synthetic modal tests."""

import numpy as np
import pandas as pd
import torch

from zoo.errors import InputError
from zoo.fem.affine import Solved
from zoo.fem.body import Body
from zoo.model import Draws, Simulation

from ..geometry import Inertia
from ..meshed import MeshedStructure
from ..specimen import describe
from ..truth import draw_truth
from .cards import ModalSettings, ModalSimulation
from .reference import full_modes


def structure_of(settings: ModalSettings, modes: int, device: torch.device, saved: Draws | None) -> MeshedStructure:
    inertia = Inertia(settings.density, settings.mass, settings.point_masses)
    return MeshedStructure(describe(settings, inertia, "shell", modes, saved), settings, device, saved)


def sensor_layout(structure: MeshedStructure, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (count, 3) on the surface, each as far as can be from those before, and the axis nearest each normal."""
    seen, triangles = structure.view.surface
    corners = structure.view.points[seen][triangles]
    centres, normals = corners.mean(1), np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    distances, chosen = np.linalg.norm(centres - centres.mean(0), axis=1), []
    for _ in range(min(count, len(centres))):
        chosen.append(distances.argmax())
        distances = np.minimum(
            distances if len(chosen) > 1 else np.inf, np.linalg.norm(centres - centres[chosen[-1]], axis=1)
        )
    plane = structure.body.theory.startswith("plane")
    return centres[chosen], np.arange(len(chosen)) % 2 if plane else np.abs(normals[chosen]).argmax(1)


def simulated_structure(settings: ModalSettings, options: ModalSimulation, fewest_modes: int = 1) -> MeshedStructure:
    if settings.matrices:
        raise InputError("a simulation needs a shape or a mesh, so that its truth can be finer than the model.")
    return structure_of(settings, max(options.modes, options.shapes, fewest_modes), torch.device("cpu"), None)


def measurements(
    structure: MeshedStructure, body: Body, solved: Solved, options: ModalSimulation, rng: np.random.Generator
) -> pd.DataFrame:
    """The noisy modes of the true `body`, which is `solved`, at sensors on the `structure`."""
    values, shapes = full_modes(solved, max(options.modes, options.shapes))
    true = np.sqrt(values[: options.modes]) / (2 * np.pi)
    columns = {"mode": np.arange(1, len(true) + 1), "value": true, "sigma": options.noise * true}
    parts = [pd.DataFrame({"quantity": "frequency", **columns})]
    if options.shapes:
        points, axes = sensor_layout(structure, options.sensors)
        where = dict(zip("xyz", points.T, strict=True)) | {"direction": np.array([*"xyz"])[axes]}
        at_sensors = body.probes(points, np.eye(3)[axes], 0.02 * body.size)[0] @ shapes[:, : options.shapes]
        sizes = np.sqrt(np.mean(at_sensors**2, 0))
        # A test does not see a mode that leaves its sensors still.
        for mode in np.flatnonzero(sizes > 1e-2 * sizes.max()):
            true = at_sensors[:, mode] / sizes[mode] * rng.choice([-1, 1])
            columns = {"mode": mode + 1, **where, "value": true, "sigma": options.shape_noise}
            parts.append(pd.DataFrame({"quantity": "mode_shape", **columns}))
    data = pd.concat(parts, ignore_index=True)
    data["value"] += data["sigma"] * rng.standard_normal(len(data))
    return data


def simulate(settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> Simulation:
    structure, variation = simulated_structure(settings, options), settings.variation
    truth = draw_truth(structure, settings.kernel, variation if isinstance(variation, float) else 0, rng)
    return Simulation(measurements(structure, truth.body, truth.solved, options, rng), truth.parameters, truth.fields)
