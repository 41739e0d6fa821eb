"""Drawing a coloured surface in space.

Matplotlib's 3D axes sort whole triangles by depth, which fails on a coarse mesh or a hollow part. A depth buffer
does not, and it interpolates the values across each triangle.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation

from zoo.reports.page import GREY, panels

# Azimuth and elevation in degrees. The first and the last are opposite, so together they show all faces of a block.
VIEWS = ((-55, 28), (35, 28), (125, -28))
_PIXELS = 700
_BATCH = 2000
_CREASE = np.cos(np.radians(35))
_FACES = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def surface(cells: np.ndarray) -> np.ndarray:
    """The triangles (n, 3) that can be seen of triangles or tetrahedra: of those, the faces that only one has."""
    if cells.shape[1] == 3:
        return cells
    faces, counts = np.unique(np.sort(cells[:, _FACES].reshape(-1, 3)), axis=0, return_counts=True)
    return np.asarray(faces[counts == 1])


def camera(view: tuple[float, float]) -> np.ndarray:
    """Its rows point right, up, and towards the viewer."""
    azimuth, elevation = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    near = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    return np.stack([right, np.cross(near, right), near])


def _whole_numbers(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those in each interval [low, high], and the index of each one's interval."""
    first = np.ceil(low - 1e-9).astype(int)
    counts = np.maximum(np.floor(high + 1e-9).astype(int) - first + 1, 0)
    owner = np.repeat(np.arange(len(low)), counts)
    return first[owner] + np.arange(len(owner)) - (counts.cumsum() - counts)[owner], owner


