"""The No-U-Turn Sampler, on a posterior that a short variational fit has reparameterised."""

import inspect
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pyro.infer
import torch
from torch import Tensor

from zoo.findings import Finding
from zoo.posterior.chains import ChainOptions, Tick, continued, run_chains
from zoo.posterior.density import Density, Pointwise
from zoo.posterior.fit import Fit, Start
from zoo.posterior.transport import Transport
from zoo.posterior.variational import Trainer, starting_transport, transport_state
from zoo.progress import stage
from zoo.settings import setting

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # nutpie imports ArviZ, which announces its next version once a day
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

_LARGEST_FLOW = 100
_FLATTENING = 0.3
_USUAL, _CAREFUL = 0.95, 0.99
_HARMLESS_SHARE = 0.002


class Options(ChainOptions):
    warmup: int | None = setting(None, ge=20, help="Adaptation steps. If unset 150, or 600 without a flow.")
    target_accept: float | None = setting(
        None, gt=0, lt=1, help=f"Higher means smaller steps. If unset {_USUAL}, and {_CAREFUL} if that diverges."
    )
    max_depth: int = setting(10, ge=1, le=15, help="A draw takes at most 2 to this power steps.")
    flow: bool = setting(True, help="Reparameterise the posterior with a fitted flow first.")
    engine: Literal["nutpie", "pyro"] = setting("nutpie", help="nutpie, or Pyro's own sampler.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    if start is not None and start.data == "same":
        transport, warm = Transport.from_state(start.state), True
    else:
        transport, warm = starting_transport(density, "flow", start.state if start else None, _FLATTENING)
        if options.flow and density.batchable and 1 < density.dim <= _LARGEST_FLOW:
            transport = _reparameterise(density, transport, warm)
    has_flow = transport.nonlinear_shift is not None
    warmup = options.warmup or (600 if not has_flow else 80 if warm else 150)
    step = float(start.state["step_size"].median()) if warm and start is not None else 0.3
    usual = _CAREFUL if density.model.steep else _USUAL
    if start is not None and start.data == "same":
        usual = float(start.state["target_accept"])
    for accept in [options.target_accept] if options.target_accept else sorted({usual, _CAREFUL}):
        tuned = options.model_copy(update={"target_accept": accept})
        chain = partial(_nutpie if options.engine == "nutpie" else _pyro, tuned, warmup, step, not has_flow)
        iterations, threads = warmup + options.kept, options.engine == "nutpie"
        result = run_chains(
            density, transport, chain, options, start, iterations=iterations, calls=10, gradient=True, threads=threads
        )
        if result.per_draw["diverging"].mean() <= _HARMLESS_SHARE:
            break
    result = continued(result, start)
    divergences = int(result.per_draw["diverging"].sum())
    arrays = result.per_draw | {"target_accept": np.array(accept)}
    return replace(
        result,
        findings=[_judge_divergences(divergences, result.per_draw["diverging"].size)],
        statistics={"divergences": divergences},
        state=transport_state(density, transport) | {name: torch.from_numpy(a) for name, a in arrays.items()},
    )


def _reparameterise(density: Density, transport: Transport, warm: bool) -> Transport:
    """A rough fit is enough: the chains are exact whatever the map, and only faster with a better one.

    The target is flattened, so the map follows a curved ridge well into the tails. Fitted to the posterior itself,
    it leaves the ridge there and the sampler diverges.
    """
    with stage("Reparameterising the posterior"):
        trainer = Trainer(density, transport, "flow", particles=32, power=_FLATTENING)
        if not warm:
            trainer.train(150, 0.04)
        fitted, objective = trainer.train(150, 0.01)
    return fitted if bool(objective[-20:].median().isfinite()) else transport


def _judge_divergences(count: int, draws: int) -> Finding:
    if not count:
        return Finding("Divergences", "passed", "No step of the sampler diverged.")
    if count <= _HARMLESS_SHARE * draws:
        text = f"{count} of {draws} draws diverged, too few to move a 95% band. Raise nuts.target_accept for none."
        return Finding("Divergences", "caution", text)
    text = (
        f"{count} of {draws} draws diverged, so the sampler may have missed part of the posterior. "
        "Try --set nuts.target_accept=0.999, or --inference smc."
    )
    return Finding("Divergences", "failed", text)


def _nutpie(
    options: Options,
    warmup: int,
    step: float,
    low_rank: bool,
    target: Pointwise,
    first: np.ndarray,
    seed: int,
    tick: Tick,
) -> dict[str, np.ndarray]:
    def make_density() -> Pointwise:
        torch.set_num_threads(1)  # nutpie calls this in a thread of its own
        return target

    def keep(u: np.ndarray) -> dict[str, np.ndarray]:
        tick()
        return {"u": np.array(u)}

    model = from_pyfunc(
        len(first),
        make_density,
        lambda *_: keep,
        [np.dtype(float)],
        [first.shape],
        ["u"],
        make_initial_point_fn=lambda _: first.copy(),
    )
    adaptation: dict[str, Any] = {}
    if low_rank:
        renamed = "adaptation" in inspect.signature(nutpie.sample).parameters
        adaptation = {"adaptation": "low_rank"} if renamed else {"low_rank_modified_mass_matrix": True}
        adaptation["mass_matrix_eigval_cutoff"] = 2.0
    trace = nutpie.sample(
        model,
        draws=options.kept,
        tune=warmup,
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        target_accept=options.target_accept,
        maxdepth=options.max_depth,
        initial_step=step,
        **adaptation,
    )
    statistics = {name: trace.sample_stats[name].to_numpy()[0] for name in ("diverging", "step_size")}
    return {"u": trace.posterior["u"].to_numpy()[0], **statistics}


def _pyro(
    options: Options,
    warmup: int,
    step: float,
    dense: bool,
    target: Pointwise,
    first: np.ndarray,
    seed: int,
    tick: Tick,
) -> dict[str, np.ndarray]:
    def potential(values: dict[str, Tensor]) -> Tensor:
        u = values["u"]
        value, gradient = target(u.detach().numpy())
        return -value - torch.from_numpy(gradient) @ (u - u.detach())

    kernel = pyro.infer.NUTS(
        potential_fn=potential,
        step_size=step,
        full_mass=dense,
        target_accept_prob=options.target_accept,
        max_tree_depth=options.max_depth,
    )
    sampler = pyro.infer.MCMC(
        kernel,
        options.kept,
        warmup,
        initial_params={"u": torch.from_numpy(first)},
        disable_progbar=True,
        hook_fn=lambda *_: tick(),
    )
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        sampler.run()
    diverging = np.isin(np.arange(options.kept), sampler.diagnostics()["divergences"]["chain 0"])
    u = sampler.get_samples()["u"].detach().numpy()
    return {"u": u, "diverging": diverging, "step_size": np.full(options.kept, float(kernel.step_size))}
