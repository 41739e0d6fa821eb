"""The Geotechnical Exchange Format (.gef) of cone soundings."""

import re
from collections import defaultdict
from pathlib import Path

from zoo.data.headings import split_unit
from zoo.data.layout import Layout
from zoo.data.sheets import Sheet, check_size
from zoo.data.text import parse_number, read_text
from zoo.errors import InputError

_PENETRATION = "1"
"""The format's number for the length that the cone has gone in."""


def read_gef(path: Path, layout: Layout) -> Sheet:
    """Each column is "NAME [unit]", and the penetration is x. A column's void value is no reading."""
    lines = read_text(path, layout.encoding).splitlines()
    check_size(path, len(lines))
    facts: dict[str, list[str]] = defaultdict(list)
    end = next((n for n, line in enumerate(lines, 1) if re.match(r"\s*#\s*EOH\b", line, re.IGNORECASE)), None)
    if end is None:
        raise InputError(f"{path}: has no line #EOH, which ends the header of a GEF file.")
    for line in lines[:end]:
        key, _, value = line.partition("=")
        facts[key.strip("# \t").upper()].append(value.strip())
    try:
        described = {int(one.split(",")[0]): [cell.strip() for cell in one.split(",")] for one in facts["COLUMNINFO"]}
        voids = {int(one.split(",")[0]) - 1: float(one.split(",")[1]) for one in facts["COLUMNVOID"]}
        columns = [described[number] for number in range(1, max(described) + 1)]
        names = [", ".join(one[2:-1]) or one[2] for one in columns]
    except (ValueError, IndexError, KeyError):
        raise InputError(f"{path}: its lines #COLUMNINFO or #COLUMNVOID are damaged or incomplete.") from None
    names = [f"{name} {n}" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]
    header = [f"{name} [{one[1]}]" if one[1].strip("-") else name for name, one in zip(names, columns, strict=True)]
    separator, closing = (next(iter(facts[f"{part}SEPARATOR"]), "") or None for part in ("COLUMN", "RECORD"))
    rows = []
    for number, line in enumerate(lines[end:], end + 1):
        for record in filter(str.strip, line.split(closing) if closing else [line]):
            cells = [cell.strip() for cell in record.split(separator)]
            if len(cells) < len(header):
                raise InputError(f"{path}, row {number}: has {len(cells)} of the {len(header)} columns.")
            void = [n in voids and parse_number(cell, decimal_comma=True) == voids[n] for n, cell in enumerate(cells)]
            cells = ["" if lost else cell for cell, lost in zip(cells, void, strict=True)]
            if facts["COLUMNTEXT"]:
                cells[len(header) :] = [" ".join(cells[len(header) :]).strip()]
            rows.append((number, cells))
    stated = next(iter(facts["LASTSCAN"]), "")
    remark = f"{path.name} states {stated} readings, but holds {len(rows)}."
    chosen = any(split_unit(meaning)[0].lower() == "x" for meaning in layout.columns.values())
    depths = [name for name, one in zip(names, columns, strict=True) if one[-1] == _PENETRATION and not chosen]
    return Sheet(
        str(path),
        header + ["note"] * bool(facts["COLUMNTEXT"]),
        rows,
        meanings=dict.fromkeys(depths[:1], "x"),
        remarks=(remark,) * (stated.isdecimal() and int(stated) != len(rows)),
    )
