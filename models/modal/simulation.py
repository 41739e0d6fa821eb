"""Synthetic tests, stepped through time.

They hold what the fit does not: modes above the band, an anti-alias filter on every channel, a hammer pulse of some
length, noise on the force, a sensor's offset, a tap's lead-in, hum, and records that end while the structure rings.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter

from zoo_models.modal.cards import ModalTestSimulation

BAND = (20.0, 400.0)


@dataclass(frozen=True)
class Structure:
    """Modes of `frequencies` (Hz) and `damping` ratios, with the shapes cos(kπx + phase) on a line of 1 m."""

    frequencies: np.ndarray
    damping: np.ndarray
    phases: np.ndarray
    heights: np.ndarray

    def shapes(self, x: np.ndarray) -> np.ndarray:
        """(points, modes)."""
        return np.cos(np.pi * np.arange(1, len(self.phases) + 1) * x[:, None] + self.phases)

    def accelerations(
        self, forces: np.ndarray, x: np.ndarray, rate: float, shifts: np.ndarray | float = 0
    ) -> np.ndarray:
        """(samples, points) under modal `forces` (samples, modes). `shifts` are relative ones of the frequencies."""
        poles = 2 * np.pi * self.frequencies * (1 + shifts) * (-self.damping + 1j * np.sqrt(1 - self.damping**2))
        modal = [
            2 * (pole**2 / (2j * pole.imag) * lfilter([1 / rate], [1, -np.exp(pole / rate)], force)).real + force
            for pole, force in zip(poles, forces.T, strict=True)
        ]
        return (np.transpose(modal) * 2 * self.damping * self.heights) @ self.shapes(x).T


def structure(band: tuple[float, float], options: ModalTestSimulation, rng: np.random.Generator) -> Structure:
    """Its modes lie at random in the band, one in each of as many equal steps of √f. Two more lie above it."""
    low, high = np.sqrt([max(1.1 * band[0], 0.05 * band[1]), 0.95 * band[1]])
    places = (np.arange(options.modes) + rng.uniform(0.2, 0.8, options.modes)) / options.modes
    frequencies = np.append((low + (high - low) * places) ** 2, band[1] * rng.uniform([1.08, 1.25], [1.2, 1.4]))
    damping = np.exp(rng.uniform(np.log(options.damping[0]), np.log(options.damping[1]), len(frequencies)))
    heights = options.weakest ** rng.permutation(np.linspace(0, 1, len(frequencies)))
    if options.close and options.modes > 1:
        first = rng.integers(options.modes - 1)
        damping[first + 1] = damping[first] * rng.uniform(0.7, 1.4)
        frequencies[first + 1] = frequencies[first] * (1 + options.close * damping[first : first + 2].sum())
    # Every mode moves at x = 0, where the first sensor and the first force are.
    return Structure(frequencies, damping, rng.uniform(-1, 1, len(frequencies)), heights)


def _force(options: ModalTestSimulation, rate: float, count: int, rng: np.random.Generator) -> np.ndarray:
    if options.test == "shaker":
        return lfilter(*butter(2, 0.7), rng.normal(0, 10, count))
    force, lead = np.zeros(count), rng.integers(count // 20, count // 5) if options.test == "tap" else 20
    force[lead : lead + 3] = rng.uniform(60, 140) * np.array([0.25, 1, 0.35])
    return force


def _rows(quantity: str, record: str, x: np.ndarray, axis: dict[str, np.ndarray], values: np.ndarray) -> pd.DataFrame:
    places = {name: np.tile(one, len(x)) for name, one in axis.items()}
    columns = {"quantity": quantity, "record": record, "x": np.repeat(x, len(values)), **places}
    return pd.DataFrame(columns | {"value": values.T.ravel()})


def simulate(
    band: tuple[float, float], options: ModalTestSimulation, rng: np.random.Generator
) -> tuple[pd.DataFrame, Structure]:
    truth, rate, count = structure(band, options, rng), 3.2 * band[1], options.samples
    x, t = np.linspace(0, 1, options.sensors + 1)[:-1].round(6), np.arange(count) / rate
    before = count if options.test in ("shaker", "ambient") else 0  # these records start in full motion
    parts = []
    for blow in range(options.blows):
        name, point = (
            f"blow {blow + 1}" * (options.blows > 1),
            np.array([round(options.roving * blow / options.blows, 6)]),
        )
        force = _force(options, rate, before + count, rng)
        forces = force[:, None] * truth.shapes(point)
        if options.test == "ambient":
            forces = rng.normal(size=(before + count, 6)) @ truth.shapes(rng.uniform(0, 1, 6))
        response = truth.accelerations(forces, x, rate, options.scatter * rng.normal(size=len(truth.damping)))
        response, force = (lfilter(*butter(4, 0.85), one, axis=0)[before:] for one in (response, force))
        level = response.std()
        response += level * (options.noise * rng.normal(size=response.shape) + 0.1 * rng.normal(size=len(x)))
        response += level * options.hum * np.sin(2 * np.pi * rng.normal(50, 0.01) * t + rng.uniform(0, 7))[:, None]
        force += 0.1 * options.noise * force.std() * rng.normal(size=count)
        if options.test == "frequency-response":
            lines = {"f": np.fft.rfftfreq(count, 1 / rate)[: int(count / 2.56) + 1]}
            ratio = (np.fft.rfft(response, axis=0) / np.fft.rfft(force)[:, None])[: len(lines["f"])]
            # By reciprocity, a roving hammer's points are the positions, and each sensor has a record.
            for index, own in enumerate(ratio.T if options.roving else ()):
                parts += [_rows(part, f"sensor {index + 1}", point, lines, one[:, None]) for part, one in _parts(own)]
            parts += [_rows(part, name, x, lines, one) for part, one in _parts(ratio) if not options.roving]
            continue
        parts.append(_rows("acceleration", name, x, {"t": t}, response))
        if options.test in ("hammer", "shaker"):
            parts.append(_rows("force", name, point, {"t": t}, force[:, None]))
    data = pd.concat(parts, ignore_index=True)
    return data if data["record"].any() else data.drop(columns="record"), truth


def _parts(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return [("real", values.real), ("imaginary", values.imag)]
