"""Sequential Monte Carlo: the observations come in order, tempered as finely as the particles need."""

from typing import Literal

from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.particles import Path, Student, effective_share, powers
from zoo.posterior.peaks import find_peaks
from zoo.posterior.tempering import ESS, ISLANDS, MOVES, Cloud, temper
from zoo.settings import Settings, setting


class Options(Settings):
    particles: int = setting(2000, ge=16, help="In all, on four islands.")
    schedule: Literal["in-order", "at-once"] = setting(
        "in-order", help="Take the observations in-order, or temper the likelihood of all at-once."
    )
    ess: float = setting(ESS, gt=0, lt=1, help="Share of the particles that stays effective in each stage.")
    max_moves: int = setting(MOVES, ge=0, help="Most Metropolis moves in a stage.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    density.require_room(options.particles, f"smc.particles = {options.particles}", density.program.term_count)
    count = options.particles // ISLANDS
    cloud = _carried_on(density, options, start) if start is not None else None
    if cloud is None:
        prior = density.program.sample_prior(ISLANDS * count).view(ISLANDS, count, -1)
        if density.program.weighted_prior:
            cloud = Cloud.drawn_from(Student.around(prior), density, count)
        else:
            cloud = Cloud.at_origin(Path(density, at_once=options.schedule == "at-once"), prior)
    advice = "Raise smc.particles and smc.max_moves, or try --inference nuts."
    return temper(cloud, count, advice, options.ess, options.max_moves)


def _carried_on(density: Density, options: Options, start: Start) -> Cloud | None:
    """The earlier particles as a weighted sample of the posterior of the earlier rows, where they still are one.

    Otherwise, as for another specimen, the cloud starts from a t of their shape, twice as wide, at the new
    peak. That would miss any other peak, so with several it starts from the prior.
    """
    if start.data != "replaced":
        path = Path(density)
        pieces = path.pieces(start.draws)
        position = pieces.shape[-1] - 1 if start.data == "same" else min(start.rows, pieces.shape[-1] - 1)
        # The earlier rows' likelihood can differ a little, through a new reduced basis for one.
        log_weights = pieces @ powers(pieces, position) - start.state["log_density"]
        if effective_share(log_weights) > (1 + options.ess) / 2:
            return Cloud(path, position, start.draws, pieces, log_weights, start.state["evidence"])
    peaks = find_peaks(density)
    if len(peaks) > 1 or not peaks[0].proper:
        return None
    earlier = Student.around(start.draws)
    reference = Student(peaks[0].point.expand_as(earlier.centre), 2 * earlier.root)
    return Cloud.drawn_from(reference, density, options.particles // ISLANDS)
