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
from .fit import fit_fields, work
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
# What one set-up may cost: so many struts of the paper's size, which take a few minutes.
_MOST_STRUTS, _PAPERS_WORK = 200, work(408, 400)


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
        known = [self._saved_fit(strut, saved) for strut in range(len(each))]
        self._require_affordable([probes for probes, fit in zip(each, known, strict=True) if fit is None])
        fits = [known[strut] or self._fit(strut, probes) for strut, probes in enumerate(each)]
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

    def _require_affordable(self, unfitted: list[Probes]) -> None:
        size = sum(work(len(set(one.entries)), self._settings.elements) for one in unfitted) / _PAPERS_WORK
        if size > _MOST_STRUTS:
            raise InputError(
                f"fitting these struts costs as much as {size:.0f} of 400 elements with 100 points a curve, and the "
                f"limit is {_MOST_STRUTS}. Lower elements, keep fewer points, or fit some struts and add the others "
                "with zoo finetune."
            )

    def _saved_fit(self, strut: int, saved: Draws | None) -> tuple[Tensor, bool] | None:
        if saved is not None and strut < len(saved["rows"]) and saved["rows"][strut] == (self._owner == strut).sum():
            return saved["fields"][strut], bool(saved["settled"][strut])
        return None

    def _fit(self, strut: int, probes: Probes) -> tuple[Tensor, bool]:
        own = torch.as_tensor(self._owner == strut, device=self.sigma.device)
        return fit_fields(probes, self._values[own], self.sigma[own], self._settings.elements)

    def fitted(self) -> Tensor:
        """(rows,): what each row's own beam gives."""
        owner = torch.as_tensor(self._owner, device=self.fields.device)
        return self._probes(self.fields).gather(0, owner[None])[0]

    def state(self) -> dict[str, Tensor]:
        rows, settled = (self.fields.new_tensor(one) for one in (np.bincount(self._owner), self._settled))
        return {"fields": self.fields, "rows": rows, "settled": settled}

    def check(self) -> list[Finding]:
        findings = [self._check_fit(), self._check_sections(), *self._check_unused()]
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

    def _check_unused(self) -> list[Finding]:
        data, texts = self._data, []
        if unused := [column for column in ("y", "t") if np.isfinite(data[column]).any()]:
            texts.append(
                f"The fit does not use {' or '.join(unused)}: every row is taken on the centre line at the end's full "
                "motion, and rows that differ in nothing else count as repeats."
            )
        elsewhere = np.isin(data["quantity"], REACTIONS) & (np.abs(data["x"] / self._settings.length - 1) > 1e-6)
        if elsewhere.any():
            texts.append(
                f"{elsewhere.sum()} reactions have an x other than the length, the first at "
                f"{data.origins[elsewhere.argmax()]}. That x is not used: each is taken as the load on the moved end."
            )
        return [Finding("Unused cells", "caution", " ".join(texts))] if texts else []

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
