"""Damage in named regions, or in a spot of a mesh: what each reports."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logit, ndtr
from torch import Tensor

from zoo.charts import Body, Chart
from zoo.findings import Finding
from zoo.model import Field

from ..matrices.assembled import AssembledStructure
from ..meshed import MeshedStructure
from ..modal.cards import ModalSettings
from ..variation import partition
from .baseline import Baseline
from .candidates import Softening, Spots, profile, weighted_stiffness
from .changes import Changes
from .posterior import Posterior

SCORES = 7
"""Standard normal numbers that make a draw: three for `Posterior.draw`, then a spot's centre and its radius."""
_SURE, _WORTH_NAMING = 0.8, 0.05
# A wider spot with a smaller loss has the same effect, and a real one is no ball, so the grid cannot tell them apart.
# In a thin wall its volume grows with the square of its radius, and in a solid with the cube.
_RADIUS_LOG_SD, _SPOT_DIMENSIONS = 0.25, 2.5


class Places(ABC):
    posterior: Posterior
    rival: "Places | None" = None

    @abstractmethod
    def parameters(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """What a run reports of the damage, for `scores` (draws, SCORES)."""

    @abstractmethod
    def ranked(self) -> list[tuple[str, float]]:
        """The distinct places in words, each with its probability given damage, the most probable first."""

    @abstractmethod
    def chart(self, scores: np.ndarray) -> Chart: ...

    def fields(self, scores: np.ndarray, like: Tensor) -> dict[str, Field]:
        return {}

    def check(self) -> Finding:
        """Of a run that has found damage."""
        named = [(name, share) for name, share in self.ranked() if share > _WORTH_NAMING] or self.ranked()[:1]
        text = "Where it is: " + "; ".join(f"{name}, {share:.0%}" for name, share in named[:5]) + "."
        if all(share > _SURE or share < 1 - _SURE for _, share in named) and named[0][1] > _SURE:
            return Finding("Place", "passed", text)
        advice = "The data do not settle that, and a mean over several places means little. More modes or shapes help."
        return Finding("Place", "caution", f"{text} {advice}")


class DamagedRegions(Places):
    """Up to three of the regions with these `names`. The `rival` is a spot of the same mesh, for comparison."""

    def __init__(self, names: list[str], softening: Softening, changes: Changes, rival: Places | None = None) -> None:
        self._names, self.rival = names, rival
        self.posterior = Posterior(changes, softening, np.full(len(names), 1 / len(names)), several=True)
        self._probabilities = self.posterior.of_places()

    def _losses(self, scores: np.ndarray, place: int) -> np.ndarray:
        drawn = self.posterior.draw(ndtr(scores[:, :3]), place=place)
        return np.asarray((drawn.losses * (drawn.places == place)).sum(1))

    def parameters(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for place in np.argsort(-self._probabilities, kind="stable"):
            found[f"damage_probability[{self._names[place]}]"] = np.full(len(scores), self._probabilities[place])
            found[f"stiffness_loss[{self._names[place]}]"] = self._losses(scores, place)
        return found

    def ranked(self) -> list[tuple[str, float]]:
        shares = self._probabilities / max(self.posterior.probability, 1e-300)
        return sorted(zip(self._names, shares.tolist(), strict=True), key=lambda pair: -pair[1])

    def chart(self, scores: np.ndarray) -> Chart:
        table = [["Region", "Probability of damage", "Its loss, if it is damaged", "95% interval"]]
        for place in np.argsort(-self._probabilities, kind="stable")[:20]:
            low, middle, high = np.quantile(self._losses(scores, place), [0.025, 0.5, 0.975])
            row = f"{self._probabilities[place]:.1%}", f"{middle:.0%}", f"{low:.0%} to {high:.0%}"
            table.append([self._names[place], *row])
        text = "Up to three regions may be damaged at once, so the probabilities need not add up to 100%."
        return Chart("damage", "Where the damage is", text, [], table=table)


class DamagedSpot(Places):
    """One ball, anywhere in a meshed `structure`."""

    def __init__(self, structure: MeshedStructure, baseline: Baseline, changes: Changes) -> None:
        self._view, self._spots = structure.view, Spots(structure.body_at(baseline.reference.theta))
        softening = self._spots.softening(baseline.reference, int(changes.modes.max()) + 1)
        self.posterior = Posterior(changes, softening, self._spots.share, several=False)

    def _drawn(self, scores: np.ndarray, *, damaged: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre (draws, 3), the radius and the loss. Each is spread over what its step of the grid stands for."""
        drawn, spots = self.posterior.draw(ndtr(scores[:, :3]), damaged=damaged), self._spots
        spot, wider = drawn.places[:, 0], _RADIUS_LOG_SD * scores[:, 6]
        loss = expit(logit(drawn.losses[:, 0]) - _SPOT_DIMENSIONS * wider)
        return spots.centre[spot] + spots.scatter[spot] * scores[:, 3:6], spots.radius[spot] * np.exp(wider), loss

    def parameters(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        centre, radius, loss = self._drawn(scores, damaged=True)
        position = {f"damage_{axis}": one for axis, one in zip("xyz", centre.T, strict=True) if np.ptp(one) or one[0]}
        return position | {"damage_radius": radius, "stiffness_loss": loss}

    def fields(self, scores: np.ndarray, like: Tensor) -> dict[str, Field]:
        centre, radius, loss = self._drawn(scores, damaged=False)
        x, y, z = self._view.points.T
        values = loss[:, None] * profile(cdist(centre, self._view.points), radius[:, None])
        return {"loss": Field(x, like.new_tensor(values), y, self._view.cells, z)}

    def ranked(self) -> list[tuple[str, float]]:
        spots, found = self._spots, list[tuple[str, float]]()
        left = self.posterior.of_places() / max(self.posterior.probability, 1e-300)
        near = cdist(spots.centre, spots.centre) < 2.5 * spots.spacing
        while not found or (left.sum() > _WORTH_NAMING and len(found) < 6):
            own = near[(near @ left).argmax()]
            centre = ", ".join(f"{one:.3g}" for one in left[own] @ spots.centre[own] / max(left[own].sum(), 1e-300))
            found.append((f"within {2.5 * spots.spacing:.2g} m of ({centre}) m", float(left[own].sum())))
            left = left * ~own
        return found

    def chart(self, scores: np.ndarray) -> Chart:
        centre, radius, _ = self._drawn(scores, damaged=True)
        seen, triangles = self._view.surface
        points = self._view.points[seen]
        inside = (cdist(centre, points) < np.maximum(radius, self._spots.spacing)[:, None]).mean(0).round(3)
        body = Body("probability", points.astype(np.float32).tolist(), triangles.tolist(), inside.tolist())
        table = [["Centre of the spot", "Probability"], *([name, f"{share:.0%}"] for name, share in self.ranked())]
        text = "If there is damage, this is the probability that it reaches each point of the surface."
        return Chart("damage", "Where the damage is", text, [body], table=table)


def places_of(baseline: Baseline, changes: Changes, settings: ModalSettings) -> Places:
    """The parts of matrices, the named regions of a mesh, or else a spot."""
    structure, reference = baseline.structure, baseline.reference
    if isinstance(structure, AssembledStructure):
        names, stiffness = structure.stiffness_parts, structure.system.stiffness
        parts = np.diag(structure.coefficients(reference.theta).cpu().numpy()[: stiffness.parts])[1:]
        return DamagedRegions(names, Softening.of_parts(stiffness, parts, reference), changes)
    assert isinstance(structure, MeshedStructure)
    if not has_regions(structure, settings):
        return DamagedSpot(structure, baseline, changes)
    body = structure.body_at(reference.theta)
    names, of_element = partition(body, settings.regions)
    members = np.eye(len(names))[of_element[body.quadrature[2]]]
    rival = None if settings.regions else DamagedSpot(structure, baseline, changes)
    return DamagedRegions(names, Softening.of_parts(*weighted_stiffness(body, members), reference), changes, rival)


def has_regions(structure: MeshedStructure, settings: ModalSettings) -> bool:
    if settings.regions is not None:
        return bool(settings.regions)
    mesh = structure.body.mesh
    return any(0 < len(elements) < mesh.elements for elements in mesh.regions.values())
