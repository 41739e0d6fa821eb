"""The settings and the card of `structure-modal`."""

from importlib import import_module
from typing import Literal, Self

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
    matrices: str | None = setting(
        None,
        file=True,
        help="In place of a shape or mesh: a file or folder with the mass M, stiffness parts K_NAME, and perhaps a "
        "fixed part K and mass parts M_NAME.",
    )
    stiffness_parts: dict[str, str] | None = setting(
        None, help='Parts with other names, or differences of two exports, as {web = "web.sti - all.sti"}.'
    )
    mass_parts: dict[str, str] | None = setting(None, help="The same for parts of the mass.")
    fixed_stiffness: str | None = setting(None, help="The name of the fixed part, if that is not K.")
    whole_stiffness: str | None = setting(
        None, help="Or the name of the whole, of which the parts leave the fixed one."
    )
    whole_mass: str | None = setting(None, help="The name of the whole mass, if that is not plain.")
    sensor_dofs: str | tuple[int, ...] | None = setting(
        None, help="The matrices' row for dof 1, 2, ... of the data: a list, or the name of a vector beside them."
    )
    noise: float | None = setting(
        None,
        gt=0,
        le=0.1,
        help="Prior median of the frequencies' relative misfit, beyond any sigma that they have. If unset 0.002, or "
        "0.01 with matrices.",
    )
    noise_model: Literal["independent", "correlated"] = setting(
        "independent", help="Of the mode shapes: independent, or correlated in space, as that of a dense scan may be."
    )
    shift: float = setting(
        0.02,
        gt=0,
        le=0.2,
        help="With vary = damage: prior sd of a change of all frequencies alike, as from temperature.",
    )

    @property
    def usual_misfit(self) -> float:
        return self.noise or (0.01 if self.matrices else 0.002)

    def file_content(self, name: str) -> bytes:
        if name != "matrices":
            return super().file_content(name)
        return import_module("zoo_models.structure.matrices.files").packed(
            self.files()[name]
        )  # cards load without SciPy

    def _check_geometry(self) -> None:
        own = ("stiffness_parts", "mass_parts", "fixed_stiffness", "whole_stiffness", "whole_mass", "sensor_dofs")
        if self.matrices is None:
            self._unused(own, "it is for matrices")
            return super()._check_geometry()
        shared = ("matrices", "vary", "variation", "noise", "shift", "basis_tolerance", *own)
        self._unused([name for name in type(self).model_fields if name not in shared], "matrices hold all that")
        if self.vary == "field":
            raise ValueError("vary = field needs a mesh or a shape, not matrices")
        if self.fixed_stiffness and self.whole_stiffness:
            raise ValueError("fixed_stiffness and whole_stiffness are both set. Give one of them")
        return None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.vary != "damage":
            self._unused(["shift"], "it is for vary = damage")
        else:
            self._unused(["noise_model"], "vary = damage takes the shapes' noise as independent")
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
    loss: float = setting(0.5, ge=0, lt=1, help="With vary = damage: the share of its stiffness that a place loses.")
    radius: float | None = setting(None, unit="m", gt=0, help="Of a damaged spot. If unset, a tenth of the body.")


MODAL = Card(
    name="structure-modal",
    summary="Elastic constants, a stiffness field or the damage of any structure, from its measured modes.",
    model="zoo_models.structure.choice:Modal",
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
                ("mode",),
                "A mode's motion on any scale, at x, y and z along a direction, or at a dof of matrices. Its number "
                "only ties it to its other rows.",
                optional=("x", "y", "z", "direction", "dof"),
            ),
        )
    ),
    settings=ModalSettings,
    simulation=ModalSimulation,
    results={
        **RESULTS,
        "mass_factor[NAME]": ("", "the factor on a part of a given mass matrix"),
        "damage_probability": ("", "with vary = damage: that there is any; one half before the measurements"),
        "damage_probability[NAME]": ("", "that a region is damaged"),
        "stiffness_loss[NAME]": ("", "the share of its stiffness that the region lost, if it is damaged"),
        **{f"damage_{axis}": ("m", "the centre of the damaged spot, if there is one") for axis in "xyz"},
        "damage_radius": ("m", "of that spot"),
        "stiffness_loss": ("", "the share of its stiffness that the spot lost"),
        "loss": ("", "the field of that share"),
        "frequency_shift": ("", "the relative change of all frequencies that no damage explains"),
        "discrepancy_frequency": ("", "the frequencies' relative misfit beyond their sigma"),
        "discrepancy_mode_shape": ("", "the shapes' misfit beyond their sigma, relative to their root mean square"),
        "discrepancy_correlated": ("", "with noise_model = correlated: the shapes' further misfit, which is smooth"),
        "discrepancy_length": ("m", "the distance over which that is alike"),
        "discrepancy_leak": ("", "how much of each other mode a measured shape holds"),
        "missed_share": ("", "the share of modes that a list of frequencies without numbers lacks"),
    },
    details=("xi", "discrepancy_leak", "missed_share"),
    example="The first 30 resonances of a free Ti-6Al-4V block, measured by Bales and others (2018).",
    example_settings={
        "shape": "block",
        "length": 0.007753,
        "width": 0.009057,
        "height": 0.013199,
        "density": 4401.7,
    },
)
