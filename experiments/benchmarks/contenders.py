"""The samplers of the speed benchmark. Each runs as a process of its own, and imports only what it needs.

Each takes the folder with the case and returns draws (chains, draws, 7) of the level and the six coefficients.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from zoo_experiments.benchmarks.case import SETTINGS

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _ours(
    folder: Path, length: float, *, inference: str = "nuts", settings: dict[str, Any] | None = None
) -> np.ndarray:
    import zoo

    posterior = zoo.run(
        "beam-modal", folder / "data.csv", inference=inference, settings=SETTINGS | (settings or {})
    ).posterior
    return np.concatenate(
        [posterior["posterior/level"].to_numpy()[..., None], posterior["posterior/xi"].to_numpy()], -1
    )


def _paper(folder: Path, length: float) -> np.ndarray:
    """One model variable at a time, with the sparse eigensolver."""
    options = {"rotate": False, "chains": max(2, CORES), "warmup": int(100 * length), "draws": int(400 * length)}
    return _ours(folder, length, inference="slice", settings={"reduced": False, "slice": options})


def _pyro_chain(folder: Path, draws: int, seed: int) -> np.ndarray:
    import pyro
    import torch

    from zoo.config import Config
    from zoo.verbs.run import prepare

    model = prepare("beam-modal", folder / "data.csv", "map", Config(SETTINGS | {"reduced": False}), 0, "cpu").build()
    pyro.set_rng_seed(seed)
    pyro.enable_validation(False)
    kernel = pyro.infer.NUTS(model, init_strategy=pyro.infer.autoguide.init_to_median)
    sampler = pyro.infer.MCMC(kernel, draws, draws, disable_progbar=True)
    sampler.run()
    found = sampler.get_samples()
    return torch.cat([found["level"][:, None], found["xi"]], 1).numpy()


def _pyro(folder: Path, length: float) -> np.ndarray:
    """A process for each chain, one chain a core."""
    import joblib

    chains = (joblib.delayed(_pyro_chain)(folder, int(100 * length), seed) for seed in range(max(2, CORES)))
    return np.stack(joblib.Parallel(CORES)(chains))


def _numpyro(folder: Path, length: float, *, reduced: bool, dense_mass: bool = False) -> np.ndarray:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the chains already fill the cores
    import numpyro

    chains, draws = (4, 1000) if reduced else (max(2, CORES), int(100 * length))
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    case = dict(np.load(folder / "case.npz"))

    def frequencies(z: Any) -> Any:
        flexibility = jnp.maximum(1 + z @ case["field"], case["floor"])
        if reduced:
            inverse = jnp.linalg.eigvalsh(jnp.tensordot(flexibility, case["reduced"], 1))
            return jnp.sqrt(1 / inverse[::-1][:10]) / (2 * np.pi)
        stiffness = case["strain"].T @ (case["strain"] / flexibility[case["point"], None])
        return jnp.sqrt(jnp.linalg.eigvalsh(stiffness)[:10]) / (2 * np.pi)

    def model() -> None:
        z = numpyro.sample("z", dist.Normal(0, 1).expand([7]))
        numpyro.sample("value", dist.Normal(frequencies(z), case["sigma"]), obs=case["value"])

    kernel = numpyro.infer.NUTS(model, dense_mass=dense_mass, init_strategy=numpyro.infer.init_to_median)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=chains, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0))
    found = np.asarray(sampler.get_samples(group_by_chain=True)["z"])
    np.testing.assert_allclose(jax.jit(frequencies)(case["probe"]), case["probed"], rtol=1e-4, err_msg="not our model")
    return found


CONTENDERS: dict[str, Callable[[Path, float], np.ndarray]] = {
    "zoo": _ours,
    "numpyro-reduced": partial(_numpyro, reduced=True),
    "numpyro-reduced-dense-mass": partial(_numpyro, reduced=True, dense_mass=True),
    "numpyro-full": partial(_numpyro, reduced=False),
    "pyro-full": _pyro,
    "slice-full": _paper,
}

if __name__ == "__main__":
    name, folder, length = sys.argv[1:]
    np.save(Path(folder) / "draws.npy", CONTENDERS[name](Path(folder), float(length)))
