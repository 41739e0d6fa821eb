"""One self-contained page. Everything that goes into it is text, and is escaped."""

import base64
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zoo.wording import encodable, with_unit

BLUE, ORANGE, GREY = "#1f5fa8", "#c8551b", "#8a8f98"
COLOURS = (BLUE, ORANGE, "#2a8a5b", "#8654a6", "#b3913a", "#3aa3b3", "#c2497f", GREY)


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults, whatever the user's matplotlibrc says. Figures must be made and saved within it."""
    with matplotlib.style.context("default"):
        yield


def label(text: str, unit: str = "") -> str:
    """A name for an axis or a legend, in which a dollar sign starts no formula."""
    return with_unit(encodable(text).replace("$", r"\$").lstrip("_")[:80], unit)


def panels(count: int, *, across: int = 2, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width. It is not pyplot's, so it touches no global state."""
    across = min(across, count)
    down = -(-count // across)
    figure = Figure(figsize=(9, height * down), layout="constrained")
    axes = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.grid(color="#e6e8eb", linewidth=0.7)
        one.set_axisbelow(True)
    return figure, axes


@dataclass
class Section:
    """A heading, then whichever of these it has: text, a figure saved as `name`.png, a table with its header
    first. `statuses` colour the table's rows; a `folded` section opens on a click."""

    heading: str
    text: str = ""
    figure: Figure | None = None
    name: str = ""
    table: Sequence[Sequence[str]] = ()
    statuses: Sequence[str] = ()
    folded: bool = False
    image: str = field(default="", init=False)


def write_page(path: Path, title: str, lead: str, banner: tuple[str, str] | None, sections: Sequence[Section]) -> None:
    """`banner` is a status and a sentence. Each figure is embedded, and saved beside the page too."""
    names: set[str] = set()
    for section in sections:
        if section.figure is not None:
            name = re.sub(r"[^\w-]+", "_", section.name, flags=re.ASCII)[:80]
            name += f"-{len(names)}" if name.lower() in names else ""
            names.add(name.lower())
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a glyph that the font lacks, a label too long to lay out
                section.figure.savefig(path.with_name(f"{name}.png"), dpi=130)
            section.image = base64.b64encode(path.with_name(f"{name}.png").read_bytes()).decode()
    source = files("zoo.reports").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    page = template.render(title=title, lead=lead, banner=banner, sections=sections)
    path.write_text(encodable(page), encoding="utf-8")
