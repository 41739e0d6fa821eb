"""The settings and the card of `beam-crack`."""

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.data.states import INTACT, SOUND
from zoo.settings import Settings, setting

from ..cards import ModalSettings


class CrackSettings(ModalSettings):
    cracks: int = setting(1, ge=1, le=2, help="The most cracks that there may be: 1 or 2.")
    shift: float = setting(
        0.02, gt=0, le=0.2, help="Prior sd of a relative change of all frequencies alike, as from temperature, if any."
    )
    model_error: float = setting(
        0.003, gt=0, le=0.2, help="Prior median of each computed frequency's relative error, where it has no baseline."
    )


class CrackSimulation(Settings):
    cuts: int = setting(1, ge=0, le=2, help="Saw cuts in the damaged beam.")
    position: float | None = setting(None, unit="m", gt=0, help="Of the first. If unset, from 5 to 95% of the length.")
    depth: float | None = setting(None, unit="m", gt=0, help="Of the first. If unset, from 20 to 50% of the height.")
    kerf: float | None = setting(None, unit="m", gt=0, help="A cut's width. If unset, from 2 to 12% of the height.")
    modes: int = setting(5, ge=1, le=10, help="Frequencies measured, from the first.")
    shapes: int = setting(0, ge=0, le=10, help="Mode shapes measured, from the first.")
    sensors: int = setting(10, ge=3, le=1000, help="Evenly spaced points of each shape.")
    noise: float = setting(0.001, gt=0, le=0.1, help="Of the frequencies, relative.")
    shape_noise: float = setting(0.01, gt=0, le=1, help="Of a shape, relative to its root mean square.")
    shift: float = setting(0.003, ge=0, le=0.1, help="Sd of a relative change of all frequencies between the states.")
    baseline: bool = setting(True, help="Measure the intact beam too.")


CRACK = Card(
    name="beam-crack",
    summary="Whether a beam is cracked, where and how deep, from its modes before and after.",
    model="zoo_models.beam.crack.model:CrackedBeam",
    details=("level",),
    schema=Schema(
        (
            Quantity(
                "frequency",
                "Hz",
                ("mode",),
                f'Mode 1 is the first elastic bending mode. Rows of the specimen "{INTACT}" or "{SOUND}" are the '
                'baseline, and the others, such as "damaged", the state in question.',
                positive=True,
            ),
            Quantity("mode_shape", None, ("mode", "x"), "Deflection in a mode, of any sign and scale."),
        )
    ),
    settings=CrackSettings,
    simulation=CrackSimulation,
    results={
        "position": ("m", "of the crack, if there is one; of two, the deeper"),
        "depth": ("m", "of that crack"),
        "crack_probability": ("", "that there is a crack; one half before the measurements"),
        "second_position": ("m", "with cracks = 2: of the shallower crack, if there are two"),
        "second_depth": ("m", "of that crack"),
        "second_crack_probability": ("", "that there are two"),
        "modulus": ("Pa", "the intact beam's apparent Young's modulus"),
        "frequency_shift": ("", "with a baseline: the relative change of all frequencies that no crack explains"),
        "noise_frequency": ("", "if inferred: relative to each frequency"),
        "noise_mode_shape": ("", "if inferred: relative to each shape's root mean square"),
        "level": ("", "the modulus, in prior standard deviations"),
    },
    example=(
        "Six frequencies of an aluminium cantilever before and after it was cracked, quoted as measured in the "
        "repository cgkrishnanunni/Sensitivity-based-Damage-Detection. The true crack is not given there. The "
        "density is assumed."
    ),
    example_settings={
        "length": 0.4953,
        "width": 0.0254,
        "height": 0.00635,
        "density": 2700.0,
        "supports": "clamped-free",
    },
)
