"""What went wrong in the test, and which of its modes to doubt."""

from collections.abc import Iterable

import numpy as np

from zoo.findings import Finding
from zoo_models.modal.analysis import Analysis
from zoo_models.modal.blows import Blow, clipped
from zoo_models.modal.cards import ModalTestSettings
from zoo_models.modal.decay.search import Found
from zoo_models.modal.measurement import Measurement
from zoo_models.modal.poles import hertz, is_mains
from zoo_models.modal.shapes import Shapes

_RINGING, _COHERENT, _FEWEST_DECAYS, _FEWEST_LINES = 0.1, 0.85, 10, 4
_TAKEN = {
    "hammer": "The force is a hammer's, and the free decay after each blow is fitted.",
    "tap": "There is no force, and the response dies away: the free decay after each tap is fitted.",
    "shaker": "The force is a shaker's, and the response to it is fitted.",
    "frequency response": "The frequency responses are fitted as given.",
    "ambient": "There is no force, and the response lasts: it is fitted as ambient vibration.",
}


def _listed(names: Iterable[str], most: int = 8) -> str:
    names = list(dict.fromkeys(names))
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)


def _hertz(poles: Iterable[complex]) -> str:
    return _listed(f"{hertz(one):.5g}" for one in poles).replace(";", ",") + " Hz"


def _name(blow: Blow) -> str:
    return blow.name or "the record"


def _caution(check: str, fault: str, advice: str, otherwise: str) -> Finding:
    return Finding(check, "caution", f"{fault} {advice}") if fault else Finding(check, "passed", otherwise)


def _excitation(test: Measurement) -> Finding:
    used = {id(one.record) for one in test.blows}
    text = _TAKEN[test.kind] + f" There are {len(test.blows)} blows." * (
        test.kind in ("hammer", "tap") and len(test.blows) > 1
    )
    if test.kind == "hammer" and test.band and not test.band[0]:
        text += f" The band ends at {test.band[1]:.4g} Hz. To go above what the hammer excites well, set band."
    if short := [one.name for one in test.records if id(one) not in used]:
        return Finding(
            "Excitation", "caution", f"{text} Left out, as under half as long as the others: {_listed(short)}."
        )
    return Finding("Excitation", "passed", text)


def _double_hits(test: Measurement) -> Finding:
    names = [
        f"{_name(one)}, {1e3 * (one.hits[1] - one.hits[0]) / one.record.rate:.3g} ms after the first"
        for one in test.blows
        if len(one.hits) > 1
    ]
    fault = f"There is a double hit in {_listed(names)}." * bool(names)
    advice = "The fit starts after the last hit, but the hits may cancel a mode. Repeat that blow."
    return _caution("Double hits", fault, advice, "Each blow is one hit.")


