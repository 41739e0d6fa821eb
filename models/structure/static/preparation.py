"""Before sampling: the level, the outliers, the noise's grid and the reduced basis, each from the others in turn."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.progress import stage

from .cards import StaticSettings
from .forward import Forward, Meshes, Reference
from .likelihood import Averaged, Likelihood, Term
from .readings import Readings
from .rigid import RigidMotion
from .screening import Screened, Screening

_ROUNDS, _TESTS, _WIDENING = 5, 6, 1.3
_MOST_VECTORS, _MOST_SNAPSHOTS = 240, 400


@dataclass(frozen=True, eq=False)
class Prepared:
    """The best fit `unknowns`, the rotations `turns` (cases, 3), and what those add to the rows at second order."""

    likelihood: Likelihood
    reference: Reference
    screened: Screened
    unknowns: np.ndarray
    turns: np.ndarray
    offsets: np.ndarray


class Preparation:
    def __init__(
        self, meshes: Meshes, data: Table, readings: Readings, rigid: RigidMotion, settings: StaticSettings
    ) -> None:
        self._meshes, self._readings, self._rigid, self._settings = meshes, readings, rigid, settings
        self._structure, self._values, self._stated = meshes.structure, data["value"], data["sigma"]
        self._screening = Screening(readings, self._values, self._stated, rigid, settings)
        self._rng = np.random.default_rng(0)

    def _theta(self, unknowns: np.ndarray) -> Tensor:
        return self._structure.centre.new_tensor(unknowns[..., :-1])

    def _levelled(self) -> np.ndarray:
        """The prior's centre, at the level that fits the data."""
        structure, unknowns = self._structure, np.zeros(self._structure.size + 1)
        displacements = structure.solved(structure.centre).solve(self._meshes.forces)
        scale, doubt = self._screening.scale(self._meshes.interpolation @ displacements, self._values)
        if math.isinf(doubt):
            raise InputError("under these loads and supports the measured points do not move, or only rigidly.")
        if scale <= 0:
            raise InputError(
                "the measured points move against the loads, or not with them. Check the signs and directions of the "
                "loads, and the axes of the data: the setting rotation turns them."
            )
        if structure.level_open:
            structure.centre_on(1 / scale)
        else:
            unknowns[0] = -math.log(scale) / structure.level_sd
        return unknowns

    def _draws(self, unknowns: np.ndarray, precision: np.ndarray, count: int) -> np.ndarray:
        values, axes = np.linalg.eigh(precision)
        spread = np.minimum(_WIDENING / np.sqrt(values), 1)
        return np.asarray(unknowns + self._rng.standard_normal((count, len(unknowns))) * spread @ axes.T)

    def __call__(self) -> Prepared:
        meshes, unknowns = self._meshes, self._levelled()
        size = len(unknowns)
        changes, works = (
            np.zeros((meshes.interpolation.shape[0], meshes.forces.shape[1])),
            np.ones(meshes.forces.shape[1]),
        )
        offsets = np.zeros(len(self._values))
        for number in range(_ROUNDS):
            reference = Reference(meshes, self._theta(unknowns))
            if number == 1:
                changes, works = meshes.changes(self._theta(unknowns)), (meshes.forces * reference.displacements).sum(0)
            with stage("Fitting the noise"):
                near = self._draws(unknowns, 16 * np.eye(size), size + 4)
                snapshots = reference.snapshots(self._theta(near), 1e-5)
                forward = Forward.of(meshes, reference.basis(snapshots)[:, :_MOST_VECTORS], changes, works)
                screened = self._screening(forward, unknowns, self._values - offsets)
                turns = self._rigid.turns(self._readings, self._values, screened.amounts)
                vectors = meshes.interpolation @ reference.displacements
                offsets = self._rigid.second_order(self._readings, turns, vectors)
                averaged = [
                    Averaged(
                        one,
                        self._readings,
                        screened,
                        self._stated,
                        self._screening.sizes[one.name],
                        self._rigid,
                        self._settings,
                    )
                    for one in self._screening.families
                ]
                terms = [Term(one, forward, unknowns, self._values - offsets) for one in averaged]
                likelihood, before = Likelihood(forward, terms), unknowns
                unknowns, precision = likelihood.best_fit(unknowns)
            if number and (step := unknowns - before) @ precision @ step < 1 + size / 4:
                break
        with stage("Building the reduced basis"):
            forward = self._sized(likelihood, reference, snapshots, unknowns, precision)
        terms = [Term(one.averaged, forward, unknowns, self._values - offsets, one.survey) for one in terms]
        likelihood = Likelihood(forward, terms)
        return Prepared(likelihood, reference, screened, likelihood.best_fit(unknowns)[0], turns, offsets)

    def _sized(
        self,
        likelihood: Likelihood,
        reference: Reference,
        near: np.ndarray,
        unknowns: np.ndarray,
        precision: np.ndarray,
    ) -> Forward:
        """The smallest basis that is within the tolerance on further draws from about the posterior."""
        tests = self._draws(unknowns, precision, _TESTS)
        exact, last = reference.at(self._theta(tests)), likelihood.forward
        # The prior's wider draws count little. They serve algorithms that start far away.
        snapshots, count = 0.02 * near, 2 * len(unknowns) + 4
        while True:
            draws = self._theta(self._draws(unknowns, precision, count))
            snapshots = np.hstack([snapshots, reference.snapshots(draws, 1e-8)])
            whole = Forward.of(self._meshes, reference.basis(snapshots)[:, :_MOST_VECTORS], last.changes, last.works)
            most = whole.basis.shape[1]
            least = min(reference.own.shape[1] + 4, most)
            cuts = [whole.cut(size) for size in np.unique(np.geomspace(least, most, 14).round().astype(int))]
            enough = likelihood.basis_errors(tests, exact, cuts, unknowns) < self._settings.basis_tolerance
            if enough.any() or most < snapshots.shape[1] or snapshots.shape[1] > _MOST_SNAPSHOTS / 2:
                return cuts[int(enough.argmax()) if enough.any() else -1]
