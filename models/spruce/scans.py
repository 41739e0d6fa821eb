"""A table of measured logs, checked and sorted into series and branches."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_triangular

from zoo.data.table import Table
from zoo.errors import InputError

from .cards import FIELD_OF_SHAPE, FIELDS, SHAPES, SpruceSettings
from .growth import swelling
from .picking import pick

UNMEASURED = ("new", "prior")
_MOST_SECTIONS = 1000
# The prior sd of a series' level about its own mean, for each field: wide, so that its origin does not matter.
_LEVELS = (0.5, 0.2, 0.5)
# In widths of a swelling: where branches beyond the ends of a scan may lie, and how finely branches are picked.
_BEYOND, _PICKS_A_WIDTH = np.arange(4) + 0.5, 16


@dataclass(frozen=True)
class Series:
    """The `rows` of one of `SHAPES` on one log, in the order of their `x`."""

    log: int
    shape: int
    rows: np.ndarray
    x: np.ndarray

    @property
    def field(self) -> int:
        return FIELD_OF_SHAPE[self.shape]

    @property
    def is_stretch(self) -> bool:
        return FIELDS[self.field] == "stretch"


def check_positions(settings: SpruceSettings, rows: Table) -> None:
    shape = np.isin(rows["quantity"], SHAPES)
    outside = np.abs(rows["x"] - settings.length / 2) > settings.length * (0.5 + 1e-9)
    rows.refuse(outside, f"x = {{x:g}} lies outside the log's length, 0 to {settings.length:g} m.")
    rows.refuse(~shape & np.isfinite(rows["x"]), "a {quantity} takes no x. See zoo show spruce-log.")
    for column in ("y", "t"):
        rows.refuse(np.isfinite(rows[column]), f"x alone locates a row along the log, so {column} must be empty.")


class Scans:
    """`names` are the logs'. `branches` holds the positions on each, and `windows` the part of it where all are known.

    `picked` names the logs whose branches were not listed, but found from their stretch.
    """

    def __init__(self, settings: SpruceSettings, data: Table) -> None:
        self._settings, self._data = settings, data
        quantity, specimen, x = data["quantity"], data["specimen"], data["x"]
        self._check_rows()
        self.names: list[str] = list(dict.fromkeys(specimen))
        self.series = []
        for log, name in enumerate(self.names):
            for shape, label in enumerate(SHAPES):
                if len(rows := np.flatnonzero((specimen == name) & (quantity == label))):
                    rows = rows[x[rows].argsort(kind="stable")]
                    self.series.append(Series(log, shape, rows, x[rows]))
                    self._check_series(self.series[-1])
        if not self.series:
            raise InputError(f"{data.origins[0]}: branches alone are too little. Add rows of {', '.join(SHAPES)}.")
        self.branches, self.windows, self.picked = [], [], []
        for log, name in enumerate(self.names):
            stretches = [one for one in self.series if one.log == log and one.is_stretch]
            positions = np.sort(data["value"][(specimen == name) & (quantity == "branch")])
            if stretches and not len(positions):
                positions = self._pick(stretches)
                self.picked.append(name)
            seen = np.concatenate([positions, *(one.x for one in stretches)])
            self.branches.append(positions)
            self.windows.append((seen.min(), seen.max()) if len(seen) else (0.0, 0.0))

    def _check_rows(self) -> None:
        data, length = self._data, self._settings.length
        branch = data["quantity"] == "branch"
        data.refuse(~branch & ~np.isin(data["quantity"], SHAPES), "a {quantity} can be predicted, but not fitted.")
        data.refuse(
            np.isin(data["specimen"], UNMEASURED), "{specimen!r} stands for an unmeasured log. Rename this one."
        )
        data.require_all_named()
        check_positions(self._settings, data)
        outside = branch & (np.abs(data["value"] - length / 2) > length * (0.5 + 1e-9))
        data.refuse(outside, f"a branch's value is its x, and {{value:g}} m lies outside 0 to {length:g} m.")
        twice = branch & data.frame.duplicated(["quantity", "specimen", "value"]).to_numpy()
        data.refuse(twice, "there is already a branch at {value:g} m. List a whorl once.")

    def _check_series(self, series: Series) -> None:
        values, name = self._data["value"][series.rows], SHAPES[series.shape]
        if len(values) > _MOST_SECTIONS:
            cause = f"this log has {len(values)} rows of {name}. Thin them to {_MOST_SECTIONS} or fewer."
        elif series.is_stretch and (values.min() < 0.5 or values.max() > 2):
            found = f"This log's run from {values.min():g} to {values.max():g}."
            cause = f"a stretch is a width over the setting diameter, so near 1. {found}"
        elif name == "rotation" and np.abs(np.diff(values)).max(initial=0) > np.pi / 2:
            cause = (
                "this log's rotation jumps by over 90°. For degrees write deg in a column unit; undo any wrap at 360°."
            )
        elif name.startswith("pith") and np.ptp(values) > self._settings.length:
            cause = f"{name} varies by {np.ptp(values):g} m, more than the log is long. Is a column unit missing?"
        else:
            return
        raise InputError(f"{self._data.origins[series.rows[0]]}: {cause}")

    @property
    def _width(self) -> float:
        """The sd of a swelling's shape, in m."""
        return self._settings.branch_width * self._settings.branch_reach / 4

    def _swellings(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        settings = self._settings
        return swelling(torch.from_numpy(x[:, None] - positions), settings.branch_width, settings.branch_reach).numpy()

    def unknown_parts(self, series: Series, x: np.ndarray) -> np.ndarray:
        """(points, parts) at `x`, each with a standard normal factor that is integrated out: the series' level, and
        for a stretch the swellings of branches just beyond its ends, with the second moment that the settings give."""
        level, settings = np.full((len(x), 1), _LEVELS[series.field]), self._settings
        if not series.is_stretch:
            return level
        positions = np.concatenate([series.x[0] - self._width * _BEYOND, series.x[-1] + self._width * _BEYOND])
        size = np.hypot(settings.branch_weight, settings.branch_weight_sd)
        return np.hstack([level, size * np.sqrt(self._width / settings.branch_spacing) * self._swellings(x, positions)])

    def _pick(self, stretches: list[Series]) -> np.ndarray:
        settings, whitened = self._settings, []
        start, end = min(one.x[0] for one in stretches), max(one.x[-1] for one in stretches)
        positions = np.arange(start, end + 1e-9, max(self._width / _PICKS_A_WIDTH, (end - start) / 2000))
        for one in stretches:
            parts, values = self.unknown_parts(one, one.x), self._data["value"][one.rows]
            noise = np.nan_to_num(self._data["sigma"][one.rows]).clip(settings.stretch_sd / 4)
            field = settings.stretch_sd**2 * np.exp(-(((one.x - one.x[:, None]) / settings.stretch_length) ** 2) / 2)
            columns = np.column_stack([values - values.mean(), one.x - one.x.mean(), self._swellings(one.x, positions)])
            root = np.linalg.cholesky(field + parts @ parts.T + np.diag(noise**2))
            whitened.append(solve_triangular(root, columns, lower=True))
        columns = np.vstack(whitened)
        apart = (2 * self._width > positions - start).sum()
        return positions[pick(columns[:, 0], columns[:, 1], columns[:, 2:], apart)]
