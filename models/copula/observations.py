"""From the observation table to specimens, properties and points."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.fields.copula.layouts import Sites
from zoo.fields.copula.marginals import Marginal
from zoo.fields.correlations import alphabetical, coordinate_as_property
from zoo.findings import Finding

from .choices import read_choices

_FEWEST_VALUES = 3
_ALONG, _ACROSS = 201, 25


def choose_marginals(text: str | None, positive: Mapping[str, bool]) -> dict[str, Marginal]:
    """The distribution of each property in `positive`, which tells whether all its values are."""
    choices = {} if text is None else read_choices(text)
    for name in choices:
        if name is not None and name not in positive:
            raise InputError(f"setting marginal: {unknown('property', name, positive)}")
    return {
        name: Marginal(*(choices.get(name) or choices.get(None) or ("lognormal" if sign else "normal", None, None)))
        for name, sign in positive.items()
    }


def field_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """An even grid (points, d) over the box that holds `points`, and its triangles if it is plane."""
    low, high = points.min(0), points.max(0)
    if len(low) == 1 or not (high > low).all():
        return np.linspace(low, high, _ALONG), None
    unit = np.indices((_ACROSS, _ACROSS)).reshape(2, -1).T / (_ACROSS - 1)
    return low + unit * (high - low), Delaunay(unit).simplices


class Observations:
    """The checked measurements. Properties count in alphabetical order, and specimens as they first appear."""

    def __init__(self, data: Table, marginal: str | None) -> None:
        data.require_all_named()
        self._data = data
        names, values = alphabetical(data["quantity"]), data["value"]
        self.specimens = list(dict.fromkeys(data["specimen"]))
        self._plane = bool(np.isfinite(data["y"]).any())
        self.marginals = choose_marginals(
            marginal, {name: values[data["quantity"] == name].min() > 0 for name in names}
        )
        for column in ("t", "mode"):
            data.refuse(np.isfinite(data[column]), f"the fields vary over x and y alone, so {column} must be empty.")
        self.sites = self.locate(data)
        for index, (name, distribution) in enumerate(self.marginals.items()):
            self._check(data.take(self.sites.property == index), name, distribution)
        points = np.unique(np.column_stack([self.sites.specimen, self.sites.points]), axis=0)
        if len(points) == len(self.specimens):
            raise InputError(f"{data.origins[0]}: a field needs measurements at two or more points of one specimen.")

    @staticmethod
    def _check(rows: Table, name: str, distribution: Marginal) -> None:
        lower, upper = distribution.support
        inside = f"between {lower:g} and {upper:g}" if distribution.family == "beta" else "above 0"
        rows.refuse(
            (rows["value"] <= lower) | (rows["value"] >= upper),
            f"{{quantity}} = {{value:g}}, but its {distribution.family} distribution only has values {inside}. "
            "Leave the row out, or choose another marginal.",
        )
        if len(rows) < _FEWEST_VALUES or np.ptp(rows["value"]) == 0:
            raise InputError(
                f"{rows.origins[0]}: {name!r} needs at least {_FEWEST_VALUES} values that are not all equal. "
                f"It has {len(rows)}."
            )

    def check(self) -> list[Finding]:
        """What the table may have meant otherwise than it is read."""
        findings, sites = coordinate_as_property(self.marginals, "x and y"), self.sites
        repeats = pd.DataFrame(np.column_stack([sites.specimen, sites.property, sites.points])).duplicated().to_numpy()
        if repeats.any():
            text = (
                f"{repeats.sum()} values repeat a property at a point of the same specimen, the first at "
                f"{self._data.origins[repeats.argmax()]}. Their differences count as the nugget. If they come from "
                "other specimens, name those in a column specimen."
            )
            findings.append(Finding("Repeated points", "caution", text))
        return findings

    def locate(self, rows: Table) -> Sites:
        """A specimen that was not measured gets a number past those that were. Where just one was, a row that names
        none means that one."""
        names = list(self.marginals)
        index = pd.Index(names).get_indexer(rows["quantity"])
        if (index < 0).any():
            first = int(index.argmin())
            raise InputError(f"{rows.origins[first]}: {unknown('quantity', rows['quantity'][first], names)}")
        cause = "y is missing, and other rows have one." if self._plane else "there is a y, but the data have none."
        rows.refuse(np.isfinite(rows["y"]) != self._plane, cause)
        labels = rows["specimen"]
        if len(self.specimens) == 1:
            labels[labels == ""] = self.specimens[0]
        specimen = pd.Index(list(dict.fromkeys([*self.specimens, *labels]))).get_indexer(labels)
        return Sites(specimen, index, np.column_stack([rows[axis] for axis in "xy"[: 1 + self._plane]]))
