"""Clocks last through a stored state, a checkpoint, the filter and the planner, and no path depends on their room."""

import itertools
import math
import shutil

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr
from support import ROOT, Z, assert_distribution, assert_mean, assert_same, how

import gpusim
from gpusim import Model, ModelError, SimulationError
from gpusim._ensemble.results.collectors import PathCollector

METHODS = ["gillespie", "binomial", "binomial2"]
CHAIN = Model(["-> X; 30", "X -> Y; after 2.1", "E -> I; after LogNormal(0.5, 0.4)"], {"X": 50, "E": 40})
ONSET = st.lognorm(0.4, scale=math.exp(0.5))


@pytest.mark.parametrize("before", ["gillespie", "binomial2"])
def test_any_method_goes_on_from_any_other(backend, method, before):
    past = gpusim.simulate(CHAIN, [0.5, 1], 300, seed=1, backend=backend, **how(before, 0.1)).isel(time=-1)
    found = gpusim.simulate(CHAIN, [2.09, 2.1, 2.6], start=past, seed=1, backend=backend, **how(method, 0.17))
    assert (found["Y"].sel(time=[2.09, 2.1]) >= [0, 50]).all() and (found["Y"].sel(time=2.09) < 50).all()
    assert_distribution(found["Y"].sel(time=2.6) - 50, st.poisson(15))
    assert_distribution(found["I"].sel(time=2.1), st.binom(40, ONSET.cdf(2.1)))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_file_keeps_clocks_by_patch_and_along_a_sweep(tmp_path, method, suffix):
    model = Model(["X -> Y; after tau * slow"], {"X": [5, 9]}, {"tau": 1, "slow": [1, 2]}, patches=2)
    gpusim.simulate(model, [0.5], 3, parameters={"tau": [1, 2]}, out=tmp_path / f"p{suffix}", **how(method, 0.2))
    options = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
    found = gpusim.simulate(
        model, [1, 2], start=xr.load_dataset(tmp_path / f"p{suffix}", **options), **how(method, 0.3)
    )
    assert found["Y"].isel(trajectory=2).values.tolist() == [[[5, 0], [5, 9]], [[0, 0], [5, 0]]]


def test_a_start_without_its_clocks_is_refused(monkeypatch):
    past = gpusim.simulate(CHAIN, [0.5, 1], 4, seed=1)
    with pytest.raises(ModelError, match="only at its last time"):
        gpusim.simulate(CHAIN, [2], start=past.isel(time=0))
    with pytest.raises(ModelError, match="fewer of 'X' than it has clocks for"):
        gpusim.simulate(CHAIN, [2], start=past.isel(time=1).assign(X=1))
    monkeypatch.setattr("gpusim._ensemble.results.clocks.MOST_KEPT", 100)
    with pytest.raises(ModelError, match="too many individuals waiting"):
        gpusim.simulate(CHAIN, [2], start=gpusim.simulate(CHAIN, [1], 4))


def test_those_who_are_added_to_a_start_have_just_arrived(method):
    model = Model(["X -> Y; after 2"], {"X": 5})
    past = gpusim.simulate(model, [1], 2, **how(method, 0.3)).isel(time=0)
    found = gpusim.simulate(model, [2, 2.9, 3], start=past.assign(X=past["X"] + 3), **how(method, 0.3))
    assert (found["Y"] == [5, 5, 8]).all()


def test_a_checkpoint_keeps_clocks(tmp_path, monkeypatch, method):
    options, take = {"seed": 1, "threads": 1, **how(method, 0.2)}, PathCollector.take

    def fail_later(collector, piece):
        if collector.done:
            raise OSError
        take(collector, piece)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(PathCollector, "take", fail_later)
        gpusim.simulate(CHAIN, [1], 100, checkpoint=tmp_path / "run", **options)
    resumed = gpusim.simulate(CHAIN, [1], 100, checkpoint=tmp_path / "run", **options)
    assert resumed.equals(gpusim.simulate(CHAIN, [1], 100, **options))


def test_a_path_depends_on_neither_its_room_nor_its_neighbours(method, monkeypatch):
    reactions = ["-> X; 90", "X -> Y (0.5) | Geometric(2) Z; after Gamma(2, tau)", "X -> ; X / 3"]
    options = {"seed": 1, "only_observed": True, "observe": ["X", "Z"], **how(method, 0.1)}
    usual = gpusim.simulate(Model(reactions, parameters={"tau": 0.5}), [3], 50, **options)
    monkeypatch.setattr("gpusim._program.waits.landings._longest", lambda *_: 0.0)
    swept = gpusim.simulate(Model(reactions, parameters={"tau": 1}), [3], 3, parameters={"tau": [4, 0.5]}, **options)
    assert np.array_equal(swept["Z"].sel(tau=0.5), usual["Z"][:3])


