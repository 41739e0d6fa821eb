"""`finetune`."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from zoo.ambient import preserved
from zoo.config import Config, PathLike
from zoo.data.reader import Source
from zoo.data.table import Table
from zoo.devices import choose_device
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.posterior.density import Density
from zoo.posterior.fit import Start
from zoo.programs.script import Program
from zoo.runs import restore
from zoo.runs.run import Run, load
from zoo.verbs.run import as_list, complete, prepare, remarks, source_names


@preserved()
def finetune(
    run: Run | PathLike,
    data: Source | Sequence[Source] | None = None,
    *,
    replace: bool = False,
    settings: Mapping[str, Any] | None = None,
    program: Program | None = None,
    seed: int | None = None,
    device: str = "cpu",
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Run:
    """Carry on from a run's saved state, with the same algorithm. The run itself is not changed.

    data: further measurements; the result is the posterior of old and new together. With `replace` they stand
        alone, and the run only gives the algorithm a good start.
    settings: changes, such as {"nuts.draws": 2000} or the next specimen's dimensions.
    program: for a run of a Pyro program, that program again. A run folder holds no code.
    seed: one more than the run's, if None.
    """
    source = load(run)
    summary = source.summary
    if replace and data is None:
        raise InputError("--replace needs --data.")
    if out is not None and source.path is not None and Path(out).resolve().is_relative_to(source.path.resolve()):
        raise InputError(f"{out} lies in the run {source.path}, which is never changed. Choose another --out.")
    card = restore.card(source, program)
    changes = Config.read(None, settings)
    values = restore.configuration(source) | restore.reading(source) | changes.values
    config = Config(values, overridden=changes.overridden)
    origin = summary["about"]["data"]
    notes: list[Finding] = []
    table = restore.observations(source, card)
    relation: Literal["same", "added", "replaced"] = "same"
    if data is not None:
        if not (sources := as_list(data)):
            raise InputError("data is an empty list. Give a file or a DataFrame, or leave it out.")
        new = card._observations(sources, config.layout, lenient=not changes.table("columns"))
        if replace:
            table, relation, origin = new, "replaced", source_names(sources)
        else:
            fresh, notes = _without_known(new.spelt_as(table), table)
            if len(fresh):
                table, relation, origin = table + fresh, "added", f"{origin.rstrip('.')}; then {source_names(sources)}"
        notes += remarks(new)
    if config.settings(card, {}).plain() != restore.model_settings(source, card).plain():
        relation = "replaced"
    saved = restore.tensors(source, "model", choose_device(device))
    contents = {name: content for name, content in source._contents.items() if name not in changes.values}
    if relation == "replaced":
        read = tuple(f"files/{name}/" for name in source._files if name not in changes.values)
        saved = {name: values for name, values in saved.items() if name.startswith(read)}
    seed = (summary["seed"] + 1) % 2**32 if seed is None else seed
    given = saved if saved or relation != "replaced" else None
    job = prepare(card, None, summary["inference"], config, seed, device, table=table, saved=given)
    job = dataclasses.replace(
        job, start=partial(_start, source, relation), notes=notes, source=origin, contents=contents
    )
    return complete(job, out, progress)


def _without_known(new: Table, old: Table) -> tuple[Table, list[Finding]]:
    """A file that has grown since the run still holds the run's rows, which must not count twice."""
    columns = list(dict.fromkeys([*old.frame, *new.frame]))
    if "case" in new.frame and (new["case"] == "").all():  # the model has filled in the run's, from the files' names
        columns.remove("case")

    def keys(table: Table) -> list[tuple[str, ...]]:
        rows = table.frame.reindex(columns=columns).itertuples(index=False)
        return [tuple(f"{cell:.12g}" if isinstance(cell, float) else cell for cell in row) for row in rows]

    left, fresh = Counter(keys(old)), []
    for key in keys(new):
        fresh.append(left[key] <= 0)
        left[key] -= 1
    if all(fresh):
        return new, []
    text = (
        f"{fresh.count(False)} of the {len(new)} rows given are already in the run, equal in every column, and "
        "count once. If they are true repeats, tell them apart in a column named note."
    )
    return new.take(np.array(fresh)), [Finding("Known rows", "caution", text)]


def _start(source: Run, relation: Literal["same", "added", "replaced"], density: Density) -> Start | None:
    """None if the unknowns are no longer the same ones, as when new rows bring a noise level to infer."""
    draws = restore.latent_draws(source, density.device)
    shapes = {name: values.shape[1:] for name, values in density.values(density.typical[:1]).items()}
    if shapes != {name: values.shape[1:] for name, values in draws.items()}:
        return None
    z = density.flatten(draws).unflatten(0, (source.summary["chains"], -1))
    if not z.isfinite().all():
        return None
    if relation == "same" and "log_density" in (program := restore.tensors(source, "program", density.device)):
        unchanged = abs(float(density.program.log_density(z[0, 0]) - program["log_density"])) < 1e-4
        relation = "same" if unchanged else "replaced"
    return Start(z, restore.tensors(source, "algorithm", density.device), relation, len(source.data))
