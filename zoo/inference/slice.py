"""Neal's (2003) slice sampler: one variable at a time, with stepping out and shrinkage."""

from functools import partial

import numpy as np

from zoo.posterior.chains import ChainOptions, Tick, continued, run_chains
from zoo.posterior.checkpoint import Arrays
from zoo.posterior.density import Density, Pointwise
from zoo.posterior.fit import Fit, Start
from zoo.posterior.variational import starting_transport
from zoo.settings import setting

_MOST_STEPS = 50


class Options(ChainOptions):
    warmup: int = setting(200, ge=0, help="Sweeps that tune the widths and are dropped.")
    rotate: bool = setting(True, help="Move along the axes of the Gaussian at the peak, not the model's variables.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    options.require_room(density, "slice", options.warmup)
    transport, _ = starting_transport(density, "full-rank" if options.rotate else "mean-field")
    result = run_chains(
        density,
        transport,
        partial(_chain, options),
        options,
        start,
        iterations=options.warmup + options.kept,
        calls=5 * density.dim,
        gradient=False,
    )
    return continued(result, start)


def _chain(options: Options, target: Pointwise, first: np.ndarray, seed: int, kept: int, tick: Tick) -> Arrays:
    rng = np.random.default_rng(seed)
    point, log_density = first.copy(), target(first)[0]
    widths = np.full(len(point), 3.0)
    draws: list[np.ndarray] = []

    def so_far() -> Arrays:
        return {"u": np.array(draws[options.warmup :])}

    for sweep in range(options.warmup + kept):
        before = point.copy()
        for index, width in enumerate(widths):
            log_density = _update(target, point, log_density, index, width, rng)
        if sweep < options.warmup:
            widths += (3 * np.abs(point - before) - widths) / (sweep + 5)
        draws.append(point.copy())
        tick(sweep + 1, so_far)
    return so_far()


def _update(
    target: Pointwise, point: np.ndarray, log_density: float, index: int, width: float, rng: np.random.Generator
) -> float:
    """Redraw point[index] in place, and return the new log density."""
    origin, level = point[index], log_density - rng.exponential()

    def at(value: float) -> float:
        point[index] = value
        return target(point)[0]

    left = origin - width * rng.random()
    right = left + width
    steps_left = int(rng.integers(_MOST_STEPS))
    for _ in range(steps_left):
        if at(left) <= level:
            break
        left -= width
    for _ in range(_MOST_STEPS - 1 - steps_left):
        if at(right) <= level:
            break
        right += width
    while True:
        value = rng.uniform(left, right)
        if (log_density := at(value)) >= level:
            return log_density
        left, right = (value, right) if value < origin else (left, value)
