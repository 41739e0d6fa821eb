"""A Gaussian with the curvature of the posterior at its heaviest peak."""

from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.importance import draw_and_judge
from zoo.posterior.peaks import find_peaks
from zoo.settings import Settings, setting


class Options(Settings):
    draws: int = setting(4000, ge=100, help="Draws taken from the Gaussian.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    density.require_room(options.draws, f"laplace.draws = {options.draws}")
    peak = find_peaks(density)[0]
    draws, verdict, statistics = draw_and_judge(density, peak.gaussian(), options.draws, "Try --inference nuts or svi.")
    return Fit(draws, "independent", [peak.convergence(), verdict], statistics)
