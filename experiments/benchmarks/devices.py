"""The batched algorithms on the CPU and, if there is one, on a GPU, as their batches grow."""

import torch

import zoo
from zoo_experiments.benchmarks.case import SETTINGS, measurements

_SIZES = {"svi": (16, 256), "smc": (2000, 20_000)}


def main() -> None:
    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    print(torch.cuda.get_device_name() if "cuda" in devices else "No CUDA device: timing the CPU alone.")
    print("device  inference  particles  seconds  mean modulus (GPa)")
    data = measurements(4)
    for device in devices:
        zoo.run("beam-modal", inference="map", device=device)  # loads the libraries and wakes the device
        for inference, sizes in _SIZES.items():
            for size in sizes:
                settings = SETTINGS | {f"{inference}.particles": size}
                run = zoo.run("beam-modal", data, inference=inference, settings=settings, device=device)
                modulus = run.parameters["mean"]["mean_modulus"] / 1e9
                print(
                    f"{device:<6}  {inference:<9}  {size:9}  {run.summary['seconds']:7.1f}  {modulus:.1f}", flush=True
                )


if __name__ == "__main__":
    main()
