"""Synthetic plates with a soft inclusion, solved by scikit-fem, and the measures of `static-plates`."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import skfem
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter
from skfem.helpers import ddot, sym_grad, trace

from zoo.config import Config
from zoo.runs.execution import execute
from zoo.runs.run import Run
from zoo.studies.case import Measured, Trial
from zoo.verbs.run import prepare

from .structure import passes

LENGTH, WIDTH, THICKNESS, FORCE, MODULUS, POISSON = 0.1, 0.05, 0.002, 10_000.0, 70e9, 0.33
Modulus = Callable[[Any, Any], Any]


def plate_settings(folder: Path, across: int = 10) -> dict[str, Any]:
    """Of the plate in tension, with its mesh of squares written into `folder`."""
    x, y = np.meshgrid(np.linspace(0, LENGTH, 2 * across + 1), np.linspace(0, WIDTH, across + 1), indexing="ij")
    nodes = np.arange(1, x.size + 1).reshape(x.shape)
    cells = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], -1).reshape(-1, 4)
    lines = ["*NODE", *(f"{node}, {a:.9g}, {b:.9g}" for node, a, b in zip(nodes.flat, x.flat, y.flat, strict=True))]
    lines += ["*ELEMENT, TYPE=CPS4", *(", ".join(map(str, [number, *one])) for number, one in enumerate(cells, 1))]
    lines += ["*NSET, NSET=left", *map(str, nodes[0]), "*NSET, NSET=right", *map(str, nodes[-1])]
    (path := folder / "plate.inp").write_text("\n".join(lines) + "\n", encoding="ascii")
    loads = {"left": [-FORCE, 0], "right": [FORCE, 0]}
    return {"mesh": str(path), "mesh_unit": "m", "thickness": THICKNESS, "loads": loads}


def inclusion(edge: str, rng: np.random.Generator) -> Modulus:
    """It is 30 to 50% softer, with a radius of 8 to 14 mm: a disc with a "sharp" edge, or a "smooth" Gaussian bell."""
    centre = rng.uniform([0.2 * LENGTH, 0.3 * WIDTH], [0.8 * LENGTH, 0.7 * WIDTH])
    radius, loss = rng.uniform(0.008, 0.014), rng.uniform(0.3, 0.5)

    def modulus(x: Any, y: Any) -> Any:
        squares = ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / radius**2
        return MODULUS * (1 - loss * (squares < 1 if edge == "sharp" else np.exp(-squares)))

    return modulus


def displacements(modulus: Modulus) -> list[RectBivariateSpline]:
    """Along x and y, in plane stress on 54 × 27 quadratic elements."""
    axes = np.linspace(0, LENGTH, 55), np.linspace(0, WIDTH, 28)
    mesh = skfem.MeshQuad.init_tensor(*axes)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()), intorder=4)

    def energy(u: Any, v: Any, w: Any) -> Any:
        first, second = sym_grad(u), sym_grad(v)
        return w["modulus"] * ((1 - POISSON) * ddot(first, second) + POISSON * trace(first) * trace(second))

    at_points = modulus(*np.asarray(basis.global_coordinates())) / (1 - POISSON**2)
    stiffness = skfem.BilinearForm(energy).assemble(basis, modulus=at_points)
    forces = skfem.LinearForm(lambda v, w: FORCE / (WIDTH * THICKNESS) * w.n[0] * v[0]).assemble(basis.boundary())
    order = np.lexsort(mesh.p[::-1]).reshape(len(axes[0]), -1)
    held = np.append(basis.nodal_dofs[:, order[0, 0]], basis.nodal_dofs[1, order[-1, 0]])
    solution = skfem.solve(*skfem.condense(stiffness, forces, D=held))
    return [RectBivariateSpline(*axes, solution[dofs][order]) for dofs in basis.nodal_dofs]


def measurements(modulus: Modulus, points: int, noise: float, length: float, rng: np.random.Generator) -> pd.DataFrame:
    """On a grid, with a rigid motion and 1% of outliers. Four fifths of the variance `noise`² (m²) have the correlation
    exp(−r²/length²), and the rest none."""
    across = round(np.sqrt(points / 2))
    step, turn = WIDTH / across, rng.normal(0, 1e-3)
    x, y = np.meshgrid(step * (np.arange(2 * across) + 0.5), step * (np.arange(across) + 0.5), indexing="ij")
    columns, lost, width = {"x": x.ravel(), "y": y.ravel()}, rng.random(x.shape) < 0.01, length / step / 2
    margin = int(4 * width) + 1
    u, v = (one.ev(x, y) for one in displacements(modulus))
    moved = (x + u + 1j * (y + v)) * np.exp(1j * turn) - (x + 1j * y)
    for name, true in (("x", moved.real), ("y", moved.imag)):
        smooth = gaussian_filter(rng.standard_normal(np.add(x.shape, 2 * margin)), width)[
            margin:-margin, margin:-margin
        ]
        errors = np.sqrt(0.8 * 4 * np.pi) * width * smooth + rng.normal(0, np.sqrt(0.2) + 30 * lost)
        columns[f"displacement_{name}"] = (true + noise * errors + rng.normal(0, 1e-4)).ravel()
    return pd.DataFrame(columns)


def _fit(trial: Trial, modulus: Modulus, rng: np.random.Generator) -> Run:
    """The noise is 0.1 to 1 µm, with a length of 2 to 8 mm. The plate grows 143 µm longer."""
    data = measurements(modulus, 3200, 1e-7 * 10 ** rng.random(), rng.uniform(0.002, 0.008), rng)
    own = {key: one for key, one in trial.case.settings.items() if not key.startswith("measure.")}
    with tempfile.TemporaryDirectory() as folder:
        config = Config.read(None, plate_settings(Path(folder)) | own)
        job = prepare(trial.case.model, data, trial.case.inference, config, trial.seed, trial.device)
        return execute(replace(job, charts=False))


def _uniform(trial: Trial, rng: np.random.Generator) -> Measured:
    run = _fit(trial, lambda x, y: np.full_like(x, MODULUS), rng)
    for name, true in (("mean_modulus", MODULUS), ("poisson", POISSON)):
        found = run.summary["parameters"][name]
        yield "parameter_coverage", name, None, found["q025"] <= true <= found["q975"]
        yield "error over sd", name, None, abs(found["mean"] - true) / found["sd"]
    yield "passes", "", None, passes(run)


def plate(trial: Trial) -> Measured:
    """The setting `measure.inclusion` is "none", "smooth" or "sharp"."""
    edge, rng = trial.case.settings["measure.inclusion"], np.random.default_rng(trial.seed)
    if edge == "none":
        yield from _uniform(trial, rng)
        return
    run = _fit(trial, modulus := inclusion(edge, rng), rng)
    band = run.field
    true = modulus(band["x"].to_numpy(), band["y"].to_numpy())
    covered, inside = (band["q025"] <= true) & (true <= band["q975"]), true < (MODULUS + true.min()) / 2
    yield "field_coverage", "", None, covered.mean()
    yield "coverage in the inclusion", "", None, covered[inside].mean()
    yield "field_error", "", None, 100 * np.sqrt(np.mean((band["mean"] / true - 1) ** 2))
    yield "width of the band", "", None, 100 * np.mean((band["q975"] - band["q025"]) / true)
    yield "loss found", "", None, (MODULUS - band["mean"][inside].mean()) / (MODULUS - true[inside].mean())
    yield "softest point inside", "", None, inside[band["mean"].argmin()]
    yield "warned of detail", "", None, any("too fine" in one for one in run.diagnostics["warnings"])
    yield "passes", "", None, passes(run)
