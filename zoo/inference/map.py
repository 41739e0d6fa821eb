"""The most probable value of the latent sites, with no uncertainty."""

from zoo.findings import Finding
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.peaks import find_peaks, local_maximum, peak_at
from zoo.settings import Settings


class Options(Settings):
    pass


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    """The maximum is over the sites as the model declares them, so it leaves out the Jacobian of z."""
    function = density.pointwise(jacobian=False, traced=False)  # it starts near its maxima
    starts = [peak.point for peak in find_peaks(density)] + ([start.draws[0, 0]] if start else [])
    point, _ = max((local_maximum(density, function, one) for one in starts), key=lambda maximum: maximum[1])
    peak = peak_at(density, function, point)
    text = "This is one best fit: its sd of 0 says nothing about the uncertainty. For that, use --inference nuts."
    findings = [peak.convergence(), Finding("Uncertainty", "caution", text)]
    return Fit(peak.point[None, None], "point", findings, {"log_density": peak.log_density})
