"""What `zoo list` shows of the modal test."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import Positive, Settings, setting

_CHANNEL = ("x", "y", "z", "direction", "channel", "record")


class ModalTestSettings(Settings):
    physical_settings = ()

    band: tuple[Annotated[float, Field(ge=0)], float] | None = setting(
        None, unit="Hz", help="Report the modes in [low, high]. If unset, all that the data cover."
    )
    modes: int | None = setting(None, ge=1, le=200, help="Report this many modes, the clearest. If unset, all.")
    frequencies: tuple[Positive, ...] = setting(
        (), unit="Hz", help="First guesses, good to 10%. Only their modes are reported, unless modes asks for more."
    )
    excitation: Literal["auto", "impact", "random"] = setting(
        "auto", help="impact for a hammer or a tap, random for a shaker or ambient vibration; auto tells them apart."
    )
    max_damping: float = setting(0.1, gt=0, le=0.3, help="A peak with a larger damping ratio counts as background.")
    window: float | None = setting(
        None, unit="s", gt=0, help="The time constant of an exponential window in the data. Its damping is taken off."
    )
    positions: tuple[float | tuple[float, float] | tuple[float, float, float], ...] = setting(
        (), unit="m", help="x or [x, y, z] of the point that roved, for each blow or frequency response in turn."
    )
    specimen: str | None = setting(None, help="Its name in modes.csv, such as intact for a model of damage.")

    @property
    def fade(self) -> float:
        """What the window adds to each decay rate, in 1/s."""
        return 1 / self.window if self.window else 0.0

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise ValueError("band takes the lower frequency first")
        if self.modes and self.modes < len(self.frequencies):
            raise ValueError(f"modes is {self.modes}, but there are {len(self.frequencies)} frequencies")
        if self.band and not all(self.band[0] <= one <= self.band[1] for one in self.frequencies):
            raise ValueError("one of the frequencies lies outside the band")
        return self


class ModalTestSimulation(Settings):
    test: Literal["hammer", "shaker", "frequency-response", "tap", "ambient"] = setting(
        "hammer", help="hammer, shaker, frequency-response, tap or ambient."
    )
    modes: int = setting(4, ge=1, le=60, help="In the band. Two more lie above it.")
    sensors: int = setting(4, ge=1, le=200, help="Accelerometers along a line of 1 m.")
    blows: int = setting(1, ge=1, le=200, help="Records.")
    roving: bool = setting(False, help="Strike another point with each blow.")
    samples: int = setting(4096, ge=256, help="In each record.")
    damping: tuple[Positive, Positive] = setting((0.003, 0.02), help="The range of the damping ratios.")
    close: float = setting(0.0, ge=0, help="If not 0, two modes lie this many half-power bandwidths apart.")
    weakest: float = setting(0.1, gt=0, le=1, help="The lowest peak over the highest.")
    noise: float = setting(0.02, ge=0, help="Its root mean square over the response's.")
    hum: float = setting(0.0, ge=0, help="The amplitude of 50 Hz hum, over the response's root mean square.")
    scatter: float = setting(0.0, ge=0, le=0.01, help="The relative sd of each frequency between blows.")


MODAL_TEST = Card(
    name="modal-test",
    summary="Natural frequencies, damping ratios and mode shapes from the records or frequency responses of a test.",
    model="zoo_models.modal.model:ModalTest",
    schema=Schema(
        (
            Quantity("acceleration", "m/s^2", ("t",), "A response. A microphone counts as one.", optional=_CHANNEL),
            Quantity("velocity", "m/s", ("t",), "A response.", optional=_CHANNEL),
            Quantity("displacement", "m", ("t",), "A response.", optional=_CHANNEL),
            Quantity("force", "N", ("t",), "Of the hammer or the shaker, if it was measured.", optional=_CHANNEL),
            Quantity("real", None, ("f",), "Of a frequency response, at f in Hz.", optional=_CHANNEL),
            Quantity("imaginary", None, ("f",), "Of a frequency response.", optional=_CHANNEL),
            Quantity("magnitude", None, ("f",), "Of a frequency response, with its phase.", optional=_CHANNEL),
            Quantity("phase", "rad", ("f",), "Of a frequency response.", optional=_CHANNEL),
            Quantity("coherence", "", ("f",), "Of a frequency response. It is only checked.", optional=_CHANNEL),
        )
    ),
    settings=ModalTestSettings,
    simulation=ModalTestSimulation,
    results={
        "frequency[NAME]": ("Hz", "the undamped natural frequency of each mode found, counted from the lowest"),
        "damping_ratio[NAME]": ("", "its damping over the critical damping"),
    },
    paper="Local rational fits with transients (Pintelon and Schoukens); for ambient records, Whittle's likelihood.",
    example="Synthetic: three hammer blows on a structure with four modes, two of them close, and four sensors.",
    example_settings={"band": [20.0, 400.0]},
)
