"""From a job to a judged run."""

import time
from contextlib import ExitStack

import torch

from zoo.devices import computing
from zoo.posterior.chains import ChainOptions
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.progress import stage
from zoo.registry import find_algorithm
from zoo.runs.job import Job
from zoo.runs.judgement import judge_fit, needs_longer_chains
from zoo.runs.record import record
from zoo.runs.run import Run

_CLOSED_FORM_DRAWS = 4000


def execute(job: Job) -> Run:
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
        fit = _fit(job, density)
        with stage("Checking the result"), torch.no_grad():
            latent = density.values(fit.draws.flatten(0, 1))
            run = record(job, density, fit, latent, judge_fit(density, fit, latent), contents)
    run.summary["seconds"] = time.perf_counter() - began
    return run


def _fit(job: Job, density: Density) -> Fit:
    algorithm = find_algorithm(job.algorithm)
    if not density.dim:  # the model integrates out all that it does not fix
        return Fit(density.centre.expand(1, _CLOSED_FORM_DRAWS, 0), "independent", closed_form=True)
    fit: Fit = algorithm.fit(density, job.options, job.start(density))
    for _ in range(job.options.rounds - 1 if isinstance(job.options, ChainOptions) else 0):
        if not needs_longer_chains(density, fit):
            break
        fit = algorithm.fit(density, job.options, Start(fit.draws, fit.state, "same", len(density.model.data)))
    return fit
