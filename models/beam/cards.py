"""The beam models' settings and cards."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import KernelName, Positive, Settings, setting
from zoo.tolerances import Place, replaced

from .section import CrossSection, circular, general, rectangular

HIGHEST_MODE = 40
_SECTIONS = ({"width", "height"}, {"diameter"}, {"area", "second_moment"})


class BeamSettings(Settings):
    physical_settings = (
        *("length", "width", "height", "diameter", "wall_thickness", "area", "second_moment", "shear_factor"),
        *("density", "mass", "poisson", "clamp_stiffness", "point_masses"),
        *("force", "force_position", "load_span", "load_factor", "point_loads", "distributed_load"),
    )

    length: float = setting(unit="m", gt=0, help="Free length; x runs from 0 to here.")
    width: float | None = setting(None, unit="m", gt=0, help="Width of a rectangular section.")
    height: float | None = setting(None, unit="m", gt=0, help="Its height, in the bending direction.")
    diameter: float | None = setting(None, unit="m", gt=0, help="In place of those: the outer one of a round section.")
    wall_thickness: float | None = setting(None, unit="m", gt=0, help="Makes either section a tube.")
    area: float | None = setting(None, unit="m^2", gt=0, help="Of any other section, with second_moment.")
    second_moment: float | None = setting(None, unit="m^4", gt=0, help="Of its area, about the axis of bending.")
    shear_factor: float | None = setting(
        None, gt=0, le=1, help="The shear area over the area. If unset by the section's shape, or else 5/6."
    )
    density: float | None = setting(None, unit="kg/m^3", gt=0, help="Plays no part in statics.")
    mass: float | None = setting(None, unit="kg", gt=0, help="Plays no part in statics.")
    supports: Literal["clamped-free", "free-free", "pinned-pinned", "clamped-clamped"] = setting(
        help="At x = 0 and x = length: clamped-free, free-free, pinned-pinned or clamped-clamped."
    )
    poisson: float = setting(0.3, gt=-1, le=0.5, help="Poisson's ratio.")
    clamp_stiffness: Positive | Literal["infer"] | None = setting(
        None, unit="N*m/rad", help='Rotational stiffness of each clamp, or "infer". Rigid if unset.'
    )
    prior: Literal["log-normal", "gaussian-flexibility"] = setting(
        "log-normal", help="log-normal modulus, or the paper's gaussian-flexibility."
    )
    modulus: float | None = setting(
        None,
        unit="Pa",
        gt=0,
        help="Centre of the prior. If unset, a uniform beam's best fit (200 GPa in a simulation).",
    )
    level_variation: float | None = setting(
        None,
        gt=0,
        le=3,
        help="Prior sd of the level, relative. If unset 0.5, or 0.2 for gaussian-flexibility.",
    )
    variation: float = setting(0.2, gt=0, le=1, help="Prior sd of the field about its level, relative.")
    kernel: KernelName = setting(
        "squared-exponential", help="squared-exponential, matern-5/2, matern-3/2 or exponential."
    )
    correlation_length: Positive | Literal["infer"] | None = setting(
        None, unit="m", help='Of the field, or "infer". If unset, a fifth of the length.'
    )
    terms: int | None = setting(None, ge=1, le=200, help="Terms of the expansion. If unset, retained_variance decides.")
    retained_variance: float = setting(0.999, gt=0, lt=1, help="Share of the variance for at most 40 terms to hold.")
    noise: float | None = setting(
        None,
        gt=0,
        le=1,
        help="Prior median of the relative noise in rows without sigma. If unset, by quantity.",
    )
    elements: int | None = setting(
        None, ge=2, le=20_000, help="Quadratic elements. If unset 100, or ten times the highest mode."
    )
    reduced: bool = setting(True, help="Use a reduced basis in place of the full finite element model.")
    basis_tolerance: float = setting(0.05, gt=0, help="Error allowed to the reduced basis, as a share of the noise.")

    @property
    def ends(self) -> list[str]:
        return self.supports.split("-")

    @property
    def section(self) -> CrossSection:
        if self.width and self.height:
            shape = rectangular(self.width, self.height, self.wall_thickness)
        elif self.diameter:
            shape = circular(self.diameter, self.wall_thickness, self.poisson)
        else:
            assert self.area
            assert self.second_moment
            shape = general(self.area, self.second_moment)
        return shape._replace(shear_factor=self.shear_factor or shape.shear_factor)

    @property
    def mass_density(self) -> float:
        """From `density` or `mass`, and 0 without either."""
        return self.density or (self.mass or 0.0) / (self.section.area * self.length)

    @classmethod
    def is_whole(cls, values: Mapping[str, Any]) -> bool:
        return super().is_whole(values) and any(names <= values.keys() for names in _SECTIONS)

    def varied_at(self, place: Place, value: float) -> Self:
        """Masses and loads keep their share of the length, as the sensors do."""
        values = replaced(self.plain(), place, value)
        if place == ("length",):
            for name in {"point_masses", "point_loads"} & values.keys():
                values[name] = [(x / self.length * value, amount) for x, amount in values[name]]
            if "force_position" in values:
                values["force_position"] = values["force_position"] / self.length * value
            if isinstance(values.get("correlation_length"), float):
                values["correlation_length"] *= value / self.length
        return self.parse(values)

    def _check_section(self) -> None:
        given = {name for names in _SECTIONS for name in names if getattr(self, name) is not None}
        if given not in _SECTIONS:
            found = f", not {' and '.join(sorted(given))}" * bool(given)
            raise ValueError(
                "the section needs width (m) and height (m), or diameter (m), or area (m^2) and second_moment (m^4)"
                + found
            )
        if self.wall_thickness is not None:
            if self.area is not None:
                raise ValueError("wall_thickness is set, but area and second_moment describe the whole section")
            if 2 * self.wall_thickness > (outer := min(getattr(self, name) for name in given)):
                raise ValueError(f"wall_thickness {self.wall_thickness:g} m is more than half of {outer:g} m")

    def _on_beam(self, name: str, positions: list[float]) -> None:
        for position in positions:
            if not 0 <= position <= self.length:
                raise ValueError(f"{name}: x = {position:g} m is not on the beam, which is {self.length:g} m long")

    @model_validator(mode="after")
    def _is_a_beam(self) -> Self:
        self._check_section()
        if (height := self.section.height) > self.length / 2:
            name = "height" if self.height else "diameter" if self.diameter else "a section as high as"
            raise ValueError(f"{name} {height:g} m is too much for a beam of length {self.length:g} m")
        if self.density is not None and self.mass is not None:
            raise ValueError("density and mass are both set. Give one of them")
        if self.clamp_stiffness is not None and "clamped" not in self.ends:
            raise ValueError(f"clamp_stiffness is set, but supports = {self.supports} has no clamp")
        if isinstance(self.correlation_length, float) and self.correlation_length < self.length / 50:
            raise ValueError(f"correlation_length must be at least length / 50 = {self.length / 50:g} m")
        return self


class ModalSettings(BeamSettings):
    density: float | None = setting(None, unit="kg/m^3", gt=0, help="Mass density.")
    mass: float | None = setting(
        None, unit="kg", gt=0, help="In place of density: that of the free length, without point masses."
    )
    point_masses: tuple[tuple[float, Positive], ...] = setting(
        (), help="Sensors and fittings, as [[x in m, mass in kg], ...]."
    )

    @classmethod
    def is_whole(cls, values: Mapping[str, Any]) -> bool:
        return super().is_whole(values) and ("density" in values or "mass" in values)

    @model_validator(mode="after")
    def _has_its_masses(self) -> Self:
        if self.density is None and self.mass is None:
            raise ValueError("the beam needs its density (kg/m^3) or its mass (kg)")
        self._on_beam("point_masses", [x for x, _ in self.point_masses])
        return self


class StaticSettings(BeamSettings):
    force: float | None = setting(
        None, unit="N", gt=0, help="A point load, for rows without a load. Deflection is positive along it."
    )
    force_position: float | None = setting(
        None, unit="m", help="Where it acts. If unset, the tip of a cantilever and otherwise mid-span."
    )
    load_span: float | None = setting(
        None, unit="m", gt=0, help="For four-point bending: the force acts in two halves, this far apart."
    )
    load_factor: float | None = setting(
        None, gt=0, help='Multiplies the column load. It takes the load cell\'s tolerance, as "1 ± 0.5%".'
    )
    point_loads: tuple[tuple[float, float], ...] = setting((), help="Further loads, as [[x in m, force in N], ...].")
    distributed_load: float | None = setting(None, unit="N/m", help="A uniform load on the whole length.")

    @property
    def unit_force(self) -> list[tuple[float, float]]:
        """Where `force` or a row's load acts, as (x, share)."""
        usual = self.length if self.supports == "clamped-free" else self.length / 2
        position = usual if self.force_position is None else self.force_position
        if self.load_span is None:
            return [(position, 1.0)]
        return [(position - self.load_span / 2, 0.5), (position + self.load_span / 2, 0.5)]

    @property
    def forces(self) -> list[tuple[float, float]]:
        """Every point load of the settings, as (x, force)."""
        return [*((x, share * self.force) for x, share in self.unit_force if self.force), *self.point_loads]

    def bends(self, forces: list[tuple[float, float]]) -> bool:
        """Whether these point loads, or the distributed one, bend the beam."""
        supported = [x for x, end in zip((0, self.length), self.ends, strict=True) if end != "free"]
        return bool(self.distributed_load) or any(force and x not in supported for x, force in forces)

    @model_validator(mode="after")
    def _carries_a_load(self) -> Self:
        if self.supports == "free-free":
            raise ValueError("supports = free-free cannot carry a static load")
        self._on_beam("point_loads", [x for x, _ in self.point_loads])
        self._on_beam("load_span" if self.load_span else "force_position", [x for x, _ in self.unit_force])
        return self


