"""How many modes `modal-test` finds in synthetic tests and how often its intervals hold the truth, beside sdypy-EMA.

    python -m zoo_experiments.studies.modal --tests 50 --inference laplace --out modal-study.csv

sdypy-EMA does not choose modes itself, so it is told the true frequencies and takes the stable poles nearest to them.
"""

import argparse
import io
import time
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.signal import csd

import zoo
from zoo.data.reader import read_observations
from zoo.errors import InputError
from zoo_models.modal.cards import MODAL_TEST, ModalTestSettings, ModalTestSimulation
from zoo_models.modal.measurement import measure
from zoo_models.modal.simulation import BAND, simulate

KINDS = ("hammer", "shaker", "frequency-response", "tap", "ambient")
_SEGMENT, _ORDER = 4096, 60


def draw_test(number: int, rng: np.random.Generator) -> ModalTestSimulation:
    kind = KINDS[number % len(KINDS)]
    blows = int(rng.choice([1, 3, 5] if kind in ("hammer", "frequency-response") else [1, 1, 2]))
    lengths = {"ambient": [32768], "shaker": [4096, 8192]}.get(kind, [1024, 2048, 4096])
    choices: dict[str, list[Any]] = {
        "modes": list(range(3, 9)),
        "sensors": [1, 2, 4, 8],
        "samples": lengths,
        "close": [0, 1, 2],
        "weakest": [0.03, 0.1, 0.3],
        "noise": [0.01, 0.03, 0.1],
        "hum": [0, 0.1],
        "scatter": [0, 1e-3 * (blows > 1)],
        "roving": [False, blows > 1],
    }
    drawn = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    return ModalTestSimulation.parse({"test": kind, "blows": blows, **drawn})


def matched(found: np.ndarray, frequencies: np.ndarray, damping: np.ndarray) -> dict[int, int]:
    """True mode → found one, each once, within half the true half-power bandwidth or 0.3%."""
    gaps = np.abs(found / frequencies[:, None] - 1) / np.maximum(damping, 0.003)[:, None]
    pairs = zip(*linear_sum_assignment(gaps.clip(max=10)), strict=True)
    return {true: own for true, own in pairs if gaps[true, own] <= 1}


def _peer_spectra(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """What a user would give sdypy-EMA: frequency responses, a tap's spectrum, or ambient records' half spectra."""
    test = measure(read_observations(data, MODAL_TEST.schema), ModalTestSettings())
    if test.responses:
        return test.responses.f, test.responses.values.T
    parts, size = [], min(one.last - one.first for one in test.blows)
    for blow in test.blows:
        record = blow.record
        signals = (record.responses - record.responses.mean(0)).T
        if test.kind == "tap":
            parts.append(np.fft.rfft(signals[:, blow.first : blow.first + size]))
        elif record.force is None:
            spectra = np.fft.rfft(signals, 2 * size)
            parts.append(np.fft.rfft(np.fft.irfft(spectra * spectra[0].conj())[:, : _SEGMENT // 4], _SEGMENT))
        elif test.kind == "shaker":
            parts.append(
                csd(record.force, signals, nperseg=size // 2)[1] / csd(record.force, record.force, nperseg=size // 2)[1]
            )
        else:
            parts.append(np.fft.rfft(signals) / np.fft.rfft(record.force))
    return np.linspace(
        0, test.records[0].rate / 2 * (1 - (size % 2) / size * (test.kind == "tap")), parts[0].shape[1]
    ), np.vstack(parts)


def peer(data: pd.DataFrame, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Its frequencies and damping ratios by LSCF, and its CPU seconds."""
    from sdypy import EMA

    f, spectra = _peer_spectra(data)
    began = time.process_time()
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        model = EMA.Model(spectra, f, lower=BAND[0] / 2, upper=1.2 * BAND[1], pol_order_high=_ORDER)
        model.get_poles(show_progress=False)
        model.select_closest_poles(guesses, f_window=5)
    return np.array(model.nat_freq), np.array(model.nat_xi), time.process_time() - began


def case(number: int, seed: int, inference: str) -> Iterator[dict[str, Any]]:
    """A row for each true mode."""
    rng = np.random.default_rng([seed, number])
    options = draw_test(number, rng)
    data, truth = simulate(BAND, options, rng)
    frequencies, damping = truth.frequencies[: options.modes], truth.damping[: options.modes]
    began = time.process_time()
    try:
        table = zoo.run("modal-test", data, inference=inference, settings={"band": BAND}, progress=False).parameters
    except InputError:  # it found nothing
        table = pd.DataFrame(columns=["mean"])
    seconds, count = time.process_time() - began, len(table) // 2
    ours = matched(table["mean"].to_numpy(float)[:count], frequencies, damping)
    try:
        *theirs, peer_seconds = peer(data, frequencies)
    except (ValueError, IndexError, np.linalg.LinAlgError):
        theirs, peer_seconds = [np.zeros(0)] * 2, np.nan
    others = matched(theirs[0], frequencies, damping)
    for mode in range(options.modes):
        row = {"test": number, "kind": options.test, "false": count - len(ours), "seconds": seconds}
        row |= {"peer_seconds": peer_seconds, "found": mode in ours, "peer_found": mode in others}
        for place, (name, true) in enumerate((("frequency", frequencies[mode]), ("damping", damping[mode]))):
            if mode in ours:
                own = table.iloc[place * count + ours[mode]]
                row |= {f"{name}_error": own["mean"] / true - 1, f"{name}_covered": own["q025"] <= true <= own["q975"]}
            if mode in others:
                row[f"peer_{name}_error"] = theirs[place][others[mode]] / true - 1
        yield row


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """Shares and median errors in %, the errors on the modes that both found; median CPU seconds a test."""
    tests, both = rows.groupby("test").first(), rows[rows["found"] & rows["peer_found"]]
    shares = ("found", "peer_found", "frequency_covered", "damping_covered")
    return {
        "modes": len(rows),
        "false": 100 * tests["false"].sum() / (tests["false"].sum() + rows["found"].sum()),
        **{name: 100 * rows[name].astype(float).mean() for name in shares},
        **{name: 100 * both[name].abs().median() for name in rows if name.endswith("_error")},
        **{name: tests[name].median() for name in ("seconds", "peer_seconds")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--inference", default="laplace")
    parser.add_argument("--out", help="A CSV file, with a row for each true mode.")
    arguments = parser.parse_args()
    rows: list[dict[str, Any]] = []
    for number in range(arguments.tests):
        rows += case(number, arguments.seed, arguments.inference)
        if arguments.out:
            pd.DataFrame(rows).to_csv(arguments.out, index=False)
    table = pd.DataFrame(rows)
    parts = {kind: summary(part) for kind, part in table.groupby("kind", sort=False)} | {"all": summary(table)}
    print(pd.DataFrame(parts).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
