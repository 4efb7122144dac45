"""`method="deterministic"` against closed forms and SciPy's integrator."""

import numpy as np
import pytest
import scipy.stats as st
from scipy.integrate import solve_ivp

import gpusim
from gpusim import Model, ModelError

SIR = Model(
    ["infection: S -> I; beta * S * I / 1000", "I -> R; I / 5"],
    {"S": 999, "I": 1},
    {"beta": 0.6},
    observations={"cases": "Poisson(incidence(infection) / 2)"},
)
TIMES = np.arange(5, 61, 5)


def solved(beta):
    def drift(_, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - y[1] / 5]

    return solve_ivp(drift, (0, 60), [999, 1], t_eval=TIMES, rtol=1e-11, atol=1e-11).y


def test_a_sweep_its_statistics_and_its_likelihood_are_the_differential_equations():
    options = {"method": "deterministic", "parameters": {"beta": [0.4, 0.6]}}
    found, (left, ill) = gpusim.simulate(SIR, TIMES, **options), np.stack([solved(0.4), solved(0.6)], axis=1)
    np.testing.assert_allclose(found["I"][:, 0], ill, rtol=1e-5)
    np.testing.assert_allclose(gpusim.summarize(SIR, TIMES, **options)["S"].sel(statistic="mean"), left, rtol=1e-5)
    means = -np.diff(left, prepend=999) / 2
    fit = gpusim.likelihood(SIR, {"time": TIMES, "cases": means[1].round()}, **options)
    np.testing.assert_allclose(fit.log_likelihood, st.poisson.logpmf(means[1].round(), means).sum(axis=1), rtol=1e-5)
    assert found.attrs["method"] == fit.method == "deterministic"


def test_waits_draws_events_and_mobility():
    model = Model(
        ["-> E; 10", "E -> X; after Gamma(3, 0.5)"],
        {"Y": {"a": 100}},
        events=[{"time": 1, "set": {"Y": "Binomial(Y, 0.3)"}}],
        patches=["a", "b"],
        species=["Y"],
        mobility={"matrix": [[0, 1], [1, 0]], "species": ["Y"]},
    )
    found = gpusim.simulate(model, [2], method="deterministic").isel(trajectory=0, time=0)
    waiting = 10 * (2 * st.gamma.sf(2, 3, scale=0.5) + 1.5 * st.gamma.cdf(2, 4, scale=0.5))
    np.testing.assert_allclose(found["E"], waiting, rtol=1e-5)
    np.testing.assert_allclose(found["Y"], 15 + 15 * np.exp(-4) * np.array([1, -1]), rtol=1e-5)


def test_a_threshold_between_steps():
    model = Model(["X -> ; k * X"], {"X": 1000}, {"k": 1}, events=[{"when": "X < 300", "set": {"k": 3}}])
    found = gpusim.simulate(model, [2], method="deterministic")["X"].item()
    assert found == pytest.approx(300 * np.exp(-3 * (2 - np.log(1000 / 300))), rel=1e-5)


def test_it_goes_on_from_its_own_state_and_other_methods_refuse_that():
    start = gpusim.simulate(SIR, [20], method="deterministic").isel(time=0)
    later = gpusim.simulate(SIR, [60], start=start, method="deterministic")
    assert later["S"].item() == pytest.approx(solved(0.6)[0, -1], rel=2e-5)
    with pytest.raises(ModelError, match="not whole"):
        gpusim.simulate(SIR, [60], start=start)


def test_an_inflow_that_dies_away_still_finds_room_in_a_calendar():
    model = Model(["X -> E; X", "E -> R; after LogNormal(0.3, 0.3)"], {"X": 50})
    assert gpusim.simulate(model, [80], method="deterministic", dt=0.5)["R"].item() == pytest.approx(50)
