"""Ordinary input at the edge of what a law, a clock or a file format allows."""

import math

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, how

import gpusim
from gpusim import Model


def log_density(law, report, backend, **parameters):
    model = Model(["X -> ; 0"], parameters=parameters, observations={"y": law})
    return gpusim.likelihood(model, {"time": [1], "y": [report]}, 16, backend=backend, seed=1).log_likelihood


def test_a_negative_binomial_with_no_dispersion_is_poisson(backend):
    assert log_density("NegativeBinomial(10, 1 / od)", 8, backend, od=0) == pytest.approx(-2.1839, abs=1e-4)
    model = Model(["X -> ; 0"], {"X": "NegativeBinomial(10, 1 / od)"}, {"od": 0})
    assert_distribution(gpusim.simulate(model, [0], 4000, backend=backend, seed=1)["X"], scipy.stats.poisson(10))


def test_gamma_noise_of_no_strength_is_1(backend):
    noise = {"time": 0, "set": {"w": "Gamma(1 / s^2, s^2)"}}
    model = Model(["X -> ; 0 * w"], parameters={"s": 0, "w": 5}, events=[noise])
    np.testing.assert_allclose(gpusim.simulate(model, [1], 8, observe="w", backend=backend)["w"], 1, rtol=1e-12)
    swept = gpusim.simulate(model, [1], 8, observe="w", parameters={"s": [0, 1e-9]}, backend=backend)["w"]
    np.testing.assert_allclose(swept, 1, rtol=1e-7)


def test_nothing_times_the_log_of_nothing_is_nothing(backend):
    assert log_density("y * log(X) - X - lgamma(y + 1)", 0, backend) == 0


@pytest.mark.filterwarnings("ignore:A time of the event")
def test_a_start_before_zero(backend, method):
    model = Model(["-> X; 10 * (1 + (t >= -1))"], events=[{"time": -2, "set": {"X": "X + 100"}}])
    paths = gpusim.simulate(
        model, [-1, 1], 2000, start={"time": -3, "X": 0}, backend=backend, seed=1, **how(method, 0.3)
    )
    assert_mean(paths["X"].sel(time=-1), 120)
    assert_mean(paths["X"].sel(time=1), 160)


def test_a_report_of_incidence_at_the_start_is_told_that_no_time_has_passed():
    model = Model(["onset: -> X; 5"], observations={"y": "Poisson(incidence(onset) + 0.1)"})
    with pytest.warns(UserWarning, match="no time has passed"):
        gpusim.likelihood(model, {"time": [0, 1], "y": [3, 5]}, 100, seed=1)


NET = """begin parameters
    1 k 3
    2 K 10
    3 Total asinh(0.75)
end parameters
begin species
    1 S() 10
    2 E() 2
    3 P() 0
end species
begin reactions
    1 1,2 1,2,3 {law}
end reactions
begin groups
    1 Total 1,3
end groups
"""
FREE = (10 - 10 - 2 + math.sqrt(2**2 + 4 * 10 * 10)) / 2  # the substrate that is not bound


@pytest.mark.parametrize(
    ("law", "rate"),
    [("2*Sat k K", 2 * 3 * 10 * 2 / 20), ("0.5*MM k K", 0.5 * 3 * 2 * FREE / (10 + FREE)), ("Total", 20 * math.log(2))],
)
def test_bionetgen_laws_with_a_factor_and_a_group_named_like_a_parameter(tmp_path, law, rate):
    (tmp_path / "model.net").write_text(NET.format(law=law))
    model = gpusim.load(tmp_path / "model.net")
    assert_mean(gpusim.simulate(model, [10], 2000, seed=1)[model.species[2]], 10 * rate)


def test_a_species_with_no_initial_amount_starts_at_zero(tmp_path):
    (tmp_path / "model.ant").write_text("A => B; 0.5*A\nA = 100\n")
    with pytest.warns(UserWarning, match="'B'.*0"):
        model = gpusim.load(tmp_path / "model.ant")
    assert_mean(gpusim.simulate(model, [1], 4000, seed=1)["B"], 39.35)


def test_an_infinite_parameter(tmp_path):
    (tmp_path / "model.ant").write_text("=> A; 5 * (1 - A / cap)\nA = 0\ncap = INF\n")
    assert_mean(gpusim.simulate(gpusim.load(tmp_path / "model.ant"), [2], 4000, seed=1)["A"], 10)
