"""From a structure and its measured modes to a reduced model that is exact enough where the posterior lies."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.errors import InputError
from zoo.model import Draws
from zoo.progress import stage

from ..meshed import MeshedStructure
from ..stored import entries, prefixed
from ..structure import Structure
from .cards import HIGHEST_MODE, ModalSettings
from .forward import OWN_SD, Forward, carried, mesh_changes
from .likelihood import USUAL_SHAPE_MISFIT, Likelihood
from .measured import Measured
from .reference import Reference, Tolerance, reduced_model
from .search import Solutions, search

# The search fits this many of the lowest frequencies.
_SEARCHED = 24
_DIRECTIONS = 120


def _lowest(measured: Measured, device: torch.device) -> Measured:
    plain = np.concatenate([measured.numbered, measured.listed])
    dropped = plain[np.argsort(measured.logs.cpu().numpy()[plain])[_SEARCHED:]]
    kept = ~np.isin(np.arange(len(measured.data)), np.flatnonzero(~measured.is_shape)[dropped])
    return Measured(measured.data.take(kept), measured.sensors, device)


def level_of(measured: Measured, values: np.ndarray) -> float:
    """The factor on λ that brings it to the measured frequencies, if those were the lowest ones."""
    logs = measured.logs.cpu().numpy()
    ranks = np.unique(logs.round(3), return_inverse=True)[1]
    ranks[measured.numbered] = measured.numbers[measured.numbered] - 1
    return float(np.median((2 * math.pi * np.exp(logs)) ** 2 / values[ranks.clip(max=len(values) - 1)]))


def _seen(measured: Measured, probes: csr_array | None, reference: Reference) -> bool:
    """Whether the reference has a mode like each measured shape, or a pair of neighbours that is."""
    if probes is None:
        return True
    assurance = measured.shapes.assurance(measured.logs.new_tensor(probes @ reference.shapes))
    return bool(((assurance[:, 1:] + assurance[:, :-1]).amax(1) > 0.6).all())


def first_fit(structure: Structure, measured: Measured, probes: csr_array | None) -> tuple[Solutions, Reference]:
    """The fits of the structure without its field. It centres the prior's level on the data, if that is open."""
    lowest, plain = _lowest(measured, structure.device), structure.without_field()
    count = lowest.fewest_modes + (2 if len(lowest.numbered) == len(lowest.data) else 4 + len(lowest.listed) // 2)
    with stage("Computing the modes"):
        reference = Reference.at(plain, plain.centre, count)
        for _ in range(2):
            if not _seen(lowest, probes, reference):
                reference = reference.with_modes(min(2 * len(reference.values), HIGHEST_MODE))
    if len(reference.values) < measured.fewest_modes and len(reference.values) < count:
        raise InputError(f"the structure has only {len(reference.values)} modes, and the data have more.")
    if not len(measured.logs):
        unit = torch.eye(plain.size, dtype=torch.float64, device=plain.device)
        return Solutions(plain.centre[None], plain.centre.new_full((1,), 0.01), unit[None]), reference
    level_sd = structure.level_sd if isinstance(structure, MeshedStructure) else None
    if isinstance(structure, MeshedStructure) and isinstance(plain, MeshedStructure) and structure.level_open:
        factor = level_of(lowest, reference.values)
        structure.centre_on(factor)
        reference = Reference(plain.centre_on(factor), reference.solved, reference.values, reference.shapes)
    with stage("Pairing the modes"):
        return search(plain, reference, lowest, probes, level_sd)


def _scale(structure: Structure, reference: Reference, theta: Tensor) -> np.ndarray:
    """The reference's modes' Rayleigh quotients at another θ."""
    parameters = structure.coefficients(theta).cpu().numpy()[None, : structure.system.parts]
    return np.sort(structure.system.stiffness.project(reference.shapes, parameters)[0].diagonal())


def modes_needed(
    structure: Structure, measured: Measured, theta: Tensor, reference: Reference
) -> tuple[int, Reference]:
    """Enough to reach beyond the highest measured frequency, and a reference with a few more."""
    fewest, plain = measured.fewest_modes, structure.without_field()
    unnumbered = np.concatenate([measured.listed, measured.tied])
    count = len(reference.values) if len(measured.sensors) and not len(measured.tied) else fewest
    if len(unnumbered):
        top = (2 * math.pi * float(measured.logs[unnumbered].max().exp()) * (1.03 if plain is structure else 1.06)) ** 2
        most = min(max(2 * fewest + 10, len(reference.values)), HIGHEST_MODE)
        if fewest + 2 > len(reference.values):
            reference = reference.with_modes(min(fewest + fewest // 6 + 4, most))
        while (values := _scale(plain, reference, theta))[-1] < top and len(values) < min(
            most, plain.system.free.sum() - 6
        ):
            reference = reference.with_modes(min(math.ceil(1.4 * len(values)), most))
        count = max(
            min(int((values < top).sum()) + 1, len(values)), int(measured.numbers[measured.numbered].max(initial=0))
        )
        count = max(count, min(fewest, len(values)))
    return count, reference if len(reference.values) > count else reference.with_modes(count + 2)


@dataclass(frozen=True)
class Prepared:
    """The `likelihood`, the `solutions` that its basis was made for, and the θ of that basis's `reference`."""

    likelihood: Likelihood
    solutions: Solutions
    reference: Tensor

    def state(self) -> dict[str, Tensor]:
        measured, changes = self.likelihood.measured, self.likelihood.forward.changes
        rows = {"rows": len(measured.data), "left_out": measured.left_out}
        own = {name: torch.as_tensor(one, device=changes.device) for name, one in rows.items()}
        own["shape_weight"] = changes.new_tensor(measured.weight)
        return prefixed(vars(self.solutions), "solutions/") | own | {"reference": self.reference, "changes": changes}


class Preparation:
    """For a `structure`, and the `measured` modes whose sensors the `probes` read."""

    def __init__(
        self, structure: Structure, measured: Measured, probes: csr_array | None, settings: ModalSettings
    ) -> None:
        self._structure, self._measured, self._probes, self._settings = structure, measured, probes, settings
        self._plain = structure.without_field()

    def _reduced(self, solutions: Solutions, reference: Reference, changes: np.ndarray, slack: float = 1) -> Prepared:
        """With errors of `slack` times the tolerance."""
        structure, measured, share = self._structure, self._measured, slack * self._settings.basis_tolerance
        stated = float(measured.stated.median()) if len(measured.logs) else math.inf
        misfit = min(
            float(solutions.misfit[0]), math.inf if structure is self._plain else self._settings.usual_misfit / 2
        )
        noise, shape = np.sqrt(stated + misfit**2 + (OWN_SD * changes) ** 2), math.inf
        if self._probes is not None:
            # Over the posterior many rows move by far less than their noise, and the basis must follow that.
            moved = math.sqrt(min(1, structure.size / len(measured.sensors)))
            shape = 2 * moved * math.sqrt(float(measured.shape_stated.median()) + (USUAL_SHAPE_MISFIT / 2) ** 2)
        directions = min(len(changes) * structure.size + 10, _DIRECTIONS if slack == 1 else _DIRECTIONS // 3)
        draws = solutions.draws(directions, structure.size, 2.0 if structure is self._plain else 1.2)
        with stage("Reducing the model"):
            reduced, excess = reduced_model(
                structure,
                reference,
                draws,
                Tolerance(share * noise, share * shape, self._probes),
                static=structure is not self._plain,
            )
        forward = Forward.of(structure, reduced, changes, excess)
        likelihood = Likelihood(
            measured, forward, self._probes, self._settings.usual_misfit, self._settings.noise_model == "correlated"
        )
        return Prepared(likelihood, solutions, reference.theta)

    def afresh(self) -> Prepared:
        """A field is first fitted on a rough basis. One about that fit needs half the vectors of one for the prior."""
        structure, has_field = self._structure, self._structure is not self._plain
        solutions, reference = first_fit(structure, self._measured, self._probes)
        self._plain = structure.without_field()  # that has moved the prior's level
        count, reference = modes_needed(structure, self._measured, solutions.theta[0], reference)
        changes = mesh_changes(self._plain, reference, count)
        prepared = self._reduced(solutions, reference, changes, 10 if has_field else 1)
        if not has_field and self._probes is None:
            return prepared
        with stage("Finding the best fit"):
            likelihood, best = prepared.likelihood.best_fit(solutions)
        if not has_field:
            return replace(prepared, likelihood=likelihood)
        self._measured, shapes = likelihood.measured, reference.shapes
        del reference  # one factorisation at a time
        with stage("Computing the modes"):
            reference = Reference.at(structure, best.theta[0], count + 2)
        return self._reduced(best, reference, carried(changes, shapes, reference))

    def restored(self, saved: Draws) -> Prepared:
        """From the `state` of a run on the same rows, without the search."""
        self._measured = self._measured.revised(saved["left_out"].cpu().numpy(), float(saved["shape_weight"]))
        reference = Reference.at(self._structure, saved["reference"], len(saved["changes"]) + 2)
        return self._reduced(Solutions(**entries(saved, "solutions/")), reference, saved["changes"].cpu().numpy())

    def with_modes(self, prepared: Prepared, count: int) -> Forward:
        """A reduced model of more modes than were fitted."""
        plain = Reference.at(self._plain, prepared.reference[: self._plain.size], count + 2)
        if len(plain.values) < count:
            raise InputError(f"the structure has only {len(plain.values)} modes.")
        changes = mesh_changes(self._plain, plain, count)
        reference = (
            plain if self._structure is self._plain else Reference.at(self._structure, prepared.reference, count + 2)
        )
        return self._reduced(
            prepared.solutions, reference, carried(changes, plain.shapes, reference)
        ).likelihood.forward
