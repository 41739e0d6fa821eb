"""Synthetic fields from their whole covariance, with no expansion."""

from string import ascii_uppercase

import numpy as np
import pandas as pd
import torch

from zoo.errors import InputError
from zoo.fields.correlations import named_pairs, random_correlation
from zoo.fields.joint import JointExpansion, JointKernel
from zoo.fields.kernels import gram
from zoo.model import Field, Simulation
from zoo.numerics.covariance import square_root

from .cards import CorrelatedSettings, CorrelatedSimulation
from .prior import POINTS, check_nodes, given_correlation, per_field


def simulate(settings: CorrelatedSettings, simulation: CorrelatedSimulation, rng: np.random.Generator) -> Simulation:
    names, length = list(ascii_uppercase[: simulation.fields]), settings.length or 1.0
    check_nodes(len(names), settings.nodes)
    if (simulation.sensors or 0) > settings.nodes:
        raise InputError(f"simulate.sensors = {simulation.sensors}, but there are only {settings.nodes} nodes.")
    usual = {"correlation_length": length / 5, "mean": 0.0, "sd": 1.0}
    settings = settings.model_copy(update=usual | settings.model_dump(exclude_none=True))
    lengths, mean, sd = (per_field(settings, name, names) for name in usual)
    inferred = settings.correlation == "infer"
    correlation = random_correlation(len(names), rng) if inferred else given_correlation(settings, len(names))
    joint = JointKernel(settings.kernel, lengths.tolist(), torch.from_numpy(correlation))
    JointExpansion(joint, length, settings.nodes)  # refuses what is no covariance

    nodes, points = np.linspace(0, length, settings.nodes), np.linspace(0, length, POINTS)
    inputs = joint.inputs(np.r_[nodes, points])
    standard = square_root(gram(joint, inputs, inputs)).numpy() @ rng.standard_normal(len(inputs))
    at_nodes, fields = np.split(mean[:, None] + sd[:, None] * standard.reshape(len(names), -1), [len(nodes)], 1)
    sigma = simulation.noise * sd
    measured = rng.normal(at_nodes, sigma[:, None])
    sensors = np.sort(rng.permutation(len(nodes))[: simulation.sensors])
    index, node = (one.ravel() for one in np.meshgrid(np.arange(len(names)), sensors, indexing="ij"))
    columns = {"quantity": np.array(names)[index], "x": nodes[node], "value": measured[index, node]}
    parameters = named_pairs(correlation, names) if inferred else {}
    parameters |= {
        f"average[{name}]": np.trapezoid(one, points) / length for name, one in zip(names, fields, strict=True)
    }
    return Simulation(
        pd.DataFrame(columns | {"sigma": sigma[index]}),
        {name: float(value) for name, value in parameters.items()},
        {name: Field(points, torch.from_numpy(one[None])) for name, one in zip(names, fields, strict=True)},
    )
