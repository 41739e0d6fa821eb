"""The report's maps of where the defect is."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from zoo.charts import Chart, Curve, Map
from zoo.data.table import Table

from .cards import DefectSettings
from .specimen import Region

_CELLS = 60


def _map(title: str, points: np.ndarray, low: np.ndarray, high: np.ndarray, marks: list[Curve]) -> Map:
    """The points' density in % per cm², blurred over about a cell."""
    cells = np.maximum(np.rint(_CELLS * (high - low) / (high - low).max()), 10).astype(int)
    counts, edges = np.histogramdd(points, bins=cells, range=list(zip(low, high, strict=True)))
    density = gaussian_filter(counts, 0.8) / len(points) / np.prod((high - low) / cells) / 100
    x, y = ((one[1:] + one[:-1]) / 2 for one in edges)
    return Map(title, x.tolist(), y.tolist(), density.T.round(4).tolist(), marks=marks)


def position_chart(settings: DefectSettings, rows: Table, defects: np.ndarray, region: Region) -> Chart:
    sides, centres = np.array([settings.length, settings.width]), defects[:, :2]
    waves = rows.take(rows["quantity"] != "frequency")
    text = "The probability density of the defect's centre, in % per square centimetre."
    if not len(waves):
        unit = torch.from_numpy(centres / sides)
        mirrored = [region.image(unit, torch.full_like(unit[:, :1], index)) for index in range(region.images)]
        whole = _map("Probability (% per cm²)", torch.cat(mirrored).numpy() * sides, 0 * sides, sides, [])
        return Chart("position", "Where the defect is", f"{text} All its mirror images are equally probable.", [whole])
    assert settings.source
    x, y = np.unique([waves["x"], waves["y"]], axis=1).tolist()
    marks = [
        Curve("receivers", x, y, points=True, colour=0),
        Curve("source", [settings.source[0]], [settings.source[1]], points=True),
    ]
    low, high = np.quantile(centres, [0.002, 0.998], axis=0)
    half = 0.8 * max((high - low).max(), sides.min() / 400)
    close = ((low + high) / 2 - half).clip(0), ((low + high) / 2 + half).clip(max=sides)
    maps = [_map("Probability (% per cm²)", centres, 0 * sides, sides, marks), _map("Close up", centres, *close, [])]
    return Chart("position", "Where the defect is", text, maps, across=2)
