"""`time="steady"`: averages along paths, survival, and second basins."""

import numpy as np
import pytest
import scipy.stats
from support import assert_holds, pool, sis

import gpusim
from benchmarks import questions
from gpusim import Model, ModelError, SimulationError
from gpusim._ensemble.host import OutOfTimeError

GENE = Model(["Off -> On; 0.1 * Off", "On -> Off; 0.4 * On", "-> M; 50 * On", "M -> ; M"], {"Off": 1})


def schloegl(volume):
    rates = "-> X; 200 * V + 0.015 * X * (X - 1) / V", "X -> ; 3.5 * X + 1e-4 / 6 * X * (X - 1) * (X - 2) / V^2"
    return Model(rates, {"X": 0}, {"V": volume})


def test_the_mean_of_a_bursting_gene(backend):
    found = gpusim.estimate(GENE, "M", "steady", 0.2, seed=1, backend=backend)
    assert_holds(found, 10)
    assert 0 < found.bias < 0.05 and "after a burn-in" in str(found) and "the mode in Off, On relaxes" in str(found)


def test_its_fano_factor():
    assert_holds(gpusim.estimate(GENE, "var(M) / expected(M)", "steady", 0.1, seed=1), 27.667)


@pytest.mark.slow
def test_given_survival_it_is_the_quasi_stationary_law(backend):
    """At the threshold, where paths die out within a few relaxation times."""
    error = 0.05 if backend == "cpu" else 1
    found = gpusim.estimate(sis(100, 1, 10), "expected(I | I > 0)", "steady", error, seed=1, backend=backend)
    assert_holds(found, 7.0315)
    assert "copying the living" in str(found.plan) and found.bias > 0


@pytest.mark.slow
def test_a_condition_that_can_come_back_kills_nobody():
    law, (is_on, counts) = (chain := questions._gene(0.1, 0.4, 50)[1]).long_run(), chain.counts
    found = gpusim.estimate(GENE, "expected(M | On == 1)", "steady", 0.1, seed=1)
    assert_holds(found, law @ (is_on * counts) / (law @ is_on))


@pytest.mark.parametrize("volume", [1, pytest.param(16, marks=pytest.mark.slow)])
def test_a_second_basin_is_noticed(volume):
    """The true mean is 455 times the volume. The larger barrier has a chance of e^−200."""
    with pytest.warns(UserWarning, match="second basin: paths that were pushed to X = "):
        found = gpusim.estimate(schloegl(volume), "X", "steady", volume, seed=1, max_events=2e8)
    assert not found.complete and found.error == np.inf


@pytest.mark.slow
def test_extinction_is_a_second_basin_unless_survival_is_given():
    with pytest.warns(UserWarning, match=r"pushed to I = 0.*expected\(I \| I > 0\)"):
        assert not gpusim.estimate(sis(100, 2, 50), "I", "steady", 0.1, seed=1).complete
    found = gpusim.estimate(sis(100, 2, 50), "expected(I | I > 0)", "steady", 0.05, seed=1)
    assert_holds(found, 48.9305)
    assert "cannot rule out a second basin" in str(found)


@pytest.mark.slow
def test_a_slow_switch_sets_the_burn_in():
    """All paths look steady long before the first of them has switched."""
    model = Model(["A -> B; 1e-4 * A", "B -> A; 1e-3 * B", "-> X; 2 + 11 * B", "X -> ; X"], {"A": 1})
    assert_holds(gpusim.estimate(model, "X", "steady", 0.1, seed=1), 3)


@pytest.mark.slow
def test_with_a_table_a_sweep_a_baseline_a_wait_and_a_count_that_only_grows():
    rows = {"k": {"along": "trajectory", "values": [8, 10, 30]}}
    assert_holds(gpusim.estimate(pool(), "X", "steady", 0.05, parameters=rows, seed=1), 16)
    found = gpusim.estimate(pool(), "var(X)", "steady", 0.2, parameters={"k": [10, 20]}, baseline={"k": 4}, seed=1)
    assert_holds(found, [6, 16])
    assert_holds(gpusim.estimate(pool(), "quantile(X, 0.9)", "steady", 0.5, seed=1), scipy.stats.poisson.ppf(0.9, 10))
    assert_holds(gpusim.estimate(Model(["-> X; 10", "X -> Dead; after 2"], {"X": 0}), "X", "steady", 0.1, seed=1), 20)


def test_what_has_no_long_run_is_refused():
    for linear in (["-> X; 10"], ["X -> 2 X; X", "X -> ; X"], ["X -> 2 X; 2 * X", "X -> ; X"]):
        with pytest.raises(SimulationError, match="mode, in X, grows or wanders"):
            gpusim.estimate(Model(linear, {"X": 5}), "X", "steady", 1)
    with pytest.raises(SimulationError, match="not steady by .* X still remembers"):
        gpusim.estimate(Model(["-> X; 10", "X -> ; 1"], {"X": 0}), "X", "steady", 1, max_events=1e7)
    with pytest.raises(ModelError, match="do not change with t"):
        gpusim.estimate(Model(["-> X; 2 + sin(t)", "X -> ; X"], {"X": 0}), "X", "steady", 1)
    with pytest.raises(ModelError, match="have no long run"):
        gpusim.estimate(pool(), "peak(X)", "steady", 1)


def test_if_the_time_ends_before_the_burn_in_is_known_the_bias_has_no_bound(monkeypatch):
    def too_slow(*_):
        raise OutOfTimeError

    monkeypatch.setattr("gpusim._planner.pilot.steady.study_mixing", too_slow)
    with pytest.warns(UserWarning, match="The time ran out"):
        found = gpusim.estimate(pool(), "X", "steady", max_time=1, seed=1)
    assert found.error == np.inf and not found.complete
