"""The augmented Kalman filter, at the hyperparameters that maximise its marginal likelihood."""

from zoo.findings import judge
from zoo.model import StateSpaceModel
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.peaks import find_peaks
from zoo.settings import Settings, setting


class Options(Settings):
    draws: int = setting(4000, ge=100, help="Draws taken from the filter's Gaussian.")
    recalibrate: bool = setting(False, help="In zoo finetune, replay all records and calibrate anew.")


def prepare(model: StateSpaceModel, options: Options) -> None:
    model.filtering(members=0, carry_on=not options.recalibrate)


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    """Every draw has the same hyperparameters; the model draws the state and the material given those."""
    density.require_room(options.draws, f"draws = {options.draws}")
    peak = find_peaks(density)[0]
    measured = f"The marginal likelihood has {'a' if peak.proper else 'no proper'} maximum, and the filter ran there."
    calibration = judge("Calibration", peak.proper, measured, "Try --inference nuts, which needs none.")
    return Fit(peak.point.expand(1, options.draws, -1), "independent", [calibration])
