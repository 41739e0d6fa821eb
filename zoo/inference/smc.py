"""Sequential Monte Carlo: the observations come in order, tempered as finely as the particles need."""

from dataclasses import replace
from typing import Literal

import torch

from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.overlay import OTHER_DATA, Overlaid, Overlay
from zoo.posterior.particles import Path, Student, effective_share, powers
from zoo.posterior.peaks import NOTABLE_SHARE, find_peaks, search_among
from zoo.posterior.tempering import ESS, ISLANDS, MOVES, Cloud, temper
from zoo.settings import Settings, setting

_WIDTHS, _FEW_REMOTE = (1, 8), 0.002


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
        cloud = Cloud.from_prior(density, count, at_once=options.schedule == "at-once")
    advice = "Raise smc.particles and smc.max_moves, or {}."
    result = temper(cloud, count, advice.format("try --inference nuts"), options.ess, options.max_moves)
    # The particles may have found peaks that the search did not.
    peaks = search_among(density, result.draws.flatten(0, 1))
    if len(peaks) == 1:
        return result
    own = advice.format(OTHER_DATA)
    findings = [replace(one, text=one.text.replace(result.advice, own)) for one in result.findings]
    return _weighed(density, options, Overlay.of(density, peaks), replace(result, findings=findings, advice=own))


def _weighed(density: Density, options: Options, overlay: Overlay, explored: Fit) -> Fit:
    """Particles cannot cross between peaks, so chance sets their shares. A second cloud, on the overlay, weighs them.

    Where the overlay fits badly, that cloud starts again from further out. The first one stands if it has
    many more remote particles even so.
    """
    count, identity = options.particles // ISLANDS, torch.ones_like(density.centre).diag().expand(ISLANDS, -1, -1)
    explored_remote = overlay.remote_share(explored.draws.flatten(0, 1))
    for width in _WIDTHS:
        reference = Student(torch.zeros_like(identity[:, :1]), width * identity)
        cloud = Cloud.drawn_from(reference, Overlaid(density, overlay), count)
        result = overlay.jump(density, temper(cloud, count, explored.advice, options.ess, options.max_moves))
        remote = overlay.remote_share(result.draws.flatten(0, 1))
        if max(remote, explored_remote) < _FEW_REMOTE:
            break
    if explored_remote > 2 * remote + NOTABLE_SHARE:
        return explored
    work = {name: result.statistics[name] + explored.statistics[name] for name in ("stages", "moves")}
    return replace(
        result,
        findings=[*result.findings, overlay.check(result)],
        statistics=result.statistics | work,
        state=result.state | {"log_density": Path(density).pieces(result.draws).sum(-1)},
    )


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