def _clipping(test: Measurement) -> Finding:
    fitted, avoided = [], []
    for record in test.records:
        blows = [one for one in test.blows if one.record is record]
        channels = [
            (str(one.point) or one.quantity, own) for one, own in zip(record.sensors, record.responses.T, strict=True)
        ]
        for name, signal in channels + ([] if record.force is None else [("the force", record.force)]):
            if not len(samples := clipped(signal)) or (signal is record.force and len(np.unique(signal)) < 4):
                continue
            owners = [one for one in blows if ((samples >= one.first) & (samples < one.last)).any()]
            fitted += [f"{_name(one)} ({name})" for one in owners]
            later = {
                min((one for one in blows if one.last > sample), key=lambda one: one.last, default=None)
                for sample in samples[:: len(samples) // 50 + 1]
            }
            avoided += [f"{_name(one)} ({name})" for one in blows if one in later and one not in owners]
    advice = "Lower the gain or the force, and repeat it."
    if fitted:
        return Finding(
            "Clipping", "failed", f"The signal is clipped in {_listed(fitted)}, which makes false modes. {advice}"
        )
    fault = f"The signal is clipped in {_listed(avoided)}." * bool(avoided)
    advice = f"The fit starts after that, but the shapes suffer if it is the force. {advice}"
    return _caution("Clipping", fault, advice, "No channel is clipped.")


def _record_length(analysis: Analysis) -> Finding:
    test, poles = analysis.test, analysis.poles
    decays = -poles.real * 2 * np.pi / test.spectra.spacing
    if test.kind == "ambient":
        brief = decays * len(test.blows) < _FEWEST_DECAYS
        fault = f"The record lasts under {_FEWEST_DECAYS} decay times of the modes at {_hertz(poles[brief])}." * bool(
            brief.any()
        )
        return _caution(
            "Record length",
            fault,
            "Their damping is rough: record for longer.",
            "It holds many decay times of each mode.",
        )
    ringing = np.exp(-decays) > _RINGING
    if test.responses:
        narrow = -2 * poles.real < _FEWEST_LINES * test.spectra.spacing
        fault = f"The peaks at {_hertz(poles[narrow])} are under {_FEWEST_LINES} lines wide." * bool(narrow.any())
        advice = "If the analyser used a Hann window, their damping is too high. Measure with a finer resolution."
        return _caution("Record length", fault, advice, "The lines resolve every peak.")
    names = _listed(_name(one) for one in test.blows if np.exp(poles.real.max() * one.duration) > _RINGING)
    fault = (
        f"The record ends before the decay does in {names}: the modes at {_hertz(poles[ringing])} keep up to "
        f"{np.exp(-decays.min()):.0%} of their amplitude."
    ) * bool(names)
    advice = "The fit allows for that, but a longer record would give their damping better."
    return _caution("Record length", fault, advice, "Every mode dies away within the record.")


def _window(analysis: Analysis, found: Found, given: float | None) -> Finding:
    """Noise that dies away as fast as the slowest mode is that mode's own, as in a computed record."""
    fade, slowest = found.spectra.fade, -analysis.poles.real.max()
    if given:
        return Finding("Window", "passed", f"The decay of a window of {given:g} s is taken off the damping ratios.")
    if not 0 < fade < 0.97 * slowest:
        return Finding("Window", "passed", "The noise shows no exponential window.")
    text = (
        f"The noise dies away as under an exponential window, which would make up to {fade / slowest:.0%} of a mode's "
        f"damping. If one was used, give its time constant: about --set window={1 / fade:.3g}."
    )
    return Finding("Window", "caution", text)


def _explained(analysis: Analysis, found: Found, shapes: Shapes) -> np.ndarray:
    """For each blow, the share of its power at the peaks that one linear system explains, the same in all blows."""
    blows, sums = found.spectra.blows, np.zeros((2, len(analysis.test.channels)))
    for fit in found.fits:
        for pole in fit.poles:
            near = np.abs(fit.band.omega - pole.imag) < max(-2 * pole.real, 2 * found.spectra.spacing)
            power = (np.abs(found.spectra.values[fit.band.lines][near]) ** 2).sum(0)
            misfit = shapes.misfits[list(analysis.poles).index(pole)]
            sums += np.array([(np.abs(fit.residual[near]) ** 2).sum(0) + misfit.clip(max=1) * power, power]) / (
                power.sum() + 1e-300
            )
    return (1 - np.bincount(blows, sums[0]) / (np.bincount(blows, sums[1]) + 1e-300)).clip(0)


def _coherence(analysis: Analysis, found: Found, shapes: Shapes) -> Finding:
    test, values = analysis.test, _explained(analysis, found, shapes)
    names = [_name(one) for one in test.blows] or [test.label(one) for one in test.channels]
    if test.responses:  # the instrument's own, at the peaks, each of which counts by its height
        given = test.responses
        lines = np.abs(given.f[:, None] - analysis.poles.imag / (2 * np.pi)).argmin(0)
        columns = [given.sensors.index(one.sensor) for one in test.channels]
        sizes = np.abs(given.values[lines][:, columns])
        weights = sizes / sizes.max(1, keepdims=True) + 1e-12
        values = np.fmin(values, np.average(given.coherence[lines][:, columns], 0, weights))
    poor = [f"{names[index]} ({values[index]:.2f})" for index in np.argsort(values) if values[index] < _COHERENT]
    fault = f"The coherence at the peaks is poor in {_listed(poor)}." * bool(poor)
    advice = "Look for noise, a loose sensor, a rattle or a blow at another point, and repeat it."
    return _caution("Coherence", fault, advice, f"Its lowest value at the peaks is {values.min():.2f}.")


def _modes(analysis: Analysis, settings: ModalTestSettings) -> list[Finding]:
    estimates, count, findings = analysis.estimates, settings.modes, []
    if weak := [one.pole for one in estimates if one.strength < 0.8]:
        text = f"The peaks at {_hertz(weak)} were asked for, but do not stand out from the noise. They may be no modes."
        findings.append(Finding("Modes found", "failed", f"{text} Ask for fewer, or measure them better."))
    elif count and len(estimates) < count:
        text = f"Only {len(estimates)} of the {count} modes asked for were found. Widen the band, or ask for fewer."
        findings.append(Finding("Modes found", "failed", text))
    else:
        text = (
            f"{len(estimates)} stand out from the noise. One that was not excited, not sensed, or damped by more than "
            f"max_damping = {settings.max_damping:g} is not found."
        )
        findings.append(Finding("Modes found", "passed", text, {"modes": len(estimates)}))
    distorted = [one.pole for one in estimates if one.distorted]
    fault = f"The peaks at {_hertz(distorted)} are not quite those of one linear mode." * bool(distorted)
    cause = "be driven unsteadily" if analysis.test.kind == "ambient" else "change with the amplitude"
    advice = f"Each may hide a second mode, or {cause}. Their intervals are wider for that."
    findings.append(_caution("Fit to the data", fault, advice, "Each peak has the form of one linear mode."))
    if tones := analysis.found.tones:
        spacing = analysis.test.spectra.spacing
        named = _listed(f"{hertz(one):.5g} Hz{' (mains hum)' * is_mains(one, spacing)}" for one in tones).replace(
            ";", ","
        )
        hum = all(is_mains(one, spacing) for one in tones)
        text = f"Steady tones are left out: {named}." + " If one is a mode, list it in frequencies." * (not hum)
        findings.append(Finding("Tones", "passed" if hum else "caution", text))
    if scattered := [one for one in estimates if one.spread[0]]:
        worst = max(scattered, key=lambda one: one.spread[0] / abs(one.pole))
        text = (
            f"The frequencies scatter between blows, most at {_hertz([worst.pole])}, by "
            f"{worst.spread[0] / abs(worst.pole):.3%}. The intervals and the sigmas hold that."
        )
        findings.append(Finding("Scatter", "passed", text))
    return findings


def check_test(analysis: Analysis, shapes: Shapes, settings: ModalTestSettings) -> list[Finding]:
    test, found = analysis.test, analysis.found
    findings = [_excitation(test), *_modes(analysis, settings)]
    findings += [_double_hits(test)] if test.kind == "hammer" else []
    findings += [_clipping(test)] if test.records else []
    findings += [_record_length(analysis)] if test.kind != "shaker" else []
    if isinstance(found, Found):
        findings += [_window(analysis, found, settings.window)] if test.kind != "shaker" else []
        findings += [_coherence(analysis, found, shapes)]
    if shapes.unlinked:
        text = f"{shapes.unlinked} points are left out of the shapes: their records share no sensor with the others."
        findings.append(Finding("Shapes", "caution", f"{text} Keep one sensor in place as a reference."))
    return findings
