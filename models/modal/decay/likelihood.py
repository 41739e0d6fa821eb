"""The likelihood of the poles, with residues, background and noise level integrated out.

Near a cluster of poles the spectra are reduced to their D coefficients in the poles' Laguerre functions, which is
all that they say about those poles, and the channels to one combination y for each pole. With Zellner's prior on the
residues and Jeffreys' on the noise,

    log p(y | poles) = −D log(|y − its projection on the poles' kernels|² + a constant),

so a gradient costs the same for any number of lines and channels.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zoo_models.modal.decay.band import TERMS, Fit, orthonormal, without
from zoo_models.modal.decay.search import Found


@dataclass(frozen=True)
class Reduced:
    """One part of a cluster's band, whose poles are the reported `modes`.

    series: (modes, D, TERMS) the coefficients of each kernel's series. values: (D, channels) those of the spectra.
    """

    fit: Fit
    modes: list[int]
    channels: np.ndarray
    series: np.ndarray
    values: np.ndarray

    def amplitudes(self, poles: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """(draws, modes, channels) at the start of the decays, given `poles` (draws, modes); with `rng`, drawn."""
        shift = poles - self.fit.poles
        r = shift / (shift - 2 * np.array([self.fit.band.scale(one) for one in self.fit.poles]))
        inverse = np.linalg.pinv(np.einsum("mdk,smk->sdm", self.series, r[..., None] ** np.arange(TERMS)))
        amplitudes = inverse @ self.values
        if rng is not None:
            noise = rng.normal(size=(*amplitudes.shape, 2)) @ np.array([1, 1j]) * np.sqrt(self.noise / 2)
            amplitudes += np.linalg.qr(inverse.swapaxes(1, 2))[1].swapaxes(1, 2) @ noise
        return amplitudes / (1 - r[..., None])

    @property
    def noise(self) -> np.ndarray:
        return self.fit.noise[self.channels]


def reduced(found: Found) -> list[Reduced]:
    order = [one.pole for one in found.estimates]
    parts = []
    for fit in found.fits:
        band, modes = fit.band, [order.index(one) for one in fit.poles]
        series = np.hstack([band.series(one) for one in fit.poles])
        for part in band.parts:
            background = part.background
            if band.spectra.drives is not None:
                transients = np.hstack([fit.kernels, fit.kernels**2])
                background = np.hstack([background, orthonormal(without(background, transients))])
            columns = without(background, part.drive * series)
            basis = orthonormal(columns, 0.02, np.linalg.norm(part.drive * series, axis=0))
            own = (basis.conj().T @ columns).reshape(-1, len(modes), TERMS).swapaxes(0, 1)
            channels = np.arange(len(fit.noise))[part.channels]
            parts.append(Reduced(fit, modes, channels, own, basis.conj().T @ band.values[:, channels]))
    return parts


class DecayLikelihood:
    """All clusters in one batch, padded with zeros."""

    def __init__(self, found: Found, parts: list[Reduced], device: torch.device) -> None:
        size, depth = max(len(one.modes) for one in parts), max(len(one.values) for one in parts)
        series = np.zeros((len(parts), size, TERMS, depth), complex)
        values = np.zeros((len(parts), size, depth), complex)
        index = np.zeros((len(parts), size), int)
        constants, weights = np.ones((len(parts), size)), np.zeros((len(parts), size))
        scales = np.zeros(len(found.estimates))
        for row, part in enumerate(parts):
            count, depth = part.series.shape[:2]
            kernels = part.series[:, :, 0].T
            series[row, :count, :, :depth] = (part.series / np.linalg.norm(kernels, axis=0)[:, None, None]).swapaxes(
                1, 2
            )
            index[row, :count] = part.modes
            scales[part.modes] = [part.fit.band.scale(one) for one in part.fit.poles]
            whitened, basis = part.values / np.sqrt(part.noise), np.linalg.qr(kernels)[0]
            _, sizes, directions = np.linalg.svd(basis.conj().T @ whitened, full_matrices=False)
            combined = whitened @ directions.conj().T
            noise = (np.abs(without(basis, combined)) ** 2).sum(0) / max(depth - 2 * count, 1) + 1e-6
            # Noise that the few coefficients happen to miss still counts, and so does that which chose the direction.
            least = np.where(np.arange(len(sizes)) == 0, max(part.fit.roughness.max(), 1), 1)
            trust = np.minimum(noise / least, 1) * np.clip(1 - (len(part.channels) - 1) / sizes**2, 0.1, 1) ** 2
            values[row, : len(sizes), :depth] = combined.T
            constants[row, : len(sizes)], weights[row, : len(sizes)] = count * noise, (depth - count) * trust
        poles = np.array([one.pole for one in found.estimates])
        self._series, self._values, self._index, self._constants, self._weights, self._poles, self._scales = (
            torch.as_tensor(one, device=device) for one in (series, values, index, constants, weights, poles, scales)
        )

    def __call__(self, omega: Tensor, sigma: Tensor) -> Tensor:
        """Of the poles −σ + iω, each (modes,)."""
        shift = torch.complex(-sigma, omega) - self._poles
        power = (shift / (shift - 2 * self._scales))[:, None]
        powers = torch.cat([torch.ones_like(power), power], -1)
        while powers.shape[-1] < TERMS:
            power = power * power
            powers = torch.cat([powers, powers * power], -1)
        rows = torch.cat([(powers[self._index][..., None, :] @ self._series)[..., 0, :], self._values], 1)
        for _ in range(self._index.shape[1]):  # Gram and Schmidt take each kernel out of the rows below it
            products = (rows * rows[:, :1].conj()).sum(-1, keepdim=True)
            rows = rows[:, 1:] - products[:, 1:] / (products[:, :1] + 1e-30) * rows[:, :1]
        squares = torch.view_as_real(rows).square().sum((-2, -1))
        return -(self._weights * (squares + self._constants).log()).sum()
