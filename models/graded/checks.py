"""Whether a posterior can be trusted to the surrogate, and what the data leave open."""

import torch
from torch import Tensor

from zoo.findings import Finding
from zoo.likelihoods.level import OPEN_LEVEL
from zoo.model import Draws
from zoo.numerics.thinning import at_most

from .forward import Forward

_JUDGED_DRAWS = 100
# Limits on a `_distance`: of the surrogate's error, and of the effect of the expansion's last term.
_HARMLESS, _TOLERABLE, _VISIBLE = 1.0, 2.0, 3.0
# The error's growth beyond which a posterior counts as outside the region of the training points.
_OUTSIDE = 2.0


def _distance(forward: Forward, draws: Draws, one: Tensor, other: Tensor) -> float:
    """‖Δ / σ‖ over all rows between two responses, as a root mean square over the draws.

    To first order, an error of this size moves no result by more than as many posterior sd.
    """
    mean, sigma = forward.observe(draws, one)
    return float(((forward.observe(draws, other)[0] - mean) / sigma).square().sum(-1).mean().sqrt())


def estimated_error(forward: Forward, draws: Draws) -> tuple[float, float]:
    """The leave-one-out error as a `_distance`, and the factor by which it grows at the draws. It takes no solves."""
    some = at_most(draws, _JUDGED_DRAWS)
    typical = {name: values.mean(0) for name, values in some.items()}
    response = forward.response(typical)
    left_out = _distance(forward, typical, response, response + forward.chaos.left_out())
    # A term's constant part only scales the modulus, which any order gets right.
    growth = forward.chaos.error_growth(forward.prior.inputs(some), forward.surrogate.basis.std(1))
    return left_out, float(growth.square().mean().sqrt())


def measured_error(forward: Forward, draws: Draws) -> float:
    """The `_distance` from the solid, solved for each draw."""
    solved = torch.stack([forward.surrogate.solve(xi) for xi in forward.prior.inputs(draws)])
    read = forward.surrogate.quarter.reader(forward.data, forward.device)
    return _distance(forward, draws, read(solved), forward.response(draws))


def _accuracy(forward: Forward, draws: Draws) -> Finding:
    left_out, growth = estimated_error(forward, draws)
    error, source = left_out * growth, "By leave-one-out, its error on the posterior is about"
    if count := forward.prior.settings.verify:
        some = at_most(draws, count)
        error = measured_error(forward, some)
        source = f"Against the solid, solved again for {len(some['xi'])} of the draws, its error is"
    solves = forward.surrogate.solves
    origin = (
        f"is recycled: this run made none of its {solves}" if forward.surrogate.recycled else f"was trained on {solves}"
    )
    text = f"The surrogate {origin} solves. {source} {error:.2g} times the noise, summed in squares over all rows."
    figures = {"surrogate_solves": 0 if forward.surrogate.recycled else solves, "surrogate_error": error}
    if error <= _HARMLESS:
        return Finding("Surrogate", "passed", text, figures)
    text += " Results may be off by as many sd. "
    if growth > _OUTSIDE:
        text += (
            "The posterior has left the region where the surrogate is accurate. Train one with a larger variation, "
            "a shorter correlation_length or a higher order."
        )
    else:
        text += f"Train one with order={forward.surrogate.settings.order + 1}."
    return Finding("Surrogate", "caution" if error <= _TOLERABLE else "failed", text, figures)


def _mesh(forward: Forward, draws: Draws, lacking: Tensor) -> Finding:
    typical = {name: values.mean(0) for name, values in draws.items()}
    response, read = forward.response(typical), forward.surrogate.quarter.reader(forward.data, forward.device)
    error = _distance(forward, typical, response, response + read(lacking))
    text = f"The mesh's error is about {error:.2g} times the noise, summed in squares over all rows."
    if error <= _HARMLESS:
        return Finding("Mesh", "passed", text, {"mesh_error": error})
    along, *others = forward.surrogate.quarter.elements
    text += (
        " The modulus may be off by as many sd, above all next to a clamp. Train a surrogate with more elements "
        f"along the beam, such as elements={[2 * along, *others]}."
    )
    return Finding("Mesh", "caution", text, {"mesh_error": error})


def _last_term(forward: Forward, draws: Draws) -> float:
    """The `_distance` that one prior sd of the last term makes. The first term left out does little less."""
    typical = {name: values.mean(0) for name, values in draws.items()}
    moved = typical["xi"].clone()
    moved[-1] += 1
    return _distance(forward, typical, forward.response(typical), forward.response(typical | {"xi": moved}))


def check(forward: Forward, draws: Draws) -> list[Finding]:
    findings, surrogate = [_accuracy(forward, draws)], forward.surrogate
    if surrogate.mesh_error is not None:
        findings.append(_mesh(forward, draws, surrogate.mesh_error))
    elif forward.prior.settings.verify:
        findings.append(_mesh(forward, draws, surrogate.quarter.mesh_error(surrogate.settings.modes, forward.device)))
    if (effect := _last_term(forward, draws)) > _VISIBLE:
        text = (
            f"The expansion's last term moves the data by {effect:.0f} times their noise, so they can see the terms "
            "left out too, and the band may be too narrow. Train a surrogate with more terms."
        )
        findings.append(Finding("Expansion", "caution", text))
    if forward.shapes.rows.all():
        findings.append(OPEN_LEVEL)
    return findings
