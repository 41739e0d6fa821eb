"""The paper's four objective functions of a defect, over a pair of its parameters."""

import time
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from zoo.devices import choose_device
from zoo.studies.case import Measured, Trial
from zoo_models.defect import arrivals
from zoo_models.defect.cards import DefectSettings
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate_modes import PlateModes
from zoo_models.defect.physics.plate_waves import PlateWaves
from zoo_models.defect.specimen import burst_of, plate_of, receiver_grid

_PARAMETERS = "xyWD"
# Table 2 and figure 13, as shares of the plate's length, width, shorter side and thickness.
_LEAST, _MOST = np.array([0.125, 0.125, 0.025, 0.1]), np.array([0.875, 0.875, 0.225, 0.9])
_REFERENCES = {"objective": [0.5, 0.5, 0.1125, 0.45], "off_centre": [0.26225, 0.2965, 0.1125, 0.45]}
_THRESHOLD = 0.05
_BATCH = 48


class _Responses:
    def __init__(self, settings: DefectSettings, grid: int, device: torch.device) -> None:
        plate, self._burst = plate_of(settings), burst_of(settings)
        self.scale = np.array([plate.length, plate.width, min(plate.length, plate.width), plate.thickness])
        least, most = self.scale * _LEAST, self.scale * _MOST
        self._modes = PlateModes(plate, 2, (least[2], most[2]), (least[3], most[3]), device)
        receivers = receiver_grid(plate, grid)
        self._distances = np.hypot(*(receivers - self._burst.source).T)
        # Within a wavelength of the source nothing travels yet, and distance over time means nothing.
        self._far = self._distances * lamb.wavenumber(plate, "A0", self._burst.frequency) > 2 * np.pi
        self._expected = arrivals.travel_times(plate, self._burst, receivers[self._far])
        # Nothing outruns S0. An earlier pick is false, and near time zero its velocity would swamp the whole sweep.
        self._earliest = arrivals.travel_times(plate, self._burst, receivers[self._far], "S0")
        self._times = arrivals.times(self._burst, self._expected)
        self._waves = PlateWaves(plate, self._burst, receivers, self._times[-1], device)

    def __call__(self, defects: Tensor) -> tuple[dict[str, np.ndarray], float]:
        """Each response (defects, values), and the least MAC with which a mode was tracked."""
        signals = self._waves.signals(self._waves.intact + self._waves.scattered(defects), self._times).cpu().numpy()
        picked = arrivals.pick(signals[:, self._far], self._expected, self._burst)
        frequencies, similarity = (one.cpu().numpy() for one in self._modes.tracked(defects))
        responses = {
            "waveform": signals.reshape(len(defects), -1),
            "group velocity": self._distances[self._far] / np.maximum(picked, self._earliest),
            "f1": frequencies[:, :1],
            "f2": frequencies[:, 1:],
        }
        return responses, float(similarity.min())


_responses = lru_cache(1)(_Responses)


def objectives(trial: Trial) -> Measured:
    began, device = time.process_time(), choose_device(trial.device)
    respond = _responses(trial.settings, trial.simulation.arrivals, device)
    axes = [_PARAMETERS.index(name) for name in trial.case.settings["measure.pair"].split(" & ")]
    lines = np.linspace(_LEAST, _MOST, trial.case.settings["measure.steps"]).T[axes]
    shares = np.tile(_REFERENCES["objective"], (lines.shape[1] ** 2, 1))
    shares[:, axes] = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
    defects = respond.scale * shares[np.lexsort(shares.T[[3, 2]])]

    metrics = list(_REFERENCES) if axes == [0, 1] else ["objective"]
    references, least = respond(torch.as_tensor(respond.scale * [_REFERENCES[one] for one in metrics], device=device))
    distances = []
    for some in torch.as_tensor(defects, device=device).split(_BATCH):
        responses, similarity = respond(some)
        least = min(least, similarity)
        distances.append([np.linalg.norm(responses[name] - one[:, None], axis=-1) for name, one in references.items()])
    for name, surfaces in zip(references, np.concatenate(distances, -1), strict=True):
        for metric, surface in zip(metrics, surfaces / surfaces.max(1, keepdims=True), strict=True):
            yield from (
                (metric, name, *position, value) for position, value in zip(defects[:, axes], surface, strict=True)
            )
        yield "optimum", name, None, 100 * np.mean(surfaces[0] <= _THRESHOLD * surfaces[0].max())
    yield "least_mac", "", None, least
    yield "cpu_seconds", "", None, time.process_time() - began
