"""From files and DataFrames to the sheets that hold something for a model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from zoo.data import peaks
from zoo.data.cells import example_heading
from zoo.data.channels import Channels, as_sheets
from zoo.data.formats import arrays, gef, labview, matlab, tdms, wav
from zoo.data.formats.dataframe import from_frame
from zoo.data.formats.delimited import read_delimited
from zoo.data.formats.detection import format_of
from zoo.data.formats.image_correlation import from_export
from zoo.data.formats.universal import read_universal
from zoo.data.formats.workbook import read_workbook
from zoo.data.guesses import with_guesses
from zoo.data.headings import Heading, is_known, key_for, read_heading, split_unit
from zoo.data.layout import Layout
from zoo.data.mode_matrix import holds_modes, mode_sheets
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, listed, nameless, short
from zoo.errors import InputError, unknown

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_CHANNELS = {"MATLAB": matlab.read_matlab, "NumPy": arrays.read_numpy, "TDMS": tdms.read_tdms, "WAV": wav.read_wav}


def read_sheets(
    sources: Sequence[Source], schema: Schema, layout: Layout, name: str, *, lenient: bool, measured: bool = True
) -> tuple[list[Sheet], list[str]]:
    """With remarks on what was left out. Universal Files come last, because one may hold another's nodes."""
    files: list[list[Sheet]] = []
    remarks: list[str] = []
    paths: list[Path] = []
    universal = []
    for source in sources:
        if isinstance(source, pd.DataFrame):
            files.append([from_frame(source, name, schema, layout)])
            continue
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"data must be a file name or a DataFrame, not {type(source).__name__}.")
        path = peaks.file_in(Path(source)) if measured and Path(source).is_dir() else Path(source)
        kind = format_of(path)
        if any(path.is_file() and path.samefile(other) for other in paths if other.is_file()):
            remarks.append(f"{path.name} is given twice, and counts once.")
        elif kind == "Universal":
            universal.append(path)
        else:
            files.append(_read(path, kind, schema, layout, remarks))
        paths.append(path)
    if schema.takes_channels:
        files = _as_records(files)
    if schema.takes_full_fields:
        files = [[from_export(sheet, layout) for sheet in sheets] for sheets in files]
    if universal and not measured:
        raise InputError(f"{universal[0]}: rows to predict at come in a table, not in a Universal File.")
    if universal:
        files.append(read_universal(universal, schema, layout, remarks))
    if not lenient:
        _require_columns([sheet for sheets in files for sheet in sheets], layout)
    if not measured:
        return [sheet for sheets in files for sheet in sheets], remarks
    return [sheet for sheets in files for sheet in _useful(sheets, schema, layout, remarks)], remarks


def _read(path: Path, kind: str, schema: Schema, layout: Layout, remarks: list[str]) -> list[Sheet]:
    known = partial(is_known, schema=schema, meanings=layout.columns)
    if kind in _CHANNELS:
        found = _channels(path, kind)
        if holds_modes(found, layout):
            return mode_sheets(path, found, layout)
        remarks += found.remarks
        return as_sheets(path, found, schema, layout)
    if kind == "LabVIEW":
        return [labview.read_labview(path, schema, layout)]
    if kind == "GEF":
        return [gef.read_gef(path, layout)]
    sheet = read_workbook(path, known, layout.sheet) if kind == "Excel" else read_delimited(path, known, layout)
    return [peaks.suited(sheet, schema, layout)]


def _as_records(files: list[list[Sheet]]) -> list[list[Sheet]]:
    """Each file is a record under its own name. A lone table that names its records, or has no name, keeps to that."""
    names = [short(sheets[0].name) for sheets in files]
    names = [f"{name} {count}" if names.count(name) > 1 else name for count, name in enumerate(names, 1)]
    if len(files) == 1 and ("record" in files[0][0].header or not os.path.isfile(files[0][0].name)):
        return files
    return [[replace(one, record=name) for one in sheets] for sheets, name in zip(files, names, strict=True)]


