"""The faces of random boards as PNG files."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import to_rgba_array
from matplotlib.image import imsave

from zoo.errors import InputError

from . import growth
from .board import FACES, SHADES, extent, face
from .cards import SPRUCE, SpruceSettings

_MOST_PIXELS = 50_000_000


def export_textures(
    out: str | os.PathLike[str], run: Any = None, *, count: int = 5, pixel: float = 1e-4, seed: int = 0, **settings: Any
) -> list[Path]:
    """Write the six faces of `count` boards, each from a new log, as out/board-1-butt.png and so on.

    run: a run of spruce-log, whose settings and posterior means are used. `settings` override them.
    pixel: its size in m.
    """
    if run is not None:
        if getattr(run, "summary", {}).get("model") != SPRUCE.name:
            raise InputError(f"run must be a run of {SPRUCE.name}, from zoo.run or zoo.load.")
        known = run.config | run.parameters["mean"].to_dict()
        settings = {name: known[name] for name in SpruceSettings.model_fields if name in known} | settings
    chosen = SpruceSettings.parse(settings)
    if count < 1 or not pixel > 0:
        raise InputError(f"count and pixel must be positive, not {count} and {pixel}.")
    pixels = [max(round(size / pixel), 1) for size in chosen.board]
    if math.prod(pixels) // min(pixels) > _MOST_PIXELS:
        raise InputError(f"a face would have over {_MOST_PIXELS:,} pixels. Raise pixel from {pixel:g} m.")
    paths = [{name: Path(out, f"board-{one + 1}-{name}.png") for name in FACES} for one in range(count)]
    files = [path for one in paths for path in one.values()]
    if taken := next((path for path in files if path.exists()), None):
        raise InputError(f"{taken} exists already. Choose another folder.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        statistics = growth.species(chosen, count, torch.device("cpu"))
        logs = growth.draw_logs(partial(growth.new_shapes, chosen), statistics, *extent(chosen))
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    light, dark = to_rgba_array(SHADES)[:, :3]
    colours = (255 * np.linspace(light, dark, 256)).round().astype(np.uint8)
    for log, faces in zip(logs, paths, strict=True):
        for name, path in faces.items():
            imsave(path, colours[(255 * face(chosen, log, name, pixels)).round().long().numpy()][::-1].copy())
    return files
