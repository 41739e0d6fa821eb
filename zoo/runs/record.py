"""A judged fit as the plain tables and arrays of a `Run`."""

import json
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from zoo.charts import Chart
from zoo.errors import ReportWarning, cause_of
from zoo.model import Draws, Field, Model
from zoo.posterior.density import Density
from zoo.posterior.draws import by_chain, scalars, summarise
from zoo.posterior.fit import Fit
from zoo.runs.job import Job
from zoo.runs.judgement import Judgement
from zoo.runs.run import FORMAT, Run
from zoo.runs.saving import charts_text
from zoo.runs.vtu import mesh_state
from zoo.wording import encodable

_FIELD_COLUMNS = ["field", "x", "y", "z", "mean", "sd", "q025", "q975"]


def record(
    job: Job, density: Density, fit: Fit, latent: Draws, judgement: Judgement, contents: dict[str, bytes]
) -> Run:
    """`contents` are those of the file settings."""
    model = density.model
    notes: list[str] = []
    charts = _optional("charts", lambda: _charts(model, latent), notes) if job.charts else None
    meshes = _optional("meshes", lambda: mesh_state(model.meshes(latent)), notes) if job.charts else None
    tables = model.tables(latent) if job.charts else {}
    summary = _summary(job, model, judgement, [*density.fallbacks.values(), *notes])
    summary["about"] |= {"tables": list(tables)} if tables else {}
    table = {"model": job.card.name, "inference": job.inference, "seed": job.seed}
    config = model.settings.portable() | {
        "run": table | ({"data": ["data.csv"]} if job.card.registered else {}),
        job.algorithm: job.options.plain(),
    }
    return Run(
        encodable(summary),
        _field_table(judgement.archive.fields),
        model.data.compact(),
        judgement.archive.tree(),
        encodable(config),
        _state(density, fit, latent) | judgement.state | (meshes or {}),
        charts or [],
        model.settings.files(),
        _contents=contents,
        _tables=tables,
    )


def _optional(name: str, make: Callable[[], Any], notes: list[str]) -> Any:
    """A model's pictures are not worth its fit: None and a note, if they fail."""
    try:
        return make()
    except Exception as error:
        notes.append(f"The model's own {name} failed and are left out: {cause_of(error)}.")
        warnings.warn(notes[-1], ReportWarning, stacklevel=2)
        return None


def _charts(model: Model, latent: Draws) -> list[Chart]:
    """As they will be read back from charts.json."""
    return [Chart.from_plain(one) for one in json.loads(charts_text(model.charts(latent)))]


def _state(density: Density, fit: Fit, latent: Draws) -> dict[str, np.ndarray]:
    state = {f"draws/{name}": by_chain(values, len(fit.draws)) for name, values in latent.items()}
    for owner, tensors in (("model", density.model.state()), ("algorithm", fit.state)):
        state |= {f"{owner}/{name}": values.detach().cpu().numpy() for name, values in tensors.items()}
    if fit.state or fit.kind == "chains":  # by this, `finetune` knows whether the density is still the same
        state["program/log_density"] = np.array(float(density.program.log_density(fit.draws[0, 0])))
    return state


def _field_table(fields: Mapping[str, Field]) -> pd.DataFrame:
    parts = [summarise(one.values.cpu().numpy()).assign(field=name, **one.coordinates) for name, one in fields.items()]
    empty = pd.DataFrame(columns=_FIELD_COLUMNS).drop(columns=["y", "z"])
    table = pd.concat(parts, ignore_index=True) if parts else empty
    return table[[name for name in _FIELD_COLUMNS if name in table]]


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in ("mechzoo", "torch", "pyro-ppl", "gpytorch", "nutpie", "numpy", "scipy")}


def _summary(job: Job, model: Model, judgement: Judgement, notes: list[str]) -> dict[str, Any]:
    card, archive = job.card, judgement.archive
    findings = [*judgement.findings, *job.notes]
    findings.sort(key=lambda one: ("failed", "caution", "passed").index(one.status))
    each = scalars(archive.parameters)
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
        "uncertainty": judgement.uncertainty,
        "diagnostics": {
            "ok": all(one.status != "failed" for one in findings),
            "warnings": [one.text for one in findings if one.status != "passed"],
            "notes": notes,
            **judgement.statistics,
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
        "versions": dict(versions()),
    }
