"""The report's figures."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri

from zoo.charts import Chart, Curve, Panel
from zoo.model import Draws
from zoo.numerics.thinning import at_most

from .field import CopulaField
from .observations import field_points

_MOST_PROPERTIES, _MOST_SPECIMENS, _MOST_POINTS = 8, 6, 600
_NEW_SPECIMENS, _DRAWS = 2, 200


def charts(field: CopulaField, draws: Draws, values: np.ndarray) -> list[Chart]:
    own = [field.sites.property == index for index in range(min(len(field.names), _MOST_PROPERTIES))]
    along = [_specimens(field, draws, values, own)] if field.sites.points.shape[1] == 1 else []
    return [*along, _distributions(field, draws, values, own), _left_out(field, draws, values, own)]


def _omitted(field: CopulaField) -> str:
    text = f" Only the first {_MOST_PROPERTIES} properties are drawn." * (len(field.names) > _MOST_PROPERTIES)
    crowded = np.bincount(field.sites.property).max() > _MOST_POINTS
    return text + f" A panel shows up to {_MOST_POINTS} of the values." * int(crowded)


def _dots(label: str, x: np.ndarray, y: np.ndarray) -> Curve:
    kept = np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int))
    return Curve(label, x[kept].tolist(), y[kept].tolist(), points=True)


def _specimens(field: CopulaField, draws: Draws, values: np.ndarray, own: Sequence[np.ndarray]) -> Chart:
    x, specimen = field.sites.points[:, 0], field.sites.specimen
    points, some = (
        field_points(field.sites.points)[0],
        at_most(draws, _NEW_SPECIMENS),
    )
    new = field.new_specimens(some, torch.from_numpy(points)).cpu().numpy()
    panels = []
    for index, rows in enumerate(own):
        shown = rows & (specimen < _MOST_SPECIMENS)
        lines = [
            Curve(f"new specimen {number}", points[:, 0].tolist(), one.tolist(), colour=2 * number - 2)
            for number, one in enumerate(new[:, index], 1)
        ]
        dots = [_dots("measured", x[shown], values[shown])] if shown.any() else []
        panels.append(Panel("x (m)", field.names[index], [*dots, *lines]))
    text = "New specimens should vary as widely and as quickly as the measured ones. "
    text += "The fields above are those of the first measured specimen."
    text += _omitted(field)
    if specimen.max() >= _MOST_SPECIMENS:
        text += f" The dots are those of the first {_MOST_SPECIMENS} specimens."
    return Chart("specimens", "New specimens", text, panels, across=2)


def _distributions(field: CopulaField, draws: Draws, values: np.ndarray, own: Sequence[np.ndarray]) -> Chart:
    some, panels = at_most(draws, _DRAWS), []
    for index, rows in enumerate(own):
        ranks = ndtri((np.arange(rows.sum()) + 0.5) / rows.sum())
        grid, like = np.linspace(ranks[0], ranks[-1], 41), next(iter(some.values()))
        fitted = field.quantiles(some, np.full(len(grid), index), like.new_tensor(grid).expand(len(like), -1))
        low, middle, high = np.quantile(fitted.cpu().numpy(), [0.025, 0.5, 0.975], axis=0).tolist()
        curves = [
            Curve("fitted distribution, 95%", grid.tolist(), middle, low, high),
            _dots("measured", ranks, np.sort(values[rows])),
        ]
        panels.append(Panel("normal score of the rank", field.names[index], curves))
    text = "Each property's sorted values against its distribution. If they bend away from it, try another marginal."
    text += _omitted(field)
    return Chart("marginals", "The marginal distributions", text, panels, across=2)


def _left_out(field: CopulaField, draws: Draws, values: np.ndarray, own: Sequence[np.ndarray]) -> Chart:
    expected = field.predictive(at_most(draws, _DRAWS)).mean.mean(0).cpu().numpy()
    panels = []
    for name, rows in zip(field.names, own, strict=False):
        ends = [float(values[rows].min()), float(values[rows].max())]
        curves = [Curve("equal", ends, ends), _dots("measured", expected[rows], values[rows])]
        panels.append(Panel("predicted from the others", name, curves))
    text = "Each value against the median that all the other values predict for it." + _omitted(field)
    return Chart("fit", "Measured against predicted", text, panels, across=2)
