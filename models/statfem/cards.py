"""The statFEM models' settings and cards. The defaults are the paper's cases."""

from importlib import import_module
from typing import Any, Literal, Self

from pydantic import ConfigDict, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import Positive, Settings, setting
from zoo.tolerances import Place

LARGEST_FULL = 600
MOST_NODES = 200_000


class FilterSettings(Settings):
    physical_settings = (
        "mass",
        "length",
        "width",
        "height",
        "radius",
        "area",
        "density",
        "damping_ratio",
        "force",
        "force_frequency",
        "pulse_duration",
    )

    sigma_f: float | None = setting(None, gt=0, help="Strength of the white force noise. Inferred if unset.")
    offsets: Literal["auto", "all", "none"] = setting(
        "auto", help="Infer a sensor's offset and drift: where its record shows them, for all sensors, or for none."
    )
    start_time: float | None = setting(
        None, unit="s", help="When the structure is at rest and the default load begins. If unset, from the record."
    )
    update_material: bool = setting(True, help="Learn the material. If false it stays at the prior's centre.")
    time_step: float | None = setting(
        None, unit="s", gt=0, help="Longest step. If unset, the paper's share of a period."
    )
    integrator: Literal["verlet", "ode"] = setting("verlet", help="verlet, or the moment equations by an ode solver.")
    likelihood: Literal["tabulated", "direct"] = setting(
        "tabulated", help="tabulated over the hyperparameters, or direct: a pass of the filter for each evaluation."
    )
    lag: int = setting(500, ge=0, help="Later observation times that zoo predict smooths with; 0 filters.")
    duration: float | None = setting(
        None, unit="s", gt=0, help="End of the report's histories. If unset, past the data."
    )


class OscillatorSettings(FilterSettings):
    mass: float = setting(1.0, unit="kg", gt=0, help="The mass.")
    stiffness: float = setting(100.0, unit="N/m", gt=0, help="Prior mean of the stiffness.")
    frequency: float | None = setting(None, unit="Hz", gt=0, help="Sets that mean from a natural frequency instead.")
    variation: float = setting(0.05, gt=0, le=1, help="Prior sd of the stiffness, relative.")
    damping_ratio: float = setting(0.05, ge=0, le=2, help="At the prior's centre.")
    force: float = setting(1.0, unit="N", help="f₀ of the force f₀ (sin 0.31 ωt + sin 0.62 ωt). 0 for a free decay.")

    def varied_at(self, place: Place, value: float) -> Self:
        """The default force keeps its frequencies, which follow the prior's."""
        varied = super().varied_at(place, value)
        if place != ("mass",) or not self.force or self.frequency:
            return varied
        return varied.model_copy(update={"stiffness": self.stiffness * value / self.mass})


class FieldSettings(FilterSettings):
    variation: float = setting(0.1, gt=0, le=1, help="Prior sd of the log modulus, away from boundaries.")
    damping_ratio: float = setting(0.005, ge=0, le=1, help="Rayleigh damping at two frequencies.")
    rank: int | None = setting(
        None,
        ge=1,
        le=2000,
        help=f"Use the low-rank filter. If unset: the full one up to {LARGEST_FULL} nodes, then 100.",
    )


class BarSettings(FieldSettings):
    length: float = setting(40.0, unit="m", gt=0, help="Fixed at x = 0, loaded at x = length.")
    area: float = setting(1.0, unit="m^2", gt=0, help="Of the cross-section.")
    density: float = setting(1200.0, unit="kg/m^3", gt=0, help="Mass density.")
    modulus: float = setting(5e5, unit="Pa", gt=0, help="Prior mean of Young's modulus.")
    correlation_length: float | None = setting(None, unit="m", gt=0, help="Of the modulus. If unset, length / 4.")
    force: float = setting(2000.0, unit="N", help="Amplitude of the sine force at the tip.")
    force_frequency: float = setting(0.25, unit="Hz", gt=0, help="Its frequency.")
    elements: int = setting(80, ge=2, le=MOST_NODES, help="Linear elements.")
    probes: tuple[float, ...] | None = setting(None, help="Each x whose history the report shows. If unset, the tip.")


class AntiplaneSettings(FieldSettings):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # a boundary without a name is called by its number

    mesh: str | None = setting(None, file=True, help="A plane mesh in metres. If unset, a plate with a central hole.")
    fixed: str | tuple[str, ...] = setting("left", help="Name of the fixed boundary, or a list of names.")
    loaded: str | tuple[str, ...] = setting("right", help="The same for the boundary that carries the traction.")
    width: float = setting(2.0, unit="m", gt=0, help="Of the built-in plate, along x.")
    height: float = setting(2.0, unit="m", gt=0, help="Of the built-in plate, along y.")
    radius: float = setting(0.2, unit="m", ge=0, help="Of its hole.")
    element_size: float | None = setting(None, unit="m", gt=0, help="Of its mesh. If unset, about 260 nodes.")
    density: float = setting(8000.0, unit="kg/m^3", gt=0, help="Mass density.")
    modulus: float = setting(2e9, unit="Pa", gt=0, help="Prior mean of the shear modulus.")
    correlation_length: float | None = setting(None, unit="m", gt=0, help="Of the modulus. If unset, half the height.")
    force: float = setting(5e5, unit="Pa", help="Peak of the triangular pulse of traction.")
    pulse_duration: float | None = setting(None, unit="s", gt=0, help="If unset, a wave's time over the height.")
    force_correlation_length: Positive | Literal["infer"] | None = setting(
        None, unit="m", help='Of the traction\'s noise, or "infer". If unset, a quarter of the height.'
    )
    probes: tuple[tuple[float, float], ...] | None = setting(None, help="Each [x, y] whose history the report shows.")

    def file_content(self, name: str) -> bytes:
        return import_module("zoo.fem.formats").self_contained(self.files()[name])  # cards load without SciPy

    @property
    def size(self) -> float:
        return self.element_size or (self.width * self.height) ** 0.5 / 15

    @model_validator(mode="after")
    def _is_a_plate(self) -> Self:
        if self.mesh is None and 2 * self.radius + 1.2 * self.size > min(self.width, self.height):
            raise ValueError("the hole leaves no room for elements: lower radius or element_size")
        if self.mesh is None and self.width * self.height / self.size**2 > 0.8 * MOST_NODES:
            raise ValueError(f"element_size = {self.size:g} m would give more than {MOST_NODES} nodes")
        return self


