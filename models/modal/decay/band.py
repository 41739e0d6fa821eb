"""The lines around a few poles, and the least-squares fit of those poles by variable projection.

A band has a polynomial of its own. That takes up the modes outside it, a sensor's uneven gain and a short delay.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.special import gammainccinv

from zoo_models.modal.decay.spectra import Spectra
from zoo_models.modal.poles import widened

TERMS = 16
_HALF_WIDTH, _FEWEST_LINES, _DEGREE = 12.0, 24, 3
_CIRCLE, _RADIUS = 32, 0.5
# No measurement is truer than this share of itself. It keeps computed responses from showing their rounding as modes.
_PRECISION = 1e-4
_FALSE_ALARM, _LEAST_RATIO, _CROWDED = 1e-8, 20.0, 12


@dataclass(frozen=True, eq=False)
class Mode:
    """A pole with its `residues` (2, channels): a, and a shaker record's transient b."""

    pole: complex
    residues: np.ndarray


def poles_of(modes: Sequence[Mode]) -> np.ndarray:
    return np.array([one.pole for one in modes], complex)


def response(spectra: Spectra, modes: Sequence[Mode], lines: slice = slice(None)) -> np.ndarray:
    """What the `modes` add to the spectra, as (lines, channels)."""
    if not modes:
        return np.zeros_like(spectra.values[lines])
    kernels, residues = spectra.kernels(poles_of(modes), lines), np.stack([one.residues for one in modes], 1)
    if spectra.drives is None:
        return kernels @ residues[0]
    return kernels @ residues[0] * spectra.drives[lines][:, spectra.blows] + kernels @ residues[1]


def orthonormal(columns: np.ndarray, tolerance: float = 1e-9, norms: np.ndarray | None = None) -> np.ndarray:
    """A basis of the directions in which the columns, over their `norms`, reach further than `tolerance`."""
    norms = np.linalg.norm(columns, axis=0) if norms is None else norms
    columns = columns / (norms + 1e-300)
    if tolerance > 1e-4:  # the faster way, which squares the condition
        squares, vectors = np.linalg.eigh(columns.conj().T @ columns)
        return columns @ (vectors[:, squares > tolerance**2] / np.sqrt(squares[squares > tolerance**2]))
    basis, upper, _ = qr(columns, mode="economic", pivoting=True, check_finite=False)
    return basis[:, np.abs(upper.diagonal()) > tolerance]


def without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.conj().T @ columns)


def lines_around(spectra: Spectra, poles: np.ndarray) -> slice:
    reach = np.minimum(-_HALF_WIDTH * poles.real, 0.6 * poles.imag)
    centres = np.searchsorted(spectra.omega, poles.imag)
    fewest = _FEWEST_LINES * (1 if spectra.drives is None else 2)  # a transient doubles the unknowns
    low = np.minimum(np.searchsorted(spectra.omega, poles.imag - reach), centres - fewest).min()
    high = np.maximum(np.searchsorted(spectra.omega, poles.imag + reach), centres + fewest).max()
    return slice(max(int(low), 0), min(int(high), len(spectra.omega)))


@dataclass(frozen=True)
class Part:
    """The `channels` that share a `drive` (lines, 1), and a basis of their `background`."""

    channels: np.ndarray | slice
    drive: np.ndarray | float
    background: np.ndarray


