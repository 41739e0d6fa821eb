"""The observation table: one row a measurement, in SI units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zoo.data.schema import COLUMNS, FURTHER_TEXT, TEXT_COLUMNS, Schema
from zoo.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has every column of the schema but `unit`; a missing number is NaN, missing text is "".

    `origins` names each row's file and row number, for messages. `remarks` say what the files held but could not give.
    If the files had clock times, `start` is the one at which t is 0.
    """

    frame: pd.DataFrame
    origins: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    start: str | None = None

    @classmethod
    def filled(cls, frame: pd.DataFrame, origins: tuple[str, ...], schema: Schema | None = None) -> "Table":
        """A table from some of its columns. With a `schema` it also has that one's further ones."""
        names = [name for name in (schema.columns if schema else COLUMNS) if name != "unit"]
        blank = {name: "" if name in (*TEXT_COLUMNS, *FURTHER_TEXT) else np.nan for name in names}
        own = {name: frame[name] for name in frame if name != "unit"}
        return cls(pd.DataFrame(blank | own, index=frame.index), origins)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.frame[column].to_numpy(copy=True)

    def __add__(self, other: "Table") -> "Table":
        return Table(pd.concat([self.frame, other.frame], ignore_index=True), self.origins + other.origins)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows where a mask is true."""
        origins = tuple(np.array(self.origins, dtype=object)[rows])
        return replace(self, frame=self.frame[rows].reset_index(drop=True), origins=origins)

    def assign(self, **columns: np.ndarray | str) -> "Table":
        return replace(self, frame=self.frame.assign(**columns))

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise for the first `bad` row. `cause` may hold that row's cells, as in "x = {x:g}"."""
        if bad.any():
            index = int(bad.argmax())
            raise InputError(f"{self.origins[index]}: {cause.format(**self.frame.iloc[index])}")

    def require_one_specimen(self) -> None:
        specimen = self["specimen"]
        named = specimen[specimen != ""]
        cause = "specimen {specimen!r} is a second specimen. This model fits one: run each on its own."
        self.refuse((specimen != "") & (specimen != (named[0] if len(named) else "")), cause)

    def require_all_named(self) -> None:
        """People name a specimen on its first row alone, and the other rows would pool into one more."""
        blank = self["specimen"] == ""
        self.refuse(blank & (not blank.all()), "the specimen is missing, but others are named.")

    def spelt_as(self, other: "Table") -> "Table":
        """Each quantity in the letter case that it first has in `other`. Symbols keep theirs: E is not e."""
        spellings = {name.casefold(): name for name in other.frame["quantity"].unique()[::-1] if len(name) > 2}
        names = {name: spellings.get(name.casefold(), name) for name in self.frame["quantity"].unique()}
        return self.assign(quantity=self.frame["quantity"].map(names).to_numpy())

    def label(self, index: int) -> str:
        """A row in words, such as "frequency, mode 3"."""
        row = self.frame.iloc[index]
        stated = [name for name in ("x", "y", "z", "dof", "t", "load") if not np.isnan(row.get(name, np.nan))]
        position = [f"{name} = {row[name]:.{9 if name == 'dof' else 4}g}" for name in stated]
        if isinstance(direction := row.get("direction"), str) and direction:
            position.append(f"along {direction}")
        if isinstance(case := row.get("case"), str) and case:
            position.append(f"case {case}")
        mode = [] if np.isnan(row["mode"]) else [f"mode {row['mode']:.0f}"]
        return ", ".join([row["quantity"], *mode, *position])

    def compact(self) -> pd.DataFrame:
        """The table as users write it: without empty columns, and with whole mode numbers."""
        filled = (self.frame.notna() & (self.frame != "")).any()
        whole = ["mode", *(["dof"] if "dof" in self.frame and not (self.frame["dof"] % 1).any() else [])]
        return self.frame.astype(dict.fromkeys(whole, "Int64")).loc[:, filled]
