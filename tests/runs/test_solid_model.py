"""What the framework does for a model in three dimensions, whose file includes another."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import skfem
import torch

import zoo
from zoo.card import Card
from zoo.charts import Body, Chart
from zoo.data.schema import Quantity, Schema
from zoo.model import Field, Model, NodalData, Predictive, Simulation
from zoo.posterior.archive import scalar_draws
from zoo.reports.bodies import surface
from zoo.settings import Settings, setting

FULL = skfem.MeshTet.init_tensor(np.linspace(0, 0.2, 5), np.linspace(0, 0.06, 3), np.linspace(0, 0.1, 5))
ANGLE = FULL.remove_elements(lambda p: (p[0] > 0.05) & (p[2] > 0.025))
POINTS, CELLS = ANGLE.p.T, ANGLE.t.T
NAMES = ["factor[web/left]", "factor[web|left]", "factor[<b>$ü, 1]]"]
SHAPE = 'mode 1 <"é">'


class PartSettings(Settings):
    deck: str | None = setting(None, file=True, help="Names a file beside it, which holds a load.")


def modulus(factors):
    values = 7e10 * (factors @ torch.tensor(np.stack([np.ones(len(POINTS)), POINTS[:, 0], POINTS[:, 2]])))
    return {"modulus": Field(POINTS[:, 0], values, POINTS[:, 1], CELLS, POINTS[:, 2])}


class Part(Model):
    def __init__(self, settings, data, device, saved=None):
        super().__init__(settings, data, device)
        if saved:
            self.load = saved["files/deck/load"]
        else:
            deck = settings.deck and Path(settings.deck)
            self.load = self.tensor(float(deck.with_name(deck.read_text()).read_text()) if deck else 1.0)

    def __call__(self):
        factors = pyro.sample("factors", dist.Normal(self.tensor([1.0] * 3), 0.1).to_event(1))
        pyro.sample("value", dist.Normal(self.load * factors[0], 0.1), obs=self.observed())

    def parameters(self, draws):
        return dict(zip(NAMES, draws["factors"].T, strict=True))

    def fields(self, draws):
        return modulus(draws["factors"])

    def meshes(self, draws):
        return {"modes/all": NodalData(POINTS, CELLS, {SHAPE: POINTS**2})}

    def charts(self, draws):
        bent = POINTS + np.outer(POINTS[:, 0] ** 2, [0, 0, 1])
        body = Body("Mode 1", bent.tolist(), surface(CELLS).tolist(), (POINTS[:, 0] ** 2 - 0.01).tolist(), "m")
        return [
            Chart("shapes", "Shapes", "", [body, body], across=2),
            Chart("pairs", "Pairs", "", [], table=[["Mode", "MAC"], ["<i>1", "0.99"]]),
        ]

    def state(self):
        return {"files/deck/load": self.load}

    def predict(self, draws, rows):
        return self.load * draws["factors"][:, :1].expand(-1, len(rows))

    def predictive(self, draws):
        return Predictive.normal(self.predict(draws, self.data), self.tensor(0.1))

    @classmethod
    def simulate(cls, settings, simulation, rng):
        return Simulation(cls.example(), {NAMES[0]: 1.0}, modulus(torch.ones(1, 3).double()))

    @classmethod
    def example(cls):
        return pd.DataFrame({"quantity": "sag", "value": [1.05, 0.95]})


CARD = Card(
    name="part",
    summary="An angle.",
    model="solid_part:Part",
    schema=Schema((Quantity("sag", "m", (), ""),)),
    settings=PartSettings,
    results={"factor[NAME]": ("Pa", ""), "modulus": ("Pa", "")},
)


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    shutil.copy(__file__, (folder := tmp_path_factory.mktemp("plugin")) / "solid_part.py")
    (info := folder / "part-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: part\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[zoo.models]\npart = solid_part:CARD\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Saved after its files are gone, then opened and saved again."""
    source, runs = tmp_path_factory.mktemp("deck"), tmp_path_factory.mktemp("runs")
    (source / "main.inp").write_text("load.txt")
    (source / "load.txt").write_text("1.1")
    run = zoo.run("part", inference="laplace", settings={"deck": source / "main.inp", "laplace.draws": 200})
    shutil.rmtree(source)
    return zoo.load(run.save(runs / "first")).save(runs / "second")


def test_the_field_and_the_models_mesh_are_written_in_space(folder):
    field, grid = zoo.load(folder).field, meshio.read(folder / "modulus.vtu")
    assert list(field) == ["field", "x", "y", "z", "mean", "sd", "q025", "q975"]
    for points in (field[["x", "y", "z"]], grid.points):
        np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(zoo.load(folder).posterior["predictions"]["modulus_z"], POINTS[:, 2])
    np.testing.assert_array_equal(grid.cells_dict["tetra"], CELLS)
    np.testing.assert_array_equal(grid.point_data["sd"], field["sd"])
    np.testing.assert_array_equal(meshio.read(folder / "modes_all.vtu").point_data[SHAPE], POINTS**2)
    np.testing.assert_array_equal(zoo.simulate("part").field["z"], POINTS[:, 2])


def test_users_text_survives_the_draws_and_the_report(folder):
    run, page = zoo.load(folder), (folder / "report.html").read_text(encoding="utf-8")
    for name, draws in scalar_draws(run.posterior, NAMES).items():
        assert draws.mean() == pytest.approx(run.parameters["mean"][name], rel=1e-12)
        assert run.summary["units"][name] == "Pa"
    for text in ("factor[web/left]", "factor[&lt;b&gt;$ü, 1]]", "<td>&lt;i&gt;1</td>", "from three sides"):
        assert text in page


def test_it_predicts_and_takes_the_next_specimen_from_its_state_alone(folder, tmp_path):
    predicted = zoo.predict(folder, pd.DataFrame({"quantity": ["sag"]}))["mean"][0]
    assert predicted == pytest.approx(1.1 * zoo.load(folder).parameters["mean"][NAMES[0]])
    other = zoo.finetune(folder, Part.example().assign(value=1.2), replace=True)
    assert other._state["model/files/deck/load"] == 1.1
    printed = repr(zoo.compare(folder, other, out=tmp_path / "both"))
    assert all(name in printed for name in NAMES)
    assert (tmp_path / "both/field-modulus.png").exists()


@pytest.mark.slow
def test_a_study_gives_the_points_in_space(tmp_path):
    study = 'title = "t"\nmodel = "part"\ninference = "laplace"\nrepeats = 1\nmetrics = ["band_width", "field_error"]'
    (tmp_path / "study.toml").write_text(study)
    results = zoo.experiment(tmp_path / "study.toml", workers=1, out=tmp_path / "out").results
    widths = results[results["metric"] == "band_width"]
    assert len(widths) == 11
    assert all(np.isclose(POINTS, point).all(1).any() for point in widths[["x", "y", "z"]].to_numpy())
