"""What the statistics say of boards: the distribution of their modulus, and how far it can be trusted."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import skew

from zoo.findings import Finding, judge
from zoo.model import Draws

from . import board, growth
from .cards import RULES, SpruceSettings
from .morphology import Log

_CHECKED, _REFINEMENT, _MESH_ERROR = 3, 1.5, 0.01
# A larger mesh is compared with a coarser one, which overstates its error, as a finer one would take too long.
_MOST_REFINED = 100_000


@dataclass(frozen=True)
class Sawing:
    """The boards of new `logs`: their `moduli` in Pa by each rule, and the `prior`'s by the rule of the settings."""

    settings: SpruceSettings
    logs: list[Log]
    mesh: tuple[int, ...]
    moduli: dict[str, np.ndarray]
    prior: np.ndarray

    @property
    def figures(self) -> dict[str, float]:
        own = self.moduli[self.settings.rule]
        return {
            "board_modulus_mean": float(own.mean()),
            "board_modulus_cv": float(own.std() / own.mean()),
            "board_modulus_skewness": float(skew(own)) if np.ptp(own) > 1e-6 * own.mean() else 0.0,
            "rotation_over_projection": float(self.moduli["rotation"].mean() / self.moduli["projection"].mean()),
        }

    def describe(self) -> str:
        mean, variation, skewness, ratio = self.figures.values()
        size = " × ".join(f"{1000 * one:g}" for one in self.settings.board)
        return (
            f"By the rule {self.settings.rule}, {len(self.logs)} boards of {size} mm from new logs have a modulus of "
            f"{mean / 1e9:.2f} ± {mean * variation / math.sqrt(len(self.logs)) / 1e9:.2f} GPa, with a coefficient of "
            f"variation of {variation:.3f} and a skewness of {skewness:.2f}. The rotation of the tensor gives "
            f"{ratio:.0%} of what the paper's projection gives."
        )

    def findings(self) -> list[Finding]:
        settings, mesh = self.settings, self.mesh
        finer = board.unknowns(settings, mesh) <= _MOST_REFINED
        other = [math.ceil(count * _REFINEMENT ** (1 if finer else -1)) for count in mesh]
        again = board.moduli(settings, self.logs[:_CHECKED], other).cpu().numpy()
        error = float(np.abs(self.moduli[settings.rule][:_CHECKED] / again - 1).mean())
        measured = f"With {other} elements for {list(mesh)}, a modulus changes by {error:.2%} (good up to 1%)."
        outside = np.mean([board.leaves_the_log(settings, log) for log in self.logs])
        bark = f" {outside:.0%} of the boards reach beyond the bark, where the rings are taken to go on."
        advice = " Move board_centre towards the pith, or shorten the board." * bool(outside > 0.5)
        return [
            Finding("Boards", "caution" if advice else "passed", self.describe() + bark + advice, self.figures),
            judge("Board mesh", error <= _MESH_ERROR, measured, "Raise elements."),
        ]


def saw(settings: SpruceSettings, statistics: Draws, mesh: tuple[int, ...]) -> Sawing:
    """One board for each draw of the `statistics`, and as many for those of the settings."""
    shapes, first = partial(growth.new_shapes, settings), statistics["taper"]
    logs, prior = (
        growth.draw_logs(shapes, one, *board.extent(settings))
        for one in (statistics, growth.species(settings, len(first), first.device))
    )
    moduli: dict[str, np.ndarray] = {
        rule: board.moduli(settings.model_copy(update={"rule": rule}), logs, mesh).cpu().numpy() for rule in RULES
    }
    return Sawing(settings, logs, mesh, moduli, board.moduli(settings, prior, mesh).cpu().numpy())
