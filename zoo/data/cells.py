"""From a sheet's cells to a row a measurement, still in the user's units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, zip_longest

import numpy as np
import pandas as pd

from zoo.data.clock import Moment, is_clock_time, read_clock
from zoo.data.columns import MISSING, as_fractions, complex_numbers, from_array, from_text, has_decimal_comma
from zoo.data.headings import COMPLEX, Heading, key_for, read_heading, split_unit
from zoo.data.layout import Layout
from zoo.data.schema import FURTHER_COLUMNS, FURTHER_TEXT, PLACE_UNITS, TEXT_COLUMNS, UNNAMED, Schema
from zoo.data.sheets import Sheet, check_size, nameless, short
from zoo.data.text import parse_number
from zoo.errors import InputError, unknown
from zoo.units import is_unit

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|median|sd|std|st\.? ?dev\.?|min|max|cov):?", re.IGNORECASE)
Column = tuple[Heading, list[str] | np.ndarray]


class Cells:
    """`frame` has the sheet's columns under the table's names, and `origins` says where each of its rows stands.

    A sheet with a column for each quantity is unfolded, row by row, and `sources` then has each row's heading.
    `units` are those of the headings. If t is in clock times, it counts from the moment `start`.
    """

    def __init__(self, sheet: Sheet, schema: Schema, layout: Layout, *, measured: bool) -> None:
        self._sheet, self._schema, self._layout, self._measured = sheet, schema, layout, measured
        self._meanings = dict(sheet.meanings) | layout.columns
        self.remarks = list(sheet.remarks)
        self.start: Moment | None = None
        self._rows = [(number, cells) for number, cells in sheet.rows if any(cells) and cells != sheet.header]
        self._header = self._named_header()
        self._headings = self._read_headings()
        self._check_headings()
        numbers = [number for number, _ in self._rows] or sheet.numbers
        numbers = numbers or range(1, 1 + max(map(len, sheet.arrays), default=0))
        if not numbers:
            raise InputError(f"{sheet.name}: has a header but no rows.")
        self.origins = tuple(f"{sheet.name}, {sheet.word} {number}" for number in numbers)
        self._refuse_totals()
        self._remark_on_headings()
        columns = self._without_percent_signs(self._columns(layout.decimal or sheet.decimal))
        own = [(one, cells) for one, cells in columns if one.kind != "quantity"]
        self.units = {one.name: one.unit for one, _ in own if one.unit and one.kind == "column"}
        self.frame = pd.DataFrame({one.name: cells for one, cells in own}, index=range(len(numbers)))
        if measured and layout.rate and "t" not in self.frame and "f" not in self.frame and schema.takes_records:
            self._add_times(layout.rate, numbers)
        self.sources = np.full(len(numbers), "", object)
        if quantities := [(one, cells) for one, cells in columns if one.kind == "quantity"]:
            self._unfold(quantities)
        elif "quantity" not in self.frame:
            self.frame.insert(0, "quantity", UNNAMED if schema.open_columns else schema.quantities[0].name)
        if "weight" in self.frame and schema.lists_frequencies:
            self._apply_weights()
        if measured and sheet.record:
            own = self.frame.get("record")
            self.frame["record"] = sheet.record if own is None else (sheet.record + ", " + own).str.removesuffix(", ")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._sheet.name}: {cause}")

    def _remark(self, text: str) -> None:
        self.remarks.append(f"{short(self._sheet.name)}: {text}")

    def _named_header(self) -> list[str]:
        """A column without a heading may have a meaning from the user, or be the row numbers of pandas or R."""
        header = [
            nameless(index) if not text and key_for(nameless(index), self._meanings) else text
            for index, text in enumerate(self._sheet.header)
        ]
        # An emulator's stored runs may hold pandas' name for such a column as an input.
        unnamed = ("",) if self._schema.open_columns else ("", "Unnamed: 0")
        if not (self._rows and header and header[0] in unnamed) or key_for(header[0], self._meanings):
            return header
        if not (labels := [cells[0] for _, cells in self._rows if cells[0]]):
            return header
        numbers = np.array([int(float(label)) if re.fullmatch(r"[0-9]{1,9}(\.0*)?", label) else -1 for label in labels])
        counts = numbers[0] == 0 and ((np.diff(numbers) == 1) | (numbers[1:] == 0)).all()
        if numbers.min() < 0 or not (counts or len(set(labels)) == len(labels)):
            raise self._refusal(
                f"its first column has no heading, and holds more than row numbers. Say what it holds, as in --set "
                f'"columns.{header[0] or nameless(0)}=specimen", or "columns.{header[0] or nameless(0)}=ignore".'
            )
        if not counts or (numbers[1:] == 0).any():
            self._remark("its first column has no heading. It is taken for row numbers, and left out.")
        self._meanings[nameless(0)] = "ignore"
        return [nameless(0), *header[1:]]

    def _read_headings(self) -> list[Heading]:
        """A first row that holds nothing but units belongs to the header."""
        header = self._header
        units = [cell.strip("()[] ") for cell in self._rows[0][1]] if self._rows else []
        try:
            headings = [read_heading(text, self._schema, self._meanings) for text in header]
            stated = [(one, unit) for one, unit in zip(headings, units, strict=False) if unit not in ("", "-")]
            if not (stated or "-" in units) or any(_not_a_unit(one, unit) for one, unit in stated):
                return headings
            self._rows = [row for row in self._rows if row[1] != self._rows[0][1]]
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
                example = "ignore" if folded else example_heading(schema)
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
                other = "" if schema.names_are_free else f" Or head a column with {example_heading(schema)!r}."
                raise self._refusal(f"the column {name!r} is missing.{other * (not folded)}")

    def _remark_on_headings(self) -> None:
        below = (number for number, cells in self._sheet.rows if self._rows and cells == self._sheet.header)
        if again := next(below, None):
            self._remark(f"row {again} repeats the header. The rows above and below it are read as one table.")
        if self._layout.unit or self._schema.names_are_free or any(one.name == "unit" for one in self._headings):
            return
        for one in self._headings:
            quantity = self._schema.find(one.name) if one.kind == "quantity" else None
            unit = quantity.unit if quantity else PLACE_UNITS.get(one.name) if one.name != "t" else None
            if unit and not one.unit and split_unit(one.text)[1]:
                self._remark(f"the heading {one.text!r} has no known unit, so its values are taken to be in {unit}.")

    def _refuse_totals(self) -> None:
        """A spreadsheet's closing row would pass for one more specimen, or with its label ignored for a measurement."""
        if len(self._rows) < 2 or self._headings[0].name == "quantity":
            return
        label = next(cell for cell in self._rows[-1][1] if cell)
        if _TOTAL.fullmatch(label) and label not in self._rows[-2][1]:
            raise InputError(f"{self.origins[-1]}: {label!r} looks like a summary of the rows above. Remove that row.")

    def _columns(self, decimal: str | None) -> list[Column]:
        """Those that are used, as text or as numbers."""
        raw: Sequence[Sequence[str] | np.ndarray]
        if self._rows:
            check_size(self._sheet.name, len(self._rows), max(len(cells) for _, cells in self._rows))
            raw = list(zip_longest(*(cells for _, cells in self._rows), fillvalue=""))
        else:
            raw = [one.tolist() if one.dtype.kind == "U" else one for one in self._sheet.arrays]
        blank = ("",) * len(self.origins)
        pairs = [
            (one or Heading("", "unknown"), blank if cells is None else cells)
            for one, cells in zip_longest(self._headings, raw)
        ]
        for index, (one, cells) in enumerate(pairs):
            if one.kind == "unknown" and any(cells):
                row = next(index for index, cell in enumerate(cells) if cell)
                name = f' If not, say what it holds: --set "columns.{nameless(index)}=note".' * (
                    index < len(self._header)
                )
                cause = f"{cells[row]!r} stands in a column with no name. Is a comma used inside a number?{name}"
                raise InputError(f"{self.origins[row]}: {cause}")
        pairs = [(one, cells) for one, cells in pairs if one.kind not in ("unknown", "ignored")]
        for one, cells in [pair for pair in pairs if pair[0].name == COMPLEX and self._schema.takes_channels]:
            numbers = complex_numbers(one, cells, self.origins)
            pairs = [pair for pair in pairs if pair[0] is not one]
            pairs += [(replace(one, name="real"), numbers.real), (replace(one, name="imaginary"), numbers.imag)]
        written = [cells for one, cells in pairs if not (_is_text(one) or isinstance(cells, np.ndarray))]
        comma = has_decimal_comma(written, decimal, self.origins)
        return [self._column(one, cells, comma) for one, cells in pairs]

    def _column(self, heading: Heading, cells: Sequence[str] | np.ndarray, comma: bool) -> Column:
        if isinstance(cells, np.ndarray):
            numbers = from_array(heading, cells, self.origins)
            return heading, [f"{one:.15g}" if one == one else "" for one in numbers] if _is_text(heading) else numbers
        if _is_text(heading):
            return heading, list(cells)
        if (heading.kind, heading.name) == ("column", "t") and is_clock_time(next(filter(None, cells), "")):
            seconds, self.start = read_clock(cells, self.origins)
            return replace(heading, unit=""), seconds
        return from_text(heading, cells, comma, self.origins)

    def _without_percent_signs(self, columns: list[Column]) -> list[Column]:
        """Under a heading with no unit, 3% is 0.03. A sigma of 3% is a share of its value, unless that is in % too."""
        signed = [one.name for one, _ in columns if one.unit_in_cells and one.unit == "%"]
        if signed == ["sigma"] or any(one.name == "unit" and "%" in cells for one, cells in columns if _is_text(one)):
            return columns
        return [
            (replace(one, unit=""), as_fractions(np.asarray(cells)))
            if one.unit == "%" and (one.unit_in_cells or (signed and one.name == "sigma"))
            else (one, cells)
            for one, cells in columns
        ]

    def _add_times(self, rate: float, numbers: Sequence[int]) -> None:
        """Each sensor's rows follow one another at the `rate`."""
        sensor = [name for name in ("quantity", "specimen", "x", "y", *FURTHER_COLUMNS) if name in self.frame]
        counts = self.frame.groupby(sensor, dropna=False).cumcount() if sensor else self.frame.index
        self.frame["t"] = counts.to_numpy() / rate
        if len(numbers) > 2 and (gaps := np.diff(numbers) > np.diff(numbers).min()).any() and not sensor:
            self._remark(
                f"no time passes for the empty or commented lines above row {numbers[gaps.argmax() + 1]}. If a sample "
                "is missing there, write NaN."
            )

    def _apply_weights(self) -> None:
        """Programs for resonant ultrasound spectroscopy list a weight beside each frequency: 1 to use it, 0 not to."""
        weights = self.frame.pop("weight").to_numpy()
        if len(np.unique(weights[used := weights != 0])) != 1:
            raise self._refusal(
                'a weight is 0, or the same on all other rows. Give a sigma instead, or --set "columns.weight=ignore".'
            )
        if not used.all():
            self._remark(f"{(~used).sum()} of its rows have the weight 0 and are left out.")
            self.frame, self.sources = self.frame[used].reset_index(drop=True), self.sources[used]
            self.origins = tuple(compress(self.origins, used))

    def _unfold(self, quantities: list[Column]) -> None:
        shared = [name for name in ("sigma", "unit") if name in self.frame]
        components = self._schema.takes_full_fields  # those of a displacement, or of a strain, may share them
        kinds = {(one.name.partition("_")[0] if components else one.name, one.unit) for one, _ in quantities}
        if shared and len(kinds) > 1:
            example = "sigma=0.1" if shared[0] == "sigma" else "(mm)"
            raise self._refusal(f"the column {shared[0]} could belong to several. Put {example} in each one's heading.")
        check_size(self._sheet.name, len(self.frame) * len(quantities))
        frame = pd.concat([self._part(one, cells) for one, cells in quantities]).sort_index(kind="stable")
        if frame.empty:
            raise self._refusal("has no values.")
        self.sources = frame.pop("_source").to_numpy(object)
        rows = zip(frame.index.tolist(), self.sources, strict=True)
        several = len(quantities) > 1
        self.origins = tuple(f"{self.origins[row]} ({text})" if several else self.origins[row] for row, text in rows)
        text = {name: "" for name in (*TEXT_COLUMNS, *FURTHER_TEXT) if name in frame}
        self.frame = frame.fillna(text).reset_index(drop=True)

    def _part(self, heading: Heading, cells: list[str] | np.ndarray) -> pd.DataFrame:
        """The rows of one quantity's column."""
        if "channel" in self.frame:  # it names the channels better than a heading that they share
            heading = replace(heading, fixed={key: one for key, one in heading.fixed.items() if key != "channel"})
        if both := [name for name in heading.fixed if name in self.frame]:
            raise self._refusal(f"{both[0]} is given twice: as a column, and for the column {heading.text!r}.")
        part = self.frame.assign(**heading.fixed, value=cells, _source=heading.text)
        part.insert(0, "quantity", heading.name)
        if heading.unit:
            part["unit"] = stated_unit(part, heading.unit, self.origins)
        if not self._measured:
            return part
        part, quantity = part.dropna(subset="value"), self._schema.find(heading.name)
        if part.empty:
            self._remark(f"the column {heading.text!r} has no values.")
        if quantity and not {"x", "dof"} & {*quantity.takes, *heading.fixed} and {"x", "dof"} & set(part):
            if "t" in quantity.needs and _has_two_positions_at_once(part):
                raise self._refusal(
                    f"has the {heading.name} at several positions, and this model takes it at one. Keep one's rows."
                )
            # A frequency that stands beside each point of its mode's shape was measured once.
            part = part.drop(columns=["x", "y", *FURTHER_COLUMNS], errors="ignore")
            part = part[~part.duplicated([name for name in part if name != "note"])]
        return part


