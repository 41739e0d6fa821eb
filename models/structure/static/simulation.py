"""Synthetic static tests."""

import numpy as np
import pandas as pd
import torch

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.model import Draws, Simulation

from ..meshed import MeshedStructure
from ..specimen import describe
from ..truth import Waves, draw_truth
from .cards import DISPLACEMENTS, STATIC, STRAINS, StaticSettings, StaticSimulation
from .loads import Loads
from .readings import FULL_FIELD, Readings

# A shape's mesh must get this many modes right, which are as smooth as its static deformations.
_MODES = 4
_INDEPENDENT_SHARE = 0.2


def structure_of(settings: StaticSettings, device: torch.device, saved: Draws | None) -> MeshedStructure:
    bent = any(any(force[2:]) for force in (settings.loads or {}).values())
    return MeshedStructure(
        describe(settings, None, "shell" if bent else "plane-stress", _MODES, saved), settings, device, saved
    )


def errors(points: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance: four fifths with the correlation exp(−r²/length²), and the rest independent."""
    white = rng.standard_normal(len(points))
    if not length:
        return white
    smooth = Waves("squared-exponential", length, rng)(points)
    return np.asarray(np.sqrt(_INDEPENDENT_SHARE) * white + np.sqrt(1 - _INDEPENDENT_SHARE) * smooth)


def _on_surface(structure: MeshedStructure, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random points (count, 3), and the normal at each."""
    seen, triangles = structure.view.surface
    corners = structure.view.points[seen][triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    chosen = rng.choice(len(areas), count, p=areas / areas.sum())
    return (rng.dirichlet(np.ones(3), count)[:, None] @ corners[chosen])[:, 0], normals[chosen] / areas[chosen, None]


def _layout(structure: MeshedStructure, options: StaticSimulation, rng: np.random.Generator) -> pd.DataFrame:
    body = structure.body
    points, _ = _on_surface(structure, options.points, rng)
    gauges, normals = _on_surface(structure, options.gauges, rng)
    if body.theory == "shell" and body.thickness is not None:
        gauges += normals * body.thickness.min() / 2
    axes = np.abs(normals).argsort(1, kind="stable")[np.arange(len(gauges)), np.arange(len(gauges)) % 2]
    pairs = [*((name, points) for name in DISPLACEMENTS[: len(body.directions)]), (np.array(STRAINS)[axes], gauges)]
    parts = [pd.DataFrame(where, columns=[*"xyz"]).assign(quantity=name) for name, where in pairs if len(where)]
    return pd.concat(parts, ignore_index=True)[["quantity", *"xyz"]]


def simulate(settings: StaticSettings, options: StaticSimulation, rng: np.random.Generator) -> Simulation:
    """Displacements are a rigid motion away from the truth if there are enough of them to tell, and state no sigma."""
    if settings.rotation or any(settings.shift):
        raise InputError("a simulation measures in the mesh's own axes. Unset shift and rotation.")
    structure = structure_of(settings, torch.device("cpu"), None)
    loads = Loads.of(structure.body, settings)
    truth = draw_truth(
        structure, settings.kernel, settings.variation if isinstance(settings.variation, float) else 0, rng
    )
    layout = _layout(structure, options, rng)
    data = pd.concat([layout.assign(case=name) for name in loads.names], ignore_index=True)
    readings = Readings.of(truth.body, Table.filled(data, ("",) * len(data), STATIC.schema), loads.names, settings)
    value = readings.of_cases(truth.solved.solve(loads.on(truth.body))[..., None])[:, 0]
    sigma, is_field = np.full(len(data), np.nan), options.points >= FULL_FIELD
    sizes = {kind: np.sqrt(np.mean(value[readings.is_strain == kind] ** 2)) for kind in np.unique(readings.is_strain)}
    for rows in data.groupby(["case", "quantity"]).indices.values():
        size = sizes[readings.is_strain[rows[0]]]
        if readings.is_strain[rows[0]] or not is_field:
            sigma[rows] = options.noise * size
            value[rows] += rng.normal(0, sigma[rows])
        else:
            length = options.noise_length * structure.body.size
            value[rows] += options.noise * size * errors(readings.points[readings.point[rows]], length, rng)
            value[rows] += size * rng.standard_normal() * (settings.rigid_motion != "supports")
        value[rows] += (
            size
            * rng.standard_normal(len(rows))
            * (rng.random(len(readings.points)) < options.outliers / 2)[readings.point[rows]]
        )
    data = data.assign(value=value, sigma=sigma).dropna(axis=1, how="all")
    return Simulation(data.drop(columns="case") if loads.names == [""] else data, truth.parameters, truth.fields)


def example() -> pd.DataFrame:
    """The top face of a bar under a uniform stress of 100 MPa, from the closed form."""
    rng, strain = np.random.default_rng(1), 100e6 / 70e9
    x, y = (one.ravel() for one in np.meshgrid(np.linspace(0.003, 0.077, 75), np.linspace(0.0005, 0.0195, 20)))
    points = np.column_stack([x, y, np.full(len(x), 0.004)]).round(6)
    true = {"displacement_x": strain * x - 2e-4 * y + 3e-5, "displacement_y": -0.33 * strain * y + 2e-4 * x}
    measured = {name: (one + 5e-7 * errors(points, 0.003, rng)).round(9) for name, one in true.items()}
    return pd.DataFrame(dict(zip("xyz", points.T, strict=True)) | measured)