def _channels(path: Path, kind: str) -> Channels:
    try:
        return _CHANNELS[kind](path)
    except InputError:
        raise
    except Exception as error:  # each library fails in many ways on a damaged file
        raise InputError(f"{path}: is a {kind} file that is damaged or of a rare form ({error}).") from None


def _require_columns(sheets: list[Sheet], layout: Layout) -> None:
    headings = list(dict.fromkeys(text or nameless(n) for sheet in sheets for n, text in enumerate(sheet.header)))
    for key in layout.columns:
        if key not in ("*", "") and not any(key_for(text, {key: ""}) for text in headings):
            raise InputError(f"setting columns.{key}: {unknown('column', key, headings)}")


def _useful(sheets: list[Sheet], schema: Schema, layout: Layout, remarks: list[str]) -> list[Sheet]:
    """Of one file's sheets, those that are not ignored and not spare. A lone one may have its meaning guessed."""
    uses = [_use(sheet, schema, layout) for sheet in sheets]
    tables = [row for row, sheet in enumerate(sheets) if not sheet.arrays or len(sheet.arrays[0]) > 1]
    if len(tables) == 1:
        (row,) = tables
        sheets[row] = with_guesses(sheets[row], schema, layout)
        uses[row] = _use(sheets[row], schema, layout)
    pairs = list(zip(sheets, uses, strict=True))
    kept = [sheet for sheet, use in pairs if use == "used" or (use == "unknown" and not sheet.spare)]
    idle = [split_unit(text)[0] for sheet, use in pairs if use == "unknown" and sheet.spare for text in sheet.header]
    idle = [name for name in idle if name != "t"]
    for index, sheet in enumerate(kept) if schema.takes_channels else ():
        if sheet.spare:  # an analyser saves many spectra beside the one that is wanted
            own = dict(sheet.meanings) | layout.columns
            rest = [split_unit(one)[0] for one in sheet.header if read_heading(one, schema, own).kind == "unknown"]
            kept[index], idle = (
                replace(sheet, meanings={**sheet.meanings, **dict.fromkeys(rest, "ignore")}),
                idle + rest,
            )
    if not kept and idle:
        example = idle[0] if len(idle) == 1 else "NAME"
        raise InputError(
            f"{sheets[0].name}: holds {listed(idle, 30)}. Say which the model is to use, as in "
            f'--set "columns.{example}={example_heading(schema)}", and leave out the rest with "columns.*=ignore".'
            + " A column may also be the force, or a complex frequency_response."
            * schema.takes_channels
        )
    if idle:
        remarks.append(f"{short(sheets[0].name)}: these are of no known meaning, and are left out: {listed(idle)}.")
    return kept or sheets


def _is_coherence(heading: Heading, schema: Schema) -> bool:
    """It is of no use without its frequency response."""
    return schema.takes_channels and heading.name == "coherence"


def _use(sheet: Sheet, schema: Schema, layout: Layout) -> str:
    """Whether the values of a sheet of arrays are "used", "ignored" or "unknown". A table is always used."""
    if not sheet.arrays:
        return "used"
    meanings = dict(sheet.meanings) | layout.columns
    try:
        headings = [read_heading(text, schema, meanings) for text in sheet.header]
    except InputError as error:
        raise InputError(f"{sheet.name}: {error}") from None
    # Where any name is a property's, only a known one beside it shows that it was measured.
    anchored = not schema.names_are_free or any(one.kind == "column" or one.fixed for one in headings)
    if anchored and any(
        (one.kind == "quantity" and not _is_coherence(one, schema)) or one.name == "value" for one in headings
    ):
        return "used"
    ignored = [one.kind == "ignored" for one in headings if one.kind != "column"]
    return "ignored" if ignored and all(ignored) else "unknown"
