"""The strut model's settings and card."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import Settings, setting
from zoo_models.copula.cards import COPULA

FIELDS = ("r_a", "r_b", "r_c", "r_o", "poisson")
POISSON_RANGE = (-1.0, 0.5)
MOTIONS = tuple(f"{kind}_{axis}" for kind in ("displacement", "rotation") for axis in "xyz")
REACTIONS = tuple(f"{kind}_{axis}" for kind in ("force", "moment") for axis in "xyz")
_LARGEST_SOLVE = 8e9  # bytes


class Specimen(Settings):
    """The nominal strut and its tests."""

    physical_settings = (
        "length",
        "outer_radius",
        "inner_radius",
        "modulus",
        "poisson",
        "end_displacement",
        "end_rotation",
    )

    length: float = setting(unit="m", gt=0, help="Of each strut; x runs from the clamped end to the moved one.")
    outer_radius: float = setting(unit="m", gt=0, help="Nominal outer radius.")
    inner_radius: float = setting(unit="m", gt=0, help="Nominal radius of the bore.")
    modulus: float = setting(unit="Pa", gt=0, help="Young's modulus, the same everywhere.")
    poisson: float = setting(0.3, gt=-1, lt=0.5, help="Nominal Poisson's ratio.")
    end_displacement: float = setting(unit="m", gt=0, help="Of the moved end, in modes 1, 3, 4 and 5.")
    end_rotation: float = setting(unit="rad", gt=0, help="Of the moved end, in mode 2.")

    @model_validator(mode="after")
    def _is_a_strut(self) -> Self:
        if self.inner_radius > 0.95 * self.outer_radius:
            raise ValueError(f"inner_radius must be at most 95% of outer_radius, which is {self.outer_radius:g} m")
        if self.length < 10 * self.outer_radius:
            raise ValueError(f"outer_radius {self.outer_radius:g} m is too much for a beam of length {self.length:g} m")
        return self


class StrutSettings(Specimen):
    structure: Literal["independent", "icm", "slfm"] = setting(
        "icm", help="How the four radii are correlated: independent, icm or slfm."
    )
    fit: Literal["two-stage", "joint"] = setting(
        "two-stage", help="two-stage fits the marginals first. joint gives wider bands here."
    )
    nugget: float | None = setting(None, ge=0, lt=1, help="Uncorrelated share of each field. Inferred if unset.")
    elements: int = setting(400, ge=4, le=1000, help="Beam elements, each with its own five values.")
    points: int = setting(100, ge=4, le=400, help="Evenly spread elements that the random fields are learnt at.")
    tolerance: float = setting(
        1e-4, ge=1e-6, le=0.1, help="How closely a beam follows rows without sigma, relative to the end's motion."
    )
    new_struts: int = setting(1000, ge=10, le=10_000, help="Drawn and solved for the report.")


class StrutSimulation(Settings):
    struts: int = setting(6, ge=1, le=1000, help="Random solids.")
    mesh: tuple[Annotated[int, Field(ge=50)], Annotated[int, Field(ge=3)], Annotated[int, Field(ge=1)]] = setting(
        (400, 13, 2), help="Hexahedra along (from 50), around (from 3) and through the wall. The paper: [400, 52, 4]."
    )
    sensors: int = setting(101, ge=5, le=2001, help="Evenly spaced points of the centre line, the ends among them.")
    noise: float = setting(0.0, ge=0, le=0.1, help="Its sd, relative to the end's motion or the nominal reaction.")

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        along, around, through = self.mesh
        if (size := 8 * along * (3 * around * (through + 1)) ** 2) > _LARGEST_SOLVE:
            raise ValueError(f"simulate.mesh would take {size / 1e9:.0f} GB; the limit is {_LARGEST_SOLVE / 1e9:g} GB")
        return self


_FIELD_MEANINGS = (
    "the bore's corner along z",
    "the bore's corners on the diagonals",
    "the bore's corner along y",
    "the outer radius",
    "Poisson's ratio",
)
_FIELD_UNITS = dict.fromkeys(FIELDS, "m") | {"poisson": ""}
_PARAMETERS = ("correlation", "correlation_length", "shared_share", "nugget", "shape", "scale", "alpha", "beta")

STRUT = Card(
    name="strut-fields",
    summary="Random beams that behave like a population of hollow struts, from tests or 3D solves of a few of them.",
    model="zoo_models.strut.model:StrutFields",
    paper=COPULA.paper,
    schema=Schema(
        (
            *(Quantity(name, "m", ("mode", "x"), "Of the centre line.") for name in MOTIONS[:3]),
            *(Quantity(name, "rad", ("mode", "x"), "Of the section, right-handed.") for name in MOTIONS[3:]),
            *(Quantity(name, "N", ("mode",), "On the moved end.") for name in REACTIONS[:3]),
            *(Quantity(name, "N*m", ("mode",), "On the moved end, right-handed.") for name in REACTIONS[3:]),
            *(Quantity(name, unit, ("x",), "A field; for predict only.") for name, unit in _FIELD_UNITS.items()),
        )
    ),
    settings=StrutSettings,
    simulation=StrutSimulation,
    results={
        **{name: about for name, about in COPULA.results.items() if name.partition("[")[0] in _PARAMETERS},
        **{
            name: (unit, f"field of a new strut: {meaning}")
            for (name, unit), meaning in zip(_FIELD_UNITS.items(), _FIELD_MEANINGS, strict=True)
        },
    },
    example="Synthetic: six random steel struts of the paper's proportions, each a solid of 10,400 hexahedra.",
    example_settings={
        "length": 0.1,
        "outer_radius": 0.002,
        "inner_radius": 0.001,
        "modulus": 200e9,
        "end_displacement": 1e-4,
        "end_rotation": 0.00872665,
        "elements": 100,
        "points": 50,
    },
)