class RecordSimulation(Settings):
    sigma_f: float | None = setting(None, ge=0, help="The true one. If unset, 5% of the force's size.")
    quantity: Literal["displacement", "velocity", "acceleration"] = setting("displacement", help="What is recorded.")
    noise: float | None = setting(None, gt=0, help="Its sd. If unset the paper's, or 5% of the first sensor's signal.")
    first: float | None = setting(None, unit="s", ge=0, help="Time of the first observation. If unset, by the case.")
    last: float | None = setting(None, unit="s", gt=0, help="Time of the last.")
    times: int | None = setting(None, ge=1, le=1_000_000, help="Evenly spaced observation times.")


class OscillatorSimulation(RecordSimulation):
    stiffness: float | None = setting(None, unit="N/m", gt=0, help="The true one. If unset, drawn from the prior.")


class FieldSimulation(RecordSimulation):
    quantity: Literal["displacement", "velocity", "acceleration", "strain"] = setting(  # type: ignore[assignment]
        "displacement", help="What is recorded."
    )
    sensors: int | None = setting(
        None, ge=1, le=1000, help="Evenly spaced. If unset, 10 on the bar and 19 on the plate."
    )


def _quantities(position: tuple[str, ...], force_unit: str, *more: Quantity) -> Schema:
    motions = {"displacement": "m", "velocity": "m/s", "acceleration": "m/s^2"}
    return Schema(
        (
            *(Quantity(name, unit, (*position, "t"), "Along the force.") for name, unit in motions.items()),
            *more,
            Quantity(
                "force", force_unit, ("t",), "A measured load, in place of the default one; zero outside its record."
            ),
        )
    )


def _card(name: str, results: dict[str, tuple[str, str]], force_unit: str, schema: Schema, **rest: Any) -> Card:
    of_sensors = {f"noise_{one.name}": (one.unit or "", "if inferred: the sd") for one in schema.quantities[:-1]}
    for one in schema.quantities[:-1]:
        of_sensors[f"offset_{one.name}"] = (
            one.unit or "",
            "if inferred: what a sensor adds, in the middle of its record",
        )
        of_sensors[f"drift_{one.name}"] = (f"{one.unit or 1}/s", "if inferred: the rate at which that grows")
    return Card(
        name=f"statfem-{name}",
        model=f"zoo_models.statfem.{name}:{name.capitalize()}Model",
        schema=schema,
        results={
            **results,
            "sigma_f": (f"{force_unit}*s^0.5", "strength of the white noise in the force"),
            **of_sensors,
        },
        paper="Kavrakov, Jetti, Yuksel and Cirak 2026, Statistical finite elements for sequential data synthesis in "
        "solid dynamics, arXiv:2604.12688",
        structure=("state-space",),
        **rest,
    )


OSCILLATOR = _card(
    "oscillator",
    {"stiffness": ("N/m", "of the spring"), "frequency": ("Hz", "undamped natural frequency")},
    "N",
    _quantities((), "N"),
    summary="One vibration mode's stiffness and frequency, from a sensor's record.",
    settings=OscillatorSettings,
    simulation=OscillatorSimulation,
    example="Synthetic: 90 displacements of the paper's oscillator, from a four times finer time step.",
    example_settings={"mass": 1.0, "damping_ratio": 0.05, "force": 1.0},
)

BAR = _card(
    "bar",
    {"mean_modulus": ("Pa", "Young's modulus, averaged over the length"), "modulus": ("Pa", "field: Young's modulus")},
    "N",
    _quantities(("x",), "N", Quantity("strain", "", ("x", "t"), "Axial.")),
    summary="A vibrating bar's motion and its modulus along the length, from sensor records.",
    settings=BarSettings,
    simulation=FieldSimulation,
    example="Synthetic: ten displacement sensors on the paper's bar, from a mesh and a time step twice as fine.",
    example_settings={"length": 40.0, "area": 1.0, "density": 1200.0, "force": 2000.0, "force_frequency": 0.25},
)

ANTIPLANE = _card(
    "antiplane",
    {
        "mean_modulus": ("Pa", "shear modulus, averaged over the area"),
        "modulus": ("Pa", "field: shear modulus"),
        "force_correlation_length": ("m", "if inferred"),
    },
    "Pa",
    _quantities(
        ("x", "y"),
        "Pa",
        Quantity("strain", "", ("x", "y", "t"), "The shear strain ∂u/∂x."),
        Quantity("strain_y", "", ("x", "y", "t"), "The shear strain ∂u/∂y."),
    ),
    summary="A plate's anti-plane motion and its shear modulus over the area, from sensor records.",
    settings=AntiplaneSettings,
    simulation=FieldSimulation,
    example="Synthetic: 19 displacement sensors on the paper's plate, from a mesh and a time step twice as fine.",
    example_settings={"width": 2.0, "height": 2.0, "radius": 0.2, "density": 8000.0, "force": 5e5},
)
