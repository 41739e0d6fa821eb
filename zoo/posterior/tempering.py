"""Carrying a cloud of particles along a path of densities to the posterior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.findings import judge
from zoo.posterior.checkpoint import Slot
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit
from zoo.posterior.particles import Path, Student, Target, effective_share, move, powers, resample
from zoo.progress import stage

# Islands are resampled apart, so their disagreement measures the Monte Carlo error.
ISLANDS = 4
ESS, MOVES = 0.5, 60
_MOST_STAGES = 500
# Moves stop once the particles' correlation with where they began is below these: on the way, and at the end.
_MEMORY, _FINAL_MEMORY = 0.5, 0.1


@dataclass
class Cloud:
    """Particles z (islands, n, dim) with log weights, at `position` on `path`; each island's log evidence."""

    path: Path
    position: float
    z: Tensor
    pieces: Tensor
    log_weights: Tensor
    evidence: Tensor

    @classmethod
    def at_origin(cls, path: Path, z: Tensor) -> "Cloud":
        return cls(path, 0.0, z, path.pieces(z), torch.zeros_like(z[..., 0]), z.new_zeros(len(z)))

    @classmethod
    def drawn_from(cls, reference: Student, density: Target, count: int) -> "Cloud":
        u = reference.sample(reference.centre.new_empty(ISLANDS, count, density.dim))
        return cls.at_origin(Path(density, reference=reference), reference.colour(u))

    @classmethod
    def from_prior(cls, density: Density, count: int, *, at_once: bool) -> "Cloud":
        prior = density.program.sample_prior(ISLANDS * count).view(ISLANDS, count, -1)
        if density.program.weighted_prior:
            return cls.drawn_from(Student.around(prior), density, count)
        return cls.at_origin(Path(density, at_once=at_once), prior)

    @property
    def end(self) -> int:
        return self.pieces.shape[-1] - 1

    def weights_at(self, position: float) -> Tensor:
        return self.log_weights + self.pieces @ (powers(self.pieces, position) - powers(self.pieces, self.position))


def temper(cloud: Cloud, count: int, advice: str, ess: float = ESS, max_moves: int = MOVES) -> Fit:
    """`count` particles an island at the path's end. Each stage keeps the share `ess` of them effective."""
    step, stages, moves, least_share = cloud.z.new_ones(()), 0, 0, 1.0
    slot, device = Slot("particles"), cloud.z.device
    if kept := slot.resume(device):
        cloud.z, cloud.evidence, cloud.position = kept["z"], kept["evidence"], float(kept["position"])
        cloud.pieces, cloud.log_weights = cloud.path.pieces(cloud.z), torch.zeros_like(cloud.z[..., 0])
        step, stages, moves = kept["step"], int(kept["stages"]), int(kept["moves"])
        least_share, memory = float(kept["least_share"]), float(kept["memory"])
    with stage("Filtering") as advance:
        while stages == 0 or cloud.position < cloud.end:
            stages += 1
            position = _next_position(cloud, ess) if stages < _MOST_STAGES else cloud.end
            least_share = min(least_share, _advance(cloud, position, count))
            step, made, memory = _refresh(cloud, step, max_moves)
            moves += made
            counts = {"stages": stages, "moves": moves, "least_share": least_share, "memory": memory}
            progress = {"z": cloud.z, "evidence": cloud.evidence, "step": step, "position": cloud.position, **counts}
            slot.keep(device, progress, now=cloud.position >= cloud.end)  # type: ignore[arg-type]
            advance(cloud.position / max(cloud.end, 1))
    if not float(cloud.evidence.max()) > -1e200:
        raise InputError("the data have no probability under any particle. Check values and units.")

    distinct = len(cloud.z.flatten(0, 1).unique(dim=0)) / (ISLANDS * count)
    error = float(cloud.evidence.std()) / math.sqrt(ISLANDS)
    healthy = distinct > 0.8 and memory < 0.6 and least_share > 0.05 and error < 0.5
    measured = (
        f"After stage {stages}, {distinct:.0%} of the particles are distinct, they keep a correlation of {memory:.2f} "
        f"with their ancestors, and the islands agree on the log evidence to {error:.2g}."
    )
    statistics = {
        "log_evidence": float(cloud.evidence.logsumexp(0)) - math.log(ISLANDS),
        "log_evidence_error": error,
        "distinct_particles": distinct,
        "stages": stages,
        "moves": moves,
    }
    state = {"log_density": cloud.pieces.sum(-1), "evidence": cloud.evidence}
    return Fit(
        cloud.z,
        "chains",
        [judge("Particles", healthy, measured, f"They have degenerated. {advice}")],
        statistics,
        state=state,
        advice=advice,
    )


def _next_position(cloud: Cloud, share: float) -> float:
    """A position at which the weights' effective share has just fallen to `share`, by bisection."""
    if effective_share(cloud.weights_at(cloud.end)) >= share:
        return cloud.end
    # The step can be of any order of magnitude.
    low, high = 1e-13 * max(cloud.position, 1e-200), cloud.end - cloud.position
    for _ in range(24):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (
            (middle, high) if effective_share(cloud.weights_at(cloud.position + middle)) >= share else (low, middle)
        )
    return min(cloud.position + high, cloud.end)


def _advance(cloud: Cloud, position: float, count: int) -> float:
    """Reweigh to `position` and resample; returns the weights' effective share."""
    log_weights = cloud.weights_at(position)
    cloud.evidence = cloud.evidence + log_weights.logsumexp(-1) - math.log(log_weights.shape[-1])
    chosen = resample(log_weights, count)
    cloud.z, cloud.pieces = cloud.z.take_along_dim(chosen, 1), cloud.pieces.take_along_dim(chosen, 1)
    cloud.position, cloud.log_weights = position, torch.zeros_like(cloud.z[..., 0])
    return effective_share(log_weights)


def _refresh(cloud: Cloud, step: Tensor, most: int) -> tuple[Tensor, int, float]:
    """Move until the particles have forgotten where they began: the step size, the moves and the memory left."""
    proposal = Student.around(cloud.z)

    def features() -> Tensor:
        u = proposal.whiten(cloud.z)
        both = torch.cat([u, u.square().sum(-1, keepdim=True).log()], -1)
        both = (both - both.mean(1, keepdim=True)).flatten(0, 1)
        return both / both.norm(dim=0)

    began, made, memory = features(), 0, 1.0
    while made < most and memory > (_FINAL_MEMORY if cloud.position >= cloud.end else _MEMORY):
        for _ in range(min(2, most - made)):
            cloud.z, cloud.pieces, step = move(cloud.path, cloud.position, proposal, cloud.z, cloud.pieces, step)
            made += 1
        memory = float((features() * began).sum(0).nan_to_num(1.0).max())
    return step, made, memory
