"""The closed-form posterior of a linear-Gaussian model."""

import math

import torch

from zoo.errors import InputError
from zoo.findings import Finding
from zoo.posterior.density import Density, with_gradient
from zoo.posterior.fit import Fit, Start
from zoo.posterior.variational import standard_normal
from zoo.settings import Settings, setting


class Options(Settings):
    draws: int = setting(4000, ge=100, help="Draws taken; they have the posterior's mean and covariance exactly.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    """The log density is a quadratic, so differences of its gradient give the precision H with no error:

    mean = z₀ + H⁻¹ ∇(z₀),   log evidence = log p(mean, data) + (dim log 2π − log det H) / 2.
    """
    density.model.require_linear_gaussian()
    density.require_room(options.draws, f"exact.draws = {options.draws}")
    centre, steps = density.centre, density.scale.diag()
    gradients = with_gradient(density.log_density)(torch.cat([centre[None], centre + steps]))[1] * density.scale
    precision = gradients[0] - gradients[1:]
    root, failed = torch.linalg.cholesky_ex((precision + precision.T) / 2)
    axes = torch.linalg.solve_triangular(root.T, steps, upper=True, left=False)
    mean = centre + axes @ (axes.T @ (gradients[0] / density.scale))

    u = standard_normal(density, max(options.draws, 2 * density.dim))
    u = u - u.mean(0)
    u = torch.linalg.solve_triangular(torch.linalg.cholesky(u.T @ u / (len(u) - 1)), u.T, upper=False).T
    probes = torch.cat([torch.zeros_like(u[:1]), u[:8], 3 * u[8:16]])
    log_densities = density.log_density(mean + probes @ axes.T) + probes.square().sum(-1) / 2
    if failed or not float((log_densities - log_densities[0]).abs().max()) < 1e-3:
        raise InputError("exact needs a linear-Gaussian model, and this posterior is not Gaussian. Use nuts.")
    evidence = log_densities[0] + torch.linalg.slogdet(axes).logabsdet + density.dim / 2 * math.log(2 * math.pi)
    finding = Finding("Approximation", "passed", "The posterior is Gaussian and was computed in closed form.")
    return Fit(
        (mean + u @ axes.T)[None],
        "independent",
        [finding],
        {"log_evidence": float(evidence)},
        closed_form=True,
    )
