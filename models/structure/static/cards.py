"""The settings and the card of `structure-static`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from zoo.card import Card
from zoo.data.schema import Quantity, Schema
from zoo.settings import KernelName, Settings, setting
from zoo.tolerances import Place, leaves

from ..results import RESULTS
from ..settings import StructureSettings

Vector = tuple[float, float] | tuple[float, float, float]
DISPLACEMENTS = tuple(f"displacement_{axis}" for axis in "xyz")
STRAINS = tuple(f"strain_{axes}" for axes in ("xx", "yy", "zz", "yz", "xz", "xy"))
_LOADS = ("loads", "pressures")


class StaticSettings(StructureSettings):
    physical_settings = (*StructureSettings.physical_settings, "pressures", "rotation", "shift")

    loads: dict[str, Vector] | None = setting(
        None,
        unit="N",
        help="The total force on each boundary, as {left = [-6498, 0], right = [6498, 0]}; or a table of those for "
        "each load case, as {pull = {x1 = [100, 0, 0]}, bend = {x1 = [0, 0, 5]}}.",
    )
    pressures: dict[str, float] | None = setting(
        None, unit="Pa", help="The pressure on each boundary, as {bore = 2e6}; or a table of those for each load case."
    )
    rotation: float | tuple[float, float, float] = setting(
        0.0, help="Turns the data onto the mesh, in degrees: about z, or [about x, then y, then z]."
    )
    shift: Vector = setting((0.0, 0.0), unit="m", help="Then moves them: where the data's origin lies on the mesh.")
    off_mesh: float = setting(0.25, ge=0, lt=1, help="The largest share of the points that may lie off the mesh.")
    rigid_motion: Literal["any", "supports"] | None = setting(
        None,
        help="What the displacements may hold: any rigid motion, or only what the supports allow. If unset, any for "
        "30 points or more.",
    )
    noise_model: Literal["independent", "correlated"] | None = setting(
        None, help="independent, or correlated in space. If unset, correlated for 30 points or more."
    )
    noise: float = setting(
        0.01, gt=0, le=1, help="The expected noise of a few gauges without sigma, relative to their root mean square."
    )
    kernel: KernelName = setting(
        "matern-3/2", help="Of the field: matern-3/2, matern-5/2, exponential or squared-exponential."
    )
    patches: int = setting(400, ge=30, le=3000, help="More points than this are averaged over this many patches.")

    @field_validator("loads", "pressures", mode="before")
    @classmethod
    def _by_dotted_name(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        tables = {str(name): one if isinstance(one, Mapping) else {"": one} for name, one in value.items()}
        return {f"{name}.{key}" if key else name: one for name, table in tables.items() for key, one in table.items()}

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, prefix: str = "") -> Self:
        """A tolerance must name its number as the parsed settings hold it."""
        dotted = {name: cls._by_dotted_name(values[name]) for name in _LOADS if name in values}
        return super().parse({**values, **dotted}, prefix=prefix)

    @model_validator(mode="after")
    def _is_loaded(self) -> Self:
        if not (self.loads or self.pressures):
            raise ValueError('set loads, as in --set "loads.right=[6498, 0]", or pressures')
        if self.vary not in (None, "uniform", "regions", "field"):
            raise ValueError(f"structure-static has no vary = {self.vary}. To find a soft spot, set vary = field")
        return self

    def tied(self, place: Place) -> list[Place]:
        """One load cell measures all the loads. They change together, which keeps them in balance."""
        loads = [at for at, one in leaves(self.plain(), ()) if at[0] in _LOADS and one]
        return loads if place in loads else [place]


class StaticSimulation(Settings):
    points: int = setting(1000, ge=0, le=500_000, help="Whose displacements are measured, at random on the surface.")
    gauges: int = setting(0, ge=0, le=10_000, help="Strain gauges, each along an axis that lies in the surface.")
    noise: float = setting(0.02, gt=0, le=1, help="Relative to the root mean square of the deformation.")
    noise_length: float = setting(0.05, ge=0, help="Of the displacements' errors, as a share of the body's size.")
    outliers: float = setting(0.0, ge=0, le=0.3, help="The share of the points that are grossly wrong.")


def _quantity(name: str, unit: str, text: str) -> Quantity:
    return Quantity(name, unit, ("x", "y"), text, optional=("z", "case"))


STATIC = Card(
    name="structure-static",
    summary="Elastic constants, regions' stiffness or a modulus field of any part, from displacements or strains.",
    model="zoo_models.structure.static.model:StaticStructure",
    schema=Schema(
        (
            *(_quantity(name, "m", f"Along {name[-1]}, under the loads of its case.") for name in DISPLACEMENTS),
            *(_quantity(name, "m/m", f"Along {name[-1]}.") for name in STRAINS[:3]),
            *(_quantity(name, "m/m", "The tensor's shear strain, half the change of angle.") for name in STRAINS[3:]),
        )
    ),
    settings=StaticSettings,
    simulation=StaticSimulation,
    results={
        **RESULTS,
        "noise_displacement": ("m", "the standard deviation of one displacement's error"),
        "noise_strain": ("m/m", "that of one strain's"),
        "noise_length_displacement": ("m", "the distance over which the displacements' errors are alike"),
        "noise_length_strain": ("m", "that of the strains'"),
    },
    details=("xi",),
    example="Synthetic: 1,500 points on an aluminium bar in tension (70 GPa, 0.33), with correlated noise.",
    example_settings={
        "shape": "block",
        "length": 0.08,
        "width": 0.02,
        "height": 0.004,
        "mesh_size": 0.02,
        "loads": {"x0": [-8000.0, 0.0], "x1": [8000.0, 0.0]},
    },
)
