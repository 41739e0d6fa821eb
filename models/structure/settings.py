"""The settings that describe a structure, and what is unknown of it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from zoo.settings import KernelName, Positive, Settings, setting
from zoo.tolerances import Place
from zoo.units import factor

Material = Literal["isotropic", "cubic", "hexagonal", "orthotropic"]
Spring = Annotated[float, Field(ge=0)] | Literal["infer"]

CONSTANTS: dict[Material, tuple[str, ...]] = {
    "isotropic": (),
    "cubic": ("c11", "c12", "c44"),
    "hexagonal": ("c11", "c12", "c13", "c33", "c44"),
    "orthotropic": (
        *("modulus_x", "modulus_y", "modulus_z", "shear_yz", "shear_xz", "shear_xy"),
        *("poisson_yz", "poisson_xz", "poisson_xy"),
    ),
}
"""What each material has beside `modulus` and `poisson`."""
SPANS = {"length": "x", "width": "y", "height": "z", "diameter": "yz"}
"""The axes along which a shape's dimensions run."""
_DIMENSIONS = {"block": ("length", "width", "height"), "cylinder": ("length", "diameter")}


def _centre(what: str, **limits: Any) -> Any:
    return setting(None, unit="Pa", help=f"Centre of the prior of {what}.", **limits)


def _ratio(axes: str) -> Any:
    return setting(None, help=f"Centre of the prior: contraction along {axes[1]} under a stress along {axes[0]}.")


