"""The processor time of one gradient of each model's example, as machine code and as plain Python."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch

import zoo
from zoo.config import Config
from zoo.devices import computing
from zoo.posterior.density import Density
from zoo.verbs.run import prepare

_ROUNDS, _SECONDS = 5, 0.02


def _microseconds(call: Callable[[], object]) -> float:
    """The best of several rounds, since other work on the machine only ever adds."""
    times = []
    for _ in range(_ROUNDS):
        began, calls = time.thread_time(), 0
        while time.thread_time() - began < _SECONDS:
            call()
            calls += 1
        times.append((time.thread_time() - began) / calls)
    return 1e6 * min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[model["name"] for model in zoo.list()])
    print("| Model | Machine code, µs | Plain Python, µs |\n|---|---|---|")
    for model in parser.parse_args().models:
        with computing(0, torch.device("cpu")):
            density = Density(prepare(model, None, "map", Config({}), 0, "cpu").build())
            ways = density.at, density.pointwise(traced=False)
            fast, plain = (_microseconds(partial(way, density.centre.numpy())) for way in ways)
        print(f"| `{model}` | {fast:.0f} | {plain:.0f} |", *density.fallbacks.values(), flush=True)


if __name__ == "__main__":
    main()
