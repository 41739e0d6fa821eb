"""`modal-test` on synthetic tests of every kind, and on public ones."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal
from scipy.linalg import expm

import zoo
from helpers import build, check, reference_file
from zoo.errors import InputError
from zoo_models.modal.cards import ModalTestSimulation
from zoo_models.modal.poles import mac
from zoo_models.modal.simulation import BAND, simulate


def synthetic(seed=0, **options):
    return simulate(BAND, ModalTestSimulation(**{"samples": 2048} | options), np.random.default_rng(seed))


def found(model):
    poles = model.analysis.poles
    return np.abs(poles) / (2 * np.pi), -poles.real / np.abs(poles)


def best_fit(model):
    return dict(zip(("frequency", "damping_ratio"), (model.tensor(one)[None] for one in found(model)), strict=True))


def findings(model):
    return {one.check: one for one in model.check(best_fit(model))}


def decay(frequencies, damping, rate=2000, count=4000, noise=1e-3, seed=0):
    t = np.arange(count) / rate
    modes = [
        np.exp(-2 * np.pi * f * z * t) * np.sin(2 * np.pi * f * np.sqrt(1 - z**2) * t)
        for f, z in zip(frequencies, damping, strict=True)
    ]
    return pd.DataFrame(
        {"t": t, "acceleration": np.sum(modes, 0) + np.random.default_rng(seed).normal(0, noise, count)}
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("hammer", {"close": 1, "hum": 0.1}),
        ("hammer", {"blows": 5, "roving": True, "sensors": 1}),
        pytest.param("shaker", {"samples": 4096, "hum": 0.1}, marks=pytest.mark.slow),
        ("frequency-response", {"blows": 5, "roving": True, "sensors": 1, "weakest": 0.03}),
        ("tap", {"close": 1, "hum": 0.1}),
        pytest.param("ambient", {"samples": 32768, "hum": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_it_finds_each_mode_with_its_shape_and_no_other(kind, options):
    data, truth = synthetic(test=kind, **options)
    model = build("modal-test", data, band=BAND)
    assert model.analysis.test.kind == kind.replace("-", " ")
    (frequencies, damping), sd = found(model), np.array([one.sd[0] for one in model.analysis.estimates]) / (2 * np.pi)
    assert len(frequencies) == 4
    assert (np.abs(frequencies - truth.frequencies[:4]) < 4 * sd).all()
    assert (np.abs(damping - truth.damping[:4]) < 5 * sd / frequencies).all()
    for mode, rows in model.tables(best_fit(model))["shapes.csv"].groupby("mode"):
        assert len(rows) >= 4
        assert mac(rows["value"].to_numpy(), truth.shapes(rows["x"].to_numpy())[:, mode - 1]) > 0.97


def test_it_finds_the_eigenvalues_of_a_chain_of_masses_with_one_damper():
    """Its modes are complex, and its truth comes from the equations of motion."""
    stiffness = 4e5 * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1))
    system = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -np.diag([40.0, 0, 0])]])
    step, states = expm(system / 1000), [np.array([0, 0, 0, 1.0, 0, 0])]
    for _ in range(1500):
        states.append(step @ states[-1])
    velocity = np.array(states)[:, 3:] + np.random.default_rng(0).normal(0, 1e-4, (1501, 3))
    model = build("modal-test", pd.DataFrame(velocity, columns=["vel 1", "vel 2", "vel 3"]), **{"data.rate": 1000})
    true = np.linalg.eigvals(system)
    assert model.analysis.poles == pytest.approx(sorted(true[true.imag > 0], key=abs), rel=2e-5)


@pytest.mark.slow
def test_the_likelihood_is_a_little_wider_than_the_cramer_rao_bound():
    """For a decay of amplitude 1 in noise s at the rate r, var ω = 16 σ³ s² / r.

    The band's polynomial takes up about the first 0.4 / σ of the decay, which costs a factor of exp(0.8).
    """
    sigma, ratios = 2 * np.pi * 200 * 0.005, []
    for seed in range(8):
        model = build("modal-test", decay([200], [0.005], seed=seed))
        omega, rate = (model.tensor([one]) for one in (model.analysis.poles[0].imag, -model.analysis.poles[0].real))
        curvature = torch.autograd.functional.hessian(lambda one, m=model, r=rate: m.likelihood(one, r), omega)
        ratios.append(float(-1 / curvature) / (16 * sigma**3 * 1e-6 / 2000))
    assert 1 < np.mean(ratios) < 3.2


@pytest.mark.parametrize("colour", [0.0, 0.98])
@pytest.mark.parametrize("excitation", ["impact", "random"])
def test_noise_and_hum_hold_no_mode(colour, excitation):
    t, noise = np.arange(8000) / 2000, np.random.default_rng(1).normal(size=(8000, 3))
    signals = signal.lfilter([1], [1, -colour], noise, axis=0) + 2 * np.sin(2 * np.pi * 150 * t)[:, None]
    with pytest.raises(InputError, match=r"no mode stands out.*steady tones, at 150"):
        build(
            "modal-test", pd.DataFrame(signals, columns=["acc 1", "acc 2", "acc 3"]).assign(t=t), excitation=excitation
        )


def test_a_frequency_that_drifts_with_the_amplitude_is_one_mode():
    t = np.arange(6000) / 2000
    sound = np.exp(-3 * t) * np.sin(2 * np.pi * 200 * t + 0.8 * np.exp(-6 * t))
    sound += 0.01 * sound**2 + np.random.default_rng(0).normal(0, 1e-4, len(t))
    assert found(build("modal-test", pd.DataFrame({"t": t, "acceleration": sound})))[0] == pytest.approx(
        [200], rel=2e-3
    )


def test_each_tap_of_a_recording_is_a_blow():
    one = decay([180, 430], [0.01, 0.008], count=2000, noise=0)["acceleration"].to_numpy()
    sound = np.concatenate([np.zeros(700), one, 0.6 * one, 1.3 * one]) + np.random.default_rng(0).normal(0, 2e-3, 6700)
    model = build("modal-test", pd.DataFrame({"acceleration": sound}), **{"data.rate": 2000})
    assert len(model.analysis.test.blows) == 3
    assert found(model)[0] == pytest.approx([180, 430], rel=2e-4)


def test_the_user_may_give_the_count_or_guesses():
    data = decay([110, 300, 620], [0.02, 0.002, 0.001])
    assert found(build("modal-test", data, modes=2))[0] == pytest.approx([300, 620], rel=1e-4)
    assert found(build("modal-test", data, frequencies=[105, 650]))[0] == pytest.approx([110, 620], rel=1e-3)
    assert findings(build("modal-test", data, modes=5))["Modes found"].status == "failed"


@pytest.mark.slow
def test_scatter_between_blows_goes_into_sigma_and_makes_no_modes():
    data, truth = synthetic(blows=6, scatter=2e-3, noise=0.003)
    model = build("modal-test", data, band=BAND)
    modes = model.tables(best_fit(model))["modes.csv"].query("quantity == 'frequency'")
    assert len(modes) == 4
    assert 0.5 < np.mean(modes["sigma"] / modes["value"]) / (2e-3 / np.sqrt(6)) < 2.5
    assert (np.abs(modes["value"] - truth.frequencies[:4]) < 3 * modes["sigma"]).all()


def spoilt(fault):
    data, truth = synthetic(blows=4, damping=(0.01, 0.02))
    own = data["record"] == "blow 3"
    for _, rows in data[own].groupby(["quantity", "x"]):
        data.loc[rows.index, "value"] = fault(rows["value"].to_numpy(), rows["quantity"].iloc[0])
    return build("modal-test", data, band=BAND), truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("Double hits", lambda values, _: values + 0.4 * np.append(np.full(25, values[0]), values[:-25])),
        (
            "Clipping",
            lambda values, kind: values if kind == "force" else values.clip(*np.quantile(values, [0.01, 0.99])),
        ),
        (
            "Coherence",
            lambda values, kind: (
                values + (kind != "force") * np.random.default_rng(0).normal(0, 5 * values.std(), len(values))
            ),
        ),
    ],
)
def test_a_bad_blow_is_named_and_the_modes_survive(name, fault):
    model, truth = spoilt(fault)
    finding = findings(model)[name]
    assert finding.status == "caution"
    assert [f"blow {one}" in finding.text for one in "1234"] == [False, False, True, False]
    assert found(model)[0] == pytest.approx(truth.frequencies[:4], rel=1e-3)


@pytest.mark.slow
def test_a_good_test_passes_every_check():
    assert {one.status for one in findings(spoilt(lambda values, _: values)[0]).values()} == {"passed"}


def test_a_record_that_ends_early_is_noticed_and_still_gives_the_damping():
    model = build("modal-test", decay([200], [0.0004]))
    assert findings(model)["Record length"].status == "caution"
    assert found(model)[1] == pytest.approx([0.0004], rel=0.01)


@pytest.mark.slow
def test_an_exponential_window_makes_no_modes_and_is_noticed_and_taken_off():
    data = decay([110, 300], [0.004, 0.003], count=8000, noise=0.01)
    data["acceleration"] *= np.exp(-data["t"] / 0.8)
    model = build("modal-test", data)
    finding = findings(model)["Window"]
    assert (len(model.analysis.poles), finding.status) == (2, "caution")
    assert float(finding.text.rpartition("=")[2][:-1]) == pytest.approx(0.8, rel=0.1)
    model = build("modal-test", data, window=0.8)
    results = model.parameters(best_fit(model))
    assert [float(results[f"damping_ratio[{n}]"]) for n in (1, 2)] == pytest.approx([0.004, 0.003], rel=0.02)
    with pytest.raises(InputError, match="more slowly than that window"):
        build("modal-test", data, window=0.1)


def test_a_hann_window_does_not_split_a_narrow_peak():
    force = np.random.default_rng(0).normal(size=2**15)
    pole = np.exp(2 * np.pi * 101.3 * (1j - 0.002) / 1000)
    response = signal.lfilter([1], np.poly([pole, pole.conjugate()]), force)
    f, cross = signal.csd(force, response, 1000, nperseg=1000)
    ratio = cross / signal.welch(force, 1000, nperseg=1000)[1]
    model = build("modal-test", pd.DataFrame({"f": f, "real": ratio.real, "imag": ratio.imag}))
    assert found(model)[0] == pytest.approx([101.3], rel=2e-3)
    assert findings(model)["Record length"].status == "caution"


@pytest.mark.slow
def test_passing_traffic_is_ambient_vibration_and_makes_no_modes():
    rng, t = np.random.default_rng(0), np.arange(30000) / 100
    level, responses = 0.1 + np.sin(t / 5).clip(0) ** 8, np.zeros((len(t), 3))
    for frequency in (3.9, 7.7, 14.0):
        pole = np.exp(2 * np.pi * frequency * (1j - 0.02) / 100)
        modal = signal.lfilter([1, 0, -1], np.poly([pole, pole.conjugate()]), level * rng.normal(size=len(t)))
        responses += np.outer(modal, rng.normal(size=3))
    responses += 0.05 * responses.std() * rng.normal(size=responses.shape)
    model = build("modal-test", pd.DataFrame(responses, columns=["acc 1", "acc 2", "acc 3"]).assign(t=t))
    assert model.analysis.test.kind == "ambient"
    assert found(model)[0] == pytest.approx([3.9, 7.7, 14.0], rel=0.02)


@pytest.mark.parametrize("kind", ["hammer", "frequency-response"])
def test_positions_place_the_blows_of_files_that_state_none(kind):
    data, truth = synthetic(test=kind, blows=4, roving=True, sensors=1, modes=2, samples=1024)
    x = [0, 0.25, 0.5, 0.75]
    bare = data.assign(record=data["record"] if kind == "hammer" else data["x"].astype(str)).drop(columns="x")
    model = build("modal-test", bare, band=BAND, positions=[0, "250 mm", 0.5, 0.75], specimen="intact")
    modes = model.tables(best_fit(model))["modes.csv"]
    shape = modes.query("quantity == 'mode_shape' and mode == 2")
    assert (shape["x"].tolist(), set(modes["specimen"])) == (x, {"intact"})
    assert mac(shape["value"].to_numpy(), truth.shapes(np.array(x))[:, 1]) > 0.99
    with pytest.raises(InputError, match="has 2 entries, but there are 4"):
        build("modal-test", bare, positions=[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hammer", "ambient"])
def test_nuts_svi_and_filter_agree(kind):
    data, _ = synthetic(test=kind, modes=2, sensors=2, samples=16384 if kind == "ambient" else 1024)
    settings = {"band": BAND, "nuts.draws": 500, "nuts.chains": 2}
    nuts, *others = (zoo.run("modal-test", data, inference=one, settings=settings) for one in ("nuts", "svi", "filter"))
    for run in others:
        assert run.diagnostics["ok"]
        assert ((run.parameters["mean"] - nuts.parameters["mean"]).abs() < 0.25 * nuts.parameters["sd"]).all()
        assert (run.parameters["sd"] / nuts.parameters["sd"]).between(0.8, 1.25).all()


@pytest.mark.slow
def test_it_predicts_the_decay_and_keeps_its_tables(tmp_path):
    data = decay([180, 430], [0.01, 0.008])
    run = zoo.run("modal-test", data, inference="laplace", out=tmp_path / "run")
    predicted = zoo.predict(run, pd.DataFrame({"quantity": "acceleration", "t": data["t"][50:90]}))
    assert predicted["mean"].to_numpy() == pytest.approx(data["acceleration"][50:90], abs=5e-3)
    assert check(run, "Excitation")["status"] == "passed"
    modes = pd.read_csv(zoo.load(tmp_path / "run").save(tmp_path / "copy") / "modes.csv")
    assert modes["mode"].isna().all()
    assert modes["sigma"].to_numpy() == pytest.approx(run.parameters["sd"][:2])


def nearest(model, references):
    frequencies = found(model)[0]
    return np.abs(frequencies[:, None] / references - 1)


@pytest.mark.slow
def test_the_public_hammer_test_from_its_records_and_from_its_frequency_response():
    records = build("modal-test", reference_file("hammer-test/acceleration.lvm"))
    (record,) = records.analysis.test.records
    ratio = np.fft.rfft(record.responses[:, 0]) / np.fft.rfft(record.force)
    table = pd.DataFrame({"f": np.fft.rfftfreq(len(record.force), 2e-5), "real": ratio.real, "imag": ratio.imag})
    for model in (records, build("modal-test", table, band=[100, 7000])):
        assert ((nearest(model, [695.7, 1898.2, 3670.3, 5972.2]) < 0.002).sum(0) == 1).all()


@pytest.mark.filterwarnings("ignore:.*of no known meaning")
@pytest.mark.parametrize(
    "columns", [{"Time_chan_1": "force", "Time_chan_2": "acceleration"}, {"Hf_chan_2": "frequency_response"}]
)
def test_the_public_cantilever(columns):
    settings = {f"columns.{name}": meaning for name, meaning in columns.items()}
    model = build("modal-test", reference_file("cantilever-hammer/case1.mat"), **settings)
    assert found(model)[0][:2] == pytest.approx([34.05, 212.1], rel=0.003)
    assert (found(model)[0] < 400).sum() == 2


@pytest.mark.slow
def test_the_public_frame_under_ambient_vibration():
    settings = {"data.rate": 256, "columns.column 6": "ignore"}
    model = build("modal-test", reference_file("frame-ambient/measurement_5.npy"), **settings)
    makers = [1.2283, 1.4358, 2.1, 4.0175, 4.7704, 6.6824, 7.6157, 9.6653, 12.1663, 12.5979, 13.8545]
    close = nearest(model, makers) < 0.005
    assert close[:, :10].any(0).sum() >= 9
    assert (~close.any(1)).sum() <= 2
