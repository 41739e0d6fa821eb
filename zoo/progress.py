"""Progress of long work, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from zoo.wording import printable

_shown = ContextVar("shown", default=False)
_LOG_SECONDS = 10.0


def _interactive(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


@contextmanager
def showing(shown: bool | None) -> Iterator[None]:
    """None shows progress only where someone is watching."""
    token = _shown.set(_interactive(Console(stderr=True)) if shown is None else shown)
    try:
        yield
    finally:
        _shown.reset(token)


def say(text: str) -> None:
    if _shown.get():
        Console(stderr=True).print(printable(text), markup=False, highlight=False, soft_wrap=True)


@contextmanager
def stage(name: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. A terminal gets a bar, a log a line now and then."""
    if not _shown.get():
        yield lambda share: None
        return
    console = Console(stderr=True)
    with showing(False):
        if _interactive(console):
            columns = (
                SpinnerColumn(),
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TimeElapsedColumn(),
            )
            with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
                task = bar.add_task(name, total=None)
                yield lambda share: bar.update(task, total=1, completed=min(share, 0.999))
            return
        console.print(f"{name} ...", markup=False, highlight=False)
        last = time.monotonic()

        def log(share: float) -> None:
            nonlocal last
            if time.monotonic() - last > _LOG_SECONDS:
                last = time.monotonic()
                console.print(f"{name}: {share:.0%}", markup=False, highlight=False)

        yield log
