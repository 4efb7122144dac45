"""Outputs and schedules, and times that differ only by rounding."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from support import assert_distribution, assert_mean, how

import gpusim
from gpusim import Model


def test_an_output_shows_the_state_at_its_time(run):
    model = Model(["OFF -> ON; 0.1*OFF", "ON -> OFF; ON"], {"OFF": 1})
    assert_mean(run(model, [10], dt=0.02)["ON"], 1 / 11)


def test_no_output_is_lost_or_shifted_by_rounding(run):
    counts = run(Model(["-> X; 10"]), [0, 0.1, 0.2, 0.1 + 0.2])["X"]
    assert (counts[:, 0] == 0).all()
    for index in (1, 2, 3):
        assert_distribution(counts[:, index], scipy.stats.poisson(index))


def test_a_switch_falls_between_steps(run):
    model = Model(["-> X; k"], parameters={"k": {"times": [0, 2.5], "values": [10, 0]}})
    assert_distribution(run(model, [5], dt=0.7)["X"], scipy.stats.poisson(25))


@pytest.mark.parametrize("event", [{"time": "1/12", "every": "1/12"}, {"time": np.cumsum([1 / 12] * 6).tolist()}])
def test_times_that_differ_only_by_rounding_are_one_time(backend, method, event):
    model = Model(["X -> ; 0 * X"], events=[event | {"set": {"X": "X + 1"}}])
    paths = gpusim.simulate(model, np.arange(1, 7) / 12, backend=backend, **how(method, 0.01))
    assert paths["X"].values.tolist() == [[1, 2, 3, 4, 5, 6]]


def test_a_parameter_follows_a_table(run_on_cpu, tmp_path):
    (tmp_path / "k.csv").write_text("day,k\n1,30\n0,0\n3,0\n")
    model = Model(["-> X; k"], parameters={"k": {"file": "k.csv", "interpolation": "linear"}}, folder=tmp_path)
    assert_distribution(run_on_cpu(model, [4], dt=0.7)["X"], scipy.stats.poisson(45))


def test_steps_land_on_a_threshold_in_a_rate(run_on_cpu):
    model = Model(["-> X; 10 * (t - delay < 1)"], parameters={"delay": 0})
    counts = run_on_cpu(model, [5], dt=0.7, parameters={"delay": [0.25, 1.5]})["X"]
    assert_distribution(counts[0], scipy.stats.poisson(12.5))
    assert_distribution(counts[1], scipy.stats.poisson(25))