class ModalSimulation(Settings):
    modes: int = setting(10, ge=1, le=HIGHEST_MODE, help="Frequencies measured, from the first.")
    shapes: int = setting(0, ge=0, le=HIGHEST_MODE, help="Mode shapes measured, from the first.")
    sensors: int = setting(10, ge=3, le=1000, help="Evenly spaced points of each shape.")
    snr: float = setting(60.0, ge=10, help="In dB: σ_j = 10^(−snr/20) f_j (1 + growth (j − 1)²).")
    growth: float = setting(0.1, ge=0, help="Growth of the noise with the mode number j.")
    shape_snr: float = setting(40.0, ge=10, help="In dB: a shape's root mean square over its noise.")


class StaticSimulation(Settings):
    sensors: int = setting(10, ge=1, le=1000, help="Evenly spaced deflections.")
    snr: float = setting(60.0, ge=10, help="In dB: the deflections' root mean square over their noise.")
    relative: bool = setting(False, help="Give each deflection that ratio to its own noise.")


_PAPER = (
    "Hoppe, Kronthaler, Sepahvand and Marburg 2023, Identification of a cantilever beam's spatially "
    "uncertain stiffness, Scientific Reports"
)
_RESULTS = {
    "mean_modulus": ("Pa", "Young's modulus, averaged over the length"),
    "modulus": ("Pa", "field: Young's modulus along the beam"),
    "flexibility": ("1/Pa", "field: its inverse, with prior = gaussian-flexibility"),
    "clamp_stiffness": ("N*m/rad", "if inferred"),
    "correlation_length": ("m", "if inferred"),
    "level": ("", "the field's level, in prior standard deviations"),
    "xi": ("", "the expansion's coefficients, in prior standard deviations"),
}

