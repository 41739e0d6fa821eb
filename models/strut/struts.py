"""The measured struts: their rows, checked, and the fields that are fitted to each."""

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding, judge
from zoo.model import Draws

from .beam import nominal_fields, with_wall
from .cards import FIELDS, REACTIONS, StrutSettings
from .fit import fit_fields
from .rows import Probes

_NEEDS = (
    "displacement_x in mode 1",
    "displacement_y in mode 3 or 5",
    "displacement_z in mode 4 or 5",
    "rotation_x in mode 2",
)
_FEWEST_POINTS = 3
_UNIFORM = 1e-6
# Beyond this share of its scale from the nominal strut's value, a row is taken for a mistake.
_FURTHEST = 0.5
# No fitted radius should leave its nominal value by more than this share of the wall.
_LARGEST_CHANGE = 0.75


class Struts:
    """`fields` (struts, 5, elements) are in the order of `names`. `sigma` (rows,) is the noise or the tolerance.

    A strut with as many rows as in the `saved` run is not fitted again.
    """

    def __init__(self, settings: StrutSettings, data: Table, device: torch.device, saved: Draws | None) -> None:
        data.refuse(np.isin(data["quantity"], FIELDS), "{quantity} can only be predicted. copula-field fits fields.")
        self._settings, self._data = settings, data
        self.names = list(dict.fromkeys(data["specimen"]))
        data.require_all_named()
        self._owner = np.array([self.names.index(name) for name in data["specimen"]])
        self._probes, self._nominal = Probes.of(data, settings), nominal_fields(settings, device)
        sigma = np.where(np.isnan(data["sigma"]), settings.tolerance * self._probes.scales(), data["sigma"])
        self.sigma, self._values = self._nominal.new_tensor(sigma), self._nominal.new_tensor(data["value"])
        self._refuse_mistakes(sigma)
        each = [self._probes_of(strut) for strut in range(len(self.names))]
        self._sparsest = min(int(one.points_per_rigidity().min()) for one in each)
        fits = [self._fit(strut, probes, saved) for strut, probes in enumerate(each)]
        self.fields, self._settled = torch.stack([one[0] for one in fits]), [one[1] for one in fits]
        if (self.fields.std(-1).amax(0) < _UNIFORM * self.fields.abs().amax((0, 2))).any():
            source = data.origins[0].rpartition(",")[0]
            raise InputError(f"{source}: every strut is uniform to within sigma or the tolerance, so no field varies.")

    def _refuse_mistakes(self, sigma: np.ndarray) -> None:
        nominal = self._probes(self._nominal).cpu().numpy()
        far = np.abs(self._data["value"] - nominal) > _FURTHEST * self._probes.scales() + 5 * sigma
        self._data.assign(nominal=nominal).refuse(
            far,
            "{quantity} is {value:g}, where the nominal strut has {nominal:g}. Check the sign, the unit and the "
            "settings. A reaction is the load on the moved end.",
        )

    def _probes_of(self, strut: int) -> Probes:
        rows = self._data.take(self._owner == strut)
        probes = Probes.of(rows, self._settings)
        for need, count in zip(_NEEDS, probes.points_per_rigidity(), strict=True):
            if count < _FEWEST_POINTS:
                cause = f"this specimen needs {need} at {_FEWEST_POINTS} or more points between its ends"
                raise InputError(f"{rows.origins[0]}: {cause}, and has it at {count}.")
        return probes

    def _fit(self, strut: int, probes: Probes, saved: Draws | None) -> tuple[Tensor, bool]:
        own = torch.as_tensor(self._owner == strut, device=self.sigma.device)
        if saved is not None and strut < len(saved["rows"]) and saved["rows"][strut] == own.sum():
            return saved["fields"][strut], bool(saved["settled"][strut])
        return fit_fields(probes, self._values[own], self.sigma[own], self._settings.elements)

    def fitted(self) -> Tensor:
        """(rows,): what each row's own beam gives."""
        owner = torch.as_tensor(self._owner, device=self.fields.device)
        return self._probes(self.fields).gather(0, owner[None])[0]

    def state(self) -> dict[str, Tensor]:
        rows, settled = (self.fields.new_tensor(one) for one in (np.bincount(self._owner), self._settled))
        return {"fields": self.fields, "rows": rows, "settled": settled}

    def check(self) -> list[Finding]:
        findings = [self._check_fit(), self._check_sections()]
        if not np.isin(self._data["quantity"], REACTIONS).any():
            text = (
                "Without reactions every strut keeps the nominal level of stiffness, so new struts' reactions may be "
                "biased and vary too little. Add the end forces and the torque."
            )
            findings.append(Finding("Reactions", "caution", text))
        if 2 * self._sparsest < self._settings.points:
            text = (
                f"One curve has only {self._sparsest} points, but the random fields are learnt at "
                f"{self._settings.points}: their fine detail comes from the fit, not from the struts. Lower points."
            )
            findings.append(Finding("Resolution", "caution", text))
        return findings

    def _check_fit(self) -> Finding:
        if all(self._settled):
            return Finding("Beam fit", "passed", "The least-squares fit reached its minimum for every strut.")
        text = f"The fit to specimen {self.names[self._settled.index(False)]!r} did not settle."
        return Finding("Beam fit", "failed", f"{text} Raise tolerance, or state the noise as sigma.")

    def _check_sections(self) -> Finding:
        wall = self._settings.outer_radius - self._settings.inner_radius
        change = float((self.fields - self._nominal)[:, :4].abs().max()) / wall
        intact = change <= _LARGEST_CHANGE and torch.equal(with_wall(self.fields), self.fields)
        measured = f"The fitted radii leave the nominal ones by up to {change:.0%} of the wall's thickness."
        advice = "These are no longer sections of that strut. Check its dimensions, and state the noise as sigma."
        return judge("Sections", intact, measured, advice)
