"""The Gaussian process models' settings, data and results."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from zoo.card import Card
from zoo.data.schema import ANY, UNNAMED, Quantity, Schema
from zoo.errors import unknown
from zoo.settings import Settings, setting

_EDGES = ("pinned", "clamped", "free", "unknown")
# name: (unit, meaning)
PLATE_QUANTITIES = {
    "deflection": ("m", "w, positive along a positive load"),
    "rotation_x": ("rad", "∂w/∂x"),
    "rotation_y": ("rad", "∂w/∂y"),
    "curvature_xx": ("1/m", "κ_xx = −∂²w/∂x²"),
    "curvature_yy": ("1/m", "κ_yy = −∂²w/∂y²"),
    "curvature_xy": ("1/m", "κ_xy = −2 ∂²w/∂x∂y"),
    "moment_xx": ("N", "D (κ_xx + ν κ_yy), in N m a metre"),
    "moment_yy": ("N", "D (κ_yy + ν κ_xx), in N m a metre"),
    "moment_xy": ("N", "D (1 − ν) κ_xy / 2, in N m a metre"),
    "shear_x": ("N/m", "−D ∂∇²w/∂x"),
    "shear_y": ("N/m", "−D ∂∇²w/∂y"),
    "load": ("Pa", "D ∇⁴w, the pressure"),
}


class PlateSettings(Settings):
    physical_settings = ("length", "width", "poisson")

    poisson: float = setting(0.3, gt=-1, le=0.5, help="Poisson's ratio.")
    supports: str | None = setting(
        None,
        help="pinned (simply supported), clamped, free or unknown: one word for all edges, or four such as "
        "clamped-free-free-free for x = 0, x = length, y = 0, y = width. If unset, nothing is assumed.",
    )
    length: float | None = setting(None, unit="m", gt=0, help="The plate spans 0 to this in x. Needed with supports.")
    width: float | None = setting(None, unit="m", gt=0, help="The same in y.")
    rigidity: float | None = setting(
        None, unit="N*m", gt=0, help="Centre of a wide prior. If unset, it comes from the data's sizes."
    )
    boundary_points: int = setting(7, ge=2, le=50, help="Points on each edge at which its conditions hold.")
    map_points: int = setting(21, ge=0, le=51, help="Points along each side of the maps; 0 for no maps.")

    @field_validator("supports")
    @classmethod
    def _names_edges(cls, supports: str | None) -> str | None:
        if supports is None:
            return None
        words = supports.lower().replace(" ", "-").replace("simply-supported", "pinned").split("-")
        for word in words:
            if word not in _EDGES:
                raise ValueError(unknown("support", word, _EDGES))
        if len(words) not in (1, 4):
            raise ValueError(f"it names {len(words)} edges")
        return "-".join(words)

    @model_validator(mode="after")
    def _is_a_rectangle(self) -> Self:
        if (self.length is None) != (self.width is None) or (self.supports and self.length is None):
            raise ValueError("a rectangular plate and its supports need both settings length (m) and width (m)")
        if self.map_points == 1:
            raise ValueError("map_points takes 0, or 2 and more")
        return self

    @property
    def edges(self) -> list[str]:
        """The supports at x = 0, x = length, y = 0 and y = width."""
        return ((self.supports or "unknown").split("-") * 4)[:4]


class PlateSimulation(Settings):
    quantities: tuple[str, ...] = setting(
        ("deflection", "curvature_xx", "curvature_yy", "load"), min_length=1, help="What every sensor measures."
    )
    sensors: int = setting(5, ge=2, le=19, help="Sensors along each side, the outer ones 5% inside the edges.")
    load_points: int | None = setting(None, ge=2, le=19, help="The same for the load alone. If unset, as sensors.")
    snr: float = setting(20.0, gt=0, help="A quantity's sd over the sensors, or its size if uniform, over the noise.")
    load: Literal["sine", "uniform"] = setting("sine", help="One half wave each way, or uniform.")
    pressure: float = setting(100.0, unit="Pa", gt=0, help="The load's peak.")
    rigidity: float = setting(19.2308, unit="N*m", gt=0, help="The true rigidity.")

    @field_validator("quantities", mode="before")
    @classmethod
    def _known(cls, names: Any) -> Any:
        names = [one.strip() for one in names.split(",")] if isinstance(names, str) else names
        for name in names if isinstance(names, list | tuple) else ():
            if str(name) not in PLATE_QUANTITIES:
                raise ValueError(unknown("quantity", str(name), PLATE_QUANTITIES))
        return names


PLATE = Card(
    name="plate-gp",
    summary="A thin plate's rigidity, and all its deformations and forces, from any mix of them.",
    model="zoo_models.gp.plate:Plate",
    schema=Schema(tuple(Quantity(name, unit, ("x", "y"), text) for name, (unit, text) in PLATE_QUANTITIES.items())),
    settings=PlateSettings,
    simulation=PlateSimulation,
    results={
        "rigidity": ("N*m", "D = E h³ / 12 (1 − ν²)"),
        "amplitude": ("m", "the sd of the deflection's Gaussian process"),
        "length_scale_x": ("m", "l_x in its correlation exp(−Δx²/2l_x² − Δy²/2l_y²)"),
        "length_scale_y": ("m", "l_y"),
        **{f"noise[{name}]": (unit, "the sd of rows without sigma") for name, (unit, _) in PLATE_QUANTITIES.items()},
        **{name: (unit, "field") for name, (unit, _) in PLATE_QUANTITIES.items()},
    },
    paper="Kavrakov, Tondo and Morgenthal 2025, physics-informed Gaussian processes for Kirchhoff-Love plates.",
    example="Synthetic: a simply supported unit plate of rigidity 19.23 N m under a sine load, with 5% noise.",
    example_settings={"length": 1.0, "width": 1.0},
)


class EmulatorSettings(Settings):
    nugget: float | None = setting(
        None, ge=0, le=1, help="The share of the variance that is rough at the runs' spacing. If unset, it is inferred."
    )
    map_points: int = setting(21, ge=0, le=51, help="Points along each side of the map over x and y; 0 for none.")

    @model_validator(mode="after")
    def _has_a_map(self) -> Self:
        if self.map_points == 1:
            raise ValueError("map_points takes 0, or 2 and more")
        return self


class EmulatorSimulation(Settings):
    runs: int = setting(44, ge=1, le=3000, help="Points of the Latin hypercube.")
    side: float = setting(20.0, unit="m", gt=0, help="Of the square that the random field covers.")
    mean: float = setting(50.0, help="The field's mean.")
    sd: float = setting(0.3, gt=0, help="Its standard deviation.")
    correlation_length: float = setting(1 / 0.03, unit="m", gt=0, help="l in exp(−|Δx|/l − |Δy|/l).")
    terms: int = setting(10, ge=1, le=2000, help="Of its Karhunen-Loève expansion.")
    mesh: str | None = setting(None, help="A plane mesh file in place of the square. The runs are some of its nodes.")


EMULATOR = Card(
    name="field-emulator",
    summary="A simulator's output anywhere, with its uncertainty, from a table of runs.",
    model="zoo_models.gp.emulator:FieldEmulator",
    schema=Schema(
        (Quantity(ANY, None, (), "The output, under any one name. Every other numeric column is an input."),),
        open_columns=True,
    ),
    settings=EmulatorSettings,
    simulation=EmulatorSimulation,
    results={
        "correlation_length": ("", "for each input, l in exp(−(Δ/l)²), in that input's unit"),
        "smoothness": ("", "1/l², the diagonal of the paper's B"),
        "nugget": ("", "the rough part's variance over the smooth part's"),
        UNNAMED: ("", "field, under the output's name, if the inputs are x, or x and y"),
    },
    details=("smoothness",),
    paper="Gaussian process emulators of Karhunen-Loève random fields, after O'Hagan 2006.",
    example="Synthetic: one realisation of a ten-term random field on a 20 m square, at 44 points.",
)
