"""Runs land on every time that a rate or a condition names, whoever moves it."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, how

import gpusim
from gpusim import Model, SimulationError


@pytest.fixture
def run(method, backend):
    def simulate(model, times, n=2000, dt=0.7, **options):
        return gpusim.simulate(model, times, n, seed=1, backend=backend, **how(method, dt), **options)

    return simulate


def test_a_yearly_pulse(method):
    model = Model(["-> X; if(t % 365 >= 100 and t % 365 < 101, 1e6, 0)"])
    found = gpusim.simulate(model, [3650], 2, seed=1, **how(method, 50))["X"]
    assert np.allclose(found, 1e7, atol=4 * math.sqrt(1e7), rtol=0)
    if method != "gillespie":
        result = gpusim.estimate(model, "X", 3650, relative_error=1e-4, method=method, max_time=60, seed=1)
        assert result.complete and abs(result.value - 1e7) < 4 * result.error


def test_rates_that_switch_in_every_way(run):
    rates = {
        "10 * (sin(t) > 0.5)": 10 * 2 * 2 * math.pi / 3,
        "floor(t / 3)": 3 + 6 + 3,
        "ceil(2 - t / 6)": 12 + 4,
        "10 * (t * t > 90)": 10 * (10 - math.sqrt(90)),
        "30 * (t % 2.5 < 0.1)": 12,
    }
    found = run(Model([f"-> X{k}; {rate}" for k, rate in enumerate(rates)]), [10], dt=4)
    for k, mean in enumerate(rates.values()):
        assert_distribution(found[f"X{k}"], scipy.stats.poisson(mean))


def test_times_that_an_event_or_a_draw_moves(run):
    events = [{"time": 1.3, "set": {"start": "t + delay"}}]
    reactions = ["-> X; 40 * (start <= t < start + 0.25)", "-> Y; 20 * (t > start) * ((t - start) % period < 0.1)"]
    model = Model(reactions, parameters={"start": 99, "delay": 0, "period": 2}, events=events)
    found = run(model, [9], None, dt=5, parameters=pd.DataFrame({"delay": np.linspace(0, 1, 2000)}))
    assert_distribution(found["X"], scipy.stats.poisson(10))
    assert_distribution(found["Y"], scipy.stats.poisson(8))


def test_a_step_passes_no_due_time(run):
    events = [{"when": "t >= due", "set": {"X": "X + 100", "due": "due + 1"}}]
    found = run(Model(["X -> ; X / 5"], {}, {"due": 1}, events=events), [20], 500, dt=7)
    assert_mean(found["X"], 100 * np.exp(-np.arange(20) / 5).sum())


def test_a_strict_condition_is_not_yet_true_at_the_output(run):
    events = [{"when": "t > due", "set": {"C": 0, "due": "due + 1"}}]
    found = run(Model(["-> C; 10"], {}, {"due": 1}, events=events), [1, 2, 3, 5])
    assert_distribution(found["C"], scipy.stats.poisson(10))


def test_conditions_that_hold_for_an_instant_or_come_round(run):
    conditions = {"t == 5": [0, 1, 1], "t % 2 == 0": [3, 3, 5], "t % 3 > 1": [1, 2, 3], "2 * t - 3 != 5": [1, 2, 2]}
    events = [{"when": when, "set": {f"X{k}": f"X{k} + 1"}} for k, when in enumerate(conditions)]
    found = run(Model([], species=["X0", "X1", "X2", "X3"], events=events), [4, 5, 9], 2, dt=3)
    assert [found[f"X{k}"][1].values.tolist() for k in range(4)] == list(conditions.values())


def test_a_path_does_not_depend_on_its_neighbours_switch_times(method):
    events = [{"when": "X >= 3", "set": {"until": "t + 0.37"}}]
    model = Model(["-> X; 3", "X -> Y; X * (t < until)"], parameters={"until": 0}, events=events)
    few, many = (gpusim.simulate(model, [4], n, seed=1, **how(method, 0.5))["Y"] for n in (3, 300))
    assert np.array_equal(few, many[:3]) and many.any()


def test_switch_times_without_end_are_an_error():
    model = Model(["-> X; 1"], parameters={"due": 0}, events=[{"when": "t >= due", "set": {"due": "t + 1e-9"}}])
    with pytest.raises(SimulationError, match="pieces.*further apart"):
        gpusim.simulate(model, [1], method="binomial", dt=1)