def test_both_back_ends_give_the_same_paths(cuda, method):
    reactions = ["-> X; 9", "X -> Y (0.3) | Poisson(2) Z; after Gamma(2.5, 0.2)", "X -> ; X", "Y -> ; after 0.3"]
    assert_same(cuda, Model(reactions, {"X": 20}), [1, 2], 40, **how(method, 0.25))


def test_resampled_particles_keep_their_clocks(backend, method):
    """Each of 6 has left by t = 1 with a chance F(1), and by t = 2 with F(2), so the counts are multinomial."""
    model = Model(["E -> I; after LogNormal(0.5, 0.4)"], {"E": 6}, observations={"seen": "Binomial(I, 0.9)"})
    exact, late = 0, 0
    for first, second in itertools.combinations_with_replacement(range(7), 2):
        chance = st.multinomial.pmf([first, second - first, 6 - second], 6, np.diff([0, *ONSET.cdf([1, 2]), 1]))
        weight = chance * st.binom.pmf(2, first, 0.9) * st.binom.pmf(3, second, 0.9)
        exact, late = exact + weight, late + weight * (second + (6 - second) * (1 - ONSET.sf(2.5) / ONSET.sf(2)))
    options = {"seed": 1, "backend": backend, **how(method, 0.25)}
    fit = gpusim.likelihood(model, {"time": [1, 2], "seen": [2, 3]}, 500, replicates=8, **options)
    assert abs(fit.log_likelihood - math.log(exact)) < Z * fit.standard_error < 0.5
    assert_mean(gpusim.simulate(model, [2.5], start=fit.state, **options)["I"], late / exact, 0.03)


@pytest.mark.parametrize("forced", [None, *METHODS])
@pytest.mark.slow
def test_an_estimate_holds_with_controls(forced):
    model = Model(["-> M; 100", "M -> Binomial(4, 0.75) P; after 3", "P -> ; 0.5 * P"])
    result = gpusim.estimate(
        model, "P", 5, 0.25 if forced == "gillespie" else 1, confidence=0.999, method=forced, seed=1
    )
    assert abs(result.value - 600 * (1 - math.exp(-1))) < result.error
    if forced == "gillespie":
        assert result.plan.pilot["methods"][forced]["controls"]["gain"] > 2


@pytest.mark.slow
def test_the_planner_leaves_out_what_cannot_follow_a_wait():
    crowd = Model(["E -> I; after Gamma(2, 1)"], {"E": 10**8})
    result = gpusim.estimate(crowd, "I / 1e8", 2, 1e-4, confidence=0.999, seed=1)
    assert result.plan.method != "gillespie" and abs(result.value - st.gamma(2).cdf(2)) < result.error
    odd = Model(["E -> I; after Exponential(1) + Exponential(1)"], {"E": 10})
    result = gpusim.estimate(odd, "I / 10", 2, 0.01, confidence=0.999, seed=1)
    assert result.plan.method == "gillespie" and abs(result.value - st.gamma(2).cdf(2)) < result.error
    with pytest.raises(ModelError, match="cannot follow the wait.*gillespie"):
        gpusim.simulate(odd, [1], method="binomial", dt=1)
    with pytest.raises(SimulationError, match="More than 1,048,576 individuals wait.*binomial2"):
        gpusim.simulate(crowd, [1])


@pytest.mark.slow
def test_the_files_of_format_4_open(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "format-4", tmp_path / "stored")
    model = gpusim.load(folder / "model.toml")
    for name, method in itertools.product(["exact.nc", "stepped.nc"], METHODS):
        past = xr.load_dataset(folder / name).isel(time=-1)
        found = gpusim.simulate(model, [2.9, 3], start=past, **how(method, 0.3))
        assert (found["Y"] == [0, 5]).all() and (found["E"] <= past["E"]).all()
    result = gpusim.Plan.load(folder / "plan.json").run()
    assert abs(result.value - 5) <= result.error
    monkeypatch.setattr("gpusim._ensemble.engine.run_range", None)  # every path must come from the file
    resumed = gpusim.simulate(model, [1, 2], 4, checkpoint=folder / "simulate.ckpt")
    assert resumed.drop_vars("state.given_parameters").equals(xr.load_dataset(folder / "exact.nc"))
