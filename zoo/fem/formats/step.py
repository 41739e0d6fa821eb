"""The solids in a STEP file, meshed in the file's own unit."""

import re
from pathlib import Path

import numpy as np

from zoo.errors import InputError

from .cad import meshed
from .draft import Draft

_UNITS = {b"INCH": 0.0254, b"FOOT": 0.3048, b".MILLI.": 1e-3, b".CENTI.": 1e-2, b".MICRO.": 1e-6, b"$": 1.0}


def read(path: Path, content: bytes, size: float | None) -> Draft:
    if b"END-ISO-10303-21" not in content:
        raise InputError(f"{path}: this STEP file is cut short.")
    # Gmsh converts to millimetres whatever the file's unit is, so an unknown one is still read rightly.
    stated = re.search(rb"CONVERSION_BASED_UNIT\s*\(\s*'(INCH|FOOT)", content.upper()) or re.search(
        rb"SI_UNIT\s*\(\s*([^,\s]+)\s*,\s*\.METRE\.", content
    )
    unit = _UNITS.get(stated[1], 1e-3) if stated else 1e-3
    draft = meshed(path, size, [{"step": np.frombuffer(content, np.uint8), "scale": 1e-3 / unit}])
    draft.unit = unit if stated else None
    return draft
