"""Spectra in which each mode is a residue over iω − λ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import exprel


@dataclass(frozen=True)
class Spectra:
    """`values` (lines, channels) at `omega` (lines,) in rad/s. Each channel belongs to one of the `blows`, in order.

    The transform of a finite record is, on its own lines, Σ (a U + b) / (iω − λ) plus terms that are smooth near
    λ (Pintelon and Schoukens), so no window is needed and leakage is no error. A shaker's `drives` U are
    (lines, blows). Without them U is 1, and the transient b is part of a. Those that another program has
    `processed` may be windowed and averaged. Their noise dies away at the rate `fade`, in 1/s.
    """

    omega: np.ndarray
    values: np.ndarray
    blows: np.ndarray
    drives: np.ndarray | None = None
    processed: bool = False
    fade: float = 0.0

    @cached_property
    def even(self) -> bool:
        steps = np.diff(self.omega)
        return bool(np.ptp(steps) < 0.02 * steps.mean())

    @cached_property
    def spacing(self) -> float:
        """Between lines: 2π over the record's duration. Of uneven lines, the least."""
        steps = np.diff(self.omega)
        return float(steps.mean() if self.even else steps.min())

    @property
    def least(self) -> float:
        """The smallest σ that the lines resolve."""
        return self.spacing / np.pi

    def noise_met(self, poles: np.ndarray) -> np.ndarray | float:
        """The noise's variance while each pole's decay lasts, over its mean in the whole record."""
        if not self.fade:
            return 1.0
        rates = np.array([self.fade - poles.real, -poles.real, np.full(len(poles), self.fade)])
        both, own, noise = exprel(-4 * np.pi * rates / self.spacing)
        return np.maximum(both / (own * noise), 1)

    def groups(self, lines: slice) -> list[tuple[np.ndarray | None, np.ndarray | slice]]:
        """The channels that share a drive, each with that drive on these lines."""
        if self.drives is None:
            return [(None, slice(None))]
        return [(self.drives[lines, blow], self.blows == blow) for blow in np.unique(self.blows)]

    def of_blow(self, blow: int) -> "Spectra":
        return replace(self, values=self.values[:, self.blows == blow], blows=self.blows[self.blows == blow])

    def kernels(self, poles: np.ndarray, lines: slice) -> np.ndarray:
        """1 / (iω − λ) as (lines, poles)."""
        return 1 / (1j * self.omega[lines, None] - poles)

    def as_responses(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Even lines and `values` on them, with a shaker's phase taken out: what goes back into a decay."""
        if self.drives is not None:
            power = uniform_filter1d(np.abs(self.drives) ** 2, 65, axis=0)
            values = values * (self.drives.conj() / (power + 1e-4 * power.mean(0)))[:, self.blows]
        if self.even:
            return self.omega, values
        omega = np.linspace(
            self.omega[0], self.omega[-1], min(int(np.ptp(self.omega) / self.spacing) + 1, 8 * len(values))
        )
        return omega, np.stack([np.interp(omega, self.omega, one) for one in values.T], 1)
