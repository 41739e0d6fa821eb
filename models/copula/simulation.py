"""Synthetic specimens, by a route that the fit does not take: a dense covariance, and SciPy's distributions."""

import math
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

from zoo.data.sheets import check_size
from zoo.fields.copula.marginals import Marginal
from zoo.fields.correlations import named_pairs, random_correlation
from zoo.fields.kernels import gram, kernel
from zoo.model import Field, Simulation

from .cards import CopulaSettings, CopulaSimulation
from .observations import choose_marginals, field_points
from .structure import SMALLEST_NUGGET


def _distribution(marginal: Marginal, rng: np.random.Generator) -> tuple[Any, dict[str, float]]:
    """A distribution with values near 1, or inside its bounds, and its parameters."""
    level, spread = rng.uniform(0.8, 1.25), rng.uniform(0.1, 0.3)
    if marginal.family == "normal":
        return stats.norm(level, spread), {"mean": level, "sd": spread}
    if marginal.family == "lognormal":
        return stats.lognorm(spread, scale=level), {"median": level, "log_sd": spread}
    if marginal.family == "weibull":
        return stats.weibull_min(1 / spread, scale=level), {"shape": 1 / spread, "scale": level}
    if marginal.family == "gamma":
        return stats.gamma(spread**-2, scale=level * spread**2), {"shape": spread**-2, "scale": level * spread**2}
    alpha, beta = rng.uniform(2, 6, 2)
    lower, upper = (0.5, 1.5) if marginal.lower is None else marginal.support
    return stats.beta(alpha, beta, lower, upper - lower), {"alpha": alpha, "beta": beta, "lower": lower, "upper": upper}


def _mixing(structure: str, names: list[str], rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict]:
    """Each latent field's matrix B (properties, properties) under the name of its length, and further parameters."""
    count = len(names)
    own = {f"correlation_length[{name}]": np.diag(row) for name, row in zip(names, np.eye(count), strict=True)}
    if structure == "independent" or count == 1:
        return own, {}
    if structure == "icm":
        return {"correlation_length": random_correlation(count, rng)}, {}
    weights = rng.uniform(-1, 1, count)
    shares = {f"shared_share[{name}]": weight**2 for name, weight in zip(names, weights, strict=True)}
    own = {key: matrix * (1 - weights**2) for key, matrix in own.items()}
    return {"correlation_length": np.outer(weights, weights)} | own, shares


def simulate(settings: CopulaSettings, simulation: CopulaSimulation, rng: np.random.Generator) -> Simulation:
    names = list(ascii_uppercase[: simulation.properties])
    marginals = choose_marginals(settings.marginal, dict.fromkeys(names, True))
    size = simulation.points
    check_size("the simulation", simulation.specimens * len(names) * size)
    sensors = np.linspace(0, 1, size)[:, None] if simulation.dimensions == 1 else rng.random((size, 2)).round(6)
    kept = rng.random((simulation.specimens, len(names), size)) >= simulation.missing
    kept[0, 0, 0] = True
    points = np.concatenate([sensors, field_points(sensors[kept[0].any(0)])[0]])
    matrices, parameters = _mixing(settings.structure, names, rng)
    parameters = named_pairs(np.sum(list(matrices.values()), 0), names) | parameters

    smooth = np.zeros((simulation.specimens, len(names), len(points)))
    typical = size ** (-0.5 / simulation.dimensions)
    for key, matrix in matrices.items():
        parameters[key] = typical * math.exp(rng.uniform(-1.2, 0.2))
        covariance = gram(
            kernel(settings.kernel, parameters[key], torch.device("cpu")), *[torch.from_numpy(points)] * 2
        )
        root = np.linalg.cholesky(covariance.numpy() + 1e-9 * np.eye(len(points)))
        mixed = rng.multivariate_normal(np.zeros(len(names)), matrix, smooth.shape[::2], method="eigh")
        smooth += (root @ mixed).transpose(0, 2, 1)
    nugget = rng.uniform(0.02, 0.1, len(names)) if settings.nugget is None else np.full(len(names), settings.nugget)
    share = nugget.clip(min=SMALLEST_NUGGET)[:, None]
    scores = np.sqrt(1 - share) * smooth + np.sqrt(share) * rng.standard_normal(smooth.shape)

    values, fields = np.empty_like(scores), {}
    for index, name in enumerate(names):
        distribution, own = _distribution(marginals[name], rng)
        values[:, index] = distribution.ppf(stats.norm.cdf(scores[:, index]))
        if marginals[name].lower is not None:
            del own["lower"], own["upper"]
        own |= {"nugget": nugget[index]} if settings.nugget is None else {}
        parameters |= {f"{key}[{name}]": value for key, value in own.items()}
        fields[name] = Field(points[size:, 0], torch.from_numpy(values[:1, index, size:]), *points[size:, 1:].T)
    specimen, quantity, point = np.nonzero(kept)
    columns = {"quantity": np.array(names)[quantity], "specimen": (specimen + 1).astype(str)}
    positions = dict(zip("xy", sensors[point].T, strict=False))
    data = pd.DataFrame(columns | positions | {"value": values[specimen, quantity, point]})
    return Simulation(data, {name: float(value) for name, value in parameters.items()}, fields)
