"""The uncertainty budget: what the measurements and each input add to a result, and which inputs count as exact."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from zoo.findings import Finding
from zoo.model import Draws, Model
from zoo.posterior.draws import scalars
from zoo.posterior.fit import Fit
from zoo.runs.job import Job
from zoo.runs.judgement import Judgement
from zoo.runs.propagation import Effect, Propagation, is_probability, widened_fields, widened_parameters
from zoo.wording import with_error

# A reduced basis that is set up again moves a result by up to a quarter of its sd, which is no curvature.
_CURVED, _FAR_TOO_CURVED = 0.3, 0.6
_MOST_BUDGETED = 200
_WIDE = 0.2
# A misfit is least at the true setting and grows on both sides, which says nothing about the other results.
_MISFITS = ("noise", "discrepancy", "sigma_f", "nugget")


def with_tolerances(
    job: Job, model: Model, fit: Fit, latent: Draws, judgement: Judgement, propagation: Propagation | None
) -> Judgement:
    """The judged fit with its `inputs` named, and with their tolerances in every parameter and field."""
    archive = judgement.archive
    if propagation is None:
        return replace(judgement, uncertainty=_inputs(job, model, latent, judgement, {}))
    terms = _terms(propagation, archive.parameters, job.card.details)
    variances = {name: np.append(np.var(draws), first**2) for name, (draws, first, _) in terms.items()}
    for name, field in archive.fields.items():
        values = field.values.cpu().numpy()
        slopes = propagation.slopes(("field", name), values)
        first = slopes.first * np.where(slopes.positive, values.mean(0), 1)
        variances[name] = np.append(values.var(0).mean(), (first**2).mean(1))

    headline, first, _ = next(iter(terms.values()))
    inputs = {}
    for effect, slope in zip(propagation.effects, first.tolist(), strict=True):
        (_, value, sd), mean = effect.tolerance, float(headline.mean())
        sensitivity = slope / mean * value / sd if effect.moved and mean else None
        inputs[effect.tolerance.name] = {"value": value, "sd": sd, "sensitivity": sensitivity}
    uncertainty = _inputs(job, model, latent, judgement, inputs)
    if fit.kind != "point":
        uncertainty["budget"] = {
            name: dict(zip(["measurements", *inputs], (parts / parts.sum()).tolist(), strict=True))
            for name, parts in variances.items()
            if parts.sum() > 0 and not is_probability(name)
        }
    widened = replace(
        archive,
        parameters=widened_parameters(propagation, archive.parameters),
        fields=widened_fields(propagation, archive.fields, archive.field_stride),
    )
    findings = [*judgement.findings, *_check(propagation.effects, terms, point=fit.kind == "point")]
    return replace(judgement, archive=widened, findings=findings, uncertainty=uncertainty, state=propagation.state())


def _terms(propagation: Propagation, parameters: Any, details: tuple[str, ...]) -> dict[str, tuple[np.ndarray, ...]]:
    """For each reported number: its draws, and its first and second terms (inputs,) in its own unit."""
    found: dict[str, tuple[np.ndarray, ...]] = {}
    for name in [name for name in parameters if name.partition("[")[0] not in details] or parameters:
        draws = np.concatenate(parameters[name])
        slopes = propagation.slopes(("parameter", name), draws)
        size = np.where(slopes.positive, draws.mean(0), 1)
        each = [scalars({name: one[None]}) for one in (draws, slopes.first * size, slopes.second * size)]
        found |= {key: tuple(one[key][0] for one in each) for key in each[0]}
    return dict(list(found.items())[:_MOST_BUDGETED])


def _inputs(job: Job, model: Model, latent: Draws, judgement: Judgement, toleranced: dict[str, Any]) -> dict[str, Any]:
    """Each physical setting's sd, 0 if it counts as exact, and d log result / d log setting where that is known."""
    exact = model.settings.exact_settings()
    if not (exact or toleranced):
        return {}
    names = [name for name in judgement.archive.parameters if name.partition("[")[0] not in job.card.details]
    first = (names or list(judgement.archive.parameters))[0]
    known = model.sensitivities(latent) if job.charts and exact else {}
    inputs = {name: {"value": value, "sd": 0.0, "sensitivity": known.get(name)} for name, value in exact.items()}
    return {"result": next(iter(scalars({first: judgement.archive.parameters[first]}))), "inputs": toleranced | inputs}


def _check(effects: list[Effect], terms: dict[str, tuple[np.ndarray, ...]], *, point: bool) -> list[Finding]:
    findings = []
    for at, effect in enumerate(effects):
        name = effect.tolerance.name
        if not effect.moved:
            text = f"The tolerance of {name} is not in the results, as the model refuses that change: {effect.fault}"
            findings.append(Finding("Tolerances", "failed", text))
        elif len(effect.moved) == 1:
            text = f"{name} could be changed one way only, so first order is not checked for it: {effect.fault}"
            wide = effect.tolerance.sd > _WIDE * abs(effect.tolerance.value) > 0
            findings.append(Finding("Tolerances", "failed" if wide else "caution", text))
        elif not point:
            findings += _check_curvature(name, at, terms)
    if point:
        return [*findings, Finding("Tolerances", "caution", "One best fit has no band for the tolerances to widen.")]
    findings += _check_information([one for one in effects if len(one.moved) == 2])
    names = ", ".join(one.tolerance.name for one in effects)
    text = f"The results include the tolerances of {names}. First order holds over one standard deviation either way."
    return findings or [Finding("Tolerances", "passed", text)]


def _check_curvature(name: str, at: int, terms: dict[str, tuple[np.ndarray, ...]]) -> list[Finding]:
    sds = {result: math.sqrt(np.var(draws) + first @ first) for result, (draws, first, _) in terms.items()}
    shares = {
        result: abs(terms[result][2][at]) / sd
        for result, sd in sds.items()
        if sd > 0 and not result.startswith(_MISFITS)
    }
    if not shares or shares[worst := max(shares, key=shares.__getitem__)] <= _CURVED:
        return []
    text = (
        f"First order does not hold over the tolerance of {name}: at one standard deviation it misses {worst} by "
        f"{shares[worst]:.0%} of that result's sd. Measure {name} better, or run at both ends of its range."
    )
    return [Finding("Tolerances", "failed" if shares[worst] > _FAR_TOO_CURVED else "caution", text)]


def _check_information(effects: list[Effect]) -> list[Finding]:
    """With the log density g ε − c ε² / 2 along the peak, fitting one input gives g / (1 + c) ± 1 / √(1 + c).

    It is only a caution, as an input can also make up for an error of the model.
    """
    found = []
    for effect in effects:
        (_, value, sd), name, rises = effect.tolerance, effect.tolerance.name, effect.rises
        precision = 1 + max(0.0, -rises[1] - rises[-1])
        favoured = (rises[1] - rises[-1]) / 2 / precision
        if abs(favoured) > 2:  # too far beyond the two points for a figure
            found.append(f"{name} well {'above' if favoured > 0 else 'below'} its tolerance")
        elif precision > 2 or abs(favoured) > 1:
            found.append(f"{name} = {with_error(value + favoured * sd, sd / math.sqrt(precision))} in SI units")
    text = (
        "The data and the priors say something about the inputs themselves. Each with the others as stated, they "
        f"favour {', '.join(found)}. The results keep the stated tolerances, so they may be too wide or off centre."
    )
    return [Finding("Tolerances", "caution", text)] if found else []
