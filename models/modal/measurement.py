"""From the table to the spectra that the search takes, with what is known of each channel."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.fft import prev_fast_len, rfft
from scipy.signal import zoom_fft

from zoo.data.table import Table
from zoo.errors import InputError
from zoo_models.modal.ambient.peak import Segments
from zoo_models.modal.blows import Blow, hammer_blows, is_shaker, taps
from zoo_models.modal.cards import ModalTestSettings
from zoo_models.modal.decay.spectra import Spectra
from zoo_models.modal.records import DERIVATIVES, PARTS, Point, Record, Responses, Sensor, read_records, read_responses

Kind = Literal["hammer", "tap", "shaker", "frequency response", "ambient"]
_FEWEST_LINES, _MARGIN, _HIGHEST = 24, 1.3, 0.48


@dataclass(frozen=True)
class Channel:
    """One column of the spectra: a `sensor` in the `blow` of that number.

    Channels of one `source` felt the same force, or one at the same point. Without a force each blow is a source.
    """

    sensor: Sensor
    blow: int
    source: Point


@dataclass(frozen=True)
class Measurement:
    """`blows` are the stretches of the `records` that were transformed. Frequency responses have neither.

    `band` (Hz) is the user's, or else the one that a hammer excites.
    """

    kind: Kind
    spectra: Spectra | Segments
    channels: list[Channel]
    band: tuple[float, float] | None
    records: list[Record] = field(default_factory=list)
    blows: list[Blow] = field(default_factory=list)
    responses: Responses | None = None

    def label(self, channel: Channel) -> str:
        """A channel in words."""
        several = len({one.source for one in self.channels}) > 1 or len(self.blows) > 1
        name = self.blows[channel.blow].name if self.blows else channel.source.name
        return ", ".join(filter(None, [name * several, str(channel.sensor.point)])) or "the response"


def _kept(f: np.ndarray, band: tuple[float, float] | None, what: str) -> slice:
    """The lines in the band and a margin, in which the modes next to it are fitted too."""
    low, high = band or (0, np.inf)
    if low >= f[-1] or high <= f[0]:
        raise InputError(f"the band of {low:g} to {high:g} Hz lies outside the data's {f[0]:.4g} to {f[-1]:.4g} Hz.")
    first = min(np.searchsorted(f, low / _MARGIN), np.searchsorted(f, low) - _FEWEST_LINES)
    last = max(np.searchsorted(f, high * _MARGIN), np.searchsorted(f, high) + _FEWEST_LINES)
    lines = slice(max(first, np.searchsorted(f, 0, "right")), last)
    if (count := len(f[lines])) < _FEWEST_LINES:
        raise InputError(
            f"{what} has {count} lines, from {f[lines][0]:.4g} to {f[lines][-1]:.4g} Hz. That is too few to find a "
            f"mode in: it takes at least {_FEWEST_LINES}. Measure with a finer resolution, or for longer."
        )
    return lines


def _placed(points: list[Point], settings: ModalTestSettings, what: str) -> list[Point]:
    """The `points` that roved, at the user's positions."""
    if not settings.positions:
        return points
    if len(settings.positions) != len(points):
        raise InputError(
            f"setting positions: it has {len(settings.positions)} entries, but there are {len(points)} {what}. Give "
            "one for each, and the same again for a repeat."
        )
    places = [(*np.atleast_1d(one).tolist(), None, None) for one in settings.positions]
    return [Point("", (at[0], at[1], at[2]), one.direction) for one, at in zip(points, places, strict=True)]


def _from_responses(data: Table, settings: ModalTestSettings) -> Measurement:
    given, band = read_responses(data), settings.band
    points = _placed([one.point for one in given.sensors], settings, "frequency responses")
    given = replace(given, sensors=[replace(one, point=at) for one, at in zip(given.sensors, points, strict=True)])
    if len(given.f) < 2:
        raise InputError(f"{data.origins[0]}: a frequency response needs its two parts at the same frequencies.")
    lines = _kept(given.f, band, f"{data.origins[0].rpartition(',')[0]}: the frequency response")
    own = np.flatnonzero(np.ptp(given.values[lines], axis=0) != 0)
    if not len(own):
        raise InputError(f"{data.origins[0]}: the frequency response is constant.")
    values = given.values[lines][:, own]
    # Through a peak the phase falls. Where it rises, the program that wrote it has the other sign convention.
    turns = (values[1:] * values[:-1].conj()).imag / (np.abs(values) ** 2).mean(0)
    values = values.conj() if turns.sum() > 0.3 * np.abs(turns).sum() else values
    spectra = Spectra(2 * np.pi * given.f[lines], values, np.arange(len(own)), processed=True, fade=settings.fade)
    channels = [Channel(given.sensors[n], blow, Point(given.records[n])) for blow, n in enumerate(own)]
    return Measurement("frequency response", spectra, channels, band, responses=given)


def _transform(signal: np.ndarray, rate: float, duration: float, lines: np.ndarray) -> np.ndarray:
    """∫ signal exp(−iωt) dt over the `duration`, at these multiples of one over it."""
    count = round(duration * rate)
    if abs(count - duration * rate) < 1e-3:
        return rfft(signal[:count], axis=0)[lines] / rate
    limits = lines[[0, -1]] / duration
    return zoom_fft(signal[:count] - signal[:count].mean(0), limits, len(lines), fs=rate, endpoint=True, axis=0) / rate


