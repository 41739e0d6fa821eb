"""WAV recordings, through SciPy."""

import warnings
from pathlib import Path

import numpy as np

from zoo.data.channels import Channel, Channels


def read_wav(path: Path) -> Channels:
    """The channels are "channel 1", "channel 2", ..., with 1 as the full scale."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as complaints, path.open("rb") as stream:
        warnings.simplefilter("always")
        rate, samples = wavfile.read(stream)
    remarks = [f"{path.name} has no calibration: its full scale counts as 1. Amplitudes have no physical meaning."]
    if any("EOF" in str(one.message) for one in complaints):
        remarks.append(f"{path.name} is cut short. Its first {len(samples)} samples are read.")
    signals = np.atleast_2d(samples.T).astype(float)
    if samples.dtype.kind != "f":
        full = 2.0 ** (8 * samples.dtype.itemsize - 1)
        signals = signals / full - (samples.dtype.kind == "u")
        if (clipped := int((np.abs(signals) >= 1 - max(1 / full, 2.0**-23)).sum())) > 2:
            remarks.append(f"{path.name}: {clipped} samples are at full scale, so the recording may be clipped.")
    else:
        remarks = remarks[1:] if np.abs(signals).max(initial=0) > 1 else remarks  # written in physical units
    if len(signals) > 1 and (signals == signals[0]).all():
        remarks.append(f"{path.name}: its {len(signals)} channels are equal, and count as one.")
        signals = signals[:1]
    return Channels([Channel(f"channel {n}", one, step=1 / rate) for n, one in enumerate(signals, 1)], remarks)
