"""The spruce log's settings and card."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import Settings, setting

SHAPES = ("pith_y", "pith_z", "stretch_y", "stretch_z", "rotation")
FIELDS = ("pith", "stretch", "rotation")
FIELD_OF_SHAPE = (0, 0, 1, 1, 2)
HIGHEST_MODE = 20
Rule = Literal["projection", "rotation"]
RULES: tuple[Rule, Rule] = ("projection", "rotation")
Count = Annotated[int, Field(ge=1, le=1000)]
Size = Annotated[float, Field(ge=1e-3)]
Share = Annotated[float, Field(ge=1e-4, le=1)]
Ratio = Annotated[float, Field(ge=0, lt=1)]
# The paper's specimen lies beside its outermost board, which leaves this much wood outside it.
_UNDER_BARK = 0.005


class SpruceSettings(Settings):
    physical_settings = (
        "length",
        "diameter",
        "board",
        "board_centre",
        "crack_depth",
        "crack_width",
        "crack_angle",
        "density",
        "longitudinal_modulus",
        "radial_modulus",
        "tangential_modulus",
        "earlywood_modulus",
        "latewood_modulus",
        "ring_width",
        "latewood_width",
    )

    length: float = setting(unit="m", ge=0.01, le=50, help="Of the log. x runs from 0 at the butt to here.")
    diameter: float = setting(unit="m", ge=0.02, le=5, help="Under the bark, where the stretch is 1: at the top.")
    rule: Rule = setting("projection", help="Local stiffness by the paper's projection, or the tensor's rotation.")

    board: tuple[Size, Size, Size] = setting((0.12, 0.02, 0.02), unit="m", help="The board's size along [x, y, z].")
    board_centre: tuple[float, float, float] | None = setting(
        None, unit="m", help="[x, y, z], with y and z from the pith there. If unset, mid-length and near the bark."
    )
    grip: Literal["clamped", "sliding"] = setting("clamped", help="The board's fixed end is clamped or sliding.")
    boards: int | None = setting(
        None, ge=0, le=100_000, help="Boards solved for a distribution. If unset 200, or fewer if they are large."
    )
    elements: tuple[Count, Count, Count] | None = setting(None, help="Of the board, along [x, y, z].")
    order: int = setting(2, ge=1, le=2, help="Of the board's elements. The paper has [240, 40, 40] of order 1.")

    logs: int = setting(10, ge=0, le=10_000, help="Logs solved to predict a frequency. With 0 the report has none.")
    log_elements: tuple[Count, Count, Annotated[int, Field(ge=4, le=1000)]] | None = setting(
        None, help="Quadratic elements of the log, as [along, radial, around]."
    )
    crack_depth: float = setting(0.0, unit="m", ge=0, help="Of a wedge along the whole log, up to the radius.")
    crack_width: float = setting(0.0, unit="m", ge=0, help="Of the wedge, at the bark.")
    crack_angle: float = setting(0.0, unit="rad", help="Where the wedge lies, from y towards z.")

    density: float = setting(440.0, unit="kg/m^3", gt=0, help="The same everywhere.")
    longitudinal_modulus: float = setting(10.8e9, unit="Pa", ge=1e6, help="E_L, which the others are relative to.")
    radial_modulus: float = setting(0.68e9, unit="Pa", ge=1e6, help="E_R.")
    tangential_modulus: float = setting(0.43e9, unit="Pa", ge=1e6, help="E_T.")
    shear_ratios: tuple[Share, Share, Share] = setting((0.003, 0.061, 0.064), help="[G_TR, G_TL, G_RL] over E_L.")
    poisson: tuple[Ratio, Ratio, Ratio] = setting((0.245, 0.025, 0.04), help="[ν_TR, ν_TL, ν_RL].")
    earlywood_modulus: float = setting(7.5e9, unit="Pa", ge=1e6, help="Its E_L. Its other moduli are in proportion.")
    latewood_modulus: float = setting(20.6e9, unit="Pa", ge=1e6, help="Likewise.")
    ring_width: float = setting(4.56e-3, unit="m", ge=1e-4, help="Of an annual ring, where the stretch is 1.")
    latewood_width: float = setting(0.53e-3, unit="m", ge=0, help="Of the latewood in it.")

    pith_sd: float = setting(0.086, unit="m", gt=0, le=5, help="Of the pith's field. From here on: prior medians.")
    pith_length: float = setting(0.75, unit="m", gt=0, help="Its h in exp(−r²/2h²).")
    stretch_sd: float = setting(4.67e-3, gt=0, le=0.1, help="Of the stretch's field.")
    stretch_length: float = setting(0.0185, unit="m", gt=0, help="Its h.")
    rotation_sd: float = setting(math.radians(1.27), unit="rad", gt=0, le=1, help="Of the rotation's field.")
    rotation_length: float = setting(0.0159, unit="m", gt=0, help="Its h.")
    taper: float = setting(0.0172, unit="m/m", gt=0, le=0.5, help="Loss of diameter over length: the logs' mean.")
    taper_sd: float = setting(0.012, unit="m/m", gt=0, le=0.5, help="Between logs; log-normal.")
    spiral_grain: float = setting(
        math.radians(1.77), unit="rad", ge=-0.5, le=0.5, help="Angle of the fibres under the bark: the logs' mean."
    )
    spiral_grain_sd: float = setting(math.radians(3.8), unit="rad", gt=0, le=0.25, help="Between logs; normal.")
    branch_spacing: float = setting(0.208, unit="m", ge=0.01, help="Mean distance from one branch to the next.")
    branch_spacing_sd: float = setting(0.0469, unit="m", gt=0, help="Between branches; log-normal.")
    branch_weight: float = setting(3.83e-3, gt=0, le=0.1, help="Mean of a swelling's area over branch_reach.")
    branch_weight_sd: float = setting(6.39e-3, gt=0, le=0.1, help="Between branches; log-normal.")
    branch_width: float = setting(0.235, ge=0.02, le=1, help="s of the swelling's logit-normal shape.")
    branch_reach: float = setting(0.824, unit="m", ge=0.01, le=10, help="The length that the shape spans. Fixed.")

    @property
    def centre(self) -> tuple[float, float, float]:
        """`board_centre`, or its default."""
        chord = math.sqrt(max((self.diameter / 2 - _UNDER_BARK) ** 2 - self.board[2] ** 2 / 4, 0))
        return self.board_centre or (self.length / 2, max(chord - self.board[1] / 2, 0), 0.0)

    @model_validator(mode="after")
    def _is_wood(self) -> Self:
        along, radial, tangential = self.longitudinal_modulus, self.radial_modulus, self.tangential_modulus
        ratios = (radial / tangential, along / tangential, along / radial)
        squares = [one**2 * ratio for one, ratio in zip(self.poisson, ratios, strict=True)]
        if sum(squares) + 2 * math.sqrt(math.prod(squares)) >= 1:
            raise ValueError("poisson is too large for these moduli. It takes ν_TR, ν_TL and ν_RL, not ν_LT and ν_LR")
        if self.latewood_width > self.ring_width:
            raise ValueError(f"latewood_width {self.latewood_width:g} m exceeds ring_width {self.ring_width:g} m")
        return self

    @model_validator(mode="after")
    def _fits_the_log(self) -> Self:
        (x, y, z), (length, width, height), radius = self.centre, self.board, self.diameter / 2
        if abs(x - self.length / 2) > (self.length - length) / 2 + 1e-9:
            raise ValueError(f"a board {length:g} m long with its centre at x = {x:g} m sticks out of the log's ends")
        if math.hypot(abs(y) + width / 2, abs(z) + height / 2) > radius:
            raise ValueError(f"the board sticks out of the diameter, {self.diameter:g} m. Change board or board_centre")
        if self.crack_depth > radius or self.crack_width > self.crack_depth:
            raise ValueError(f"crack_depth must lie between crack_width and the radius, {radius:g} m")
        for name in FIELDS:
            if not 1e-3 <= getattr(self, f"{name}_length") / self.length <= 1e3:
                raise ValueError(f"{name}_length must be from 1/1000 to 1000 times the length")
        return self


class SpruceSimulation(Settings):
    specimens: int = setting(2, ge=1, le=200, help="Logs scanned.")
    slices: int = setting(42, ge=3, le=1000, help="Sections measured on each.")
    scanned: float = setting(0.8, gt=0, le=1, help="The share of the length, from the butt, that they span.")
    noise: float = setting(3e-4, unit="m", gt=0, help="In locating a point of a section.")
    branches: bool = setting(True, help="List the branches, each located to 2 mm.")
    typical: bool = setting(False, help="Take the settings as the true statistics, not a draw from their prior.")


SPRUCE = Card(
    name="spruce-log",
    summary="The statistics of logs' shapes, and from them the stiffness of a board and the frequencies of a log.",
    model="zoo_models.spruce.model:SpruceLog",
    paper=(
        "Hoppe, Ramírez Hönack, Schmid, Kollofrath, Chocholaty, Papaioannou and Marburg 2024, Predicting the elastic "
        "properties of Norway spruce by its morphology, International Journal of Mechanical Sciences"
    ),
    details=("weights",),
    schema=Schema(
        (
            Quantity("pith_y", "m", ("x",), "The pith's offset, from any origin. `specimen` names the log."),
            Quantity("pith_z", "m", ("x",), "Likewise."),
            Quantity("stretch_y", "", ("x",), "The section's width along y over the setting diameter.", positive=True),
            Quantity("stretch_z", "", ("x",), "Likewise.", positive=True),
            Quantity("rotation", "rad", ("x",), "Of the section about the pith, from y towards z and any origin."),
            Quantity("branch", "m", (), "The value is a branch's x. A log that lists none gets them picked."),
            Quantity("board_modulus", "Pa", (), "To predict only, for a log's name, `new` or `prior` as specimen."),
            Quantity("bow_height_y", "m/m", (), "To predict only: the pith's largest distance from its chord."),
            Quantity("bow_height_z", "m/m", (), "Likewise."),
            Quantity("frequency", "Hz", ("mode",), "To predict only: the free log's elastic modes of every kind."),
            Quantity("bending_frequency", "Hz", ("mode",), "To predict only. Modes 1 and 2 are the first pair."),
        )
    ),
    settings=SpruceSettings,
    simulation=SpruceSimulation,
    results={
        "bow_height": ("m/m", "in one plane and over the length: the mean of all logs"),
        "bow_height_sd": ("m/m", "between logs"),
        "taper": ("m/m", "the mean of all logs; taper[NAME] is one log's"),
        "taper_sd": ("m/m", "between logs"),
        "spiral_grain": ("rad", "the mean of all logs; spiral_grain[NAME] is one log's"),
        "spiral_grain_sd": ("rad", "between logs"),
        "pith_sd": ("m", "this and the following: as the settings of the same names"),
        "pith_length": ("m", ""),
        "stretch_sd": ("", ""),
        "stretch_length": ("m", ""),
        "rotation_sd": ("rad", ""),
        "rotation_length": ("m", ""),
        "branch_spacing": ("m", ""),
        "branch_spacing_sd": ("m", ""),
        "branch_weight": ("", ""),
        "branch_weight_sd": ("", ""),
        "branch_width": ("", ""),
        "noise_pith": ("m", "if inferred"),
        "noise_stretch": ("", "if inferred"),
        "noise_rotation": ("rad", "if inferred"),
        "weights": ("", "of each branch, log by log from the butt"),
    },
    example="Synthetic, as the paper's CT data are not published: two logs with its statistics, at 42 sections each.",
    example_settings={"length": 1.04, "diameter": 0.295},
)
