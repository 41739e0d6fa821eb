"""`field-emulator` beside scikit-learn's Gaussian process, on the same designs of two standard test functions.

The functions and their ranges are those of Surjanovic and Bingham's library of simulation experiments.
"""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import zoo

_DESIGNS, _TESTS = 10, 1000


def branin(a: float, b: float) -> float:
    return (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def borehole(rw: float, r: float, tu: float, hu: float, tl: float, hl: float, length: float, kw: float) -> float:
    return 2 * np.pi * tu * (hu - hl) / (np.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


_BOREHOLE = {"rw": (0.05, 0.15), "r": (100, 50000), "tu": (63070, 115600), "hu": (990, 1110)}
_BOREHOLE |= {"tl": (63.1, 116), "hl": (700, 820), "length": (1120, 1680), "kw": (9855, 12045)}
_CASES: list[tuple] = [(branin, {"a": (-5, 10), "b": (0, 15)}, 20), (borehole, _BOREHOLE, 80)]


def _ours(runs: pd.DataFrame, tests: pd.DataFrame, inference: str) -> np.ndarray:
    predicted = zoo.predict(zoo.run("field-emulator", runs, inference=inference, progress=False), tests)
    return predicted[["mean", "q025", "q975"]].to_numpy().T


def _peer(runs: pd.DataFrame, tests: pd.DataFrame) -> np.ndarray:
    """With scaled inputs and outputs, a length for each input, and as many starts as ours."""
    inputs = runs[list(tests)]
    kernel = ConstantKernel(1.0, (1e-5, 1e8)) * RBF(np.ones(tests.shape[1]), (1e-2, 1e4))
    peer = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=11, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # lengths at their bounds
        peer.fit((inputs - inputs.mean()) / inputs.std(), runs["value"])
        mean, sd = peer.predict((tests - inputs.mean()) / inputs.std(), return_std=True)
    return mean + 1.96 * sd * np.array([[0], [-1], [1]])


def main() -> None:
    rows = []
    for function, bounds, count in _CASES:
        tests = zoo.design(bounds, _TESTS, function, seed=_DESIGNS)
        exact = tests.pop("value").to_numpy()
        for seed in range(_DESIGNS):
            runs = zoo.design(bounds, count, function, seed=seed)
            for name in ("map", "svi", "scikit-learn"):
                began = time.process_time()
                mean, low, high = _peer(runs, tests) if name == "scikit-learn" else _ours(runs, tests, name)
                error = 100 * np.sqrt(np.mean((mean - exact) ** 2)) / exact.std()
                covered = 100 * np.mean((low <= exact) & (exact <= high))
                rows.append([function.__name__, name, error, covered, time.process_time() - began])
    table = pd.DataFrame(rows, columns=["function", "method", "error, % of sd", "coverage, %", "CPU seconds"])
    print(table.groupby(["function", "method"], sort=False).agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
