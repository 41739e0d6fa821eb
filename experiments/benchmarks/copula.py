"""The copula's density and gradient on the paper's size, 6 specimens × 4 fields × 100 points, against the dense form.

The dense form factorises one 400 × 400 matrix for all six specimens. Its gradient comes from autograd, or by hand
as (α αᵀ − Σ⁻¹) / 2. Times are CPU milliseconds on one thread, the least of several rounds. Samplers run the
traced route.
"""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from zoo.fields.copula.density import GaussianCopula
from zoo.fields.copula.layouts import Sites, cheapest
from zoo.fields.coregional import Coregionalisation, CoregionalKernel
from zoo.posterior.density import with_gradient
from zoo.posterior.tracing import Function, trace

_SHAPE = _SPECIMENS, _FIELDS, _POINTS = 6, 4, 100
_KERNEL, _ROUNDS, _CALLS = "matern-3/2", 10, 5
Density = Callable[[Coregionalisation, Tensor], Tensor]


def _mixture(structure: str, free: Tensor) -> Coregionalisation:
    lengths, nugget = 0.05 * (free[0] / 2).exp(), (free[1] - 3).sigmoid()
    if structure == "independent":
        return Coregionalisation.independent(lengths, nugget)
    if structure == "slfm":
        return Coregionalisation.slfm(free[2].tanh(), lengths, lengths.mean(), nugget)
    return Coregionalisation.icm(free[2:] / free[2:].norm(dim=1, keepdim=True), lengths[0], nugget)


def _dense(
    kernel: CoregionalKernel, x: Tensor, distances: Tensor, mixture: Coregionalisation, scores: Tensor, *, by_hand: bool
) -> Tensor:
    covariance, z = mixture.nugget.repeat_interleave(_POINTS).diag(), scores.view(_SPECIMENS, -1).T
    if mixture.loadings is not None and mixture.shared_length is not None:
        shared = kernel.given(mixture).shared(x, x, distances).values
        covariance = covariance + torch.kron(mixture.loadings @ mixture.loadings.T, shared)
    if mixture.variances is not None and mixture.lengths is not None:
        own = kernel.given(mixture).own(x, distances).values
        covariance = covariance + torch.block_diag(*(mixture.variances[:, None, None] * own))
    root = torch.linalg.cholesky(covariance.detach() if by_hand else covariance)
    white = torch.linalg.solve_triangular(root, z, upper=False)
    value = (z.square().sum() - white.square().sum()) / 2 - _SPECIMENS * root.diagonal().log().sum()
    if not by_hand:
        return value
    weights = torch.linalg.solve_triangular(root.T, white.detach(), upper=True)
    linear = (torch.addmm(torch.cholesky_inverse(root).T, weights, weights.T, beta=-_SPECIMENS) * covariance).sum() / 2
    return value + (linear - linear.detach())


def _flat(density: Density, like: Coregionalisation) -> Function:
    """The value and gradient as a function of one vector: the mixture's parts, then the scores."""
    parts = like.parts()

    def value(flat: Tensor) -> Tensor:
        *values, scores = flat.split([*map(torch.numel, parts.values()), math.prod(_SHAPE)])
        shaped = {name: one.view(parts[name].shape) for name, one in zip(parts, values, strict=True)}
        return density(Coregionalisation(**shaped), scores)

    return with_gradient(value)


def main() -> None:
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    specimen, index, point = np.indices(_SHAPE).reshape(3, -1)
    sites, x = Sites(specimen, index, point[:, None] / _POINTS), torch.arange(_POINTS).double() / _POINTS
    free, scores = (torch.from_numpy(rng.standard_normal(shape)) for shape in ((2 + _FIELDS, _FIELDS), len(point)))
    dense = partial(_dense, CoregionalKernel(_KERNEL, _mixture("icm", free)), x[:, None], (x[:, None] - x).abs())
    forms: list[Density] = [
        GaussianCopula(_KERNEL, sites, cheapest(sites), torch.device("cpu")).log_density,
        partial(dense, by_hand=False),
        partial(dense, by_hand=True),
    ]
    print("structure    route   ours ms  dense, autograd  dense, by hand  largest relative difference")
    for structure in ("icm", "slfm", "independent"):
        mixture = _mixture(structure, free)
        flat = torch.cat([*(one.flatten() for one in mixture.parts().values()), scores])
        eager = [_flat(form, mixture) for form in forms]
        for route, functions in (("traced", [trace(one, [flat]) or one for one in eager]), ("eager", eager)):
            ours, *others = (one(flat) for one in functions)
            error = max((a - b).abs().max() / b.abs().max() for one in others for a, b in zip(ours, one, strict=True))
            times = np.min([[_milliseconds(partial(one, flat)) for one in functions] for _ in range(_ROUNDS)], 0)
            cells = "".join(f"  {one:6.1f} ({one / times[0]:4.1f} ×)" for one in times[1:])
            print(f"{structure:<11}  {route:<6}  {times[0]:7.2f}{cells}  {float(error):.0e}")


def _milliseconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    for _ in range(_CALLS):
        call()
    return 1e3 * (time.process_time() - began) / _CALLS


if __name__ == "__main__":
    main()
