"""Every call ends, and what it could not finish has `complete` false and an error that still covers the truth."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.stats
from support import assert_holds, example, pool

import gpusim
from gpusim import Model, ModelError
from gpusim._errors import GpusimWarning
from gpusim._planner.accuracy.limit import Limit
from gpusim._planner.pilot.exact import Exact

DIVISION = Model(
    ["-> P; 100", "C -> C + D; after Gamma(10, 0.1)"],
    {"C": 1},
    events=[{"when": "D > 0", "set": {"P": "Binomial(P, 0.5)", "D": "D - 1"}}],
)
STIFF = Model(["A -> B; 1e7 * A", "B -> A; 1e7 * B", "B -> C; B * B / 1e6"], {"A": 10**6})


def rows_of(values):
    return {"k": {"along": "trajectory", "values": values}}


def test_unread_rows_leave_the_error_unbounded():
    rates = np.append(np.ones(199), 1000)
    plan = gpusim.plan(pool(), "X", 1, 1, parameters=rows_of(rates), seed=1)
    cut_short = dataclasses.replace(plan, n=220, _paths=np.array([220]), _head={}, _final=True)
    with pytest.warns(GpusimWarning, match="after 110 of the 200 rows"):
        found = cut_short.run()
    assert not found.complete and found.error == math.inf and found.statistical_error < math.inf
    assert_holds(plan.run(), rates.mean() * -math.expm1(-1))


@pytest.mark.slow
def test_max_time_ends_a_table_before_the_row_that_carries_a_rare_outcome():
    rates = np.append(np.full(199, 6.0), 12.7)
    with pytest.warns(GpusimWarning, match="of the 200 rows"):
        found = gpusim.estimate(pool(), "X >= 40", 5, relative_error=0.2, max_time=6, parameters=rows_of(rates), seed=1)
    assert not found.complete and found.error == math.inf


@pytest.mark.parametrize(
    ("question", "chance"),
    [
        ((Model(["X -> ; X"], {"X": 20}), "X == 0", 0.5), 7.91e-9),
        pytest.param((Model(["-> X; 10"]), "X >= 35", 1), scipy.stats.poisson.sf(34, 10), marks=pytest.mark.slow),
    ],
)
def test_splitting_is_offered_where_one_step_is_exact(question, chance):
    assert_holds(gpusim.estimate(*question, relative_error=0.2, seed=1), chance)


def test_a_stepped_method_that_rules_out_splitting_is_named(machine):
    machine._pace = lambda job: 1e-6  # so that plain paths are soon given up
    with pytest.raises(ModelError, match="too near 0.*drop `method`"):
        gpusim.estimate(Model(["X -> ; X"], {"X": 20}), "X == 0", 0.5, relative_error=0.2, method="binomial", seed=1)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
def test_a_tied_quantile_ends_with_its_bracket(machine, seed):
    machine._pace = lambda job: 1e-8
    with pytest.warns(GpusimWarning, match="tied between two values"):
        found = gpusim.estimate(Model(["X -> ; log(2) * X"], {"X": 1}), "quantile(X, 0.5)", 1, 0.1, seed=seed)
    assert not found.complete and found.value in (0, 1) and 1 <= found.error < 1.1
    assert found.plan.n < 2e7


@pytest.fixture
def limit_steps(monkeypatch):
    """The steps of each run of the limit. Its time goes as their square, and 4,096 of them take 6 s."""
    steps, level = [], Limit.level

    def noted(limit, refinement):
        steps.append(refinement * limit.base_steps)
        assert steps[-1] <= 4096
        return level(limit, refinement)

    monkeypatch.setattr(Limit, "level", noted)
    return steps


@pytest.mark.slow
def test_a_limit_that_never_converges_does_not_stall_the_pilot(limit_steps):
    """Over the cycles that readings fall in, P has the mean 100 × (1 + 0.55)."""
    assert_holds(gpusim.estimate(DIVISION, "P", 30, 0.2, seed=1, threads=1), 155)
    assert 0 < max(limit_steps) <= 1024


@pytest.mark.slow
def test_where_steps_were_asked_for_the_ladder_begins_without_it(limit_steps, monkeypatch):
    def begin(*_):
        raise NotImplementedError

    monkeypatch.setattr("gpusim._planner.pilot.stepped._LONGEST_LIMIT", 1)
    monkeypatch.setattr("gpusim._planner.pilot.stepped.Stepped._add_level", begin)
    with pytest.raises(NotImplementedError):
        gpusim.plan(DIVISION, "P", 30, 3, method="binomial2", seed=1, threads=1)
    assert max(limit_steps) <= 1024


@pytest.mark.measured
@pytest.mark.slow
def test_paths_that_cannot_finish_are_given_up(monkeypatch):
    """A path has 10¹⁴ events."""
    caps, probe = [], Exact.probe
    monkeypatch.setattr(Exact, "probe", lambda option: caps.append(option.cap) or probe(option))
    with pytest.warns(GpusimWarning, match="or would have"):
        found = gpusim.estimate(STIFF, "C", 10, 1, method="gillespie", max_time=30, max_events=1e15, seed=1)
    assert not found.complete and found.error == math.inf and max(caps) <= 2**22


def test_a_plan_that_cannot_meet_its_target_says_so():
    assert gpusim.plan(example("sis"), "I / N", 2, 1e-2, max_time=10, seed=1).complete
    with pytest.warns(GpusimWarning, match="max_time is too short"):
        plan = gpusim.plan(example("sis"), "I / N", 2, 1e-7, max_time=0.3, method="gillespie", seed=1)
    assert not plan.complete and "max_time is too short" in str(plan)


def test_steps_that_saturate_only_in_the_run_have_no_bound(monkeypatch):
    plan = gpusim.plan(example("sis"), "I / N", 2, 5e-3, method="binomial", seed=1)
    monkeypatch.setattr("gpusim._planner.plan.is_saturated", lambda *_, **__: True)
    with pytest.warns(GpusimWarning, match="too fast for the planned step"):
        found = plan.run()
    assert not found.complete and found.error == math.inf


def test_a_variance_that_no_path_shows_is_answered():
    assert_holds(gpusim.estimate(pool(1e-9), "var(X)", "steady", 0.01, seed=1), 1e-9)