class Band:
    """The spectra around `poles`, less the `others` modes. Those of them that lie near may still shift and scale."""

    def __init__(self, spectra: Spectra, poles: np.ndarray, others: Sequence[Mode], lines: slice | None = None) -> None:
        self.spectra, self.others = spectra, list(others)
        self.lines = lines or lines_around(spectra, poles)
        self.omega = spectra.omega[self.lines]
        self.values = spectra.values[self.lines] - response(spectra, others, self.lines)
        self.floor = _PRECISION**2 * np.mean(np.abs(spectra.values[self.lines]) ** 2, 0) + 1e-300
        across = (self.omega - self.omega[[0, -1]].mean()) / (np.ptp(self.omega) / 2)
        near = poles_of(others)
        near = near[np.abs(1j * self.omega[[0, -1]].mean() - near) < 0.75 * np.ptp(self.omega)]
        kernels = spectra.kernels(near, self.lines)
        columns = np.hstack([np.polynomial.legendre.legvander(across, _DEGREE), kernels, kernels**2])
        self.parts = [
            Part(channels, 1.0, orthonormal(columns))
            if drive is None
            else Part(channels, drive[:, None], orthonormal(np.hstack([columns, drive[:, None] * columns])))
            for drive, channels in spectra.groups(self.lines)
        ]

    def series(self, pole: complex) -> np.ndarray:
        """V (lines, TERMS), so that Σ Vₙ rⁿ is a multiple of the kernel of a pole μ, with r = (μ − λ) / (μ − λ − 2σ).

        These are Laguerre functions. Each is as large as the kernel on every line, and so meets the same noise.
        """
        r = _RADIUS * np.exp(2j * np.pi * np.arange(_CIRCLE) / _CIRCLE)
        poles = pole - 2 * self.scale(pole) * r / (1 - r)
        kernels = self.spectra.kernels(poles, self.lines) / (1 - r)
        if self.spectra.even:  # a finite record's factor, which cancels the kernel's infinities on the lines
            kernels *= -np.expm1((poles - 1j * self.omega[0]) * 2 * np.pi / self.spectra.spacing)
        return np.fft.fft(kernels)[:, :TERMS] / (_CIRCLE * _RADIUS ** np.arange(TERMS))

    def scale(self, pole: complex) -> float:
        """The σ of `series`."""
        return max(-pole.real, self.spectra.least) if self.spectra.even else -pole.real

    def fit(self, poles: np.ndarray, steps: int = 25) -> "Fit":
        """Gauss-Newton steps from `poles`. They end early if one leaves the band."""
        spectra, least = self.spectra, self.spectra.least
        fit = Fit(self, widened(poles, 0.01 * least))
        for _ in range(steps):
            weights = 1 / fit.noise
            curvature, slope = fit.normal_equations(weights)
            step = np.linalg.solve(curvature, slope)
            if (step.conj() @ slope).real < 0.01:
                break
            step /= max(1.0, (np.abs(step) / (0.7 * np.maximum(-fit.poles.real, spectra.spacing))).max())
            for share in (1.0, 0.3, 0.05):
                trial = Fit(self, widened(fit.poles + share * step, 0.005 * least))
                if (gain := (fit.squares - trial.squares) @ weights) > 0:
                    break
            else:
                break
            fit = trial
            if gain < 0.01 or not fit.inside:
                break
        return fit


