"""From a job to a judged run."""

import hashlib
import json
import re
import time
from contextlib import ExitStack

import torch

from zoo.devices import computing
from zoo.posterior.chains import ChainOptions
from zoo.posterior.checkpoint import Checkpoint
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.progress import say, stage
from zoo.registry import find_algorithm
from zoo.runs.budget import with_tolerances
from zoo.runs.job import Job
from zoo.runs.judgement import judge_fit, needs_longer_chains
from zoo.runs.propagation import propagate
from zoo.runs.record import record, versions
from zoo.runs.run import Run

_CLOSED_FORM_DRAWS = 4000


def execute(job: Job, checkpoint: Checkpoint | None = None) -> Run:
    began = time.perf_counter()
    with computing(job.seed, job.device), ExitStack() as stack:
        with stage("Setting up the model"):
            model = job.build()
            stack.enter_context(model.running())
            if hasattr(algorithm := find_algorithm(job.algorithm), "prepare"):
                algorithm.prepare(model, job.options)
            # Read now, so that a file which changes or goes during the fit costs nothing.
            settings = model.settings
            contents = {name: job.contents.get(name) or settings.file_content(name) for name in settings.files()}
        density = Density(model)
        if density.dim:
            start = job.start(density)
            if checkpoint is not None:
                checkpoint.open(_checkpoint_name(job, density, start, contents))
                if checkpoint.earlier:
                    say(f"Carrying on from {checkpoint.folder}")
            fit = _fit(job, density, start)
        else:  # the model integrates out all that it does not fix
            fit = Fit(density.centre.expand(1, _CLOSED_FORM_DRAWS, 0), "independent", closed_form=True)
        propagation = propagate(job, density, fit) if model.settings.input_tolerances else None
        with stage("Checking the result"), torch.no_grad():
            latent = density.values(fit.draws.flatten(0, 1))
            judgement = with_tolerances(job, model, fit, latent, judge_fit(density, fit, latent), propagation)
            run = record(job, density, fit, latent, judgement, contents)
    run.summary["seconds"] = time.perf_counter() - began
    if checkpoint is not None and checkpoint.earlier:
        run.summary["seconds"] += checkpoint.earlier
        run.summary["diagnostics"]["notes"].append(
            f"The run was stopped after {checkpoint.earlier:.0f} s, and carried on from its checkpoint."
        )
    return run


def _fit(job: Job, density: Density, start: Start | None) -> Fit:
    algorithm = find_algorithm(job.algorithm)
    fit: Fit = algorithm.fit(density, job.options, start)
    for _ in range(job.options.rounds - 1 if isinstance(job.options, ChainOptions) else 0):
        if not needs_longer_chains(density, fit):
            break
        fit = algorithm.fit(density, job.options, Start(fit.draws, fit.state, "same", len(density.model.data)))
    return fit


def _checkpoint_name(job: Job, density: Density, start: Start | None, contents: dict[str, bytes]) -> str:
    """It changes with all that the result depends on. The density at a few points stands for the model's code."""
    model, value = density.model, density.pointwise(gradient=False, traced=False)
    with torch.random.fork_rng(devices=[]):
        probes = [f"{value(z.cpu().numpy())[0]:.9g}" for z in (density.centre, *density.typical[:3])]
    options = {name: one for name, one in job.options.plain().items() if name != "cores"}
    described = [job.algorithm, options, job.seed, job.device.type, model.settings.portable(), versions(), probes]
    digest = hashlib.sha256(json.dumps([*described, start and start.data, model.data.frame.to_csv()]).encode())
    for content in (*contents.values(), start.draws.cpu().numpy().tobytes() if start else b""):
        digest.update(content)
    return "checkpoint-" + re.sub(r"[^\w-]+", "_", job.card.name)[:60] + f"-{digest.hexdigest()[:12]}"
