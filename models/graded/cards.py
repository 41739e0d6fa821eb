"""The graded beam's settings and card."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import KernelName, Settings, setting

HIGHEST_MODE = 10
# With a Gaussian modulus the design's widest points must stay positive.
_WIDEST_GAUSSIAN = 0.2
# Beyond this, rounding in the solid's stiffness matrix shows in the frequencies.
_MOST_SLENDER = 500
Count = Annotated[int, Field(ge=1, le=1000)]
Supports = Literal["free-free", "clamped-free", "pinned-pinned", "clamped-clamped"]
Prior = Literal["log-normal", "gaussian"]


class GradedSettings(Settings):
    physical_settings = ("length", "width", "height", "density", "poisson")

    length: float = setting(unit="m", gt=0, help="Free length; x runs from 0 to here.")
    width: float = setting(unit="m", gt=0, help="Width of the top surface; y runs from 0 to here.")
    height: float = setting(unit="m", gt=0, help="Height of the section, in the bending direction.")
    density: float = setting(unit="kg/m^3", gt=0, help="Mass density, the same everywhere.")
    supports: Supports = setting(
        help="At x = 0 and x = length: free-free, clamped-free, pinned-pinned or clamped-clamped."
    )
    poisson: float = setting(0.3, ge=0, le=0.49, help="Poisson's ratio.")
    prior: Prior = setting("log-normal", help="log-normal modulus, or the paper's gaussian.")
    modulus: float | None = setting(
        None, unit="Pa", gt=0, help="Centre of the prior. If unset, a uniform beam's fit to the frequencies or 200 GPa."
    )
    level_variation: float = setting(0.5, ge=0, le=3, help="Prior sd of the level, relative.")
    variation: float = setting(0.2, gt=0, le=1, help="Prior sd of the field about its level, relative.")
    kernel: KernelName = setting("matern-3/2", help="squared-exponential, matern-5/2, matern-3/2 or exponential.")
    correlation_length: Annotated[float, Field(gt=0)] | Literal["infer"] | None = setting(
        None, unit="m", help='Of the field, or "infer". If unset, the length.'
    )
    noise: float | None = setting(
        None, gt=0, le=1, help="Prior median of the relative noise in rows without sigma. If unset, by quantity."
    )
    surrogate: str | None = setting(
        None, file=True, help="An earlier run's folder, whose surrogate is recycled. If unset, one is trained."
    )
    terms: int | None = setting(None, ge=1, le=20, help="Terms of the expansion. If unset 10, or the surrogate's.")
    order: int | None = setting(None, ge=1, le=5, help="Of the polynomial chaos. If unset 2, or the surrogate's.")
    modes: int | None = setting(
        None, ge=1, le=HIGHEST_MODE, help="Bending modes computed. If unset, 3 or the highest that is measured."
    )
    elements: tuple[Count, Count, Count] | None = setting(
        None, help="Quadratic elements as [along the length, over half the width, over half the height]."
    )
    verify: int = setting(0, ge=0, le=1000, help="Draws solved on the solid, to check the surrogate and the mesh.")

    @property
    def ends(self) -> list[str]:
        return self.supports.split("-")

    @field_validator("surrogate")
    @classmethod
    def _state_file(cls, value: str | None) -> str | None:
        return str(Path(value, "state.npz")) if value and Path(value).is_dir() else value

    @model_validator(mode="after")
    def _is_a_beam(self) -> Self:
        if not self.length / _MOST_SLENDER <= self.height <= self.length / 5:
            raise ValueError(f"height {self.height:g} m must be from 1/{_MOST_SLENDER} to 1/5 of the length")
        if not self.length / _MOST_SLENDER <= self.width <= self.length / 3:
            raise ValueError(f"width {self.width:g} m must be from 1/{_MOST_SLENDER} to 1/3 of the length")
        if isinstance(self.correlation_length, float) and not 0.05 <= self.correlation_length / self.length <= 20:
            raise ValueError(f"correlation_length {self.correlation_length:g} m must be from 1/20 to 20 lengths")
        if self.prior == "gaussian" and self.variation > _WIDEST_GAUSSIAN:
            raise ValueError(f"prior = gaussian takes a variation up to {_WIDEST_GAUSSIAN}, to stay positive")
        return self


class GradedSimulation(Settings):
    configuration: int | None = setting(
        None, ge=1, le=3, help="The paper's grading 1, 2 or 3 as the truth. If unset, a draw from the prior."
    )
    truncated: bool = setting(False, help="Keep the truth within the expansion's terms, as the paper does.")
    shapes: int = setting(1, ge=1, le=HIGHEST_MODE, help="Mode shapes measured, from the first.")
    frequencies: int = setting(1, ge=0, le=HIGHEST_MODE, help="Frequencies measured, from the first.")
    points: tuple[Annotated[int, Field(ge=3, le=1000)], Count] = setting(
        (58, 9), help="The grid of a shape, as [along, across]."
    )
    snr: float = setting(60.0, ge=10, help="In dB: a frequency over its noise.")
    shape_snr: float = setting(60.0, ge=10, help="In dB: a shape's root mean square over its noise.")


GRADED = Card(
    name="graded-beam",
    summary="A solid beam's modulus along its length, from a mode shape on its top surface, through a surrogate.",
    model="zoo_models.graded.model:GradedBeam",
    paper=(
        "Hoppe, Li, Chocholaty, Schmid, Schmid, Sepahvand and Marburg 2023, Surrogate recycling for structures with "
        "spatially uncertain stiffness, Journal of Sound and Vibration"
    ),
    details=("level", "xi"),
    schema=Schema(
        (
            Quantity(
                "mode_shape",
                None,
                ("mode", "x"),
                "Deflection of the top surface, of any sign and scale. Without y, on the centre line.",
            ),
            Quantity("frequency", "Hz", ("mode",), "Mode 1 is the first elastic bending mode.", positive=True),
        )
    ),
    settings=GradedSettings,
    simulation=GradedSimulation,
    results={
        "mean_modulus": ("Pa", "Young's modulus, averaged over the length"),
        "modulus": ("Pa", "field: Young's modulus along the beam"),
        "correlation_length": ("m", "if inferred"),
        "noise_frequency": ("", "if inferred: relative to each frequency"),
        "noise_mode_shape": ("", "if inferred: relative to each shape's root mean square"),
        "level": ("", "the field's level, in prior standard deviations"),
        "xi": ("", "the expansion's coefficients, in prior standard deviations"),
    },
    example=(
        "Synthetic: the first mode of the paper's free beam in its configuration 2, at 522 points and with its "
        "frequency, at 60 dB, from a finer mesh and the untruncated grading."
    ),
    example_settings={
        "length": 0.45,
        "width": 0.06,
        "height": 0.009,
        "density": 1190.0,
        "supports": "free-free",
        "modulus": 3e9,
    },
)
