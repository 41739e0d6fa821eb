"""The command line. Each command loads its verb only when it runs, so `list` and `--help` answer at once."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import zoo
from zoo.errors import InputError, ReportWarning, cause_of, is_out_of_memory
from zoo.wording import columns, number, printable

app = typer.Typer(
    help="Bayesian identification of materials and structures. Start with: zoo list, zoo run beam-modal",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


Source = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Data = Annotated[list[Path] | None, _option("--data", "FILE", "Observations: CSV, xlsx, lvm or uff. May be repeated.")]
ConfigFile = Annotated[Path | None, _option("--config", "FILE.toml", "Settings.")]
Pairs = Annotated[list[str] | None, _option("--set", "KEY=VALUE", "One setting; see zoo show. May be repeated.")]
Device = Annotated[str, _option("--device", "DEVICE", "cpu, cuda, cuda:N or auto.")]
Seed = Annotated[int | None, _option("--seed", "N", "One seed gives one result.")]
ProgramFile = Annotated[str | None, _option("--program", "FILE.py:FUNCTION", "For a run of a Pyro program.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _fail(text: str, error: BaseException, status: int, otherwise: str = "") -> NoReturn:
    """An error's notes say what was kept."""
    kept = " ".join(getattr(error, "__notes__", [otherwise]))
    typer.echo(printable(f"zoo: {text} {kept}".rstrip()), err=True)
    raise typer.Exit(status) from None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """zoo's own, without the line of code that raised them."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *more: Any) -> None:
        if issubclass(category, ReportWarning):
            typer.echo(printable(f"zoo: {message}"), err=True)
        else:
            usual(message, category, *more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ReportWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _command(name: str) -> Callable[[Callable[..., None]], Any]:
    """Exit status 2 and one message for bad input; 1 for an interruption, a failing disk or lack of memory."""

    def register(function: Callable[..., None]) -> Any:
        @wraps(function)
        def guarded(**arguments: Any) -> None:
            try:
                with _plain_warnings():
                    function(**arguments)
            except BrokenPipeError:
                raise
            except KeyboardInterrupt as stop:
                resumes = "Finished cases are kept; the same command resumes."
                _fail("interrupted.", stop, 1, resumes if name == "experiment" else "Nothing was written.")
            except (InputError, OSError) as error:
                if finished := getattr(error, "run", None):  # it could not be saved, but it can be read
                    _print_run(finished)
                _fail(str(error), error, 2 if isinstance(error, InputError) else 1)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                _fail(f"out of memory ({cause_of(error)}). Use fewer draws or a smaller model.", error, 1)

        return app.command(name)(guarded)

    return register


def _settings(pairs: list[str] | None) -> dict[str, Any]:
    from zoo.config import parse_pairs

    return parse_pairs(pairs or [])


def _print_run(result: "zoo.Run") -> None:
    for line in repr(result).splitlines():
        loud = line.startswith("DO NOT RELY")
        typer.secho(line, fg="red" if loud else None, bold=loud)


@_command("list")
def list_command(as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list.")] = False) -> None:
    """The models, and the algorithms that each works with."""
    from zoo.verbs.catalogue import print_models

    print_models(as_json=as_json)


@_command("show")
def show(model: Annotated[str, typer.Argument(metavar="MODEL", help="A model, an algorithm, or data.")]) -> None:
    """What a model infers, its data, its settings and its paper."""
    typer.echo(printable(zoo.show(model)))


@_command("run")
def run(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A name from zoo list, or FILE.py:FUNCTION.")],
    data: Data = None,
    inference: Annotated[str | None, _option("--inference", "NAME", "nuts (the default), svi, filter, ...")] = None,
    config: ConfigFile = None,
    pairs: Pairs = None,
    seed: Seed = None,
    device: Device = "cpu",
    out: Annotated[Path | None, _option("--out", "DIR", "The run folder. If unset, a new one in runs/.")] = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to data, or to its example, and write a run folder."""
    from zoo.config import Config
    from zoo.runs.folder import free_name

    settings = _settings(pairs)
    if out is None:
        name = f"{model.rpartition(':')[2]}-{inference or Config.read(config, settings).run.inference or 'nuts'}"
        out = free_name(Path("runs") / re.sub(r"[^\w-]+", "_", name)[:100])
    arguments: dict[str, Any] = {"config": config, "settings": settings, "seed": seed, "device": device, "out": out}
    _print_run(zoo.run(model, data or None, inference=inference, progress=not quiet, **arguments))


