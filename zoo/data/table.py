"""The observation table: one row a measurement, in SI units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zoo.data.schema import COLUMNS, NUMBER_COLUMNS
from zoo.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has every column of the schema but `unit`; a missing number is NaN, missing text is "".

    `origins` names each row's file and row number, for messages. `remarks` say what the files held but could not give.
    """

    frame: pd.DataFrame
    origins: tuple[str, ...]
    remarks: tuple[str, ...] = ()

    @classmethod
    def filled(cls, frame: pd.DataFrame, origins: tuple[str, ...]) -> "Table":
        """A table from some of its columns."""
        blank = {name: np.nan if name in NUMBER_COLUMNS else "" for name in COLUMNS if name != "unit"}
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
        places = [f"{name} = {row[name]:.4g}" for name in ("x", "y", "t") if not np.isnan(row[name])]
        mode = [] if np.isnan(row["mode"]) else [f"mode {row['mode']:.0f}"]
        return ", ".join([row["quantity"], *mode, *places])

    def compact(self) -> pd.DataFrame:
        """The table as users write it: without empty columns, and with whole mode numbers."""
        filled = (self.frame.notna() & (self.frame != "")).any()
        return self.frame.astype({"mode": "Int64"}).loc[:, filled]
