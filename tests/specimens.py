"""Static tests with closed forms: their decks, their data, and a quick fit."""

import numpy as np
import pandas as pd
import torch

from bodies import box_mesh, mapped
from helpers import build, double
from zoo.data.table import Table
from zoo_models.structure.static.cards import STATIC

MODULUS, POISSON, STRESS = 70e9, 0.33, 100e6
LENGTH, WIDTH, THICKNESS = 0.1, 0.04, 0.002
FORCE = STRESS * WIDTH * THICKNESS


def deck(path, mesh, regions=None, **boundaries):
    """The settings of that mesh as an Abaqus file. Boundaries are masks of nodes, and regions of elements."""
    ((name, cells),) = mesh.cells.items()
    lines = ["*NODE", *(f"{at}, {x:.12g}, {y:.12g}, {z:.12g}" for at, (x, y, z) in enumerate(mesh.points, 1))]
    lines += [f"*ELEMENT, TYPE={'CPS8' if name == 'quad8' else 'C3D20'}"]
    lines += [", ".join(map(str, [at, *one])) for at, one in enumerate(cells + 1, 1)]
    sets = mesh.boundaries | {name: np.flatnonzero(mask) for name, mask in boundaries.items()}
    for name, nodes in sets.items():
        lines += [f"*NSET, NSET={name}", *map(str, nodes + 1)]
    for name, mask in (regions or {}).items():
        lines += [f"*ELSET, ELSET={name}", *map(str, np.flatnonzero(mask) + 1)]
    path.write_text("\n".join(lines) + "\n")
    return {"mesh": str(path), "mesh_unit": "m"}


def strip(folder):
    """A free plate in tension, with the regions `near` and `far` on either side of its middle."""
    mesh = box_mesh("quad8", (4, 2), (LENGTH, WIDTH))
    near = mesh.points[mesh.cells["quad8"], 0].mean(1) < LENGTH / 2
    settings = deck(folder / "strip.inp", mesh, {"near": near, "far": ~near})
    return settings | {"thickness": THICKNESS, "loads": {"x0": [-FORCE, 0], "x1": [FORCE, 0]}, "patches": 40}


def stretched(count=400, noise=2e-7, seed=0):
    """The strip's displacements at random points, with independent noise."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, count)) * [[LENGTH], [WIDTH]]
    u, v = STRESS / MODULUS * np.array([x, -POISSON * y]) + rng.normal(0, noise, (2, count))
    return pd.DataFrame({"x": x, "y": y, "displacement_x": u, "displacement_y": v})


def holed_plate(folder, radius, half_width):
    """A quarter of a square plate, under `STRESS` along x."""

    def place(s, t, z):
        angle = np.pi / 2 * t
        outer = half_width / np.maximum(np.cos(angle), np.sin(angle))
        r = radius * (outer / radius) ** s
        return r * np.cos(angle), r * np.sin(angle), z

    mesh = mapped(box_mesh("quad8", (16, 8)), place)
    settings = deck(folder / "hole.inp", mesh, pulled=np.isclose(mesh.points[:, 0], half_width))
    loads = {"pulled": [STRESS * half_width * THICKNESS, 0]}
    return settings | {"thickness": THICKNESS, "fixed": {"y0": "y", "y1": "x"}, "loads": loads}


def kirsch(r, angle, radius):
    """The displacements about a hole in an infinite plate, in plane stress."""
    kappa, q = (3 - POISSON) / (1 + POISSON), radius / r
    size = STRESS * radius * (1 + POISSON) / (4 * MODULUS)
    u = ((kappa + 1) / q + 2 * q * (1 + kappa)) * np.cos(angle) + 2 * (q - q**3) * np.cos(3 * angle)
    v = ((kappa - 3) / q + 2 * q * (1 - kappa)) * np.sin(angle) + 2 * (q - q**3) * np.sin(3 * angle)
    return size * u, size * v


def tube(folder, inner, outer, counts):
    """A quarter of a thick cylinder with `STRESS` in its bore, in plane strain: as a plane mesh, or as a solid."""

    def place(s, t, z):
        r = inner + (outer - inner) * s
        return r * np.cos(np.pi / 2 * t), r * np.sin(np.pi / 2 * t), z * inner / 2

    plane, fixed = len(counts) == 2, {"y0": "y", "y1": "x"}
    settings = deck(folder / "tube.inp", mapped(box_mesh("quad8" if plane else "hexahedron20", counts), place))
    own = (
        {"theory": "plane-strain", "thickness": 0.3, "fixed": fixed}
        if plane
        else {"fixed": fixed | {"z0": "z", "z1": "z"}}
    )
    return settings | own | {"pressures": {"x0": STRESS}}


def lame(r, inner, outer):
    """The radial displacement of that cylinder."""
    return (
        STRESS * inner**2 * (1 + POISSON) / (MODULUS * (outer**2 - inner**2)) * ((1 - 2 * POISSON) * r + outer**2 / r)
    )


class Fit:
    """The model, with draws from the normal distribution at its best fit. That spares the tests a sampler."""

    def __init__(self, data, settings):
        self.model = model = build("structure-static", data, **settings)
        best, precision = model.likelihood.best_fit(model._prepared.unknowns)
        scores = np.random.default_rng(0).standard_normal((150, len(best)))
        x = double(best + np.vstack([scores, -scores]) @ np.linalg.cholesky(np.linalg.inv(precision)).T)
        self.draws = model.structure.split(x[:, :-1]) | {"mesh_error": x[:, -1]}
        self.parameters = model.parameters(self.draws)

    def __getitem__(self, name):
        return float(self.parameters[name].mean())

    def sd(self, name):
        return float(self.parameters[name].std())

    def holds(self, name, true):
        return abs(self[name] - true) < 3.5 * self.sd(name)

    def warnings(self):
        with torch.no_grad():
            return {one.check: one for one in self.model.check(self.draws) if one.status != "passed"}

    def predict(self, rows):
        table = Table.filled(rows, ("",) * len(rows), STATIC.schema)
        return self.model.predict(self.draws, table).mean(0).numpy()
