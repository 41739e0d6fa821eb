"""The prior of a population's statistics: the settings are its medians."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.model import Draws

from .cards import SpruceSettings
from .growth import STATISTICS, log_moments

# These log-normal variables have their sd as a multiple of their mean, which keeps the tails of both tame.
_RELATIVE = ("taper", "branch_spacing", "branch_weight")
# The sd of each statistic's logarithm, where it is not 0.5.
_LOG_SD = {"pith_sd": 1.0, "stretch_sd": 1.0, "rotation_sd": 1.0, "branch_weight": 1.0}
_NOISE_LOG_SD = 1.0
# The median error in locating a point of a section, over the diameter.
_NOISE = 0.002


class Prior:
    """Sites: the positive `statistics` in one vector, the mean `spiral_grain`, and what each log and branch has."""

    def __init__(
        self, settings: SpruceSettings, noisy: Sequence[str], logs: int, branches: int, device: torch.device
    ) -> None:
        medians = {name: getattr(settings, name) for name in STATISTICS if name != "spiral_grain"}
        medians |= {f"{name}_sd": medians[f"{name}_sd"] / medians[name] for name in _RELATIVE}
        spreads = [_LOG_SD.get(name, 0.5) for name in medians] + [_NOISE_LOG_SD] * len(noisy)
        medians |= {f"noise_{field}": _NOISE * (settings.diameter if field == "pith" else 2) for field in noisy}
        self.names, self._logs, self._branches = list(medians), logs, branches
        self._spread = torch.tensor(spreads, dtype=torch.float64, device=device)
        self._centre = self._spread.new_tensor(list(medians.values())).log()
        self._grain = dist.Normal(*self._spread.new_tensor([settings.spiral_grain, settings.spiral_grain_sd]))

    def __call__(self) -> dict[str, Tensor]:
        """One draw, as `named` gives it."""
        draw = self.named(
            {"statistics": pyro.sample("statistics", dist.LogNormal(self._centre, self._spread).to_event(1))}
        )
        draw["spiral_grain"] = pyro.sample("spiral_grain", self._grain)
        members = {
            "tapers": (dist.LogNormal(*log_moments(draw["taper"], draw["taper_sd"])), self._logs),
            "spiral_grains": (dist.Normal(draw["spiral_grain"], draw["spiral_grain_sd"]), self._logs),
            "weights": (dist.LogNormal(*log_moments(draw["branch_weight"], draw["branch_weight_sd"])), self._branches),
        }
        return draw | {
            name: pyro.sample(name, prior.expand([n]).to_event(1)) for name, (prior, n) in members.items() if n
        }

    def named(self, sites: Draws) -> dict[str, Tensor]:
        """The sites, with each statistic under its own name and in its own unit."""
        each = dict(zip(self.names, sites["statistics"].unbind(-1), strict=True))
        each |= {f"{name}_sd": each[f"{name}_sd"] * each[name] for name in _RELATIVE}
        return each | {name: values for name, values in sites.items() if name != "statistics"}

    def surprise(self, sites: Draws) -> tuple[str, float]:
        """The statistic whose posterior lies furthest from its setting, and how far in prior sds."""
        scores = ((sites["statistics"].log().mean(0) - self._centre) / self._spread).abs()
        return self.names[int(scores.argmax())], float(scores.max())
