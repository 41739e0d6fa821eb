"""Whittle's likelihood of each mode's periodogram, with its overall level integrated out.

For cells of n values with the mean power P and the expected shape m,

    log p = −Σ n log m − (Σ n) log Σ n P / m,    m = (background + height · resonance) exp(slope · log ω).
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo_models.modal.ambient.search import Found


class AmbientLikelihood:
    """All modes in one batch, padded with empty cells. A mode's neighbours keep their best fit in its background.

    Its counts shrink by as much as their uncertainty, and any unsteadiness of the signal, widen the pole's.
    """

    def __init__(self, found: Found, device: torch.device) -> None:
        rows, priors = [], []
        for fit in found.fits:
            cells, shared = fit.cells, [0, 1, len(fit.heights) + 1, *fit.own]
            alone = np.linalg.inv(fit.information[np.ix_(shared, shared)])
            whole = np.linalg.inv(fit.information)
            trust = (alone.diagonal()[3:] / whole.diagonal()[fit.own]).min() / fit.dispersion
            power = cells.power * np.exp(-fit.point[0])
            rows.append([cells.omega, cells.across, cells.gain, fit.background, power, cells.counts * trust])
            sd = np.sqrt([alone[0, 0] + alone[1, 1] - 2 * alone[0, 1], alone[2, 2]] / trust)
            priors.append([[np.log(fit.heights[0]), fit.slope], np.minimum(6 * sd, 2)])
        size = max(len(one[0]) for one in rows)
        padded = np.array([np.pad(one, ((0, 0), (0, size - len(one[0]))), "edge") for one in rows])
        padded[:, -1] *= np.arange(size) < np.array([len(one[0]) for one in rows])[:, None]
        columns = torch.as_tensor(padded, device=device).unbind(1)
        self._omega, self._across, self._gain, self._background, self._power, self._counts = columns
        centre, width = torch.as_tensor(np.array(priors), device=device).unbind(1)
        self._prior = dist.Normal(centre, width).to_event(2)
        self._leakage = found.segments.leakage

    def __call__(self, omega: Tensor, sigma: Tensor) -> Tensor:
        """Of the poles −σ + iω, each (modes,). It samples each mode's log height and slope."""
        log_height, slope = pyro.sample("peak", self._prior)[..., None].unbind(-2)
        squared, apparent = (omega.square() + sigma.square())[:, None], (sigma + self._leakage)[:, None]
        x = (self._omega / 2 - squared / (2 * self._omega)) / apparent
        logs = (self._background + log_height.exp() * self._gain / (1 + x.square())).log() + slope * self._across
        total = (self._counts * self._power * (-logs).exp()).sum(-1)
        return -(self._counts * logs).sum() - (self._counts.sum(-1) * total.log()).sum()
