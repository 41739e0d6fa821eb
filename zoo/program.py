"""A user's own Pyro program, as a model."""

import contextlib
import runpy
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyro
import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution, Unit
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from zoo.card import Card
from zoo.data.schema import ANY, Quantity, Schema
from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.findings import Finding
from zoo.model import Draws, Model, Predictive
from zoo.numerics.thinning import at_most
from zoo.posterior.program import NO_LATENT_SITE, is_deterministic
from zoo.settings import Settings

Program = str | Callable[[], Any]
_REPLAYS = 20
NO_ROWS = "a Pyro program has no rows to predict at. Record what you need with pyro.deterministic."


def is_program(model: Any) -> bool:
    return callable(model) or ".py:" in str(model) or str(model).endswith(".py")


def program_card(program: Program) -> Card:
    name = Path(program).name if isinstance(program, str) else getattr(program, "__name__", type(program).__name__)
    schema = Schema((Quantity(ANY, None, (), "An observed site."),))
    return Card(name=name, summary="A Pyro program.", model="zoo.program:ProgramModel", schema=schema)


def _load(program: Program) -> Callable[[], Any]:
    if callable(program):
        return program
    if ".py:" not in program:
        raise InputError(f"name the function too, as in {program}:model.")
    file, _, name = program.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{file}: there is no such file.")
    folder = str(Path(file).resolve().parent)
    sys.path.insert(0, folder)
    try:
        names = runpy.run_path(file, run_name="zoo_program")
    finally:
        sys.path.remove(folder)
    if not callable(names.get(name)):
        own = [key for key, value in names.items() if getattr(value, "__module__", None) == "zoo_program"]
        raise InputError(f"{file}: {unknown('function', name, own)}")
    function: Callable[[], Any] = names[name]
    return function


def _explain(program: Program, error: Exception) -> str:
    """The error with the last line of the user's own file that led to it."""
    file = program.rpartition(":")[0] if isinstance(program, str) else ""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f"{file}, line {lines[-1]}" if lines else program_card(program).name
    cause = str(error).partition("\n")[0]
    return f"{place}: the model does not run when called without arguments: {type(error).__name__}: {cause}"


def _moments(site: Any) -> tuple[Tensor, Tensor]:
    """The mean and sd of an observed site, or a location and scale where it has none, as a Cauchy."""
    distribution = site["fn"]
    while isinstance(distribution, torch.distributions.Independent | MaskedDistribution):
        distribution = distribution.base_dist
    if isinstance(distribution, torch.distributions.Cauchy | torch.distributions.StudentT):
        return distribution.loc, distribution.scale
    try:
        return distribution.mean, distribution.stddev
    except NotImplementedError:
        return torch.full_like(site["value"], torch.nan, dtype=torch.float64), torch.ones_like(site["value"])


