"""What several test files share."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

from zoo.config import Config
from zoo.fem import primitives
from zoo.fem.elements import Solid
from zoo.verbs.run import prepare

CPU = torch.device("cpu")
PAPER_BEAM = {
    "length": 5.0,
    "width": 0.1,
    "height": 0.1,
    "density": 7850.0,
    "supports": "clamped-free",
    "modulus": 2e11,
}
# Too little work to converge, and enough to go through every line. The fixture `brief` also cuts what has no setting.
BRIEF = {
    **{
        f"{name}.{key}": value
        for name in ("nuts", "slice", "metropolis")
        for key, value in (("draws", 20), ("warmup", 20), ("chains", 2))
    },
    "nuts.max_depth": 4,
    "nuts.target_accept": 0.8,  # unset, chains that diverge are run again
    "metropolis.thin": 3,
    "slice.warmup": 2,
    "svi.max_steps": 20,
    "svi.draws": 200,
    "laplace.draws": 200,
    "exact.draws": 200,
    "smc.particles": 120,
    "smc.max_moves": 2,
    "smc.ess": 0.3,
    "kalman.draws": 200,
    "enkf.draws": 200,
    "enkf.members": 40,
}
# Settings for the models whose example is too large to be run with every algorithm.
SMALL = {path.stem: tomllib.loads(path.read_text()) for path in Path(__file__).with_name("small").glob("*.toml")}


def build(model, data=None, **settings):
    return prepare(model, data, "map", Config(settings), 0, "cpu").build()


def check(run, name):
    """The finding of that name with the worst status."""
    return next(one for one in run.diagnostics["checks"] if one["check"] == name)


def double(values):
    return torch.from_numpy(np.array(values, dtype=float))


def box_solid(lengths, divisions, order):
    mesh = primitives.block(lengths, divisions, order)
    return Solid(*map(torch.from_numpy, (mesh.points, *mesh.cells.values())))


def assembled(solid, matrices):
    """The dense sum of element matrices, one by one."""
    whole = np.zeros((solid.points.numel(),) * 2)
    for dofs, matrix in zip(solid.dofs.numpy(), matrices.numpy(), strict=True):
        whole[np.ix_(dofs, dofs)] += matrix
    return whole


def reference_file(name):
    """Public data that are not part of the project."""
    if "ZOO_REFERENCE_DATA" not in os.environ:
        pytest.skip("ZOO_REFERENCE_DATA is not set")
    return Path(os.environ["ZOO_REFERENCE_DATA"], name)