MODAL = Card(
    name="beam-modal",
    summary="A beam's modulus along its length, from natural frequencies, mode shapes or both.",
    model="zoo_models.beam.modal:ModalBeam",
    paper=_PAPER,
    details=("level", "xi"),
    schema=Schema(
        (
            Quantity("frequency", "Hz", ("mode",), "Mode 1 is the first elastic bending mode.", positive=True),
            Quantity("mode_shape", None, ("mode", "x"), "Deflection in a mode, of any sign and scale."),
        )
    ),
    settings=ModalSettings,
    simulation=ModalSimulation,
    results={
        **_RESULTS,
        "noise_frequency": ("", "if inferred: relative to each frequency"),
        "noise_mode_shape": ("", "if inferred: relative to each shape's root mean square"),
    },
    example=(
        "Eight frequencies of a measured steel cantilever (Chowdhury, Downey, Bakos and Conrad 2021, University "
        "of South Carolina, CC BY-SA 4.0), with model-labelled mode numbers. Density, an ideal clamp and 0.5% "
        "noise are assumed, so the modulus is an apparent one."
    ),
    example_settings={
        "length": 0.759,
        "width": 0.05066,
        "height": 0.00514,
        "density": 7850.0,
        "supports": "clamped-free",
        "modulus": 200e9,
    },
)

STATIC = Card(
    name="beam-static",
    summary="A beam's modulus along its length, from deflections under a known load.",
    model="zoo_models.beam.static:StaticBeam",
    paper=_PAPER,
    details=("level", "xi"),
    schema=Schema(
        (
            Quantity(
                "deflection",
                "m",
                ("x",),
                "Positive along the force. A column load gives each row's own force.",
                optional=("load",),
            ),
        )
    ),
    settings=StaticSettings,
    simulation=StaticSimulation,
    results={
        **_RESULTS,
        "noise_deflection": ("", "if inferred: relative to the deflections' root mean square"),
    },
    example="Synthetic: ten deflections of the paper's cantilever at 60 dB, from a finer mesh and a full field.",
    example_settings={
        "length": 5.0,
        "width": 0.1,
        "height": 0.1,
        "supports": "clamped-free",
        "force": 3300.0,
        "modulus": 200e9,
        "prior": "gaussian-flexibility",
        "level_variation": 0.1,
    },
    structure=("linear-gaussian",),
)