def _stretches(records: list[Record], excitation: str, data: Table) -> tuple[Kind, list[Blow]]:
    if len({one.force is None for one in records}) > 1:
        bare = next(one for one in records if one.force is None)
        raise InputError(f"{data.origins[bare.sensors[0].row]}: this record has no force, but others have.")
    forces = [one.force for one in records if one.force is not None]
    for record, force in zip(records, forces, strict=False):
        if not np.ptp(force):
            raise InputError(f"{data.origins[record.sensors[0].row]}: the force of this record is constant.")
    whole = [Blow(one.name, one, 0, len(one.responses)) for one in records]
    if forces:
        if excitation == "random" or (excitation == "auto" and np.mean([is_shaker(one) for one in forces]) > 0.5):
            return "shaker", whole
        return "hammer", [blow for one in records for blow in hammer_blows(one)]
    if excitation == "random" or (excitation == "auto" and np.mean([bool(taps(one)) for one in records]) < 0.5):
        return "ambient", whole
    return "tap", [blow for one, full in zip(records, whole, strict=True) for blow in taps(one, certain=True) or [full]]


def _excited(blows: list[Blow], f: np.ndarray) -> tuple[float, float]:
    """Up to where the hammer's force has fallen by 30 dB for good. Above that, peaks are mostly distortion."""
    probes, tops = np.linspace(0, f[-1], 200), []
    for blow in blows:
        sizes = np.abs([blow.impulse(2j * np.pi * one) for one in probes])
        tops.append(probes[sizes >= 0.03 * sizes.max()].max())
    return 0.0, float(max(np.median(tops), f[_FEWEST_LINES // 2]))


def _from_records(data: Table, settings: ModalTestSettings) -> Measurement:
    records = read_records(data)
    kind, blows = _stretches(records, settings.excitation, data)
    if settings.positions and kind not in ("hammer", "shaker"):
        raise InputError(
            "setting positions: blows at several points give a shape only if their force is measured. Give the "
            'sensors\' positions instead, as in --set "columns.NAME=acceleration x=0.2".'
        )
    if settings.window and kind in ("ambient", "shaker"):
        raise InputError("setting window: it is for free decays, and these records are of a random force.")
    struck = _placed([one.record.driven or Point("") for one in blows], settings, "blows")
    blows = [replace(one, point=at) for one, at in zip(blows, struck, strict=True) if one.record.driven] or blows
    typical = np.median([one.duration for one in blows])
    blows = [one for one in blows if one.duration >= typical / 2]
    shortest = min(blows, key=lambda one: one.duration)
    count = shortest.last - shortest.first
    if count < 2 * _FEWEST_LINES:
        where = data.origins[shortest.record.sensors[0].row]
        raise InputError(f"{where}: only {max(count, 0)} samples follow the last hit, too few to find a mode in.")
    # A periodic excitation leaks nothing at the record's own length. Elsewhere a few samples buy a fast transform.
    duration = (prev_fast_len(count) if kind in ("hammer", "tap") else count) / shortest.record.rate
    if kind in ("ambient", "shaker"):
        blows = [
            replace(one, first=first, last=first + size)
            for one in blows
            for size in [round(duration * one.record.rate)]
            for first in range(0, one.last - size + 1, size)
        ]
    lines = np.arange(2, int(_HIGHEST * duration * min(one.rate for one in records)) + 1)
    band = settings.band or (_excited(blows, lines / duration) if kind == "hammer" else None)
    lines = lines[_kept(lines / duration, band, "the spectrum of these records")]
    omega, parts, drives, channels = 2 * np.pi * lines / duration, [], [], []
    for number, blow in enumerate(blows):
        record = blow.record
        alive = np.flatnonzero(np.ptp(record.responses[blow.first : blow.last], axis=0) > 0)
        if not len(alive):
            raise InputError(f"{data.origins[record.sensors[0].row]}: the response of this record is constant.")
        parts.append(_transform(record.responses[blow.first :, alive], record.rate, duration, lines))
        if kind == "shaker" and record.force is not None:
            drives.append(_transform(record.force[blow.first :], record.rate, duration, lines))
        channels += [Channel(record.sensors[n], number, blow.point or Point(str(number))) for n in alive]
    spectra: Spectra | Segments
    if kind == "ambient":
        orders = {DERIVATIVES[one.sensor.quantity] for one in channels}
        spectra = Segments(omega, parts, 2.0 * (orders.pop() - 1) if len(orders) == 1 else 0.0)
    else:
        owners = np.array([one.blow for one in channels])
        spectra = Spectra(omega, np.hstack(parts), owners, np.stack(drives, 1) if drives else None, fade=settings.fade)
    return Measurement(kind, spectra, channels, band, records, blows)


def measure(data: Table, settings: ModalTestSettings) -> Measurement:
    data.require_one_specimen()
    spectral = data.frame["quantity"].isin(PARTS).to_numpy()
    if spectral.all():
        return _from_responses(data, settings)
    cause = "this is a frequency response, but there are records too. Use one or the other: ignore the rest."
    data.refuse(spectral, cause)
    return _from_records(data, settings)
