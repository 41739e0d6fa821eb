"""From a sheet's cells to a row a measurement, still in the user's units."""

import math
import re
from dataclasses import replace
from itertools import compress, zip_longest

import numpy as np
import pandas as pd

from zoo.data.headings import Heading, read_heading, split_unit
from zoo.data.layout import Layout
from zoo.data.schema import FURTHER_COLUMNS, TEXT_COLUMNS, UNNAMED, Schema
from zoo.data.sheets import BARE_COLUMN, Sheet, check_size
from zoo.data.text import parse_number
from zoo.errors import InputError, unknown
from zoo.units import is_unit

_MISSING = {"", "na", "n/a", "nan", "#n/a", "#nv", "null", "none"}
# "1,057" is 1057 to some and 1.057 to others.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|median|sd|std|st\.? ?dev\.?|min|max|cov):?", re.IGNORECASE)


class Cells:
    """`frame` has the sheet's columns under the table's names, and `origins` says where each of its rows stands.

    `units` are those of the headings. A sheet with a column for each quantity is unfolded, row by row.
    """

    def __init__(self, sheet: Sheet, schema: Schema, layout: Layout, *, measured: bool) -> None:
        self._sheet, self._schema, self._measured = sheet, schema, measured
        listed = {BARE_COLUMN: "frequency"} if schema.find("frequency") and not schema.names_are_free else {}
        self._meanings = listed | dict(sheet.meanings) | layout.columns
        self.remarks: list[str] = []
        self._rows = [(number, cells) for number, cells in sheet.rows if any(cells) and cells != sheet.header]
        self._headings = self._read_headings()
        self._check_headings()
        if not self._rows:
            raise InputError(f"{sheet.name}: has a header but no rows.")
        self.origins = tuple(f"{sheet.name}, {sheet.word} {number}" for number, _ in self._rows)
        self._refuse_totals()
        columns = self._columns(layout.decimal or sheet.decimal)
        own = [(one, cells) for one, cells in columns if one.kind != "quantity"]
        self.units = {one.name: one.unit for one, _ in own if one.unit}
        self.frame = pd.DataFrame({one.name: cells for one, cells in own}, index=range(len(self._rows)))
        if quantities := [(one, cells) for one, cells in columns if one.kind == "quantity"]:
            self._unfold(quantities)
        elif "quantity" not in self.frame:
            self.frame.insert(0, "quantity", UNNAMED if schema.open_columns else schema.quantities[0].name)
        if "weight" in self.frame and schema.lists_frequencies:
            self._apply_weights()

    def _apply_weights(self) -> None:
        """Programs for resonant ultrasound spectroscopy list a weight beside each frequency: 1 to use it, 0 not to."""
        weights = self.frame.pop("weight").to_numpy()
        if len(np.unique(weights[used := weights != 0])) != 1:
            raise self._refusal(
                'a weight is 0, or the same on all other rows. Give a sigma instead, or --set "columns.weight=ignore".'
            )
        if not used.all():
            self.remarks.append(f"{self._sheet.name}: {(~used).sum()} of its rows have the weight 0 and are left out.")
            self.frame = self.frame[used].reset_index(drop=True)
            self.origins = tuple(compress(self.origins, used))

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._sheet.name}: {cause}")

    def _read_headings(self) -> list[Heading]:
        """A first row that holds nothing but units belongs to the header."""
        header = self._sheet.header
        units = [cell.strip("()[] ") for cell in self._rows[0][1]] if self._rows else []
        try:
            headings = [read_heading(text, self._schema, self._meanings) for text in header]
            stated = [(one, unit) for one, unit in zip(headings, units, strict=False) if unit not in ("", "-")]
            if not (stated or "-" in units) or any(_not_a_unit(one, unit) for one, unit in stated):
                return headings
            self._rows = self._rows[1:]
            pairs = zip_longest(header, units[: len(header)], fillvalue="")
            for text, unit in zip(header, units, strict=False):
                if unit not in ("", "-") and split_unit(text)[1] not in ("", unit):
                    raise InputError(f"the unit under the heading {text!r} is {unit!r}.")
            texts = [text if unit in ("", "-") or split_unit(text)[1] else f"{text} [{unit}]" for text, unit in pairs]
            return [read_heading(text, self._schema, self._meanings) for text in texts]
        except InputError as error:
            raise self._refusal(str(error)) from None

    def _check_headings(self) -> None:
        schema, headings = self._schema, self._headings
        names = [one.name for one in headings if one.kind in ("column", "input")]
        if folded := "quantity" in names or "value" in names:
            self._headings = headings = [replace(h, kind="unknown") if h.kind == "quantity" else h for h in headings]
        for one in headings:
            if one.kind == "quantity" and one.name.startswith("#"):  # its rows in a run's data.csv would be comments
                raise self._refusal(f'a name cannot start with #. Give one, as in --set "columns.{one.text}=count".')
            if one.kind == "unknown" and one.text:
                choices = [*schema.columns, *(other.name for other in schema.quantities if not folded)]
                example = "ignore" if folded else _example(schema)
                setting = f'--set "columns.{split_unit(one.text)[0]}={example}"'
                raise self._refusal(f"{unknown('column', one.name, choices)} Or say what it holds, as in {setting}.")
        seen = [one.text if one.kind == "quantity" else one.name for one in headings if one.name]
        if twice := next((name for name in seen if seen.count(name) > 1), None):
            raise self._refusal(f"the column {twice!r} appears twice.")
        if any(one.kind == "quantity" for one in headings):
            return
        alone = schema.open_columns or (len(schema.quantities) == 1 and not schema.names_are_free)
        for name in ["quantity"] * (not alone) + ["value"] * self._measured:
            if name not in names:
                raise self._refusal(f"the column {name!r} is missing.")

    def _refuse_totals(self) -> None:
        """A spreadsheet's closing row would pass for one more specimen, or with its label ignored for a measurement."""
        if self._headings[0].name == "quantity":
            return
        label = next(cell for cell in self._rows[-1][1] if cell)
        if len(self._rows) > 1 and _TOTAL.fullmatch(label) and label not in self._rows[-2][1]:
            raise InputError(f"{self.origins[-1]}: {label!r} looks like a summary of the rows above. Remove that row.")

    def _columns(self, decimal: str | None) -> list[tuple[Heading, list[str] | np.ndarray]]:
        """Those that are used, as text or as numbers."""
        check_size(self._sheet.name, len(self._rows), max(len(cells) for _, cells in self._rows))
        raw = list(zip_longest(*(cells for _, cells in self._rows), fillvalue=""))
        blank = ("",) * len(self._rows)
        pairs = [(one or Heading("", "unknown"), cells or blank) for one, cells in zip_longest(self._headings, raw)]
        for one, cells in pairs:
            if one.kind == "unknown" and any(cells):
                row = next(index for index, cell in enumerate(cells) if cell)
                cause = f"{cells[row]!r} stands in a column with no name. Is a comma used inside a number?"
                raise InputError(f"{self.origins[row]}: {cause}")
        pairs = [(one, cells) for one, cells in pairs if one.kind not in ("unknown", "ignored")]
        comma = self._has_decimal_comma([cells for one, cells in pairs if not _is_text(one)], decimal)
        return [(one, list(cells) if _is_text(one) else self._numbers(one, cells, comma)) for one, cells in pairs]

    def _has_decimal_comma(self, columns: list[tuple[str, ...]], decimal: str | None) -> bool:
        """A file that shows both marks, or could mean thousands, is refused."""
        if decimal == "point":
            return False

        def marked(mark: str) -> list[tuple[int, str]]:
            found = ((row, cell) for cells in columns for row, cell in enumerate(cells) if mark in cell)
            return [(row, cell) for row, cell in found if parse_number(cell, decimal_comma=True) is not None]

        if not (commas := marked(",")) and not decimal:
            return False
        points = marked(".")
        if points or (not decimal and all(_GROUPED.fullmatch(cell) for _, cell in commas)):
            row, cell = min(points if not commas or 0 < len(points) < len(commas) else commas)  # the rarer mark
            raise InputError(
                f"{self.origins[row]}: in {cell!r} the mark could be decimal or part thousands. Write every number "
                f"with one decimal mark and no thousands separator{'' if points else ', or --set data.decimal=comma'}."
            )
        return True

    def _numbers(self, heading: Heading, cells: tuple[str, ...], comma: bool) -> np.ndarray:
        numbers = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            if (number := parse_number(cell, decimal_comma=comma)) is not None and math.isfinite(number):
                numbers[row] = number
            elif cell.lower() not in _MISSING:
                skip = f' To leave the column out, --set "columns.{heading.text}=ignore".' * (heading.kind != "column")
                raise InputError(f"{self.origins[row]}: {heading.name} {cell!r} is not a finite number.{skip}")
        return numbers

    def _unfold(self, quantities: list[tuple[Heading, list[str] | np.ndarray]]) -> None:
        shared = [name for name in ("sigma", "unit") if name in self.frame]
        if shared and len({(one.name, one.unit) for one, _ in quantities}) > 1:
            example = "sigma=0.1" if shared[0] == "sigma" else "(mm)"
            raise self._refusal(f"the column {shared[0]} could belong to several. Put {example} in each one's heading.")
        check_size(self._sheet.name, len(self.frame) * len(quantities))
        parts = [self._part(one, cells) for one, cells in quantities]
        frame = pd.concat(parts).sort_index(kind="stable")
        if frame.empty:
            raise self._refusal("has no values.")
        labels = frame.pop("_label").to_numpy() if len(parts) > 1 else [""] * len(frame.pop("_label"))
        self.origins = tuple(self.origins[row] + label for row, label in zip(frame.index, labels, strict=True))
        text = {name: "" for name in (*TEXT_COLUMNS, "direction") if name in frame}
        self.frame = frame.fillna(text).reset_index(drop=True)

    def _part(self, heading: Heading, cells: list[str] | np.ndarray) -> pd.DataFrame:
        """The rows of one quantity's column."""
        if both := [name for name in heading.fixed if name in self.frame]:
            raise self._refusal(f"{both[0]} is given twice: as a column, and for the column {heading.text!r}.")
        part = self.frame.assign(**heading.fixed, value=cells, _label=f" ({heading.text})")
        part.insert(0, "quantity", heading.name)
        if heading.unit:
            part["unit"] = stated_unit(part, heading.unit, self.origins)
        if not self._measured:
            return part
        part, quantity = part.dropna(subset="value"), self._schema.find(heading.name)
        if quantity and not {"x", "dof"} & {*quantity.takes, *heading.fixed} and {"x", "dof"} & set(part):
            # A frequency that stands beside each point of its mode's shape was measured once.
            part = part.drop(columns=["x", "y", *FURTHER_COLUMNS], errors="ignore")
            part = part[~part.duplicated([name for name in part if name != "note"])]
        return part


def stated_unit(frame: pd.DataFrame, unit: str, origins: tuple[str, ...]) -> str:
    """The `unit` of a heading, which the column of units must not contradict."""
    if "unit" in frame and (other := ~frame["unit"].isin(["", unit]).to_numpy()).any():
        cause = f"the unit is {frame['unit'].iloc[other.argmax()]!r}, but its heading says {unit!r}."
        raise InputError(f"{origins[other.argmax()]}: {cause}")
    return unit


def _is_text(heading: Heading) -> bool:
    return heading.kind == "column" and heading.name in (*TEXT_COLUMNS, "direction")


def _not_a_unit(heading: Heading, cell: str) -> bool:
    numeric = parse_number(cell, decimal_comma=True) is not None or cell.lower() in _MISSING
    return heading.kind != "ignored" and (_is_text(heading) or numeric or not is_unit(cell))


def _example(schema: Schema) -> str:
    """A heading that this model would take."""
    first = schema.quantities[0]
    return " ".join([first.name, *(f"{axis}=0.5" for axis in "xy" if axis in first.needs and "t" in first.needs)])
