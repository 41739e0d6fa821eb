"""A test with its modes found: all that the model needs of either kind of search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zoo.data.table import Table
from zoo.errors import InputError
from zoo_models.modal.ambient import search as ambient
from zoo_models.modal.ambient.peak import Segments
from zoo_models.modal.cards import ModalTestSettings
from zoo_models.modal.decay import search as decay
from zoo_models.modal.decay.likelihood import Reduced, reduced
from zoo_models.modal.measurement import Measurement, measure
from zoo_models.modal.poles import CLEAR, GUESS_TOLERANCE, Estimate, Wanted, claimed, with_shared_scatter


@dataclass(frozen=True)
class Comparison:
    """The size of a `measured` spectrum beside the `fitted` one, and the sd of its `noise`, at `f` in Hz."""

    f: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Analysis:
    test: Measurement
    found: decay.Found | ambient.Found

    @cached_property
    def estimates(self) -> list[Estimate]:
        channels = self.test.channels
        blows = len({one.blow for one in channels})
        if self.test.responses:  # they do not say which were measured at once: those of a record, or those of a point
            counts = len({one.source for one in channels}), len({one.sensor.point for one in channels})
            blows = min(counts) if min(counts) > 1 else blows
        return with_shared_scatter(self.found.estimates, blows)

    @property
    def poles(self) -> np.ndarray:
        return np.array([one.pole for one in self.estimates])

    @cached_property
    def parts(self) -> list[Reduced]:
        return reduced(self.found) if isinstance(self.found, decay.Found) else []

    def amplitudes(self, poles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (draws, modes, channels) of what the likelihood integrates out, given `poles` (draws, modes)."""
        if isinstance(self.found, ambient.Found):
            mean, variance = np.array([one.shapes() for one in self.found.peaks]).swapaxes(0, 1)
            return mean + np.sqrt(variance.real / 2) * (rng.normal(size=(len(poles), *mean.shape, 2)) @ [1, 1j])
        drawn = np.zeros((*poles.shape, len(self.test.channels)), complex)
        for part in self.parts:
            drawn[:, np.array(part.modes)[:, None], part.channels] = part.amplitudes(poles[:, part.modes], rng)
        return drawn

    def comparison(self, mode: int, channel: int | None = None) -> Comparison:
        """Around a mode, in a `channel` or else its clearest. Of ambient records: the root of its own periodogram."""
        if isinstance(self.found, ambient.Found):
            whittle = self.found.fits[mode]
            cells, size = whittle.cells, np.sqrt(whittle.model)
            return Comparison(cells.omega / (2 * np.pi), np.sqrt(cells.power), size, size / np.sqrt(4 * cells.counts))
        part = next(one for one in self.parts if mode in one.modes)
        fit, spectra = part.fit, self.found.spectra
        if channel is None:
            channel = int((np.abs(fit.residues[part.modes.index(mode)]) ** 2 / fit.noise).argmax())
        values = spectra.values[fit.band.lines, channel]
        drive = 1 if spectra.drives is None else np.abs(spectra.drives[fit.band.lines, spectra.blows[channel]])
        sizes = np.abs(
            [values, values - fit.residual[:, channel], np.full(len(values), np.sqrt(fit.noise[channel] / 2))]
        )
        return Comparison(fit.band.omega / (2 * np.pi), *(sizes / (drive + 1e-300)))


def _nothing_found(test: Measurement, tones: list[float], remarks: tuple[str, ...]) -> InputError:
    low, high = test.band or test.spectra.omega[[0, -1]] / (2 * np.pi)
    cause = f"no mode stands out from the noise between {low:.4g} and {high:.4g} Hz."
    if tones:
        listed = ", ".join(f"{one / (2 * np.pi):.5g}" for one in tones[:6])
        cause += f" There are only steady tones, at {listed} Hz: if they are modes, list them in frequencies."
    if test.kind in ("tap", "ambient"):
        other = "random" if test.kind == "tap" else "impact"
        taken = "a tap" if test.kind == "tap" else "ambient vibration"
        cause += f" The data were taken for {taken}; if that is wrong, --set excitation={other}."
    return InputError(" ".join([cause, "Check the band, the sampling rate and max_damping.", *remarks[-2:]]))


def _searched(test: Measurement, settings: ModalTestSettings) -> Analysis:
    low, high = test.band or (0, np.inf)
    guesses = tuple(2 * np.pi * one for one in settings.frequencies)
    for guess in guesses:
        if not test.spectra.omega[0] < guess < test.spectra.omega[-1]:
            raise InputError(
                f"setting frequencies: the data do not reach {guess / (2 * np.pi):g} Hz. Check it, or the band."
            )
    wanted = Wanted((2 * np.pi * low, 2 * np.pi * high), settings.max_damping, settings.modes, guesses)
    found = (
        ambient.search(test.spectra, wanted)
        if isinstance(test.spectra, Segments)
        else decay.search(test.spectra, wanted)
    )
    return Analysis(test, found)


def analyse(data: Table, settings: ModalTestSettings) -> Analysis:
    """Gusts and passing vehicles look like taps. So where no free decay fits, the records are tried as ambient."""
    analysis = _searched(measure(data, settings), settings)
    clearest = max((one.strength for one in analysis.estimates), default=0)
    if analysis.test.kind == "tap" and settings.excitation == "auto" and not settings.window and clearest < CLEAR:
        other = _searched(measure(data, settings.model_copy(update={"excitation": "random"})), settings)
        counts = [sum(one.strength >= 1 for one in own.estimates) for own in (analysis, other)]
        analysis = other if counts[1] > counts[0] else analysis
    guesses = tuple(2 * np.pi * one for one in settings.frequencies)
    for guess, index in zip(settings.frequencies, claimed(analysis.poles, guesses), strict=True):
        if index is None:
            raise InputError(f"setting frequencies: there is no peak within {GUESS_TOLERANCE:.0%} of {guess:g} Hz.")
    if not analysis.estimates:
        raise _nothing_found(analysis.test, analysis.found.tones, data.remarks)
    if (slowest := -analysis.poles.real.max()) <= settings.fade:
        raise InputError(
            f"setting window: a mode decays more slowly than that window alone would make it. Its time constant, in "
            f"which it falls to 37%, must be over {1 / slowest:.3g} s."
        )
    return analysis
