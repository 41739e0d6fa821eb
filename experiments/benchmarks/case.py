"""The benchmark case of `beam-modal`: the cantilever of Hoppe et al. 2023, with ten synthetic frequencies at 60 dB."""

from typing import Any

import zoo

SETTINGS = {
    "length": 5.0,
    "width": 0.1,
    "height": 0.1,
    "density": 7850.0,
    "supports": "clamped-free",
    "modulus": 200e9,
    "prior": "gaussian-flexibility",
    "terms": 6,
    "elements": 50,
}


def measurements(truth: int) -> Any:
    """From an untruncated field on twice the elements."""
    return zoo.simulate("beam-modal", settings=SETTINGS, seed=truth).data
