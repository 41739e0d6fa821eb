"""Measured mode shapes, whose sign and scale mean nothing."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding


def _repeats(x: pd.Series) -> np.ndarray:
    """Which measurement of a shape each position belongs to. Whole repeats may come in any order."""
    if x.value_counts().nunique() == 1:
        return np.asarray(x.groupby(x).cumcount())
    numbers, current, seen = [], 0, set[float]()
    for position in x:
        if position in seen:
            current, seen = current + 1, set()
        seen.add(position)
        numbers.append(current)
    return np.array(numbers)


class Shapes:
    """The mode-shape rows of a table, grouped into shapes that each have one unknown amplitude a.

    Rows of one mode and one `t` form a shape; a position that comes again starts the next one. With a flat
    prior on a and φ scaled to a root mean square of 1, a integrates out exactly:

        ∫ N(y; a φ, σ²) da  ∝  N(y; â φ, σ²) / √(Σ φ²/σ²),   â = Σ (φ y/σ²) / Σ (φ²/σ²).

    Positions are told apart by x, unless `sensors` (rows,) gives each position and direction a number.
    """

    def __init__(self, data: Table, device: torch.device, sensors: np.ndarray | None = None) -> None:
        self.rows = data["quantity"] == "mode_shape"
        keys = data.frame[["mode", "t"]].assign(sensor=data["x"] if sensors is None else sensors)[self.rows]
        positions = keys.groupby(["mode", "t"], dropna=False)["sensor"]
        keys = keys.assign(repeat=positions.transform(_repeats), points=positions.transform("nunique"))
        alone = (keys["points"] < 2).reindex(data.frame.index, fill_value=False).to_numpy(bool)
        data.refuse(alone, "the shape of mode {mode:.0f} has one point; with its scale unknown it needs two or more.")
        shape = keys.groupby(["mode", "t", "repeat"], dropna=False, sort=False).ngroup().to_numpy()
        member = np.zeros((len(data), len(set(shape))))
        member[self.rows, shape] = 1.0
        counts = member.sum(0)
        rms = np.sqrt(data["value"] ** 2 @ member / counts)
        data.refuse(member @ (rms == 0) > 0, "the shape of mode {mode:.0f} is zero at every point.")

        whole = keys["points"].reindex(data.frame.index, fill_value=0).to_numpy()
        self._pieces = data.take(member @ counts < whole)
        self.count, self.of_row = len(counts), shape
        self.modes = data["mode"][member.argmax(0)]
        self.size = member @ rms
        self._member, self._counts, self._rms, self._values = (
            torch.as_tensor(one, device=device) for one in (member, counts, rms, data["value"])
        )

    def check(self) -> list[Finding]:
        """A position that was read twice within one measurement cuts its shape into pieces."""
        if not len(pieces := self._pieces):
            return []
        text = (
            f"A position comes again in the shape of mode {pieces['mode'][0]:.0f}, but not all do, so its rows from "
            f"{pieces.origins[0]} on form a piece with a scale of its own. A piece of one point says nothing. Average "
            "readings of the same point, or give each measurement its own t."
        )
        return [Finding("Use of the data", "caution", text)]

    def amplitudes(self, shape: Tensor, sigma: Tensor) -> Tensor:
        """â (..., shapes), for computed shapes φ (..., rows) of any scale."""
        weighted = shape / sigma**2
        return ((weighted * self._values) @ self._member) / ((weighted * shape) @ self._member)

    def fitted(self, shape: Tensor, sigma: Tensor) -> Tensor:
        """â φ (..., rows), and 0 in the rows of other quantities."""
        return shape * (self.amplitudes(shape, sigma) @ self._member.T)

    def log_volume(self, shape: Tensor, sigma: Tensor) -> Tensor:
        """The log of the second factor above, relative to each measured shape's own size."""
        mean_square = shape**2 @ self._member / self._counts
        precision = (shape / sigma) ** 2 @ self._member / mean_square
        return -0.5 * (precision * self._rms**2).log().sum(-1)
