"""Erlang waits."""

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, how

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
