"""What users store opens in plain xarray or pandas, and the files of `stored/` open in every later version.

Never write those files again. A new format gets a new folder.
"""

import contextlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, Z, example, master_equation, pool, spec_of

import gpusim
from gpusim import Model, ModelError


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "stored")


def opened(path):
    return xr.load_dataset(path, **({"engine": "zarr", "consolidated": False} if path.suffix == ".zarr" else {}))


def as_stored(result):
    """Without the one coordinate that is newer than the samples."""
    return result.drop_vars("state.given_parameters")


def test_a_model_file(stored):
    model = gpusim.load(stored / "model.toml")
    assert model.species == ("S", "I") and model.patches == ("north", "south")
    assert model.parameters["beta"] == {"times": [0, 1], "values": [2, 1], "interpolation": "step"}
    assert gpusim.simulate(model, [0])["N"].values.tolist() == [[[50, 30]]]


@pytest.mark.parametrize("name", ["paths.nc", "paths.zarr"])
def test_results(stored, name):
    found, table = opened(stored / name), pd.read_csv(stored / "paths.csv")
    assert found.attrs["format_version"] == 1 and found["I"].shape == (4, 2, 2)
    assert found["I"].values.ravel().tolist() == table["I"].tolist()
    assert Model(**json.loads(found.attrs["model"])).parameters == gpusim.load(stored / "model.toml").parameters


def test_a_plan(stored):
    plan, written = gpusim.Plan.load(stored / "plan.json"), json.loads((stored / "plan.json").read_text())
    assert (plan.method, plan.dt, plan.n, plan.pilot) == ("binomial", written["dt"], written["n"], written["pilot"])
    result = plan.run()
    exact = gpusim.estimate(gpusim.load(stored / "model.toml"), "sum(I)", 2, 0.1, method="gillespie", seed=2)
    assert result.error <= 1 and abs(result.value - exact.value) < Z * (result.error + exact.error)


