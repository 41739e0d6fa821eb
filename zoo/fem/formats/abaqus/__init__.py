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
