"""Handling a posterior's draws: thinning, mirroring and summarising them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.model import Draws, Model
from zoo.numerics.thinning import count_of

# Fields and predictions are computed from thinned draws, to bound their size.
_MOST_NUMBERS = 2_000_000
_FEWEST_DRAWS = 200
_QUANTILES = {"q025": 0.025, "q500": 0.5, "q975": 0.975}


def mirrored(model: Model, draws: Draws) -> Draws:
    """With a random half of the draws swapped for their mirror images, which are exactly as probable."""
    image = model.mirror(draws)
    total = count_of(draws)
    if image is None or total == 1:
        return draws
    swap = torch.as_tensor(np.random.default_rng(0).random(total) < 0.5, device=model.device)
    return {name: torch.where(swap.view(-1, *[1] * (one.dim() - 1)), image[name], one) for name, one in draws.items()}


def stride(draws: Draws, size: int) -> int:
    return max(1, count_of(draws) // max(_FEWEST_DRAWS, _MOST_NUMBERS // max(size, 1)))


def thinned(draws: Draws, chains: int, size: int) -> dict[str, Tensor]:
    """As many draws, evenly from each chain, as can each be given `size` numbers."""
    step = stride(draws, size)
    return {name: one.unflatten(0, (chains, -1))[:, ::step].flatten(0, 1) for name, one in draws.items()}


def by_chain(values: Tensor, chains: int) -> np.ndarray:
    return values.detach().unflatten(0, (chains, -1)).cpu().numpy()


def scalars(parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each entry of arrays (chains, draws, ...) under a name of its own, such as "xi[0]"."""
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: values[:, :, *index].astype(float)
        for name, values in parameters.items()
        for index in np.ndindex(values.shape[2:])
    }


def summarise(values: np.ndarray) -> pd.DataFrame:
    """mean, sd, q025, q500 and q975 of each column of (draws, columns)."""
    quantiles = np.quantile(values, list(_QUANTILES.values()), axis=0)
    moments = {
        "mean": values[0] + (values - values[0]).mean(0),
        "sd": (values - values[0]).std(0, ddof=min(1, len(values) - 1)),
    }
    return pd.DataFrame(moments | dict(zip(_QUANTILES, quantiles, strict=True)))