@_command("simulate")
def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL")],
    out: Annotated[Path, _option("--out", "DIR", "A new folder.")],
    config: ConfigFile = None,
    pairs: Pairs = None,
    seed: Seed = None,
) -> None:
    """Write synthetic data, and the truth behind them."""
    result = zoo.simulate(model, config=config, settings=_settings(pairs), seed=seed or 0, out=out)
    typer.echo(f"{len(result.data)} synthetic observations and their truth are in {result.path}. To fit them:")
    typer.echo(f"  zoo run {model} --config {(result.path or out) / 'config.toml'}")


@_command("predict")
def predict(
    source: Source,
    at: Annotated[Path, _option("--at", "FILE", "Rows as in a data file, without value.")],
    out: Annotated[Path | None, _option("--out", "FILE", "The CSV file to write. If unset, print.")] = None,
    draws: Annotated[int | None, _option("--draws", "N", "Give N joint realisations, not their summary.")] = None,
    program: ProgramFile = None,
    seed: Annotated[int | None, _option("--seed", "N", "If unset, the run's.")] = None,
    device: Device = "cpu",
) -> None:
    """Predict noise-free quantities from a run."""
    loaded = zoo.load(source)
    table = zoo.predict(loaded, at, draws=draws, program=program, seed=seed, device=device, out=out)
    if not loaded.diagnostics["ok"]:
        typer.echo("zoo: this run failed a check, so do not rely on its predictions. See its report.", err=True)
    if out is not None:
        typer.echo(f"{len(table)} predictions are in {out}.")
        return
    first = -1 if draws else -5
    given = table.iloc[:, :first].astype("string").fillna("").to_numpy()
    numbers = [[number(value, None if draws else row[1]) for value in row] for row in table.iloc[:, first:].to_numpy()]
    typer.echo(
        printable(columns([list(table), *([*left, *right] for left, right in zip(given, numbers, strict=True))]))
    )


@_command("finetune")
def finetune(
    source: Source,
    out: Annotated[Path, _option("--out", "DIR", "The new run folder.")],
    data: Data = None,
    replace: Annotated[bool, typer.Option("--replace", help="The data replace the run's: the next specimen.")] = False,
    pairs: Pairs = None,
    program: ProgramFile = None,
    seed: Seed = None,
    device: Device = "cpu",
    quiet: Quiet = False,
) -> None:
    """Carry on from a run: for longer, with more data, or on the next specimen."""
    arguments: dict[str, Any] = {
        "settings": _settings(pairs),
        "program": program,
        "seed": seed,
        "device": device,
    }
    _print_run(zoo.finetune(source, data or None, replace=replace, out=out, progress=not quiet, **arguments))


@_command("report")
def report(source: Source) -> None:
    """Draw a run's report again, from its saved numbers."""
    loaded = zoo.load(source)
    zoo.report(loaded)
    _print_run(loaded)


@_command("compare")
def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN RUN...")],
    out: Annotated[Path | None, _option("--out", "DIR", "Also write the tables and a report there.")] = None,
) -> None:
    """Set runs side by side."""
    typer.echo(repr(zoo.compare(runs, out=out)))


@_command("experiment")
def experiment(
    study: Annotated[
        str | None, typer.Argument(metavar="NAME|FILE.toml", help="Without one, list the studies.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="The small size, to try a study out.")] = False,
    workers: Annotated[int | None, _option("--workers", "N", "Local processes. If unset, one a core.")] = None,
    scheduler: Annotated[str | None, _option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")] = None,
    device: Device = "cpu",
    out: Annotated[Path | None, _option("--out", "DIR", "If unset, studies/NAME. A stopped study resumes.")] = None,
    quiet: Quiet = False,
) -> None:
    """Run a study: a grid of settings and algorithms, repeated over simulated truths."""
    if study is None:
        from zoo.studies.study import shipped_titles

        typer.echo(columns(list(shipped_titles().items()), left=2))
        return
    arguments: dict[str, Any] = {"quick": quick, "workers": workers, "scheduler": scheduler, "device": device}
    result = zoo.experiment(study, out=out, progress=not quiet, **arguments)
    typer.echo(repr(result))
    if result.results["error"].ne("").all():
        raise typer.Exit(1)
