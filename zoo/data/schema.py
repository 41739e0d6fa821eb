"""What a model accepts in its observation table."""

from dataclasses import dataclass

NUMBER_COLUMNS = ("mode", "x", "y", "t", "value", "sigma")
TEXT_COLUMNS = ("quantity", "specimen", "unit", "note")
COLUMNS = ("quantity", "specimen", *NUMBER_COLUMNS, "unit", "note")
PLACE_UNITS = {"x": "m", "y": "m", "t": "s"}
ANY = "*"
UNNAMED = "output"


@dataclass(frozen=True)
class Quantity:
    """Something that a model observes.

    name: as in the `quantity` column. `ANY` stands for every name that the user chooses.
    unit: its SI unit, or None if its scale is the user's own.
    needs: the columns that say where it was measured.
    """

    name: str
    unit: str | None
    needs: tuple[str, ...]
    help: str
    positive: bool = False


@dataclass(frozen=True)
class Schema:
    """A model's quantities.

    With `open_columns` any further column is a numeric input, and without a `quantity` column that is `UNNAMED`.
    """

    quantities: tuple[Quantity, ...]
    open_columns: bool = False

    @property
    def names_are_free(self) -> bool:
        return any(quantity.name == ANY for quantity in self.quantities)

    def find(self, name: str) -> Quantity | None:
        spelled = name.lower().replace(" ", "_")
        return next((quantity for quantity in self.quantities if quantity.name in (spelled, ANY)), None)
