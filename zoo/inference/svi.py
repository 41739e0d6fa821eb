"""Stochastic variational inference, until the evidence lower bound stops rising."""

import math
from dataclasses import replace
from typing import Literal

import torch

from zoo.errors import InputError
from zoo.findings import Finding, judge
from zoo.posterior.autoguide import Autoguide
from zoo.posterior.checkpoint import Slot
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.importance import draw_and_judge
from zoo.posterior.particles import Student
from zoo.posterior.tempering import ISLANDS, Cloud, temper
from zoo.posterior.transport import Family, Guide
from zoo.posterior.variational import GuideTrainer, standard_normal
from zoo.progress import stage
from zoo.settings import Settings, setting

_WINDOW = 100
_HALVINGS = 4
_REFERENCE_DRAWS = 2000
# Roughly the numbers that autograd keeps for each particle, in a small model.
_TAPE = 200


class Options(Settings):
    guide: Family = setting("flow", help="mean-field, full-rank or flow.")
    draws: int = setting(4000, ge=100, help="Draws taken from the fitted guide.")
    particles: int = setting(16, ge=2, help="Draws behind each gradient.")
    learning_rate: float = setting(0.03, gt=0, help="At the start, in posterior standard deviations.")
    max_steps: int = setting(10_000, ge=1, help="Give up after this many steps.")
    correct: bool = setting(True, help="If the flow fails its check, let particles carry its draws to the posterior.")
    engine: Literal["zoo", "pyro"] = setting("zoo", help="zoo, or pyro for Pyro's own SVI and autoguides.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    """The rate halves whenever a window of steps is no better than the one before; the fourth time ends it."""
    if not density.differentiable:
        raise InputError(f"svi needs gradients, and {density.gradient_fault}. Use --inference smc, slice or nuts.")
    density.require_room(options.draws, f"svi.draws = {options.draws}")
    per_particle = density.program.term_count + density.model.workspace + _TAPE
    density.require_room(options.particles, f"svi.particles = {options.particles}", per_particle)
    engine = Autoguide if options.engine == "pyro" else GuideTrainer
    trainer: Autoguide | GuideTrainer = engine(
        density, options.guide, options.particles, start.state if start else None
    )
    halvings = 0
    if trainer.warm and start is not None:
        halvings = min(int(start.state["halvings"]), _HALVINGS - 1 if start.data == "same" else 2)

    steps, previous, previous_error = 0, -math.inf, 0.0
    slot = Slot("guide")
    if kept := slot.resume(density.device):
        trainer.resume(kept)
        steps, halvings = int(kept["steps"]), int(kept["halvings"])
        previous, previous_error = float(kept["level"]), float(kept["error"])
    with stage("Fitting the guide") as advance:
        while halvings < _HALVINGS and steps < options.max_steps:
            # Before the window, so that a run which carries on has one left to give it the guide.
            if steps:
                counts = {"steps": steps, "halvings": halvings, "level": previous, "error": previous_error}
                slot.keep(density.device, {**trainer.progress(), **counts})
            window = min(_WINDOW, options.max_steps - steps)
            transport, objective = trainer.train(window, options.learning_rate / 2**halvings)
            steps += window
            level = float(objective.nanmedian())
            error = 1.9 * float((objective - level).abs().nanmedian()) / math.sqrt(window)
            halvings += level - previous < max(0.01, math.hypot(error, previous_error))
            previous, previous_error = level, error
            advance(max(halvings / _HALVINGS, steps / options.max_steps))

    converged = halvings >= _HALVINGS
    measured = f"The guide {'stopped improving' if converged else 'had not converged'} after {steps} steps."
    convergence = judge("Convergence", converged, measured, "Raise svi.max_steps, or carry on with zoo finetune.")
    advice = "Try --inference nuts" + ("." if options.guide == "flow" else ", or --set svi.guide=flow.")
    draws, verdict, statistics = draw_and_judge(density, transport, options.draws, advice)
    state = trainer.state() | {"halvings": torch.tensor(halvings, device="cpu")}
    statistics["steps"] = steps
    if verdict.status == "failed" and converged and options.guide == "flow" and options.correct:
        corrected = _corrected(density, transport, options.draws)
        text = (
            f"The guide alone was too rough (Pareto k = {statistics['pareto_k']:.2f}, importance efficiency "
            f"{statistics['importance_efficiency']:.0%}), so particles carried its draws on to the posterior."
        )
        findings = [convergence, Finding("Approximation", "caution", text), *corrected.findings]
        # Particles that start from the guide stay in its peak, so their evidence would leave out a mirror image's.
        statistics |= {name: value for name, value in corrected.statistics.items() if "evidence" not in name}
        return replace(corrected, findings=findings, statistics=statistics, state=state)
    return Fit(draws, "independent", [convergence, verdict], statistics, state=state)


def _corrected(density: Density, guide: Guide, draws: int) -> Fit:
    """Tempering from a t of the guide's shape, because a guide's usual fault is tails that are too light."""
    density.require_room(draws, f"svi.draws = {draws}, corrected by particles,", density.program.term_count)
    reference = Student.around(guide(standard_normal(density, ISLANDS, _REFERENCE_DRAWS))[0])
    count = -(-draws // ISLANDS)
    return temper(Cloud.drawn_from(reference, density, count), count, "Raise svi.draws, or try --inference nuts.")