class Fit:
    """The residues of a band's `poles`, and what is left. `noise` (channels,) is its variance on a line."""

    def __init__(self, band: Band, poles: np.ndarray) -> None:
        self.band, self.poles = band, poles
        self.kernels = band.spectra.kernels(poles, band.lines)
        self.residues = np.zeros((len(poles), band.values.shape[1]), complex)
        self.variances = np.zeros(self.residues.shape)  # of the residues, for noise of variance 1
        self.residual = np.zeros_like(band.values)
        transients = np.hstack([self.kernels, self.kernels**2])  # with their slopes, so they say nothing of the poles
        self.bases = []  # for each part, of all that is linear
        for part in band.parts:
            background = part.background
            if band.spectra.drives is not None:
                background = np.hstack([background, orthonormal(without(background, transients))])
            basis, upper = np.linalg.qr(without(background, part.drive * self.kernels))
            inverse = np.linalg.pinv(upper, 1e-10)
            self.bases.append(np.hstack([background, basis]))
            self.residues[:, part.channels] = inverse @ (basis.conj().T @ band.values[:, part.channels])
            self.variances[:, part.channels] = (np.abs(inverse) ** 2).sum(1, keepdims=True) + 1e-300
            self.residual[:, part.channels] = without(self.bases[-1], band.values[:, part.channels])
        self.squares = (np.abs(self.residual) ** 2).sum(0)
        self.freedom = len(band.omega) - self.bases[0].shape[1] - len(poles) / len(self.squares)
        self.noise = self.squares / max(self.freedom, 1) + band.floor

    @property
    def inside(self) -> bool:
        omega = self.band.omega
        within = (self.poles.imag > omega[1]) & (self.poles.imag < omega[-2]) & (-self.poles.real < np.ptp(omega))
        return bool(within.all() and self.freedom > 4)

    @cached_property
    def modes(self) -> list[Mode]:
        transients = np.zeros_like(self.residues)
        if self.band.spectra.drives is not None:
            for part in self.band.parts:
                rest = self.band.values[:, part.channels] - part.drive * self.kernels @ self.residues[:, part.channels]
                transients[:, part.channels] = np.linalg.lstsq(without(part.background, self.kernels), rest)[0]
        return [Mode(pole, np.stack(both)) for pole, *both in zip(self.poles, self.residues, transients, strict=True)]

    def normal_equations(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a step of the poles. The matrix is their complex precision if `weights` are one over the noise."""
        curvature, slope = np.zeros((len(self.poles),) * 2, complex), np.zeros(len(self.poles), complex)
        for part, basis in zip(self.band.parts, self.bases, strict=True):
            slopes, residues = without(basis, part.drive * self.kernels**2), self.residues[:, part.channels]
            weighted = residues.conj() * weights[part.channels]
            curvature += (slopes.conj().T @ slopes) * (weighted @ residues.T)
            slope += (weighted * (slopes.conj().T @ self.residual[:, part.channels])).sum(1)
        return curvature + np.diag(1e-10 * curvature.diagonal() + 1e-300), slope

    @cached_property
    def sd(self) -> np.ndarray:
        """Of each pole's ω, and as much of its σ, if the noise is white."""
        return np.sqrt(np.abs(np.linalg.inv(self.normal_equations(1 / self.noise)[0]).diagonal()) / 2)

    def energies(self, noise: np.ndarray) -> np.ndarray:
        """What each pole explains and no other could, in units of the noise: about 1 a channel if it is no mode."""
        return (np.abs(self.residues) ** 2 / (self.variances * noise)).sum(1)

    @property
    def threshold(self) -> float:
        """The energy that the search finds in white noise once in many tests."""
        return float(gammainccinv(len(self.noise), _FALSE_ALARM))

    @cached_property
    def roughness(self) -> np.ndarray:
        """The noise that each pole meets, over the band's mean. It is about 1 unless the peak fits badly.

        It is measured along the pole's own shape, in its higher Laguerre functions and in decays of its own damping
        to either side. So it holds what white noise would not: misfit, noise that grows with the response, noise that
        is the same in all channels, and noise early in the record.
        """
        found = []
        for pole, residues in zip(self.poles, self.residues, strict=True):
            series, scale = self.band.series(pole), self.band.scale(pole)
            beside = self.band.spectra.kernels(pole + 2j * scale * np.r_[-5:0, 1:6], self.band.lines)
            totals, counts = np.zeros(2), np.zeros(2)
            for part, basis in zip(self.band.parts, self.bases, strict=True):
                shape = (residues / self.noise)[part.channels].conj()
                along = self.residual[:, part.channels] @ shape
                weight = (np.abs(shape) ** 2 * self.noise[part.channels]).sum()
                known = np.hstack([basis, orthonormal(without(basis, part.drive * self.kernels**2))])
                for index, columns in enumerate((part.drive * series, part.drive * beside)):
                    probes = orthonormal(without(known, columns), 0.02, np.linalg.norm(columns, axis=0))
                    totals[index] += (np.abs(probes.conj().T @ along) ** 2).sum()
                    counts[index] += weight * probes.shape[1]
            found.append((totals / (counts + 1e-300)).max())
        return np.array(found)

    @cached_property
    def strengths(self) -> np.ndarray:
        """Each pole's evidence over the least that counts as a mode, against white noise and against `roughness`."""
        energies, channels = self.energies(self.noise), len(self.noise)
        rough = (energies - channels + 1) / np.maximum(self.roughness, 0.7)
        # Where the noise is not white, only this ratio guards against it, and its few probes give it a long tail.
        rough /= np.clip(self.roughness / 2, 1, 3)
        omega, poles = self.band.omega, np.append(self.poles, poles_of(self.band.others))
        # Enough poles fit any rumble, so each needs more where they crowd the lines.
        crowding = (_CROWDED * ((poles.imag > omega[0]) & (poles.imag < omega[-1])).sum() / len(omega)) ** 4
        white = energies / (self.threshold * self.band.spectra.noise_met(self.poles))
        return np.minimum(white, rough / _LEAST_RATIO) / (1 + crowding)


def fit_poles(spectra: Spectra, poles: np.ndarray, others: Sequence[Mode]) -> Fit:
    """In a band that suits the fitted poles, and not only those that it starts from."""
    for _ in range(3):
        fit = Band(spectra, poles, others).fit(poles)
        used, suited = fit.band.lines, lines_around(spectra, poles := fit.poles)
        if not fit.inside or abs(used.start - suited.start) + abs(used.stop - suited.stop) < len(fit.band.omega) / 2:
            break
    return fit
