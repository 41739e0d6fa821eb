"""A structure that a mesh describes: its elastic constants, its springs, and how its stiffness varies."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.stats import chi2
from torch import Tensor

from zoo.data.table import Table
from zoo.fem.affine import AffineSystem, Solved
from zoo.fem.body import Attachment, Body
from zoo.fem.parts import BodyStiffness
from zoo.findings import Finding
from zoo.model import Draws, Field

from .checks import check_identified
from .constants import modulus_along_x
from .geometry import REACH, extent, spring_groups
from .settings import StructureSettings
from .specimen import Specimen
from .stored import entries, prefixed
from .structure import Structure
from .variation import RandomField, Regions, Uniform
from .view import View

_AXES = {
    f"{sign}{axis}": unit * (-1 if sign else 1)
    for axis, unit in zip("xyz", np.eye(3), strict=True)
    for sign in ("", "-")
}
# From soft foam to diamond, in Pa.
_REAL_MODULI = (1e4, 1.3e12)


class MeshedStructure(Structure):
    """C(x) = exp(s₀ level) C(constants) factor(x; ξ), and an inferred spring is log-normal.

    s₀ is `level_variation`. Where nothing gives a stiffness, `centre_on` moves the level's prior to the data.
    """

    def __init__(
        self, specimen: Specimen, settings: StructureSettings, device: torch.device, saved: Draws | None
    ) -> None:
        self.specimen, self.body, self._settings = specimen, specimen.body, settings
        self.level_sd = settings.level_variation or (0.5 if specimen.level_known else 1.0)
        self.log_level = float(saved["log_level"]) if saved and "log_level" in saved else 0.0
        self.level_open = not (specimen.level_known or (saved and "log_level" in saved))
        self.constants = specimen.material(self.body.elasticity, device, known=specimen.constants_known)
        self.total_mass = float(self.body.mass[:: len(self.body.directions)].sum())
        self._patterns = self._span(device)
        self._inferred, self._spring_centres, self._spring_sds = self._springs(device)
        if settings.vary == "field":
            self._vary(RandomField(self.body, settings, device, entries(saved, "field/")), device)
        else:
            self._vary(
                Regions(self.body, settings, device) if settings.vary == "regions" else Uniform(self.body, device),
                device,
            )

    def _vary(self, variation: Uniform, device: torch.device) -> None:
        self.variation, body = variation, self.body
        sizes = {
            "level": 1,
            "constants": self.constants.size,
            "springs": len(self._inferred),
            "xi": len(variation.basis),
        }
        super().__init__(sizes, device)
        self._sizes = list(sizes.values())
        stiffness = BodyStiffness(body, self._patterns.cpu().view(len(self._patterns), -1, 6, 6), variation.weights)
        self.system = AffineSystem(stiffness, body.mass, body.free, body.motions, body.ordering)

    def without_field(self) -> "MeshedStructure":
        if not isinstance(self.variation, RandomField):
            return self
        plain = copy.copy(self)
        plain._vary(Uniform(self.body, self.device), self.device)
        return plain

    def _span(self, device: torch.device) -> Tensor:
        """Orthonormal rows that span every constitutive matrix which the constants can give."""
        draws = torch.as_tensor(np.random.default_rng(0).standard_normal((40, self.constants.size)), device=device)
        tensors = self.body.constitutive(self.constants.elasticity(draws / 2)).flatten(1)
        _, strengths, directions = torch.linalg.svd(tensors, full_matrices=False)
        return directions[strengths > 1e-9 * strengths[0]]

    def _springs(self, device: torch.device) -> tuple[list[str], Tensor, Tensor]:
        """The inferred ones' names, and every group's log stiffness as centres (groups,) + θ @ sds (inferred, groups).

        The prior reaches from a suspension that is as good as free to a support that is as good as rigid.
        """
        groups = spring_groups(self._settings)
        inferred = [number for number, (*_, infer) in enumerate(groups) if infer]
        modulus = float(modulus_along_x(torch.from_numpy(self.body.elasticity)).max())
        thinnest = self.body.quadrature[1].sum() / np.sort(np.ptp(self.body.mesh.points, axis=0))[1:].prod()
        soft, rigid = np.log(modulus * self.body.size * np.array([1e-2 * (thinnest / self.body.size) ** 3, 100]))
        chosen = torch.as_tensor(np.eye(len(self.body.springs))[inferred], device=device)
        return (
            [groups[number][0] for number in inferred],
            chosen.sum(0) * (soft + rigid) / 2,
            chosen * (rigid - soft) / 4,
        )

    def centre_on(self, factor: float) -> Tensor:
        """Scale the prior's stiffness. Returns the θ of what was its centre."""
        self.log_level, self.level_open = math.log(factor), False
        return torch.cat([self.centre[:1] - self.log_level / self.level_sd, self.centre[1:]])

    def _parts(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The level (..., 1), C (..., materials, 6, 6) at a level of 1, the springs (..., groups), and ξ."""
        level, constants, springs, xi = theta.split(self._sizes, -1)
        scales = (self._spring_centres + springs @ self._spring_sds).exp() if self.body.springs else springs
        return (self.level_sd * level + self.log_level).exp(), self.constants.elasticity(constants), scales, xi

    def coefficients(self, theta: Tensor) -> Tensor:
        level, elasticity, springs, xi = self._parts(theta)
        found = level * (self.body.constitutive(elasticity).flatten(-3) @ self._patterns.T)
        if xi.shape[-1]:
            found = (found[..., None] * self.variation.amounts(xi)[..., None, :]).flatten(-2)
        return torch.cat([found, springs], -1) if self.body.springs else found

    def solved(self, theta: Tensor) -> Solved:
        level, elasticity, springs, xi = self._parts(theta)
        tensors = self.body.constitutive(level * elasticity).cpu()
        return self.body.factorised(self.body.stiffness(tensors, self.variation.exact(xi), springs.cpu().numpy()))

    def body_at(self, theta: Tensor) -> Body:
        """With the constants, regions and springs of one θ, but no field."""
        level, elasticity, springs, xi = (one.cpu().numpy() for one in self._parts(theta))
        elasticity, material = level * elasticity, self.body.material
        if isinstance(self.variation, Regions):
            factors = self.variation.amounts(theta.new_tensor(xi)).cpu().numpy()
            material = self.variation.of_element * len(elasticity) + material
            elasticity = np.multiply.outer(factors, elasticity).reshape(-1, 6, 6)
        scaled = tuple(
            Attachment(one.points, one.amounts * k) for one, k in zip(self.body.springs, springs, strict=True)
        )
        return replace(self.body, elasticity=elasticity, material=material, springs=scaled)

    def sensors(self, rows: Table) -> tuple[csr_array, np.ndarray]:
        body, flat = self.body, np.ptp(self.body.mesh.points[:, 2]) < 1e-6 * self.body.size
        for axis in "xy" if flat else "xyz":
            rows.refuse(np.isnan(rows[axis]), f"a {{quantity}} needs its position, but {axis} is missing.")
        rows.refuse(rows["direction"] == "", "a {quantity} needs its direction: x, y, z, -x, -y or -z.")
        directions = np.array([_AXES[name] for name in rows["direction"]]).reshape(-1, 3)
        if body.theory.startswith("plane"):
            rows.refuse(directions[:, 2] != 0, f"a mesh in {body.theory} does not move along z. Set theory = shell.")
        z = np.nan_to_num(rows["z"], nan=body.mesh.points[0, 2])
        sensors, of_row = np.unique(
            np.column_stack([rows["x"], rows["y"], z, directions]) + 0.0, axis=0, return_inverse=True
        )
        reach = REACH * body.size + (0 if body.thickness is None else body.thickness.max() / 2)
        probes, distances = body.probes(sensors[:, :3], sensors[:, 3:], reach)
        off = distances > REACH * body.size
        others = f" So are {off.sum() - 1} more: check the units and the origin." if off.sum() > 1 else ""
        cause = f"the sensor at ({{x:g}}, {{y:g}}, {{z:g}}) m is off the body, which {extent(body)}.{others}"
        rows.assign(z=z).refuse(off[of_row], cause)
        return probes, of_row

    @cached_property
    def view(self) -> View:
        return View(self.body)

    @cached_property
    def _shares(self) -> Tensor:
        """Of the volume (terms, materials), so that amounts times this is the mean factor on each material."""
        _, volumes, element = self.body.quadrature
        members = np.eye(len(self.body.elasticity))[self.body.material[element]] * (volumes / volumes.sum())[:, None]
        return (self.variation.weights.T @ torch.from_numpy(members)).to(self.device)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        level, elasticity, springs, xi = self._parts(theta)
        amounts = self.variation.amounts(xi)
        means = amounts @ self._shares
        found = {
            name: values[:, 0] if name.startswith("poisson") else (level * means * values).sum(-1)
            for name, values in self.constants.named(elasticity).items()
        }
        if isinstance(self.variation, Regions):
            factors = amounts * (level if self.specimen.level_known else 1 / means.sum(-1, keepdim=True))
            found |= {
                f"stiffness_factor[{name}]": one for name, one in zip(self.variation.names, factors.T, strict=True)
            }
        groups = [int(row.argmax()) for row in self._spring_sds]
        found |= {f"spring_stiffness[{name}]": springs[:, at] for name, at in zip(self._inferred, groups, strict=True)}
        return found | ({"xi": xi} if isinstance(self.variation, RandomField) else {})

    def modulus_field(self, theta: Tensor, factor: Tensor) -> Field:
        """For a `factor` (draws, points of the view). A node between materials has the last of them."""
        level, elasticity, *_ = self._parts(theta)
        material, start = np.zeros(len(self.body.mesh.points), int), 0
        for cells in self.body.mesh.cells.values():
            material[cells] = self.body.material[start : (start := start + len(cells)), None]
        values = (level * modulus_along_x(elasticity))[:, material[self.view.nodes]] * factor
        x, y, z = self.view.points.T
        return Field(x, values, y, self.view.cells, z)

    def fields(self, theta: Tensor) -> dict[str, Field]:
        if not isinstance(self.variation, RandomField):
            return {}
        return {"modulus": self.modulus_field(theta, self.variation.at(self._parts(theta)[3], self.view.points))}

    def check(self, theta: Tensor) -> list[Finding]:
        findings, parts = check_identified(self, theta), self.split(theta)
        level, elasticity, *_ = self._parts(theta)
        modulus = float((level * modulus_along_x(elasticity)).median())
        if not _REAL_MODULI[0] < modulus < _REAL_MODULI[1]:
            text = f"No solid has a modulus of {modulus:.2g} Pa. Check the units of the geometry and of the data."
            findings.append(Finding("Prior", "failed", text))
        for name, what in (("level", "The stiffness found is"), ("constants", "The elastic constants found are")):
            if name in parts and float(parts[name].mean(0).abs().max()) > 3.5:
                text = f"{what} far from the prior's centre, which pulls on the result. Check the units, supports and"
                findings.append(
                    Finding("Prior", "failed", f"{text} material, or set centres nearer to what you expect.")
                )
        if "xi" in parts and float(parts["xi"].square().sum(-1).mean()) > chi2.isf(1e-4, self.sites["xi"]):
            text = "The data are fitted only by a stiffness that varies far more than the prior allows. Check the"
            findings.append(
                Finding("Prior", "failed", f"{text} supports and positions; if they are right, raise variation.")
            )
        if isinstance(self.variation, RandomField):
            retained = self.variation.expansion.retained()
            text = (
                f"At a correlation length of {self.variation.length:.3g} m, the field's {self.sites['xi']} terms hold "
                f"{retained:.1%} of its prior variance. The band includes the rest."
            )
            advice = " The fit cannot follow that finer detail: raise terms." * (retained < 0.9)
            findings.append(Finding("Expansion", "caution" if advice else "passed", text + advice))
        return findings

    def state(self) -> dict[str, Tensor]:
        field = prefixed(self.variation.state(), "field/") if isinstance(self.variation, RandomField) else {}
        return self.specimen.state | field | {"log_level": self.centre.new_tensor(self.log_level)}