def test_checkpoints(stored, monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.engine.run_range", None)  # every path must come from the file
    model, expected = gpusim.load(stored / "model.toml"), opened(stored / "paths.nc")["I"]
    assert gpusim.simulate(model, [1, 2], 4, checkpoint=stored / "simulate.ckpt")["I"].equals(expected)
    summary = gpusim.summarize(model, [1, 2], 4, quantiles=[1], checkpoint=stored / "summarize.ckpt")["I"]
    assert np.allclose(summary.sel(statistic="mean"), expected.mean("trajectory"))
    assert np.array_equal(summary.sel(statistic="100%"), expected.max("trajectory"))
    result = gpusim.estimate(model, "sum(I)", 2, 1, method="binomial", checkpoint=stored / "estimate.ckpt")
    assert result.complete and result.plan.dt == gpusim.Plan.load(stored / "plan.json").dt


@pytest.fixture
def second(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / "format-2", tmp_path / "second")


@pytest.mark.parametrize("name", ["paths.nc", "paths.zarr", "state.nc"])
def test_a_run_goes_on_from_results_of_format_2(second, name):
    model, past = gpusim.load(second / "model.toml"), opened(second / name).isel(time=-1)
    assert past.attrs["format_version"] == 2 and spec_of(Model(**json.loads(past.attrs["model"]))) == spec_of(model)
    again = gpusim.simulate(model, [2, 3], start=past, method="binomial", dt=0.1, seed=1).isel(time=0)
    for key in ("S", "E", "I", "state.W", "state.E.stage2"):
        assert np.array_equal(again[key], past[key]), key


def assert_paths_come_from_the_checkpoints(folder, dt, monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.engine.run_range", None)
    model, expected = gpusim.load(folder / "model.toml"), opened(folder / "paths.nc")
    options = {"method": "binomial", "dt": dt}
    assert as_stored(gpusim.simulate(model, [1, 2], 4, checkpoint=folder / "simulate.ckpt", **options)).equals(expected)
    summary = gpusim.summarize(model, [1, 2], 4, quantiles=[1], checkpoint=folder / "summarize.ckpt", **options)
    assert np.array_equal(summary["I"].sel(statistic="100%"), expected["I"].max("trajectory"))


def test_checkpoints_of_format_2(second, monkeypatch):
    assert_paths_come_from_the_checkpoints(second, 0.5, monkeypatch)
    model, options = gpusim.load(second / "model.toml"), {"method": "binomial"}
    assert gpusim.estimate(model, "sum(I)", 2, 1, checkpoint=second / "estimate.ckpt", **options).complete


def test_a_plan_of_format_2_with_controls_and_a_baseline(second):
    plan = gpusim.Plan.load(second / "plan.json")
    assert plan.pilot["methods"]["gillespie"]["controls"]["used"]
    means = [
        states[:, 0] @ law
        for k in (2, 1)
        for states, law in [master_equation([1000], lambda x, k=k: [([-1], k * x[0] ** 2 / 1000)], 1)]
    ]
    result = plan.run()
    assert abs(result.value - (means[0] - means[1])) < Z * result.error <= Z * 0.004


@pytest.fixture
def third(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / "format-3", tmp_path / "third")


def test_checkpoints_of_format_3(third, monkeypatch):
    assert_paths_come_from_the_checkpoints(third, 0.1, monkeypatch)
    births = Model(["-> X; k"], parameters={"k": 1})
    result = gpusim.estimate(births, "X", 1, 0.005, parameters={"k": [100, 400]}, checkpoint=third / "estimate.ckpt")
    assert result.complete and (abs(result.value - [100, 400]) < Z * result.error).all()


def test_a_plan_of_format_3_with_strata_tails_and_paths_by_point(third):
    plan, written = gpusim.Plan.load(third / "plan.json"), json.loads((third / "plan.json").read_text())
    assert written["format"] == 3 and written["paths"][0] < written["paths"][1] == plan.n
    assert plan._to_spec()["tails"] == written["tails"] and np.any(written["tails"]["deviations"])
    result = plan.run()
    assert (abs(result.value - [150, 600]) < Z * result.error).all() and (result.error <= 0.005).all()


def test_a_later_format_is_refused_by_name(stored):
    for name, old, new, read in (
        ("model.toml", "format = 1", "format = 9", gpusim.load),
        ("plan.json", '"format": 1', '"format": 9', gpusim.Plan.load),
    ):
        (stored / name).write_text((stored / name).read_text().replace(old, new))
        with pytest.raises(ModelError, match="format 9.*Upgrade"):
            read(stored / name)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("call", [gpusim.simulate, gpusim.summarize])
def test_a_file_holds_the_result_and_how_it_was_made(tmp_path, call, name):
    options = {"method": "binomial", "dt": 0.5, "seed": 2**64 - 1, "backend": "cpu", "observe": "I / N"}
    made = call(example("regions"), [1, 2], 5, parameters={"gamma": [0.1, 0.2]}, out=tmp_path / name, **options)
    found = opened(tmp_path / name)
    assert found.rename({"I over N": "I / N"}).equals(made)
    assert [found.attrs[key] for key in ("method", "dt", "seed", "backend")] == ["binomial", 0.5, 2**64 - 1, "cpu"]
    assert spec_of(Model(**json.loads(found.attrs["model"]))) == spec_of(example("regions"))


def test_a_name_that_looks_like_a_formula_stays_text_in_csv(tmp_path):
    model = Model(["X -> ; 0"], {"X": 2}, patches=["=1+1", "@home", "a,b"])
    gpusim.simulate(model, [1], observe="-X", out=tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["patch"].tolist() == ["'=1+1", "'@home", "a,b"] and table["'-X"].tolist() == [-2] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "truth"), [("rare", 2.1852e-7), ("steady", 1), ("quantile", 14), ("settled", 0.21)])
def test_plans_of_format_5(name, truth):
    """Each is about "-> X; 10" and "X -> ; X"."""
    found = gpusim.Plan.load(ROOT / "tests" / "stored" / "format-5" / f"{name}.json").run()
    assert abs(found.value - truth) < Z * found.error


def test_a_checkpoint_of_format_5(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "format-5" / "estimate.ckpt", tmp_path)
    found = gpusim.estimate(pool(), "var(X) / expected(X)", 5, 0.02, checkpoint=path)
    assert found.plan.seed == 5 and abs(found.value - 1) < Z * found.error


def test_a_deterministic_checkpoint_of_format_5_has_a_step_that_is_no_longer_chosen(tmp_path, monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.engine.run_range", None)  # the path must come from the file
    path = shutil.copy(ROOT / "tests" / "stored" / "format-5" / "deterministic.ckpt", tmp_path)
    found = gpusim.simulate(Model(["X -> ; X"], {"X": 100}), [1, 2], method="deterministic", checkpoint=path)
    np.testing.assert_allclose(found["X"][0], 100 * np.exp([-1, -2]))


def test_format_6_with_windows_and_carried_parameters(tmp_path, monkeypatch):
    sixth = shutil.copytree(ROOT / "tests" / "stored" / "format-6", tmp_path / "sixth")
    model = gpusim.load(sixth / "model.toml")
    past = opened(sixth / "paths.nc")
    assert past.attrs["format_version"] == 4

    # The window of t = 6 opens at 3, so two thirds of it are the stored paths' own.
    later = gpusim.simulate(model, [6], start=past.isel(time=-1), method="deterministic")
    firings = past["state.firings.onset"]
    np.testing.assert_allclose(later["cases"][:, 0], firings.sel(time=5) - firings.sel(time=3) + 20)

    monkeypatch.setattr("gpusim._ensemble.engine.run_range", None)  # every path must come from the file
    again = gpusim.simulate(model, [3, 4, 5], 4, parameters={"k": 20}, checkpoint=sixth / "simulate.ckpt")
    assert as_stored(again["cases"]).equals(past["cases"])


def test_a_plan_of_format_6():
    """It is about "-> X; 10" and "X -> ; after Gamma(2, 0.5)", in the long run."""
    found = gpusim.Plan.load(ROOT / "tests" / "stored" / "format-6" / "steady.json").run()
    assert found.complete and abs(found.value - 10) < Z * found.error


TWO_DRAWS = {"time": 0.5, "set": {"S": "S - Binomial(S, 0.3)", "I": "I + Binomial(S, 0.3)"}}
NOW_REFUSED = {
    "drawn once to take": {"reactions": ["S -> I; S"], "events": [TWO_DRAWS]},
    "Did you mean 'I'": {"reactions": ["S -> i; S", "I -> ; I"]},
    "before the start": {"reactions": ["S -> I; S"], "events": [{"time": -1, "set": {"S": "S + 5"}}]},
    "over cells": {"reactions": ["S -> I; S"], "derived": {"top": "max(I)"}},
}


@contextlib.contextmanager
def as_release_0_4():
    """It had none of these checks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpusim._model.network.Network.check_can_run", lambda _: None)
        patch.setattr("gpusim._ensemble.meanings._check_reductions", lambda _: None)
        patch.setattr("gpusim._inference.reports.implied_windows", lambda *_, **__: {})
        yield


@pytest.mark.parametrize("refusal", NOW_REFUSED)
def test_a_plan_and_a_result_open_though_a_new_run_of_their_model_is_refused(refusal, tmp_path):
    model = Model(**NOW_REFUSED[refusal], initial={"S": 50})
    with as_release_0_4():
        plan = gpusim.plan(model, "S", 1, 1, method="gillespie", seed=1)
        paths = gpusim.simulate(model, [1], 4, seed=1)
    plan.save(tmp_path / "plan.json")
    assert gpusim.Plan.load(tmp_path / "plan.json").run().value == plan.run().value
    assert spec_of(Model(**json.loads(paths.attrs["model"]))) == spec_of(model)
    with pytest.raises(ModelError, match=refusal):
        gpusim.simulate(model, [1])


@pytest.mark.parametrize("refusal", NOW_REFUSED)
def test_so_does_a_checkpoint(refusal, tmp_path):
    model = Model(**NOW_REFUSED[refusal], initial={"S": 50})

    def run():
        paths = gpusim.simulate(model, [1], 4, checkpoint=tmp_path / "paths.ckpt")
        found = gpusim.estimate(model, "S", 1, 1, method="gillespie", checkpoint=tmp_path / "estimate.ckpt")
        return paths["S"].values.tolist(), found.value

    with as_release_0_4():
        before = run()
    assert run() == before


def test_a_fit_to_uneven_reports_with_no_window_is_resumed(tmp_path):
    model = Model(["arrival: -> X; rate"], parameters={"rate": 10}, observations={"y": "Poisson(incidence(arrival))"})

    def fit(name):
        reports = {"time": [1, 2, 4], "y": [10, 10, 20]}
        return gpusim.posterior(model, reports, {"rate": "Gamma(2, 5)"}, ess=30, seed=1, checkpoint=tmp_path / name)

    with as_release_0_4():
        before = fit("old.ckpt")
    assert fit("old.ckpt").log_evidence == before.log_evidence
    with pytest.raises(ModelError, match="`window`"):
        fit("new.ckpt")
