"""Mesh files and input decks, one reader a format."""

import re
from pathlib import Path

import numpy as np

from zoo.errors import InputError
from zoo.fem.mesh import Deck

from . import abaqus, msh
from .source import read_bytes

__all__ = ["read_deck"]

# What each format is called, its reader, and a pattern that only its content has.
_FORMATS = (
    ("Gmsh mesh", msh.read, rb"^\s*\$MeshFormat\s"),
    ("Abaqus deck", abaqus.read, rb"(?i)^[ \t]*\*(node|element|include|heading|part)[ \t]*(,|\r|$)"),
)


def read_deck(path: Path, size: float | None = None) -> Deck:
    """The mesh in a file, and what else the file says of the structure. The content tells the format."""
    content = read_bytes(path)
    for name, read, pattern in _FORMATS:
        if re.search(pattern, content, re.MULTILINE):
            try:
                with np.errstate(all="ignore"):
                    return read(path, content).deck()
            except InputError:
                raise
            except (ValueError, LookupError, OverflowError, TypeError) as error:
                raise InputError(f"{path}: this {name} is damaged or cut short: {error}.") from error
    raise InputError(f"{path}: is not a mesh in a format that can be read.")
