"""Judging a fit: its checks, and the draws of all that the run reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zoo.findings import Finding
from zoo.model import Draws, Model
from zoo.numerics.thinning import spread
from zoo.posterior.archive import Archive
from zoo.posterior.density import Density
from zoo.posterior.draws import by_chain, mirrored, scalars, stride, thinned
from zoo.posterior.fit import Fit
from zoo.posterior.peaks import check_peaks
from zoo.runs.diagnosis import check_chains, check_fit

_PRIOR_DRAWS = 4000
_FEWEST_REPEATS = 1000
_HOPELESS_R_HAT = 1.3


@dataclass(frozen=True)
class Judgement:
    """`statistics` are the figures of the summary's diagnostics. `uncertainty` is its budget, with a `state`."""

    archive: Archive
    findings: list[Finding]
    statistics: dict[str, float]
    uncertainty: dict[str, Any] = field(default_factory=dict)
    state: dict[str, np.ndarray] = field(default_factory=dict)


def needs_longer_chains(density: Density, fit: Fit) -> bool:
    """Whether they have not mixed yet, and are not too far apart for more draws to help."""
    draws = mirrored(density.model, density.values(fit.draws.flatten(0, 1)))
    findings, statistics = check_chains(scalars(_parameters(density.model, draws, len(fit.draws))), "")
    return any(one.status != "passed" for one in findings) and statistics.get("r_hat_max", np.inf) <= _HOPELESS_R_HAT


def _parameters(model: Model, draws: Draws, chains: int) -> dict[str, np.ndarray]:
    return {name: by_chain(values, chains) for name, values in model.parameters(draws).items()}


def judge_fit(density: Density, fit: Fit, latent: Draws) -> Judgement:
    """`latent` are the sites' values at the fit's draws."""
    model, z, chains = density.model, fit.draws.flatten(0, 1), len(fit.draws)
    draws = mirrored(model, latent)
    findings, statistics = list(fit.findings), dict(fit.statistics)
    parameters = _parameters(model, draws, chains)
    if fit.kind == "chains":
        verdicts, figures = check_chains(scalars(parameters), fit.advice)
        findings, statistics = findings + verdicts, statistics | figures
    first = {name: values[:1] for name, values in draws.items()}
    if fit.kind == "independent" and model.mirror(first) is not None and not fit.closed_form:
        statistics.pop("log_evidence", None)  # the approximation may hold one image or both
    if density.program.improper:
        statistics = {name: value for name, value in statistics.items() if "evidence" not in name}
    if not fit.closed_form:
        findings += [check_peaks(density, z, fit.per_draw.get("peak")), *density.check_traces(spread(z, 8))]
    findings += model.check(draws)

    predictive, log_likelihood, left_out, rows = {}, None, False, model.data
    row_size = 3 * len(model.data)  # a draw's repeat, mean and sd of each row
    if len(model.data):
        some = thinned(draws, chains, row_size)
        copies = _FEWEST_REPEATS if fit.kind == "point" else 1
        some = thinned({name: one.repeat_interleave(copies, 0) for name, one in some.items()}, chains, len(model.data))
        expected = model.predictive(some)
        left_out, rows = expected.left_out, expected.rows or rows
        if not left_out and rows is model.data:
            findings.append(check_fit(model.data, expected))
        named = {"value": expected.repeat, "fitted": expected.mean, "sigma": expected.sigma}
        predictive = {name: by_chain(values, chains) for name, values in named.items()}
        if fit.kind == "point":
            predictive = {
                name: values[:, :1] if name == "value" else values.mean(1, keepdims=True)
                for name, values in predictive.items()
            }
        if fit.kind != "point" and (own := model.leave_one_out(some)) is not None:
            log_likelihood = by_chain(own, chains)
        elif fit.kind != "point" and density.program.rows == len(model.data):
            log_likelihood = by_chain(density.terms(thinned({"z": z}, chains, row_size)["z"])[:, 2:], chains)

    size = sum(len(one.x) for one in model.fields(first).values())
    prior = thinned(density.values(density.program.sample_prior(_PRIOR_DRAWS)), 1, size) if size else {}
    archive = Archive(
        data=rows,
        parameters=parameters,
        per_draw=fit.per_draw,
        fields=model.fields(thinned(draws, chains, size)) if size else {},
        prior_fields=model.prior_fields(prior) if size else {},
        predictive=predictive,
        left_out=left_out,
        log_likelihood=log_likelihood,
        field_stride=stride(draws, size),
        row_stride=stride(draws, row_size),
    )
    return Judgement(archive, findings, statistics)
