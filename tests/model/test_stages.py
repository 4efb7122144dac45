"""Erlang waits."""

import numpy as np
import pytest
import scipy.stats
from support import ROOT, assert_distribution, assert_mean, how

import gpusim
from gpusim import Model, ModelError


def options(method, backend):
    return how(method, 0.002 if method == "binomial" else 0.05) | {"backend": backend, "seed": 1}


def test_a_wait_is_erlang_with_the_same_mean(backend, method):
    model = Model(["onset: E -> I; E / 2"], {"E": 20}, stages={"onset": 3})
    found = gpusim.simulate(model, [1, 3], 1500, observe="firings(onset)", **options(method, backend))
    assert list(found.data_vars) == ["E", "I", "firings(onset)"] and (found["firings(onset)"] == found["I"]).all()
    for time in (1, 3):
        assert_distribution(
            found["I"].sel(time=time), scipy.stats.binom(20, scipy.stats.gamma.cdf(time, 3, scale=2 / 3))
        )


@pytest.mark.slow
def test_other_exits_and_mobility_act_on_every_stage(backend, method):
    model = Model(
        ["onset: E -> I; E", "E -> D; E / 2"], {"E": [30, 0]}, patches=2, mobility=[[0, 1], [0, 0]], stages={"onset": 4}
    )
    found = gpusim.simulate(model, [1], 500, **options(method, backend))
    waiting = 30 * scipy.stats.gamma.sf(1, 4, scale=1 / 4) * np.exp(-0.5)
    assert_mean(found["E"].sum("patch"), waiting)
    assert_mean(found["E"].isel(patch=0), waiting / np.e)


def test_a_rate_reads_all_stages_and_arrivals_enter_the_first(backend, method):
    model = Model(["-> I; 20", "recovery: I -> R; I", "-> C; I"], stages={"recovery": 2})
    found = gpusim.simulate(model, [2], 800, **options(method, backend))
    times = np.linspace(0, 2, 2001)
    present = 20 * (1 - np.exp(-2 * times) * (1 + times))
    assert_distribution(found["I"], scipy.stats.poisson(present[-1]))
    assert_mean(found["C"], np.trapezoid(present, times))


def test_an_event_takes_from_each_stage_and_adds_to_the_first():
    events = [{"time": 1, "set": {"E": "round(E / 2)"}}, {"time": 2, "set": {"E": "E + 1000"}}]
    model = Model(["onset: E -> I; E / 2"], {"E": 10**7}, stages={"onset": 3}, events=events)
    found = gpusim.estimate(model, "E", 3, 300, confidence=0.99, seed=1)
    wait = scipy.stats.gamma(3, scale=2 / 3)
    assert abs(found.value - (5e6 * wait.sf(3) + 1000 * wait.sf(1))) < found.error


@pytest.mark.parametrize(
    ("reactions", "stages", "message"),
    [
        (["onset: E -> I; E"], {"onsett": 2}, "Did you mean 'onset'"),
        (["onset: E -> I; E"], {"onset": 0}, "whole number from 1"),
        (["birth: -> E; 1"], {"birth": 2}, "no single individual"),
        (["a: E -> I; E", "b: E -> R; E"], {"a": 2, "b": 2}, "Two exits"),
    ],
)
def test_stages_that_make_no_sense_are_refused(reactions, stages, message):
    with pytest.raises(ModelError, match=message):
        Model(reactions, stages=stages)


def test_an_event_takes_individuals_at_random(backend, method):
    cull = {"time": 5, "set": {"E": "E - Binomial(E, 0.5)"}}
    model = Model(["onset: E -> I; E / 10"], {"E": 2}, stages={"onset": 2}, events=[cull])
    paths = gpusim.simulate(model, [10], 40_000, backend=backend, seed=1, **how(method, 0.05))
    by_five, by_ten = scipy.stats.gamma(2, scale=5).cdf([5, 10])
    assert by_five + by_ten == pytest.approx(0.8582, abs=1e-4)
    assert_distribution(paths["I"], scipy.stats.binom(2, (by_five + by_ten) / 2))


@pytest.mark.slow
def test_those_whom_an_event_moves_keep_their_stage(backend, method):
    move = {"time": 5, "set": {"E[here]": "0", "E[there]": "E + E[here]"}}
    model = Model(
        ["onset: E -> I; E / 10"], {"E": [1000, 0]}, patches=["here", "there"], stages={"onset": 4}, events=[move]
    )
    paths = gpusim.simulate(model, [10], 50, backend=backend, seed=1, **how(method, 0.01))
    assert_mean(paths["I"].sum("patch"), 566.5)


def test_two_exits_race_and_the_manual_says_so(method):
    model = Model(["slow: X -> A; X", "X -> B; 9 * X"], {"X": 10_000}, stages={"slow": 4})
    assert_mean(gpusim.simulate(model, [5], 20, seed=1, **how(method, 0.001))["A"], 10_000 * (4 / 13) ** 4)
    assert "0.9 %" in (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
