"""`run`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from zoo.ambient import preserved
from zoo.card import Card
from zoo.config import Config, PathLike
from zoo.data.reader import Source
from zoo.data.table import Table
from zoo.devices import check_seed, choose_device
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.model import Draws
from zoo.posterior.checkpoint import Checkpoint
from zoo.programs.script import Program
from zoo.progress import showing, stage
from zoo.registry import algorithm_for, card_of
from zoo.runs.execution import execute
from zoo.runs.folder import check_free
from zoo.runs.job import Job
from zoo.runs.run import Run
from zoo.runs.saving import try_to_draw, write_numbers


@preserved()
def run(
    model: Program,
    data: Source | Sequence[Source] | None = None,
    *,
    inference: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    device: str = "cpu",
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Run:
    """Fit a model and judge the result.

    model: a name from `zoo.list()`, or a Pyro program, as a function or "FILE.py:FUNCTION".
    data: files or DataFrames. Without any, the model runs on its example. A program gets the columns as its
        arguments, and also takes a dict of arrays.
    inference: "nuts" unless `config` says otherwise; likewise `seed` is 0.
    config: a TOML file of settings. `settings` override it, as in {"length": 2, "nuts.draws": 500}.
    out: the run folder to write. Without it the run stays in memory until `Run.save`. With it, a run of
        over a minute keeps a checkpoint, from which the same call carries on.
    progress: whether to show it. If None, only in a terminal or a notebook.
    """
    job = prepare(model, data, inference, Config.read(config, settings), seed, device)
    return complete(job, out, progress)


def prepare(
    model: Program | Card,
    data: Source | Sequence[Source] | None,
    inference: str | None,
    config: Config,
    seed: int | None,
    device: str,
    *,
    table: Table | None = None,
    saved: Draws | None = None,
) -> Job:
    """A `table` that is already read stands for `data`. `saved` is the model's state in an earlier run."""
    card = model if isinstance(model, Card) else card_of(model)
    inference = inference or config.run.inference or "nuts"
    algorithm = algorithm_for(card, inference)
    options = config.options(card, algorithm)
    sources = as_list(config.files if data is None else data)
    if data is not None and not sources:
        raise InputError("data is an empty list. Give a file or a DataFrame, or leave it out to run the example.")
    suggestions = [f"{algorithm}.{name}" for name in type(options).model_fields]
    settings = config.settings(card, {} if sources or table else card.example_settings, suggestions)
    chosen = choose_device(device)
    table = card._observations(sources, config.layout) if table is None else table
    build = partial(card.load(), settings, table, chosen, *([saved] if saved is not None else []))
    return Job(
        card=card,
        build=build,
        inference=inference,
        algorithm=algorithm,
        options=options,
        seed=check_seed((config.run.seed or 0) if seed is None else seed),
        device=chosen,
        source=source_names(sources) if sources else card.example,
        notes=remarks(table),
        layout=config.layout.model_copy(update={"start": table.start}) if table and table.start else config.layout,
    )


def remarks(table: Table) -> list[Finding]:
    return [Finding("Data file", "caution", text) for text in table.remarks]


def as_list(data: Any) -> list[Source]:
    return list(data) if isinstance(data, list | tuple) else [data]


def source_names(sources: Sequence[Source]) -> str:
    return ", ".join(Path(one).name if isinstance(one, str | Path) else f"a {type(one).__name__}" for one in sources)


def complete(job: Job, out: PathLike | None, progress: bool | None) -> Run:
    """With `out`, a long run keeps a checkpoint beside that folder until its numbers are saved."""
    if out is None:
        with showing(progress):
            return execute(job)
    check_free(Path(out))
    with showing(progress):
        result = None
        try:
            with Checkpoint(Path(out).parent) as checkpoint:
                result = execute(job, checkpoint)
                write_numbers(result, Path(out))
            with stage("Writing the report"):
                try_to_draw(result)
        except KeyboardInterrupt as stop:
            if result is not None and result.path is not None:
                stop.__notes__ = [f"The run is saved. To draw its report: zoo report {result.path}"]
            raise
    return result
