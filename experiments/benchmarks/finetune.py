"""What `zoo finetune` saves over a cold start on the benchmark case, without the imports that both pay.

added: modes 9 and 10 join a run on modes 1 to 8. replaced: the same beam is measured anew, with fresh noise.
"""

import numpy as np

import zoo
from zoo_experiments.benchmarks.case import SETTINGS, measurements

_TRUTHS = (0,)


def main() -> None:
    zoo.run("beam-modal", inference="map")  # loads the libraries
    print(f"summed over the truths {_TRUTHS}\ninference  data      cold s  warm s  saving  trusted cold, warm")
    for inference in ("nuts", "svi", "filter"):
        runs: dict[str, list[tuple[zoo.Run, zoo.Run]]] = {"added": [], "replaced": []}
        for truth in _TRUTHS:
            data = measurements(truth)
            again = data.assign(value=np.random.default_rng(truth).normal(data["value"], data["sigma"]))
            part, whole, other = (
                zoo.run("beam-modal", one, inference=inference, settings=SETTINGS) for one in (data[:8], data, again)
            )
            runs["added"].append((whole, zoo.finetune(part, data[8:])))
            runs["replaced"].append((other, zoo.finetune(whole, again, replace=True)))
        for name, pairs in runs.items():
            cold, warm = np.sum([[run.summary["seconds"] for run in pair] for pair in pairs], 0)
            trusted = ", ".join(map(str, np.sum([[run.diagnostics["ok"] for run in pair] for pair in pairs], 0)))
            print(f"{inference:<9}  {name:<8}  {cold:6.1f}  {warm:6.1f}  {1 - warm / cold:6.0%}  {trusted}", flush=True)


if __name__ == "__main__":
    main()
