"""Input decks of Abaqus and CalculiX."""

from pathlib import Path

from ..draft import Draft
from .geometry import Geometry
from .keywords import read_keywords
from .sections import add_sections
from .steps import add_supports, split_steps


def read(path: Path, content: bytes) -> Draft:
    keywords, steps = split_steps(read_keywords(path, content))
    geometry = Geometry(Draft(path), keywords)
    add_sections(geometry)
    add_supports(geometry, steps)
    geometry.name_sets()
    return geometry.draft


def merged(path: Path, content: bytes) -> bytes:
    """The deck with its included files in their places, and without comments."""
    lines = []
    for keyword in read_keywords(path, content):
        quoted = {
            name: f'"{value}"' if {",", " "} & set(value) else value for name, value in keyword.parameters.items()
        }
        lines.append(
            ", ".join([keyword.spelled, *(f"{name}={value}" if value else name for name, value in quoted.items())])
        )
        lines += (line for line, _ in keyword.data)
    return "\n".join([*lines, ""]).encode()
