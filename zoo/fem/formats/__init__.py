"""Mesh files and input decks, one reader a format."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from zoo.errors import InputError
from zoo.fem.mesh import Deck

from . import abaqus, msh, nastran, step, stl, universal, vtk
from .draft import Draft
from .source import read_bytes

__all__ = ["read_deck", "self_contained"]

Reader = Callable[[Path, bytes], Draft]


def read_deck(path: Path, size: float | None = None) -> Deck:
    """The mesh in a file, and what else the file says of the structure. The content tells the format.

    An STL or STEP file is meshed with elements of about `size`, in the file's unit, or else with some 30,000 unknowns.
    """
    content = read_bytes(path)
    name, read = _format(path, content, size)
    try:
        with np.errstate(all="ignore"):
            return read(path, content).deck()
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, TypeError) as error:
        cause = f": {str(error)[:100]}" if isinstance(error, ValueError) else ""
        raise InputError(f"{path}: this {name} is damaged or cut short{cause}.") from error


def self_contained(path: Path) -> bytes:
    """What a copy of a mesh file needs to hold: its content, with that of the files that it includes."""
    content = read_bytes(path)
    mergers: dict[Reader, Callable[[Path, bytes], bytes]] = {abaqus.read: abaqus.merged, nastran.read: nastran.merged}
    merge = mergers.get(_format(path, content, None)[1])
    return merge(path, content) if merge and re.search(rb"(?i)include|input", content) else path.read_bytes()


def _format(path: Path, content: bytes, size: float | None) -> tuple[str, Reader]:
    surface = "STL file", partial(stl.read, size=size)
    if stl.is_binary(content):
        return surface
    formats: list[tuple[bytes, tuple[str, Reader]]] = [
        (rb"\A\s*# vtk DataFile", ("VTK file", vtk.read_legacy)),
        (rb"\A\s*(?=<)[\s\S]{0,2000}<VTKFile", ("VTU file", vtk.read_xml)),
        (rb"\A\s*ISO-10303-21", ("STEP file", partial(step.read, size=size))),
        (rb"\A\s*solid.*\s+facet\s", surface),
        (rb"\A\s*\$(MeshFormat|Comments\s[\s\S]*^\$MeshFormat)\s", ("Gmsh mesh", msh.read)),
        (rb"\A\s*-1 *\r?\n *\d", ("Universal File", universal.read)),
        (rb"^[ \t]*\*(node|element|include|heading|part)[ \t]*(,|\r|$)", ("Abaqus deck", abaqus.read)),
        (rb"^(GRID[ *,\t]|[ \t]*BEGIN +BULK|INCLUDE +['\"])", ("Nastran deck", nastran.read)),
        (rb"^ {4}-1 *\r?\n +\d", ("Universal File", universal.read)),
    ]
    for pattern, found in formats:
        if re.search(pattern, content, re.MULTILINE | re.IGNORECASE):
            return found
    if path.suffix.lower() == ".stl":
        return surface
    what = "is empty" if not content.strip() else "is not a mesh that can be read"
    formats_read = "Gmsh, Abaqus, CalculiX, Nastran, VTK, Universal File, STL and STEP"
    raise InputError(f"{path}: {what}. The formats are {formats_read}.")