def _seen(site: Any) -> Tensor:
    """Which entries of an observed site count, by the handlers' masks and the distribution's own; broadcastable."""
    distribution, device = site["fn"], site["value"].device
    seen = torch.as_tensor(True if site["mask"] is None else site["mask"], device=device)
    while isinstance(distribution, torch.distributions.Independent | MaskedDistribution):
        if isinstance(distribution, MaskedDistribution):
            seen = seen & torch.as_tensor(distribution._mask, device=device)
        else:
            seen = seen.reshape(*seen.shape, *[1] * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return seen.reshape((*seen.shape, *[1] * len(distribution.event_shape)))


class ProgramModel(Model):
    """Its data are its observed sites. It runs in float64, unless it holds float32 tensors that forbid that."""

    def __init__(self, program: Program, device: torch.device) -> None:
        self.device = device
        for self._dtype in (torch.float64, torch.float32):
            try:
                with self._defaults(), pyro.get_param_store().scope() as self._store:
                    with torch.random.fork_rng(devices=[]):  # a script that seeds itself must not undo --seed
                        self._function = _load(program)
                    trace = poutine.trace(self._function).get_trace()
                    trace.compute_log_prob()
                    with torch.random.fork_rng(devices=[]):
                        again = self._observed_sites(poutine.trace(self._function).get_trace())
                break
            except InputError:
                raise
            except Exception as error:
                if self._dtype == torch.float32 or not isinstance(error, RuntimeError):
                    raise InputError(_explain(program, error)) from error
        self._fixed = trace.param_nodes
        if all(
            site["is_observed"] or site_is_subsample(site) for site in trace.nodes.values() if site["type"] == "sample"
        ):
            raise InputError(NO_LATENT_SITE)
        sites = self._observed_sites(trace)
        values = {}
        for name, site in sites.items():
            if not isinstance(site["value"], Tensor):
                raise InputError(f"the site {name!r} needs a tensor as its obs, not a {type(site['value']).__name__}.")
            # An obs that follows a latent value, such as a residual, is no measurement.
            if name not in again or torch.equal(site["value"].nan_to_num(), again[name]["value"].nan_to_num()):
                values[name] = site["value"].detach().flatten().double().cpu().numpy()
        self._measured = set(values)
        quantity = np.repeat(list(values), [len(one) for one in values.values()]).astype(str)
        frame = pd.DataFrame({"quantity": quantity, "value": np.concatenate([np.zeros(0), *values.values()])})
        origins = tuple(f"site {name!r}" for name in quantity.tolist())
        super().__init__(Settings(), Table.filled(frame, origins), device)

    @staticmethod
    def _observed_sites(trace: Any) -> dict[str, Any]:
        return {
            name: site
            for name, site in trace.nodes.items()
            if site["type"] == "sample"
            and site["is_observed"]
            and not (site_is_subsample(site) or isinstance(site["fn"], Unit) or is_deterministic(site))
        }

    @contextlib.contextmanager
    def _defaults(self) -> Iterator[None]:
        before = torch.get_default_dtype()
        torch.set_default_dtype(self._dtype)
        try:
            with contextlib.nullcontext() if torch.get_default_device() == self.device else self.device:
                yield
        finally:
            torch.set_default_dtype(before)

    def __call__(self) -> None:
        with self._defaults(), pyro.get_param_store().scope(self._store):
            self._function()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Its parameters are frozen for the run alone: they may be those of the user's own module."""
        trainable = [value for value in self._store["params"].values() if value.requires_grad]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* was not registered in the param store")
                for value in trainable:
                    value.requires_grad_(False)
                yield
        finally:
            for value in trainable:
                value.requires_grad_(True)

    def predictive(self, draws: Draws) -> Predictive:
        def one(draw: Draws) -> Tensor:
            parts = []
            sites = self._observed_sites(poutine.trace(poutine.condition(self, dict(draw))).get_trace())
            for site in (site for name, site in sites.items() if name in self._measured):
                value, distribution = site["value"], site["fn"]
                batch = value.shape[: value.dim() - distribution.event_dim]
                repeat = distribution.expand(torch.broadcast_shapes(batch, distribution.batch_shape)).sample()
                mean, sigma = _moments(site)
                sigma = torch.where(_seen(site), sigma, torch.nan)
                triple = [part.expand_as(repeat).flatten()[: value.numel()] for part in (mean, sigma, repeat)]
                parts.append(torch.stack([part.double() for part in triple]))
            return torch.cat(parts, 1)

        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            try:
                stacked = torch.vmap(one, randomness="different")(dict(draws))
            except RuntimeError:  # not every program or sampler can be batched
                rows = zip(*draws.values(), strict=True)
                stacked = torch.stack([one(dict(zip(draws, row, strict=True))) for row in rows])
        mean, sigma, repeat = stacked.unbind(1)
        unknown_spread = repeat.std(0, correction=0).clamp(min=1e-300)
        return Predictive(
            mean.where(mean.isfinite(), repeat.mean(0)), sigma.where(mean.isfinite(), unknown_spread), repeat
        )

    def check(self, draws: Draws) -> list[Finding]:
        findings = []
        if outside := self._outside_support(draws):
            text = (
                f"Observations of the site {outside!r} lie where its distribution has no probability, so the result "
                "is wrong. Correct them, or bound the parameters that the support depends on."
            )
            findings.append(Finding("Support", "failed", text))
        if self._fixed:
            names = ", ".join(self._fixed)
            text = f"pyro.param sites stay at their initial values: {names}. To infer one, give it a prior."
            findings.append(Finding("Fixed parameters", "caution", text))
        return findings

    def _outside_support(self, draws: Draws) -> str | None:
        """Runs have torch's validation off, and log_prob is then often finite outside the support."""
        for row in zip(*at_most(draws, _REPLAYS).values(), strict=True):
            draw = dict(zip(draws, row, strict=True))
            for name, site in self._observed_sites(poutine.trace(poutine.condition(self, draw)).get_trace()).items():
                with contextlib.suppress(NotImplementedError, ValueError):  # it states no support
                    outside = ~site["fn"].support.check(site["value"])
                    outside = outside.reshape((*outside.shape, *[1] * (site["value"].dim() - outside.dim())))
                    if name not in draw and (outside & _seen(site)).any():
                        return name
        return None

    def predict(self, draws: Draws, rows: Table) -> NoReturn:
        raise InputError(NO_ROWS)

    @classmethod
    def simulate(cls, settings: Any, simulation: Any, rng: np.random.Generator) -> NoReturn:
        raise InputError("a Pyro program holds its own data, so there is nothing to simulate.")

    @classmethod
    def example(cls) -> NoReturn:
        raise InputError("a Pyro program holds its own data.")
