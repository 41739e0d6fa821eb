"""The strut model's settings and card."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zoo.settings import Settings, setting

FIELDS = ("r_a", "r_b", "r_c", "r_o", "poisson")
POISSON_RANGE = (-1.0, 0.5)
MOTIONS = tuple(f"{kind}_{axis}" for kind in ("displacement", "rotation") for axis in "xyz")
REACTIONS = tuple(f"{kind}_{axis}" for kind in ("force", "moment") for axis in "xyz")
_LARGEST_SOLVE = 8e9  # bytes


class Specimen(Settings):
    """The nominal strut and its tests."""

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
    two_stage: bool = setting(False, help="Fix the marginals first, as the paper does. It is overconfident.")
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
