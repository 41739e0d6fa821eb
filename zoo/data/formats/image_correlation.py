"""The tables that programs for digital image correlation export: VIC-3D, MatchID and DaVis.

Only positions and displacements are kept. The strains beside them are computed from those, and would count twice.
"""

from dataclasses import replace

from zoo.data.columns import MISSING
from zoo.data.headings import split_unit
from zoo.data.layout import Layout
from zoo.data.sheets import Sheet, short
from zoo.data.text import parse_number
from zoo.errors import InputError

_MEANINGS = ("x", "y", "z", "displacement_x", "displacement_y", "displacement_z")
# Each program's headings of these, and further ones of which any marks its files. VIC's x and u are in pixels.
_PROGRAMS = {
    "VIC-3D": (("X", "Y", "Z", "U", "V", "W"), ("x", "u", "e1", "SIGMA_X")),
    "MatchID": (
        (
            *("coor.X", "coor.Y", "coor.Z"),
            *("disp.Horizontal Displacement U", "disp.Vertical Displacement V", "disp.Out-Of-Plane: W"),
        ),
        ("coor.X",),
    ),
    "DaVis": (
        ("x", "y", "z", "X-displacement", "Y-displacement", "Z-displacement"),
        ("Displacement", "Exx", "Stereo reconstruction error"),
    ),
}


def _program(names: list[str], first: list[str]) -> str | None:
    for program, (headings, marks) in _PROGRAMS.items():
        # A user's own table may have these letters too, but VIC's sigma has no unit and nor have its lengths.
        marked = any(mark in names for mark in marks) or (program == "VIC-3D" and {"X", "W", "sigma"} <= {*first})
        if marked and {*headings[:2], *headings[3:5]} <= {*names}:
            return program
    return None


def _has_failed(positions: list[str], motions: list[str], confidence: str) -> bool:
    """VIC marks a point that it lost with a sigma of −1. The others write zeros or no numbers."""
    if confidence.startswith("-") or any(cell.lower() in MISSING for cell in (*positions, *motions)):
        return True
    return all(parse_number(cell, decimal_comma=True) == 0 for cell in motions)


def from_export(sheet: Sheet, layout: Layout) -> Sheet:
    """The sheet itself if it is no such export. Columns that the user gives a meaning stay."""
    header = [text.strip('" ') for text in sheet.header]  # a spreadsheet keeps the quotes behind VIC's spaces
    names = [split_unit(text)[0] for text in header]
    if (program := _program(names, header)) is None:
        return sheet
    pairs = zip(_PROGRAMS[program][0], _MEANINGS, strict=True)
    found = {names.index(name): meaning for name, meaning in pairs if name in names}
    positions, motions = ([at for at, one in found.items() if (len(one) == 1) == wanted] for wanted in (True, False))
    confidence = names.index("sigma") if program == "VIC-3D" and "sigma" in names else None
    kept = [
        *found,
        *(at for at, name in enumerate(names) if at not in found and {name, header[at]} & {*layout.columns}),
    ]
    rows = []
    for number, given in sheet.rows:
        cells = given + [""] * (len(names) - len(given))
        mark = "" if confidence is None else cells[confidence]
        if not _has_failed([cells[at] for at in positions], [cells[at] for at in motions], mark):
            rows.append((number, [cells[at] for at in kept]))
    if not rows:
        raise InputError(f"{sheet.name}: every point of this {program} export has failed or stands still.")

    remarks, units = [], {at: split_unit(header[at])[1] for at in found}
    if len(rows) < len(sheet.rows):
        remarks.append(f"{len(sheet.rows) - len(rows)} of its {len(sheet.rows)} points have failed, and are left out.")
    if not all(units.values()) and not layout.unit:
        remarks.append(f"{program} states no unit, so its lengths are taken to be in mm. data.unit changes that.")
    meanings = {names[at]: f"{one} [{units[at] or layout.unit or 'mm'}]" for at, one in found.items()}
    return replace(
        sheet,
        header=[header[at] for at in kept],
        rows=rows,
        meanings={**sheet.meanings, **meanings},
        remarks=(*sheet.remarks, *(f"{short(sheet.name)}: {text}" for text in remarks)),
    )
