"""The report's maps of what was measured, what was fitted, and the rest."""

import numpy as np
from scipy.spatial import KDTree

from zoo.charts import Body, Chart, Map

from .readings import FULL_FIELD, QUANTITIES, Readings
from .screening import Family

_MOST_CHARTS, _MOST_PIXELS, _MOST_MARKS = 9, 8000, 1500
_TITLES = ("measured", "fitted", "measured less fitted")


def _rounded(values: np.ndarray) -> list:
    """Four digits, which keeps the file of charts small."""
    return np.char.mod("%.4g", values).astype(float).tolist()


def _maps(points: np.ndarray, values: np.ndarray, kept: np.ndarray, unit: str) -> list[Map]:
    """Each pixel has the mean of the kept points in it, or else the nearest point."""
    axes = np.sort(np.ptp(points, axis=0).argsort()[1:])
    where = points[:, axes]
    tree, low, size = KDTree(where), where.min(0), np.ptp(where, axis=0)
    spacing = float(np.median(tree.query(where[:: 1 + len(where) // 500], [7])[0])) / 1.4
    step = max(spacing / 2, float(np.sqrt(size.prod() / _MOST_PIXELS)), size.max() / 400)
    x, y = (start + step * np.arange(int(length / step + 0.5) + 1) for start, length in zip(low, size, strict=True))
    distances, nearest = tree.query(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    column, row = ((where[kept] - low) / step + 0.5).astype(int).T
    pixel = row * len(x) + column
    counts, maps = np.bincount(pixel, minlength=len(nearest)), []
    for title, one in zip(_TITLES, values, strict=True):
        shown = np.where((distances < 1.3 * spacing) & kept[nearest], one[nearest], np.nan)
        shown = np.where(counts, np.bincount(pixel, one[kept], len(nearest)) / counts.clip(1), shown)
        labels = [f"{'xyz'[axis]} (m)" for axis in axes]
        maps.append(Map(title, x.tolist(), y.tolist(), _rounded(shown.reshape(len(y), -1)), unit, labels[0], labels[1]))
    return maps


def _bodies(points: np.ndarray, values: np.ndarray, unit: str) -> list[Body]:
    """A small square at each of some of the points, in the plane of its neighbours."""
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_MARKS]
    distances, neighbours = KDTree(points[some]).query(points[some], 8)
    axes = np.linalg.svd(points[some][neighbours] - points[some][:, None])[2][:, :2]
    corners = (
        points[some][:, None]
        + 0.45 * np.median(distances[:, -1]) * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ axes
    )
    triangles: list = (4 * np.arange(len(some))[:, None, None] + [[0, 1, 2], [0, 2, 3]]).reshape(-1, 3).tolist()
    return [
        Body(title, corners.reshape(-1, 3).round(7).tolist(), triangles, _rounded(one[some].repeat(4)), unit)
        for title, one in zip(_TITLES, values, strict=True)
    ]


def maps(
    families: list[Family],
    readings: Readings,
    names: list[str],
    kept: np.ndarray,
    signal: np.ndarray,
    residual: np.ndarray,
) -> list[Chart]:
    """For `signal` and `residual` (rows,) without rigid motion."""
    every = [(family, rows) for family in families for rows in family.series if kept[rows].sum() >= FULL_FIELD]
    charts: list[Chart] = []
    for family, rows in every[:_MOST_CHARTS]:
        points, values = readings.points[readings.point[rows]], np.stack([signal + residual, signal, residual])[:, rows]
        unit, extents = "m" if family.name == "displacement" else "m/m", np.sort(np.ptp(points, axis=0))
        if extents[1] < 0.01 * extents[2]:  # a line of sensors, which the figure of the fit shows
            continue
        panels: list[Map] | list[Body]
        if extents[0] < 0.02 * extents[1]:
            panels, across = _maps(points, values, kept[rows], unit), 3
            across = 1 if np.ptp(panels[0].x) > 2.5 * np.ptp(panels[0].y) else 3
        else:
            panels, across = _bodies(points[kept[rows]], values[:, kept[rows]], unit), 3
        quantity, case = QUANTITIES[readings.quantity[rows[0]]], int(readings.case[rows[0]])
        text = (
            "Without any rigid motion, in the mesh's position. Outliers are blank. A pattern in the last map that is "
        )
        text += "larger than its grain is a smooth error of the measurement or of the model."
        name, heading = (
            (f"{quantity}-{case + 1}", f"{quantity}, case {names[case]}") if len(names) > 1 else (quantity,) * 2
        )
        charts.append(Chart(name, f"Maps: {heading}", "" if charts else text, panels, across))
    return charts