def _fragments(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The column, the row and the triangle of each pixel that one of the triangles (n, 3, 2) covers."""
    row, triangle = _whole_numbers(corners[..., 1].min(1), corners[..., 1].max(1))
    start, edge = corners[triangle], (np.roll(corners, 1, 1) - corners)[triangle]
    with np.errstate(all="ignore"):
        share = (row[:, None] - start[..., 1]) / edge[..., 1]
        crossing, crossed = start[..., 0] + share * edge[..., 0], abs(share - 0.5) <= 0.5 + 1e-9
    left, right = np.where(crossed, crossing, 2 * _PIXELS).min(1), np.where(crossed, crossing, -1).max(1)
    column, span = _whole_numbers(left, right)
    return column, row[span], triangle[span]


def rasterise(pixels: np.ndarray, triangles: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each pixel (rows, columns) the nearest triangle's value, depth and unit normal (3,), or NaN if it has none.

    pixels: each point's column, row and depth (points, 3), all from 0 and in pixels. Nearer points are larger.
    """
    corners = np.column_stack([pixels, values])[triangles]
    normals = np.cross(corners[:, 1, :3] - corners[:, 0, :3], corners[:, 2, :3] - corners[:, 0, :3])
    facing = abs(normals[:, 2]) > 1e-9
    corners, normals = corners[facing], normals[facing]
    normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
    edges = corners[:, 1:] - corners[:, :1]
    slopes = np.linalg.inv(edges[..., :2]) @ edges[..., 2:]
    shape = tuple(pixels[:, 1::-1].max(0).astype(int) + 3)
    depth, value, normal = np.full(shape, -np.inf), np.full(shape, np.nan), np.full((*shape, 3), np.nan)
    for first in range(0, len(corners), _BATCH):
        column, row, triangle = _fragments(corners[first : first + _BATCH, :, :2])
        triangle += first
        offset = np.column_stack([column, row]) - corners[triangle, 0, :2]
        near, found = (corners[triangle, 0, 2:] + np.einsum("ni,nij->nj", offset, slopes[triangle])).T
        np.maximum.at(depth, (row, column), near)
        seen = near >= depth[row, column]
        value[row[seen], column[seen]], normal[row[seen], column[seen]] = found[seen], normals[triangle[seen]]
    return value, np.where(np.isfinite(depth), depth, np.nan), normal


def _outline(depth: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The pixels on the silhouette, on a crease, or on a step in depth."""
    lines = np.zeros(depth.shape, bool)
    for axis in (0, 1):
        other = np.roll(depth, 1, axis)
        lines |= np.isnan(depth) != np.isnan(other)
        lines |= (normal * np.roll(normal, 1, axis)).sum(-1) < _CREASE
        lines |= abs(depth - other) > 2 + 2 / np.minimum(normal, np.roll(normal, 1, axis))[..., 2]
    return np.asarray(binary_dilation(lines, np.ones((2, 2), bool)))


def colour_scale(values: np.ndarray) -> ScalarMappable:
    """Values of both signs get two colours about a pale zero."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if low < -0.05 * high < 0:
        return ScalarMappable(Normalize(min(low, -high), max(high, -low)), colormaps["coolwarm"])
    margin = 0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 1
    return ScalarMappable(Normalize(low - margin, high + margin), colormaps["viridis"])


def draw_body(
    axes: Axes,
    points: np.ndarray,
    triangles: np.ndarray | None,
    values: np.ndarray,
    scale: ScalarMappable,
    view: tuple[float, float] = VIEWS[0],
) -> None:
    """`values` at `points` (points, 3), across `triangles` or else as dots, with arrows along x, y and z."""
    turned = points @ camera(view).T
    pixels = 2 + (turned - turned.min(0)) * _PIXELS / (np.ptp(turned[:, :2], axis=0).max() or 1)
    if triangles is None:
        order = pixels[:, 2].argsort()
        axes.scatter(
            pixels[order, 0], pixels[order, 1], c=scale.to_rgba(values[order]), s=np.clip(6000 / len(points), 3, 40)
        )
    else:
        value, depth, normal = rasterise(pixels, triangles, values)
        image = scale.to_rgba(value)
        # The light is faint, so that a colour can still be read off the bar.
        image[..., :3] *= 0.85 + 0.15 * np.nan_to_num(normal @ [-0.3, 0.6, 0.74]).clip(0, 1)[..., None]
        image[_outline(depth, normal)] = (0.15, 0.15, 0.15, 1)
        axes.imshow(image, origin="lower")
    arrow = 0.1 * _PIXELS
    origin = np.array([-0.9 * arrow, 0.2 * arrow])
    for name, direction in zip("xyz", camera(view)[:2].T, strict=True):
        axes.plot(*np.column_stack([origin, origin + arrow * direction]), color=GREY, linewidth=1)
        x, y = origin + 1.3 * arrow * direction
        axes.text(x, y, name, ha="center", va="center", fontsize="small")
    right, top = pixels[:, :2].max(0) + 0.2 * arrow
    axes.set(aspect="equal", xlim=(-2.2 * arrow, max(right, arrow)), ylim=(-1.1 * arrow, max(top, 1.7 * arrow)))
    axes.set_axis_off()


def body_height(points: np.ndarray, across: int, views: Sequence[tuple[float, float]] = VIEWS[:1]) -> float:
    """Of a row of `across` pictures, in inches."""
    spans = np.array([np.ptp(points @ camera(view)[:2].T, axis=0) for view in views]) + 1e-300
    return float(np.clip(7 / across * (spans[:, 1] / spans[:, 0]).max(), 1.3, 4)) + 0.5


def body_figure(
    rows: Mapping[str, tuple[np.ndarray, np.ndarray | None, np.ndarray]], scale: ScalarMappable | None = None
) -> Figure:
    """For each label a row of `VIEWS` of its (points, cells, values), each on its own scale unless one is given."""
    height = max(body_height(points, len(VIEWS), VIEWS) for points, _, _ in rows.values())
    figure, axes = panels(len(VIEWS) * len(rows), across=len(VIEWS), height=height)
    for index, (name, (points, cells, values)) in enumerate(rows.items()):
        row, colours = axes[index * len(VIEWS) : (index + 1) * len(VIEWS)], scale or colour_scale(values)
        triangles = None if cells is None else surface(cells)
        for one, view in zip(row, VIEWS, strict=True):
            draw_body(one, points, triangles, values, colours, view)
        figure.colorbar(colours, ax=row, shrink=0.85, aspect=12, label=name)
    return figure
