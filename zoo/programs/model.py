"""A user's program under the model contract."""

import contextlib
import traceback
import warnings
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyro
import torch
from pyro import poutine
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError, is_out_of_memory
from zoo.findings import Finding
from zoo.model import Draws, Model, Predictive
from zoo.numerics.thinning import at_most
from zoo.posterior.program import NO_LATENT_SITE, prior_trace
from zoo.programs.arguments import columns_of
from zoo.programs.prediction import Columns, predict_sites
from zoo.programs.script import DTYPES, Script, defaults
from zoo.programs.sites import for_each, moments, observed_sites, sample_sites, unmasked
from zoo.settings import Settings

_REPLAYS = 20
_MOST_TRIES = 200


def _wants_integers(error: Exception) -> bool:
    return any(word in str(error).lower() for word in ("indices", "index", "long", "int64", "integer"))


def _is_array(setting: Any) -> bool:
    return isinstance(setting, list) and np.asarray(setting).dtype.kind in "if"


class ProgramModel(Model):
    """It is given a table of the program's arguments. Its own `data` are then the program's observed sites.

    It runs in float64, unless it holds float32 tensors that forbid that. An argument holds integers if it has to.
    """

    def __init__(
        self, script: Script, settings: Settings, data: Table, device: torch.device, saved: Draws | None = None
    ) -> None:
        super().__init__(settings, data, device)
        self._script, self._columns, self._saved = script, columns_of(data), saved or {}
        trace = self._first_trace()
        with torch.random.fork_rng(devices=[]):
            again = observed_sites(prior_trace(self))
        self._fixed = trace.param_nodes
        self._probe = {name: site["value"] for name, site in sample_sites(trace).items() if not site["is_observed"]}
        self._probe_density = self.tensor(trace.log_prob_sum()).detach()
        if not self._probe:
            raise InputError(NO_LATENT_SITE)
        values = {}
        for name, site in observed_sites(trace).items():
            if not isinstance(site["value"], Tensor):
                raise InputError(f"the site {name!r} needs a tensor as its obs, not a {type(site['value']).__name__}.")
            # An obs that follows a latent value, such as a residual, is no measurement.
            if name not in again or torch.equal(site["value"].nan_to_num(), again[name]["value"].nan_to_num()):
                values[name] = site["value"].detach().flatten().double().cpu().numpy()
        self._require_used(data, trace)
        self._measured = list(values)
        quantity = np.repeat(list(values), [len(one) for one in values.values()]).astype(str)
        frame = pd.DataFrame({"quantity": quantity, "value": np.concatenate([np.zeros(0), *values.values()])})
        origins = [
            data.origins if len(one) == len(data) else [f"site {key!r}"] * len(one) for key, one in values.items()
        ]
        self.data = Table.filled(frame, tuple(origin for site in origins for origin in site))

    def _first_trace(self) -> Any:
        """With the first dtype and the fewest integer arguments that let the program run."""
        plain = self.settings.plain()
        self._script.keywords(self._columns, plain)
        arrays = {**self._columns, **{name: one for name, one in plain.items() if _is_array(one)}}
        whole = [name for name, values in arrays.items() if (np.mod(values, 1) == 0).all()]
        for self._dtype in DTYPES:
            subsets = (one for size in range(len(whole) + 1) for one in combinations(whole, size))
            errors = []
            for self._integers in islice(subsets, _MOST_TRIES):
                try:
                    self._function, self._store = self._script.load(self._dtype, self.device)
                    self._keywords = self._bound(self._columns)
                    trace = prior_trace(self)
                    trace.compute_log_prob()
                    return trace
                except InputError:
                    raise
                except Exception as error:
                    errors.append(error)
                    if not _wants_integers(errors[0]):
                        break
            cause = next((one for one in errors if not _wants_integers(one)), errors[0])
            if is_out_of_memory(cause):
                raise cause
            if not any(isinstance(one, RuntimeError) for one in errors):
                break
        raise self._script.refusal(cause) from cause

    def _bound(self, columns: Columns) -> dict[str, Any]:
        def tensor(name: str, values: Any) -> Tensor:
            if name in self._integers and np.mod(values, 1).any():
                raise InputError(f"the program takes whole numbers for {name}.")
            return torch.tensor(
                values, dtype=torch.int64 if name in self._integers else self._dtype, device=self.device
            )

        settings = {name: tensor(name, one) if _is_array(one) else one for name, one in self.settings.plain().items()}
        return self._script.keywords({name: tensor(name, values) for name, values in columns.items()}, settings)

    def _require_used(self, data: Table, trace: Any) -> None:
        """Where an argument such as `y=None` gets no column, its site is latent and the data bear on nothing."""
        if not self._columns:
            return
        sites = sample_sites(trace).values()
        if not any(site["is_observed"] and not site["infer"].get("_deterministic") for site in sites):
            absent = ", ".join(name for name in self._script.arguments if name not in self._keywords) or "none"
            raise InputError(f"with these data the program observes nothing. Arguments without a column: {absent}.")
        for name, values in self._columns.items() if self._probe_density.isnan() else ():
            data.refuse(np.isnan(values).reshape(len(data), -1).any(1), f"{name} is missing. Remove the row.")

    def _call(self, keywords: dict[str, Any]) -> None:
        with defaults(self._dtype, self.device), pyro.get_param_store().scope(self._store):
            self._function(**keywords)

    def __call__(self) -> None:
        self._call(self._keywords)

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
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            own = any(frame.f_code is ProgramModel._call.__code__ for frame, _ in frames)
            if own and not (isinstance(error, InputError) or is_out_of_memory(error)):
                raise self._script.refusal(error) from error
            raise
        finally:
            for value in trainable:
                value.requires_grad_(True)

    def state(self) -> dict[str, Tensor]:
        """Its arguments, and its density at one point, by which `predict` knows the program again."""
        arguments = {f"arguments/{name}": self.tensor(values) for name, values in self._columns.items()}
        return arguments | {f"probe/{name}": one for name, one in self._probe.items()} | {"probe": self._probe_density}

    def predictive(self, draws: Draws) -> Predictive:
        def one(draw: Draws) -> Tensor:
            parts = []
            sites = observed_sites(poutine.trace(poutine.condition(self, dict(draw))).get_trace())
            for site in (site for name, site in sites.items() if name in self._measured):
                value, distribution = site["value"], site["fn"]
                batch = value.shape[: value.dim() - distribution.event_dim]
                repeat = distribution.expand(torch.broadcast_shapes(batch, distribution.batch_shape)).sample()
                mean, sigma = moments(site)
                sigma = torch.where(unmasked(site), sigma, torch.nan)
                triple = [part.expand_as(repeat).flatten()[: value.numel()] for part in (mean, sigma, repeat)]
                parts.append(torch.stack([part.double() for part in triple]))
            return torch.cat(parts, 1)

        mean, sigma, repeat = for_each(one, draws).unbind(1)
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
            for name, site in observed_sites(poutine.trace(poutine.condition(self, draw)).get_trace()).items():
                with contextlib.suppress(NotImplementedError, ValueError):  # it states no support
                    outside = ~site["fn"].support.check(site["value"])
                    outside = outside.reshape((*outside.shape, *[1] * (site["value"].dim() - outside.dim())))
                    if name not in draw and (outside & unmasked(site)).any():
                        return name
        return None

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        same = all(name in draws and draws[name].shape[1:] == one.shape for name, one in self._probe.items())
        if same and "probe" in self._saved:
            probe = {key.partition("/")[2]: one for key, one in self._saved.items() if key.startswith("probe/")}
            now = self.tensor(poutine.trace(poutine.condition(self, probe)).get_trace().log_prob_sum())
            same = bool(now.isclose(self._saved["probe"], 1e-6, 1e-6, equal_nan=True))
        if not same:
            raise InputError(f"{self._script.name} is not the program of this run: its density differs. Fit it anew.")
        return predict_sites(lambda new: self._call(self._bound(new)), self._columns, self._measured, draws, rows)

    @classmethod
    def simulate(cls, settings: Any, simulation: Any, rng: np.random.Generator) -> NoReturn:
        raise InputError("a Pyro program has no finer model to simulate from.")

    @classmethod
    def example(cls) -> NoReturn:
        raise InputError("a Pyro program has no example.")
