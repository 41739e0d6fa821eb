"""The ensemble Kalman filter, for a material too uncertain for first order. Calibrated as `kalman` is."""

from zoo.inference import kalman
from zoo.model import StateSpaceModel
from zoo.settings import setting


class Options(kalman.Options):
    members: int = setting(500, ge=10, le=100_000, help="Structures in the ensemble.")


def prepare(model: StateSpaceModel, options: Options) -> None:
    model.filtering(members=options.members, carry_on=not options.recalibrate)


fit = kalman.fit