class StructureSettings(Settings):
    physical_settings: ClassVar[tuple[str, ...]] = (
        "length",
        "width",
        "height",
        "diameter",
        "thickness",
        "springs",
        "density",
        "mass",
        "point_masses",
        "loads",
    )

    shape: Literal["block", "cylinder"] | None = setting(
        None, help="block, with the faces x0, x1, y0, y1, z0 and z1; or cylinder, with x0, x1 and side."
    )
    length: float | None = setting(None, unit="m", gt=0, help="Of the shape, from x = 0.")
    width: float | None = setting(None, unit="m", gt=0, help="Of a block, from y = 0.")
    height: float | None = setting(None, unit="m", gt=0, help="Of a block, from z = 0.")
    diameter: float | None = setting(None, unit="m", gt=0, help="Of a cylinder about the x axis.")
    mesh: str | None = setting(
        None,
        file=True,
        help="In place of a shape: a Gmsh, Abaqus, CalculiX, Nastran, VTK, Universal, STL or STEP file.",
    )
    mesh_unit: str | None = setting(None, help="The file's unit of length, such as mm. It is never guessed.")
    mesh_size: float | None = setting(
        None, unit="m", gt=0, help="Size of the elements of a shape or of an STL or STEP file. Chosen if unset."
    )
    thickness: Positive | dict[str, Positive] | None = setting(
        None, unit="m", help="Of a plane or shell mesh; or one for each region, as {web = 0.002, flange = 0.004}."
    )
    theory: Literal["shell", "plane-stress", "plane-strain"] | None = setting(
        None, help="Of surface elements: shell, plane-stress or plane-strain. If unset, what the deck says."
    )
    fixed: dict[str, str] | tuple[str, ...] | None = setting(
        None,
        help='Boundaries that do not move, as x0 or ["x0", "x1"]; or in some directions only, as {base = "xz"}. '
        "If unset, the deck's supports. With [] or none at all the structure is free.",
    )
    springs: dict[str, Spring | tuple[Spring, Spring, Spring]] | None = setting(
        None,
        unit="N/m",
        help="The total stiffness between a boundary and the ground, as {base = 1e7}, {base = [0, 0, 1e7]} or "
        '{base = "infer"}.',
    )
    material: Material | None = setting(
        None, help="isotropic, cubic, hexagonal (about z) or orthotropic. If unset the deck's, or else isotropic."
    )
    modulus: float | None = _centre("Young's modulus. If unset the deck's, or else from the data", gt=0)
    poisson: float | None = setting(None, gt=-1, lt=0.5, help="Centre of its prior. If unset the deck's, or else 0.3.")
    c11: float | None = _centre("this constant of a cubic or hexagonal material", gt=0)
    c12: float | None = _centre("this constant of a cubic or hexagonal material")
    c13: float | None = _centre("this constant of a hexagonal material")
    c33: float | None = _centre("this constant of a hexagonal material", gt=0)
    c44: float | None = _centre("this constant of a cubic or hexagonal material", gt=0)
    modulus_x: float | None = _centre("an orthotropic material's modulus along x", gt=0)
    modulus_y: float | None = _centre("that along y", gt=0)
    modulus_z: float | None = _centre("that along z", gt=0)
    shear_xy: float | None = _centre("its shear modulus in the x-y plane", gt=0)
    shear_xz: float | None = _centre("that in the x-z plane", gt=0)
    shear_yz: float | None = _centre("that in the y-z plane", gt=0)
    poisson_xy: float | None = _ratio("xy")
    poisson_xz: float | None = _ratio("xz")
    poisson_yz: float | None = _ratio("yz")
    level_variation: float | None = setting(
        None, gt=0, le=3, help="Prior sd of the overall stiffness, relative. If unset 0.5, or 1 about the data's own."
    )
    vary: Literal["uniform", "regions", "field", "damage"] | None = setting(
        None,
        help="uniform (the default); regions, with a factor for each; field, a random field of the modulus; or, from "
        "modes, damage between two states.",
    )
    regions: tuple[str, ...] | None = setting(
        None,
        help="The sets of elements that get a factor, or may be damaged. If unset, all. With [], damage is a spot.",
    )
    variation: Positive | dict[str, Positive] = setting(
        0.2,
        help="Prior sd of the field or of the regions' factors, relative. Regions may each have their own, as "
        '{web = 0.05, "joint*" = 1}.',
    )
    kernel: KernelName = setting(
        "squared-exponential", help="Of the field: squared-exponential, matern-5/2, matern-3/2 or exponential."
    )
    correlation_length: float | None = setting(
        None, unit="m", gt=0, help="Of the field. If unset a fifth of the body's length, or what 40 terms can resolve."
    )
    terms: int | None = setting(None, ge=1, le=200, help="Of the field's expansion. If unset, at most 40.")
    basis_tolerance: float = setting(0.15, gt=0, help="Error allowed to the reduced basis, as a share of the noise.")

    @classmethod
    def is_whole(cls, values: Mapping[str, Any]) -> bool:
        return "shape" in values or any(name in values for name in cls.file_settings())

    def varied_at(self, place: Place, value: float) -> Self:
        """A shape keeps its number of elements, and point masses keep their places on it."""
        varied = super().varied_at(place, value)
        if (axes := SPANS.get(str(place[0]))) is None:
            return varied
        factor, values = value / getattr(self, str(place[0])), varied.plain()
        if self.mesh_size:
            values["mesh_size"] *= max(factor, 1)
        if isinstance(masses := values.get("point_masses"), list):
            scales = [factor if axis in axes else 1 for axis in "xyzm"]
            values["point_masses"] = [[a * b for a, b in zip(one, scales, strict=True)] for one in masses]
        return self.parse(values)

    def file_content(self, name: str) -> bytes:
        if name != "mesh":
            return super().file_content(name)
        return import_module("zoo.fem.formats").self_contained(self.files()[name])  # cards load without SciPy

    @field_validator("fixed", "regions", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        """Groups of a mesh may be known by their numbers."""
        if isinstance(value, str | int):
            return () if value == "none" else tuple(name.strip() for name in str(value).split(","))
        return tuple(map(str, value)) if isinstance(value, list | tuple) else value

    @property
    def centres(self) -> dict[str, float]:
        """The elastic constants that are set."""
        names = ["modulus", "poisson", *(name for names in CONSTANTS.values() for name in names)]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _unused(self, names: Any, cause: str) -> None:
        for name in names:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} is set, but {cause}")

    def _check_geometry(self) -> None:
        if (self.shape is None) == (self.mesh is None):
            raise ValueError("set either shape (block or cylinder) with its dimensions, or mesh with its mesh_unit")
        needed = _DIMENSIONS[self.shape] if self.shape else ()
        if missing := [name for name in needed if getattr(self, name) is None]:
            raise ValueError(f"a {self.shape} needs {' and '.join(missing)}")
        others = sorted({name for names in _DIMENSIONS.values() for name in names} - {*needed})
        self._unused(others, f"a {self.shape or 'mesh'} has none")
        if self.shape:
            self._unused(["mesh_unit", "thickness", "theory"], "it is for a mesh file")
        if self.mesh_unit is not None:
            factor(self.mesh_unit, "m")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self._check_geometry()
        others = set(self.centres) - {"modulus", "poisson", *CONSTANTS[self.material or "isotropic"]}
        self._unused(sorted(others), f"material = {self.material or 'isotropic'} has no such constant")
        if self.vary != "field":
            self._unused(["kernel", "correlation_length", "terms"], "it is for vary = field")
        if self.vary not in ("regions", "damage"):
            self._unused(["regions"], "it is for vary = regions or damage")
        if self.vary == "field" and not (isinstance(self.variation, float) and self.variation <= 1):
            raise ValueError("the variation of a field is one number, of at most 1")
        for name, directions in self.fixed.items() if isinstance(self.fixed, dict) else ():
            if directions != "all" and not (directions and set(directions) <= set("xyz")):
                raise ValueError(f'fixed.{name} = {directions!r}: give some of the letters x, y and z, or "all"')
        return self
