"""The most probable value of the latent sites, with no uncertainty."""

from zoo.findings import Finding
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.modes import climb, describe, find_modes
from zoo.settings import Settings


class Options(Settings):
    pass


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    """The maximum is over the sites as the model declares them, so it leaves out the Jacobian of z."""
    function = density.pointwise(jacobian=False, traced=False)  # its climbs start near their summits
    starts = [mode.point for mode in find_modes(density)] + ([start.draws[0, 0]] if start else [])
    point, _ = max((climb(density, function, one) for one in starts), key=lambda summit: summit[1])
    mode = describe(density, function, point)
    text = "This is one best fit: its sd of 0 says nothing about the uncertainty. For that, use --inference nuts."
    findings = [mode.convergence(), Finding("Uncertainty", "caution", text)]
    return Fit(mode.point[None, None], "point", findings, {"log_density": mode.log_density})
