"""The sum of the modes in a channel: its free decay over time, or its frequency response."""

from collections.abc import Callable

import numpy as np

from zoo.data.table import Table
from zoo.errors import InputError
from zoo_models.modal.analysis import Analysis
from zoo_models.modal.decay.search import Found
from zoo_models.modal.records import DERIVATIVES

_KEYS = ("record", "channel", "x", "y", "z", "direction")
_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "real": np.real,
    "imaginary": np.imag,
    "magnitude": np.abs,
    "phase": np.angle,
}


def _channels(analysis: Analysis, data: Table, rows: Table) -> list[tuple[np.ndarray, list[int]]]:
    """The rows that name one sensor of one record, each with that sensor's channels: one for each blow."""
    known = data.frame.iloc[[one.sensor.row for one in analysis.test.channels]].reset_index(drop=True)
    found = []
    for own in rows.frame.groupby(["quantity", *_KEYS], dropna=False).indices.values():
        row = rows.frame.iloc[own[0]]
        keys = [key for key in _KEYS if row[key] == row[key] and row[key] != ""]
        matches = known[(known[keys] == row[keys]).all(axis=1) if keys else known.index >= 0]
        matches = matches[matches["quantity"] == row["quantity"]] if analysis.test.records else matches
        if (count := len(matches.drop_duplicates(list(_KEYS)))) != 1:
            cause = (
                "several channels fit this row: add its record or channel" if count else "no such channel was measured"
            )
            raise InputError(f"{rows.origins[own[0]]}: {cause}.")
        found.append((own, list(matches.index)))
    return found


def modal_sums(analysis: Analysis, data: Table, rows: Table, poles: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """(draws, rows) of the reported modes alone, with `poles` (draws, modes) and their `amplitudes` in each channel."""
    test, found = analysis.test, analysis.found
    if not isinstance(found, Found) or test.kind == "shaker":
        raise InputError("a response to a random force cannot be predicted. The run's modes are in modes.csv.")
    allowed = list(_PARTS if test.responses else DERIVATIVES)
    rows.refuse(~np.isin(rows["quantity"], allowed), f"this run predicts {', '.join(allowed)}, not {{quantity}}.")
    values, spectra = np.zeros((len(poles), len(rows))), found.spectra
    for own, channels in _channels(analysis, data, rows):
        if test.responses:
            s, total = 2j * np.pi * rows["f"][own], np.zeros((len(poles), len(own)), complex)
            ends = -np.expm1((poles - 1j * spectra.omega[0]) * 2 * np.pi / spectra.spacing) if spectra.even else 1
            for pole, residue in zip(
                poles.T[..., None], (amplitudes[..., channels[0]] * ends).T[..., None], strict=True
            ):
                total += residue / (s - pole) + residue.conj() / (s - pole.conj())
            values[:, own] = _PARTS[rows["quantity"][own[0]]](total)
            continue
        for channel in channels:  # each blow's decay holds until the next one's
            blow = test.blows[test.channels[channel].blow]
            since = rows["t"][own] - blow.record.start - blow.first / blow.record.rate
            later = since > -0.01 / blow.record.rate
            terms = zip(poles.T[..., None], amplitudes[..., channel].T[..., None], strict=True)
            values[:, own[later]] = sum(2 * (size * np.exp(pole * since[later])).real for pole, size in terms)
    return values
