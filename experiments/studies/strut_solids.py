"""The 3D solves of the strut study. They are slow, so a process keeps them, as does a folder ZOO_STRUT_CACHE names."""

import hashlib
import os
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from zoo.runs.folder import new_file
from zoo_models.strut.cards import Specimen
from zoo_models.strut.modes import Response, stack
from zoo_models.strut.shape import Mesh
from zoo_models.strut.truth import random_shape, respond


@lru_cache(maxsize=2000)
def _solved(specimen: Specimen, mesh: Mesh, x: tuple[float, ...], seed: tuple[int, int]) -> Response:
    shape = random_shape(specimen, np.random.default_rng(seed))
    if not (folder := os.environ.get("ZOO_STRUT_CACHE")):
        return respond(shape, specimen, mesh, np.array(x))
    described = [getattr(specimen, name) for name in sorted(Specimen.model_fields)], tuple(mesh), list(x), seed
    path = Path(folder, hashlib.sha256(repr(described).encode()).hexdigest()[:20] + ".npz")
    if not path.exists():
        response = respond(shape, specimen, mesh, np.array(x))
        path.parent.mkdir(parents=True, exist_ok=True)
        with new_file(path) as draft, draft.open("wb") as file:
            np.savez(file, line=response.line.numpy(), reactions=response.reactions.numpy())
    with np.load(path) as stored:
        return Response(*(torch.from_numpy(stored[name]) for name in Response._fields))


def solids(specimen: Specimen, mesh: Mesh, x: np.ndarray, seed: int, count: int) -> Response:
    """The responses of some random struts, on the CPU. A seed gives the same struts on any mesh."""
    nominal = Specimen(**specimen.model_dump(include=set(Specimen.model_fields)))
    positions = tuple(x.tolist())
    return stack([_solved(nominal, mesh, positions, (seed, number)) for number in range(count)])
