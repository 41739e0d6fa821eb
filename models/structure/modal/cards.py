"""The settings and the card of `structure-modal`."""

from typing import Self

from pydantic import model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import Positive, Settings, setting

from ..results import RESULTS
from ..settings import StructureSettings

HIGHEST_MODE = 150


class ModalSettings(StructureSettings):
    density: Positive | dict[str, Positive] | None = setting(
        None, unit="kg/m^3", help="One for the body, or one for each region. If unset, the deck's."
    )
    mass: float | None = setting(None, unit="kg", gt=0, help="In place of density: the body's, without point masses.")
    point_masses: dict[str, Positive] | tuple[tuple[float, float, float, Positive], ...] | None = setting(
        None,
        unit="kg",
        help="Sensors and fittings, spread over a boundary as {tip = 0.01}, or as [[x, y, z in m, mass in kg], ...].",
    )
    noise: float = setting(
        0.002, gt=0, le=0.1, help="Prior median of the frequencies' relative misfit, beyond any sigma that they have."
    )

    @model_validator(mode="after")
    def _has_one_mass(self) -> Self:
        if self.density is not None and self.mass is not None:
            raise ValueError("density and mass are both set. Give one of them")
        if self.shape and self.density is None and self.mass is None:
            raise ValueError(f"a {self.shape} needs its density (kg/m^3) or its mass (kg)")
        return self


class ModalSimulation(Settings):
    modes: int = setting(10, ge=1, le=HIGHEST_MODE, help="Frequencies measured, from the first.")
    shapes: int = setting(0, ge=0, le=HIGHEST_MODE, help="Mode shapes measured, from the first.")
    sensors: int = setting(50, ge=3, le=10_000, help="Spread over the surface, each along the axis nearest its normal.")
    noise: float = setting(0.002, gt=0, le=0.1, help="Of the frequencies, relative.")
    shape_noise: float = setting(0.02, gt=0, le=1, help="Of a shape, relative to its root mean square.")


MODAL = Card(
    name="structure-modal",
    summary="Elastic constants, regions' stiffness or a modulus field of any part, from its measured modes.",
    model="zoo_models.structure.modal.model:ModalStructure",
    schema=Schema(
        (
            Quantity(
                "frequency",
                "Hz",
                (),
                "A natural frequency. mode counts the elastic modes from 1; without it, the run finds the mode.",
                positive=True,
                optional=("mode",),
            ),
            Quantity(
                "mode_shape",
                None,
                ("mode", "x", "y", "direction"),
                "A mode's motion at a point, on any scale. Its number only ties it to its other rows.",
                optional=("z",),
            ),
        )
    ),
    settings=ModalSettings,
    simulation=ModalSimulation,
    results={
        **RESULTS,
        "discrepancy_frequency": ("", "the frequencies' relative misfit beyond their sigma"),
        "discrepancy_mode_shape": ("", "the shapes' misfit beyond their sigma, relative to their root mean square"),
        "missed_share": ("", "the share of modes that a list of frequencies without numbers lacks"),
    },
    details=("xi", "missed_share"),
    example="The first 30 resonances of a free Ti-6Al-4V block, measured by Bales and others (2018).",
    example_settings={
        "shape": "block",
        "length": 0.007753,
        "width": 0.009057,
        "height": 0.013199,
        "density": 4401.7,
    },
)
