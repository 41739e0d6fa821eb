"""`report`."""

from pathlib import Path

from zoo.ambient import preserved
from zoo.config import PathLike
from zoo.errors import InputError
from zoo.runs.run import Run, load
from zoo.runs.saving import draw


@preserved()
def report(run: Run | PathLike) -> Path:
    """Draw a saved run's report, figures and VTU files again, from its numbers. Returns the report's path."""
    source = load(run)
    if source.path is None:
        raise InputError("this run has no folder yet. Run.save writes one, with its report.")
    return draw(source)
