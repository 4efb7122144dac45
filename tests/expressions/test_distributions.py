"""Laws at the edge of their arguments' ranges."""

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution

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
