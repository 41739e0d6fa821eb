"""What a user's program predicts at new values of its arguments.

The program runs on the fitted rows followed by the new ones. It thus sees the same groups as in the fit, and if it
derives anything from all rows together, such as their mean, the fitted rows change and give that away.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.model import Draws
from zoo.programs.arguments import columns_of
from zoo.programs.sites import for_each, innermost, moments, observed_sites, sample_sites

Columns = Mapping[str, np.ndarray]


class _Extended(Messenger):
    """Gives the latent sites a draw's values. Further entries, of new rows or groups, come from their prior."""

    def __init__(self, draw: Draws) -> None:
        super().__init__()
        self._draw = draw

    def _pyro_sample(self, message: Any) -> None:
        if message["value"] is not None or (known := self._draw.get(message["name"])) is None:
            return
        shape, joint = message["fn"].shape(), innermost(message["fn"]).event_dim
        if shape == known.shape:
            message["value"] = known
        elif joint < len(shape) == known.dim() and shape[1:] == known.shape[1:]:
            message["value"] = torch.cat([known, message["fn"].sample()[len(known) :]])
        else:
            raise InputError(f"the site {message['name']!r} ties all rows together, so it cannot take new ones.")


def _noise_free(trace: Any, name: str) -> Tensor:
    site = sample_sites(trace)[name]
    if name not in observed_sites(trace):
        return torch.as_tensor(site["value"])
    if 0 < innermost(site["fn"]).event_dim >= site["value"].dim():
        raise InputError(f"the site {name!r} ties all rows together. Record what you need with pyro.deterministic.")
    return torch.broadcast_tensors(moments(site)[0], site["value"])[0]


def _same(one: Tensor, other: Tensor) -> bool:
    size = float(one.nan_to_num().abs().max())
    return one.shape == other.shape and torch.allclose(one.double(), other.double(), 0, 1e-6 * size, equal_nan=True)


def _requested(rows: Table, sites: list[str], measured: list[str]) -> list[tuple[str, tuple[int, ...]]]:
    """Each row's site, and the entry of it."""
    wanted = []
    for text, origin in zip(rows["quantity"], rows.origins, strict=True):
        if not text and len(measured) != 1:
            raise InputError(f"{origin}: name the site to predict in a column quantity: one of {', '.join(sites)}.")
        match = None if text in sites else re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", text)
        name, index = (match[1], tuple(map(int, match[2].split(",")))) if match else (text or measured[0], ())
        if name not in sites:
            raise InputError(f"{origin}: {unknown('site', name, sites)}")
        wanted.append((name, index))
    return wanted


def predict_sites(
    call: Callable[[Columns], None], fitted: Columns, measured: list[str], draws: Draws, rows: Table
) -> Tensor:
    """(draws, rows): the mean of an observed site's distribution, or the value of any other site."""

    def run(draw: Draws, columns: Columns) -> Any:
        return poutine.trace(_Extended(draw)(call)).get_trace(columns)

    new, count = columns_of(rows), len(next(iter(fitted.values()), ()))
    for name, values in new.items():
        if name not in fitted or values.shape[1:] != fitted[name].shape[1:]:
            raise InputError(f"the column {name!r} is not as in the run's data, which have: {', '.join(fitted)}.")

    def extended(share: Mapping[str, float]) -> Columns:
        """A column that the new rows lack gets a quantile of its fitted values: the median, or that `share`."""
        joined = {}
        for name, old in fitted.items():
            filler = np.nanquantile(old, share.get(name, 0.5), axis=0, method="nearest")
            joined[name] = np.concatenate([old, new.get(name, np.broadcast_to(filler, (len(rows), *old.shape[1:])))])
        return joined

    def probe(columns: Columns) -> Any:
        with torch.random.fork_rng(devices=[first.device] if first.is_cuda else []):
            return run({name: values[0] for name, values in draws.items()}, columns)

    first, columns = next(iter(draws.values())), extended({})
    before, after = probe(fitted), probe(columns)
    wanted = _requested(rows, list(sample_sites(after)), measured)
    names, places, start = list(dict.fromkeys(name for name, _ in wanted)), np.zeros(len(rows), int), 0
    for name in names:
        now = _noise_free(after, name)
        old = _noise_free(before, name) if name in before.nodes else now
        if not _same(old, now[: len(old)] if now.dim() else now):
            raise InputError(
                f"the site {name!r} changes on the fitted rows when new ones join them. Compute what depends on all "
                "rows, such as their mean, outside the program."
            )
        by_row = old.shape[:1] == (count,) and now.shape[:1] == (count + len(rows),)
        numbers = start + np.arange(now.numel()).reshape(now.shape)
        for row, index in ((row, index) for row, (site, index) in enumerate(wanted) if site == name):
            own = numbers[count + row] if by_row else numbers
            if len(index) != own.ndim or np.greater_equal(index, own.shape).any():
                example = f"{name}[{','.join('0' * own.ndim)}]" if own.ndim else name
                raise InputError(f"{rows.origins[row]}: {name} has the shape {own.shape}. Ask for one like {example}.")
            places[row] = own[index]
        start += now.numel()

    def picked(trace: Any) -> Tensor:
        return torch.cat([_noise_free(trace, name).flatten().double() for name in names])[places]

    for name in (name for name in fitted if name not in new):
        if not all(_same(picked(after), picked(probe(extended({name: share})))) for share in (0, 1)):
            raise InputError(f"the prediction depends on {name}, so the rows need that column.")
    predicted = for_each(lambda draw: picked(run(draw, columns)), draws)
    rows.refuse(predicted.isnan().any(0).cpu().numpy(), "the program gives no number here.")
    return predicted
