"""What a model accepts in its observation table."""

from dataclasses import dataclass

NUMBER_COLUMNS = ("mode", "x", "y", "t", "value", "sigma")
TEXT_COLUMNS = ("quantity", "specimen", "unit", "note")
COLUMNS = ("quantity", "specimen", *NUMBER_COLUMNS, "unit", "note")
# Only a schema that names one of these has it. To any other, z may be a property or a simulator's input.
FURTHER_COLUMNS = ("z", "direction", "dof", "load", "f", "channel", "record", "case")
FURTHER_TEXT = ("direction", "channel", "record", "case")
PLACE_UNITS = {"x": "m", "y": "m", "z": "m", "t": "s", "f": "Hz", "load": "N"}
ANY = "*"
UNNAMED = "output"


@dataclass(frozen=True)
class Quantity:
    """Something that a model observes.

    name: as in the `quantity` column. `ANY` stands for every name that the user chooses.
    unit: its SI unit, or None if its scale is the user's own.
    needs: the columns that say where it was measured.
    optional: further such columns, which a row may leave empty.
    """

    name: str
    unit: str | None
    needs: tuple[str, ...]
    help: str
    positive: bool = False
    optional: tuple[str, ...] = ()

    @property
    def takes(self) -> tuple[str, ...]:
        return (*self.needs, *self.optional)


@dataclass(frozen=True)
class Schema:
    """A model's quantities.

    With `open_columns` any further column is a numeric input, and without a `quantity` column that is `UNNAMED`.
    """

    quantities: tuple[Quantity, ...]
    open_columns: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """`COLUMNS`, and those of `FURTHER_COLUMNS` that a quantity takes."""
        further = [name for name in FURTHER_COLUMNS if any(name in one.takes for one in self.quantities)]
        return (*COLUMNS[:5], *further, *COLUMNS[5:])

    @property
    def names_are_free(self) -> bool:
        return any(quantity.name == ANY for quantity in self.quantities)

    @property
    def takes_records(self) -> bool:
        return any("t" in one.needs for one in self.quantities)

    @property
    def takes_channels(self) -> bool:
        """Whether each column is a channel of its own, and each file a record of its own."""
        return any("channel" in one.takes for one in self.quantities)

    @property
    def takes_full_fields(self) -> bool:
        return any(one.name == "displacement_x" for one in self.quantities)

    @property
    def lists_frequencies(self) -> bool:
        """Whether a frequency may come with nothing beside it."""
        return any(one.name == "frequency" and not one.needs for one in self.quantities)

    def find(self, name: str) -> Quantity | None:
        spelled = name.lower().replace(" ", "_")
        return next((quantity for quantity in self.quantities if quantity.name in (spelled, ANY)), None)
