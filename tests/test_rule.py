"""Note 1's formulas, and the optimum on cost curves like a GPU's."""

import math

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from gpusim import ModelError, rule
from gpusim._planner.accuracy.sample import FEWEST_PATHS, Sample
from gpusim._planner.cost.optimum import CostCurve, with_bias, without_bias
from gpusim._planner.cost.timing import fit_curve


def logarithmic(low, high):
    return st.floats(math.log10(low), math.log10(high)).map(lambda power: 10**power)


@pytest.mark.parametrize(
    ("phi", "psi", "dt", "paths", "alpha"),
    [
        (1, 1, 0.333333, 2.25, 6.75),
        (1, 0.5, 0.5, 4, 4),
        (2, 1, 0.447214, 1.5625, 3.493856),
        (2, 0.3, 0.674200, 3.361111, 2.133812),
        (0.5, 0.8, 0.308642, 5.0625, 11.858699),
    ],
)
def test_the_table_of_optima(phi, psi, dt, paths, alpha):
    found = [function(1, 1, phi=phi, psi=psi) for function in (rule.optimal_step, rule.optimal_paths)]
    assert [*found, rule.time_ratio(1, 1, 1, phi=phi, psi=psi)] == pytest.approx([dt, paths, alpha], abs=1e-6)


@given(logarithmic(1e-6, 1), logarithmic(1e-3, 1e3), logarithmic(0.01, 100), st.floats(0.5, 3), st.floats(0.05, 1))
def test_the_rule_is_the_numerical_minimum(error, slope, sigma, phi, psi):
    def step(share):
        return (share * error / slope) ** (1 / phi)

    def log_time(share):
        return 2 * psi * math.log(sigma / (error * (1 - share))) - math.log(step(share))

    best = scipy.optimize.minimize_scalar(log_time, bounds=(1e-6, 1 - 1e-6), options={"xatol": 1e-10})
    orders = {"phi": phi, "psi": psi}
    assert rule.optimal_step(error, -slope, **orders) == pytest.approx(step(best.x), rel=1e-4)
    assert rule.optimal_paths(error, sigma, **orders) == pytest.approx((sigma / error / (1 - best.x)) ** 2, rel=1e-4)
    paths = rule.exact_paths(error, sigma)
    alpha = rule.time_ratio(error, slope, 3, psi_exact=0.7, paths=paths, **orders)
    assert alpha == pytest.approx(3 * math.exp(best.fun) / paths**0.7)
    assert rule.time_ratio(rule.threshold_error(slope, 3, **orders), slope, 3, **orders) == pytest.approx(1)


def test_no_bias_allows_any_step_and_bad_numbers_are_named():
    assert rule.optimal_step(1e-3, 0) == math.inf
    with pytest.raises(ModelError, match="`error`"):
        rule.optimal_step(0, 1)
    with pytest.raises(ModelError, match="`psi`"):
        rule.optimal_paths(1, 1, psi=0)


@given(logarithmic(1e3, 1e6), logarithmic(1e-4, 1e-2))
def test_balanced_paths_minimise_a_curve_that_bends(full, error):
    curve = CostCurve(1, 0, full, 2)
    paths, psi = rule.balanced_paths(error, 0.1, curve.psi)
    grid = rule.exact_paths(error, 0.1) * np.geomspace(1.0001, 1e6, 3000)

    def time(count):
        return curve.seconds(count) / (error - 0.1 / math.sqrt(count))

    assert time(paths) <= 1.001 * min(map(time, grid)) and psi == pytest.approx(curve.psi(paths), rel=1e-3)


@given(
    st.tuples(*[logarithmic(1e3, 1e6)] * 3),
    st.sampled_from([2, 6, math.inf]),
    logarithmic(1e-5, 1e-2),
    logarithmic(0.01, 1),
    logarithmic(1e-6, 1e-2),
)
def test_the_plan_is_within_five_percent_of_brute_force(saturations, sharpness, error, sigma, exact_path):
    sample, target = Sample(*np.array([[1000], [1.0], [sigma], [1], [0]])), np.array([error])
    exact = CostCurve(exact_path, 0, saturations[0], sharpness)
    planned = [without_bias(sample, target, 1, exact).seconds]
    searched = [exact.seconds(max(FEWEST_PATHS, (sigma / error) ** 2))]
    for phi, full in zip((1, 2), saturations[1:], strict=True):
        curve = CostCurve(0, 1e-9 * phi, full, sharpness)
        choice = with_bias(sample, target, 1, curve, lambda steps, phi=phi: np.array([0.25 * (20 / steps) ** phi]), 10)
        assert choice.bias[0] + sigma / math.sqrt(choice.n) <= error * (1 + 1e-9)
        planned.append(choice.seconds)
        for steps in np.unique(np.ceil(20 / (np.linspace(0.001, 0.999, 500) * error / 0.25) ** (1 / phi)).clip(10)):
            paths = (sigma / (error - 0.25 * (20 / steps) ** phi)) ** 2
            searched.append(curve.seconds(max(FEWEST_PATHS, paths), steps))
    assert min(planned) <= 1.05 * min(searched)


@pytest.mark.parametrize("full", [16, 1e3, 1e6])
def test_a_calibration_finds_where_the_hardware_fills(full):
    sizes = 2.0 ** np.arange(25)
    noise = np.exp(np.random.default_rng(1).normal(0, 0.03, len(sizes)))
    found = fit_curve(sizes, 1e-6 * np.maximum(sizes, full) * noise)
    assert (found.a_path, found.saturation) == pytest.approx((1e-6, full), rel=0.1)
    assert found.psi(full / 10) < 0.05 and found.psi(full * 10) > 0.95