def _has_two_positions_at_once(part: pd.DataFrame) -> bool:
    """With different values: a force may stand beside each sensor's reading."""
    return "t" in part and "x" in part and part["x"].nunique() > 1 and part.groupby("t")["value"].nunique().max() > 1


def stated_unit(frame: pd.DataFrame, unit: str, origins: tuple[str, ...]) -> str:
    """The `unit` of a heading, which the column of units must not contradict."""
    if "unit" in frame and (other := ~frame["unit"].isin(["", unit]).to_numpy()).any():
        cause = f"the unit is {frame['unit'].iloc[other.argmax()]!r}, but its heading says {unit!r}."
        raise InputError(f"{origins[other.argmax()]}: {cause}")
    return unit


def _is_text(heading: Heading) -> bool:
    return heading.kind == "column" and heading.name in (*TEXT_COLUMNS, *FURTHER_TEXT)


def _not_a_unit(heading: Heading, cell: str) -> bool:
    if heading.name == "t" and "mm:ss" in cell.lower():
        return False
    numeric = parse_number(cell, decimal_comma=True) is not None or cell.lower() in MISSING
    return heading.kind != "ignored" and (_is_text(heading) or numeric or not is_unit(cell))


def example_heading(schema: Schema) -> str:
    """A heading that this model would take."""
    first = schema.quantities[0]
    return " ".join([first.name, *(f"{axis}=0.5" for axis in "xy" if axis in first.needs and "t" in first.needs)])
