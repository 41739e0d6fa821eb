"""From a model and an algorithm to a judged run."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch

from zoo.card import Card
from zoo.data.layout import Layout
from zoo.devices import computing
from zoo.findings import Finding
from zoo.model import Draws, Field, Model
from zoo.numerics.thinning import spread
from zoo.posterior.archive import Archive
from zoo.posterior.chains import ChainOptions
from zoo.posterior.density import Density
from zoo.posterior.draws import by_chain, mirrored, scalars, stride, summarise, thinned
from zoo.posterior.fit import Fit, Start
from zoo.posterior.peaks import check_peaks
from zoo.program import ProgramModel
from zoo.progress import stage
from zoo.registry import find_algorithm
from zoo.runs.diagnosis import check_chains, check_fit
from zoo.runs.run import FORMAT, Run
from zoo.settings import Settings

_FIELD_COLUMNS = ["field", "x", "y", "mean", "sd", "q025", "q975"]
_PRIOR_DRAWS = _CLOSED_FORM_DRAWS = 4000
_FEWEST_REPEATS = 1000
_HOPELESS_R_HAT = 1.3


@dataclass(frozen=True, kw_only=True)
class Job:
    """`inference` is the name that was asked for, and `algorithm` what it means for this model.

    `build` makes the model; its time counts as the run's. `notes` join the findings. A run that will get no report
    needs no `charts`. `layout` is how its files were read.
    """

    card: Card
    build: Callable[[], Model]
    inference: str
    algorithm: str
    options: Settings
    seed: int
    device: torch.device
    start: Callable[[Density], Start | None] = lambda _: None
    notes: Sequence[Finding] = ()
    source: str = ""
    charts: bool = True
    layout: Layout | None = None


def execute(job: Job) -> Run:
    began = time.perf_counter()
    with computing(job.seed, job.device), ExitStack() as stack:
        with stage("Setting up the model"):
            model = job.build()
            if isinstance(model, ProgramModel):
                stack.enter_context(model.running())
            if hasattr(algorithm := find_algorithm(job.algorithm), "prepare"):
                algorithm.prepare(model, job.options)
        density = Density(model)
        fit = _fit(job, density)
        with stage("Checking the result"), torch.no_grad():
            latent = density.values(fit.draws.flatten(0, 1))
            archive, findings, statistics = _assess(job, density, fit, mirrored(model, latent))
            height = 0.0 if job.card.registered else float(density.program.log_density(fit.draws[0, 0]))
            charts = model.charts(latent) if job.charts else []
    findings = sorted([*findings, *job.notes], key=lambda one: ("failed", "caution", "passed").index(one.status))
    state = {f"draws/{name}": by_chain(values, len(fit.draws)) for name, values in latent.items()}
    for owner, tensors in (("model", model.state()), ("algorithm", fit.state)):
        state |= {f"{owner}/{name}": values.detach().cpu().numpy() for name, values in tensors.items()}
    if not job.card.registered:  # by this, `finetune` knows whether a program is still the same
        state["program/log_density"] = np.array(height)
    summary = _summary(job, model, archive, findings, statistics) | {"seconds": time.perf_counter() - began}
    table = {"model": job.card.name, "inference": job.inference, "seed": job.seed}
    config = model.settings.portable() | {
        "run": table | ({"data": ["data.csv"]} if job.card.registered else {}),
        job.algorithm: job.options.plain(),
    }
    return Run(
        summary,
        _field_table(archive.fields),
        model.data.compact(),
        archive.tree(),
        config,
        state,
        charts,
        model.settings.files(),
    )


def _fit(job: Job, density: Density) -> Fit:
    """Chains are lengthened until they mix, unless they are too far apart for that to help."""
    algorithm, model = find_algorithm(job.algorithm), density.model
    if not density.dim:  # the model integrates out all that it does not fix
        return Fit(density.centre.expand(1, _CLOSED_FORM_DRAWS, 0), "independent", closed_form=True)
    fit: Fit = algorithm.fit(density, job.options, job.start(density))
    for _ in range(job.options.rounds - 1 if isinstance(job.options, ChainOptions) else 0):
        draws = mirrored(model, density.values(fit.draws.flatten(0, 1)))
        findings, statistics = check_chains(scalars(_parameters(model, draws, len(fit.draws))), "")
        if all(one.status == "passed" for one in findings) or statistics.get("r_hat_max", np.inf) > _HOPELESS_R_HAT:
            break
        fit = algorithm.fit(density, job.options, Start(fit.draws, fit.state, "same", len(model.data)))
    return fit


def _parameters(model: Model, draws: Draws, chains: int) -> dict[str, np.ndarray]:
    return {name: by_chain(values, chains) for name, values in model.parameters(draws).items()}


def _assess(job: Job, density: Density, fit: Fit, draws: Draws) -> tuple[Archive, list[Finding], dict[str, float]]:
    model, z, chains = density.model, fit.draws.flatten(0, 1), len(fit.draws)
    findings, statistics = list(fit.findings), dict(fit.statistics)
    parameters = _parameters(model, draws, chains)
    if fit.kind == "chains":
        verdicts, figures = check_chains(scalars(parameters), fit.advice)
        findings, statistics = findings + verdicts, statistics | figures
    first = {name: values[:1] for name, values in draws.items()}
    if fit.kind == "independent" and model.mirror(first) is not None and not fit.closed_form:
        statistics.pop("log_evidence", None)  # the approximation may hold one image or both
    if not fit.closed_form:
        findings += [check_peaks(density, z), *density.check_traces(spread(z, 8))]
    findings += model.check(draws)

    predictive, log_likelihood, left_out = {}, None, False
    row_size = 3 * len(model.data)  # a draw's repeat, mean and sd of each row
    if len(model.data):
        some = thinned(draws, chains, row_size)
        copies = _FEWEST_REPEATS if fit.kind == "point" else 1
        some = thinned({name: one.repeat_interleave(copies, 0) for name, one in some.items()}, chains, len(model.data))
        expected = model.predictive(some)
        if not (left_out := expected.left_out):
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
        data=model.data,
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
    return archive, findings, statistics


def _field_table(fields: Mapping[str, Field]) -> pd.DataFrame:
    parts = []
    for name, one in fields.items():
        places = {"x": one.x} | ({} if one.y is None else {"y": one.y})
        parts.append(summarise(one.values.cpu().numpy()).assign(field=name, **places))
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_FIELD_COLUMNS).drop(columns="y")
    return table[[name for name in _FIELD_COLUMNS if name in table]]


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("mechzoo", "torch", "pyro-ppl", "gpytorch", "nutpie", "numpy", "scipy")}


def _summary(
    job: Job, model: Model, archive: Archive, findings: list[Finding], statistics: Mapping[str, float]
) -> dict[str, Any]:
    card, each = job.card, scalars(archive.parameters)
    table = summarise(np.stack([values.ravel() for values in each.values()], 1)).drop(columns="q500")
    names = [*archive.parameters, *archive.fields, *dict.fromkeys(model.data["quantity"])]
    chains, draws = next(iter(each.values())).shape
    return {
        "format": FORMAT,
        "model": card.name,
        "inference": job.inference,
        "algorithm": job.algorithm,
        "seconds": 0.0,
        "parameters": dict(zip(each, table.to_dict("records"), strict=True)),
        "diagnostics": {
            "ok": all(one.status != "failed" for one in findings),
            "warnings": [one.text for one in findings if one.status != "passed"],
            **statistics,
            **{name: value for one in findings for name, value in one.figures.items()},
            "checks": [{"check": one.check, "status": one.status, "text": one.text} for one in findings],
        },
        "chains": chains,
        "draws": draws,
        "observations": len(model.data),
        "units": {name: card.unit(name) for name in names if card.unit(name)},
        "about": {
            "model": card.summary,
            "paper": card.paper,
            "data": job.source,
            "example": bool(job.source) and job.source == card.example,
            "details": list(card.details),
            "left_out": archive.left_out,
            "registered": card.registered,
            "layout": job.layout.model_dump(mode="json", exclude_defaults=True) if job.layout else {},
            "files": list(model.settings.files()),
            "setting_units": {one["name"]: one["unit"] for one in card.settings.describe() if one["unit"]},
        },
        "seed": job.seed,
        "device": str(job.device),
        "versions": dict(_versions()),
    }
