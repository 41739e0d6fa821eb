"""The measures of `spruce-paper`. Logs are drawn with the settings' statistics, as in the paper: nothing is fitted."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.stats import skew

from zoo.devices import choose_device, computing
from zoo.studies.case import Measured, Trial
from zoo_models.spruce import board, growth
from zoo_models.spruce.cards import RULES, SpruceSettings
from zoo_models.spruce.morphology import Log
from zoo_models.spruce.vibration import free_modes, log_divisions

# Table 5: the scanned log's own trends, in 1/m and rad/m, and the length of its scan.
_NARROWING, _TWIST, _SCANNED = 0.098, math.radians(20.2), 0.824
_RESAMPLES = 1000


def _logs(trial: Trial, count: int, start: float, end: float) -> list[Log]:
    with computing(trial.seed, device := choose_device(trial.device)):
        statistics = growth.species(trial.settings, count, device)
        return growth.draw_logs(partial(growth.new_shapes, trial.settings), statistics, start, end)


def _mesh(settings: SpruceSettings) -> tuple[int, ...]:
    return board.divisions(settings, growth.shortest_length(growth.species(settings, 1, choose_device("cpu"))))


def bow(trial: Trial) -> Measured:
    """Figure 11 and Table 6, in %: over the whole log, and over its scanned part."""
    count, settings = trial.case.settings["measure.logs"], trial.settings
    with computing(trial.seed, device := choose_device(trial.device)):
        statistics = growth.species(settings, count, device)
        for length in (settings.length, _SCANNED):
            x = torch.linspace(0, length, 201, dtype=torch.float64, device=device)
            offsets = growth.gaussian_fields(statistics["pith_sd"], statistics["pith_length"], x)
            heights = 100 * growth.bow_heights(offsets, length).cpu().numpy()
            yield "bow_height", f"over {length:g} m", None, heights.mean()
            yield "bow_height_sd", f"over {length:g} m", None, heights.std()


def modulus(trial: Trial) -> Measured:
    """Figure 16 and Table 7, in GPa. A standard error comes from the bootstrap."""
    settings, count = trial.settings, trial.case.settings["measure.boards"]
    logs, rng = _logs(trial, count, *board.extent(settings)), np.random.default_rng(trial.seed)
    moduli = board.moduli(settings, logs, _mesh(settings)).cpu().numpy() / 1e9
    samples = np.vstack([moduli, rng.choice(moduli, (_RESAMPLES * (count > 10), count))])
    moments = {"modulus": samples.mean(1), "variation": samples.std(1) / samples.mean(1), "skewness": skew(samples, 1)}
    for metric, values in moments.items():
        yield metric, "", None, values[0]
        yield "standard_error", metric, None, values.std()
    density, edges = np.histogram(moduli, np.linspace(1, 9.5, 35), density=True)
    yield from (("histogram", "", *pair) for pair in zip(edges[:-1] + np.diff(edges) / 2, density, strict=True))


def mesh(trial: Trial) -> Measured:
    """The usual mesh against linear elements of the size `measure.size`, on the same boards."""
    logs = _logs(trial, trial.case.settings["measure.compared"], *board.extent(trial.settings))
    fine = [round(side / trial.case.settings["measure.size"]) for side in trial.settings.board]
    for rule in RULES:
        settings = trial.settings.model_copy(update={"rule": rule})
        coarse, began = board.moduli(settings, logs, _mesh(settings)), time.process_time()
        exact = board.moduli(settings.model_copy(update={"order": 1}), logs, fine)
        errors = 100 * (coarse / exact - 1).abs()
        yield "fine_seconds", rule, None, (time.process_time() - began) / len(logs)
        yield from (
            ("mesh_error", f"{rule}, {name}", None, one)
            for name, one in (("mean", errors.mean()), ("most", errors.max()))
        )


def _scanned_log(trial: Trial) -> Log:
    """The paper's log as far as it is published: its trends, with fields and branches drawn at random."""
    settings = trial.settings
    with computing(trial.seed, device := choose_device(trial.device)):
        statistics = growth.species(settings, 1, device)
        x = growth.grid(statistics, 0, settings.length)
        slopes = x.new_tensor([[0, 0, -_NARROWING, -_NARROWING, _TWIST]])
        return Log(x, growth.grow(settings, statistics, slopes, *growth.draw_branches(settings, statistics), x)[0])


def frequency(trial: Trial) -> Measured:
    """Table 3: the first bending pair's mean in Hz. The paper does not give the crack's size; ours reaches the pith."""
    settings, log = trial.settings, _scanned_log(trial)
    elements = log_divisions(settings, growth.shortest_length(growth.species(settings, 1, log.x.device)))
    crack = {"crack_depth": settings.diameter / 2, "crack_width": 0.01}
    cases = {
        f"{rule}{name}": (log, {"rule": rule, **more})
        for rule in RULES
        for name, more in (("", {}), (", cracked", crack))
    }
    # The paper's modal analysis prints G_RL for all three planes.
    cases["projection, no weak plane"] = log, {"shear_ratios": (settings.shear_ratios[2],) * 3}
    if trial.case.repeat == 0:
        straight = replace(log, shapes=torch.zeros_like(log.shapes))
        straight.shapes[2:4] = 1 + _NARROWING * (settings.length - log.x)
        uniform = dict.fromkeys(("earlywood_modulus", "latewood_modulus"), settings.longitudinal_modulus)
        cases |= {"cone": (straight, {}), "cone without rings": (straight, uniform)}
    for name, (one, changes) in cases.items():
        modes = free_modes(settings.model_copy(update=changes), one, elements, modes=0, bending=2)
        yield "frequency", name, None, modes.bending[:2].mean()
