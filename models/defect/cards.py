"""The settings and card of `plate-defect`."""

from typing import Self

from pydantic import model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.data.states import INTACT, SOUND
from zoo.settings import Positive, Settings, setting

HIGHEST_MODE = 30


class DefectSettings(Settings):
    physical_settings = ("length", "width", "thickness", "density", "modulus", "poisson", "source", "burst_frequency")

    length: float = setting(unit="m", gt=0, help="Of the plate; x runs from 0 to here.")
    width: float = setting(unit="m", gt=0, help="Of the plate; y runs from 0 to here.")
    thickness: float = setting(unit="m", gt=0, help="Of the intact plate.")
    density: float = setting(unit="kg/m^3", gt=0, help="Mass density.")
    modulus: float = setting(unit="Pa", gt=0, help="Young's modulus.")
    poisson: float = setting(0.3, ge=0, le=0.45, help="Poisson's ratio.")
    diameters: tuple[Positive, Positive] | None = setting(
        None, help="The prior's range, as [least, most] in m. If unset, 2.5% to 22.5% of the shorter side."
    )
    depths: tuple[Positive, Positive] | None = setting(
        None, help="The prior's range, as [least, most] in m. If unset, 10% to 90% of the thickness."
    )
    source: tuple[float, float] | None = setting(None, help="Where the waves start, as [x, y] in m. Waves need it.")
    force: tuple[float, float, float] | None = setting(
        None, help="Of the source, as [x, y, z] in N, z out of its face. Waves need it; its size is fitted."
    )
    burst_frequency: float | None = setting(None, unit="Hz", gt=0, help="Centre of the burst. Waves need it.")
    cycles: float = setting(4.0, ge=3, le=20, help="Of the burst, a sine under a Hann window that starts at t = 0.")
    allowance: float = setting(1.0, ge=0, le=100, help="Scales the model's own error, which is added to the noise.")

    @property
    def diameter_range(self) -> tuple[float, float]:
        side = min(self.length, self.width)
        return self.diameters or (0.025 * side, 0.225 * side)

    @property
    def depth_range(self) -> tuple[float, float]:
        return self.depths or (0.1 * self.thickness, 0.9 * self.thickness)

    @model_validator(mode="after")
    def _is_a_plate(self) -> Self:
        side = min(self.length, self.width)
        if not side / 1000 <= self.thickness <= side / 10:
            raise ValueError(f"thickness {self.thickness:g} m must be 0.1% to 10% of the shorter side, {side:g} m")
        if max(self.length, self.width) > 10 * side:
            raise ValueError("length and width may differ by a factor of 10 at most")
        for name, (least, most), limit, what in (
            ("diameters", self.diameter_range, 0.4 * side, "40% of the shorter side"),
            ("depths", self.depth_range, 0.95 * self.thickness, "95% of the thickness"),
        ):
            if not most / 50 <= least < most <= limit:
                raise ValueError(f"{name} must rise, by a factor of 50 at most, and end by {what}: {limit:g} m")
        if self.source and not (0 <= self.source[0] <= self.length and 0 <= self.source[1] <= self.width):
            raise ValueError(f"source {list(self.source)} is not on the plate of {self.length:g} by {self.width:g} m")
        if self.force and not any(self.force):
            raise ValueError("force is zero, so it has no direction")
        return self


class DefectSimulation(Settings):
    x: float | None = setting(None, unit="m", help="Of the defect. If unset, anywhere that the prior allows.")
    y: float | None = setting(None, unit="m", help="Likewise.")
    diameter: float | None = setting(None, unit="m", gt=0, help="If unset, from the middle 60% of the prior's range.")
    depth: float | None = setting(None, unit="m", gt=0, help="Likewise.")
    baseline: bool = setting(True, help="Measure the intact plate too.")
    modes: int = setting(12, ge=0, le=HIGHEST_MODE, help="Frequencies measured, from the first.")
    frequency_noise: float = setting(1e-4, gt=0, le=0.1, help="Relative to each frequency.")
    waveforms: int = setting(2, ge=0, le=15, help="n for velocities at a staggered grid of n² + (n − 1)² receivers.")
    snr: float = setting(30.0, ge=0, help="In dB: the velocities' root mean square over their noise.")
    arrivals: int = setting(0, ge=0, le=15, help="n for arrival times at such a grid; 15 gives the paper's 421.")
    arrival_noise: float = setting(0.005, gt=0, le=1, help="In periods of the burst.")
    order: int = setting(5, ge=3, le=8, help="Of the 3D spectral elements. Those for the frequencies have one less.")


DEFECT = Card(
    name="plate-defect",
    summary="Where a free plate has lost thickness, and how much, from natural frequencies and guided waves.",
    model="zoo_models.defect.model:PlateDefect",
    paper=(
        "Hoppe, Schmid, Kollofrath, Marburg and Grosse 2024, Evaluation of inversion approaches for plates based on "
        "guided waves and modal analysis"
    ),
    schema=Schema(
        (
            Quantity(
                "frequency",
                "Hz",
                ("mode",),
                f'Bending modes, counted upwards from the first elastic one. Any row with the specimen "{INTACT}" '
                f'or "{SOUND}" is a baseline, measured before the damage.',
                positive=True,
            ),
            Quantity("velocity", None, ("x", "y", "t"), "Normal to the source's face, on any one scale."),
            Quantity("arrival_time", "s", ("x", "y"), "From the burst's middle to the peak of A0's envelope."),
        )
    ),
    settings=DefectSettings,
    simulation=DefectSimulation,
    results={
        "x": ("m", "the defect's centre along the length"),
        "y": ("m", "its centre along the width"),
        "diameter": ("m", "of its rim"),
        "depth": ("m", "the thickness lost at its centre"),
    },
    example=(
        "Synthetic, from the 3D solid: the paper's aluminium plate with its off-centre defect, 45 mm wide and 4.5 mm "
        "deep at x = 104.9 mm, y = 118.6 mm. Twelve frequencies and five waveforms, before and after the damage."
    ),
    example_settings={
        "length": 0.4,
        "width": 0.4,
        "thickness": 0.01,
        "density": 2675.0,
        "modulus": 67.9e9,
        "poisson": 0.277,
        "source": (0.2, 0.1),
        "force": (3.2, 1.0, 0.0),
        "burst_frequency": 70e3,
    },
)
