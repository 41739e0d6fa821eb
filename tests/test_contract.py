"""Every registered model with the algorithms that it lists."""

import json
import warnings
from functools import cache

import numpy as np
import pytest
import torch

import zoo
from helpers import BRIEF, SMALL
from zoo.config import dotted
from zoo.registry import algorithm_for, find_card

PAIRS = [(model["name"], inference) for model in zoo.list() for inference in model["inference"]]
# A model meets `slice` as it meets `metropolis`, and keeps one state for every algorithm that carries on.
# So the models that are slow to build go through one of each.
SLOW = {model["name"] for model in zoo.list() if not model["name"].startswith(("beam", "statfem"))}
PAIRS = [(model, inference) for model, inference in PAIRS if model not in SLOW or inference != "slice"]
# `filter` is another name for one of a model's algorithms, which need not run twice.
PAIRS = [(model, inference) for model, inference in PAIRS if inference != algorithm_for(find_card(model), "filter")]


@cache
def small_case(model):
    if model not in SMALL:
        return None, {}
    truth = zoo.simulate(model, settings=SMALL[model])
    return truth.data, truth.settings


def exercise(model, inference, device):
    data, settings = small_case(model)
    run = zoo.run(model, data, inference=inference, settings=BRIEF | settings, device=device)
    assert np.isfinite(run.parameters.to_numpy()).all()
    assert (run.parameters["q025"] <= run.parameters["q975"]).all()
    assert np.isfinite(run.field[["mean", "sd", "q025", "q975"]].to_numpy(float)).all()
    results = {name.partition("[")[0] for name in [*run.parameters.index, *run.field["field"]]}
    assert results <= {name.partition("[")[0] for name in [*find_card(model).results, *run.data["quantity"]]}
    predicted = zoo.predict(run, run.data.drop(columns="value").head(5), device=device)
    assert np.isfinite(predicted[["mean", "sd", "q025", "q500", "q975"]].to_numpy()).all()
    return run


@pytest.mark.parametrize(("model", "inference"), PAIRS)
def test_it_runs_predicts_and_carries_on_without_a_tensor_off_its_device(model, inference):
    """With `meta` as the default device, a tensor made without the model's device holds no data and raises."""
    find_card(model).load()  # libraries make constants on import
    with torch.device("meta"):
        run = exercise(model, inference, "cpu")
        if inference in (("filter",) if model in SLOW else ("nuts", "svi", "filter")):
            assert list(zoo.finetune(run).parameters.index) == list(run.parameters.index)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("model", "inference"), PAIRS)
def test_it_runs_on_cuda_and_carries_on_on_the_cpu(model, inference, tmp_path):
    run = exercise(model, inference, "cuda")
    assert run.summary["device"].startswith("cuda")
    assert zoo.finetune(run.save(tmp_path / "run"), device="cpu").summary["device"] == "cpu"


@pytest.mark.parametrize("model", [model["name"] for model in zoo.list()])
def test_simulated_data_fit_into_a_run_folder_that_arviz_opens(model, cli, tmp_path):
    pairs = [f"--set={key}={value}" for key, value in dotted(SMALL.get(model, {})).items()]
    assert cli("simulate", model, "--out", "truth", *pairs).exit_code == 0
    fitted = cli("run", model, "--config", "truth/config.toml", "--inference", "laplace", "--out", "run", "--quiet")
    assert fitted.exit_code == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["format"], summary["model"], summary["inference"]) == (1, model, "laplace")
    for name, true in json.loads((tmp_path / "truth/truth.json").read_text())["parameters"].items():
        assert abs(summary["parameters"][name]["mean"] - true) < 5 * summary["parameters"][name]["sd"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    opened = arviz.from_netcdf(str(tmp_path / "run/posterior.nc"))
    assert opened.posterior_predictive["value"].shape[2:] == opened.observed_data["value"].shape
    name = next(iter(summary["parameters"]))
    assert float(opened.posterior[name].mean()) == pytest.approx(summary["parameters"][name]["mean"])
