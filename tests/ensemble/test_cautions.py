"""Warnings of results that are unlikely to be what was meant."""

import pytest
from support import assert_mean

import gpusim
from gpusim import Model

EPIDEMIC = Model(
    ["infection: S -> I; 0.4 * S * I / 1000", "I -> R; 0.1 * I"],
    {"S": 990, "I": 10},
    observations={"cases": "Poisson(0.01 * incidence(infection))"},
)
REPORTS = {"time": [7, 14, 21], "cases": [1, 3, 4]}


def suggested_step(call):
    with pytest.warns(UserWarning, match="step dt = .* is too long") as caught:
        call()
    return float(str(caught[0].message).split("Use dt = ")[1].split()[0])


def test_a_peak_that_the_state_never_followed_gets_a_warning():
    fit = gpusim.likelihood(EPIDEMIC, REPORTS, 32, seed=1)
    with pytest.warns(UserWarning, match=r"did not follow this peak.*add it to `observe`"):
        gpusim.simulate(EPIDEMIC, [80], start=fit.state, observe="peak(I)")


def test_a_first_interval_of_incidence_that_is_longer_gets_a_warning():
    state = gpusim.likelihood(EPIDEMIC, REPORTS, 32, seed=1).state
    with pytest.warns(UserWarning, match="covers the 14 since the start, and the others 7"):
        gpusim.simulate(EPIDEMIC, [35, 42], start=state, observe="incidence(infection)")
    gpusim.simulate(EPIDEMIC, [28, 35, 42], start=state, observe="incidence(infection)")


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
def test_a_step_that_is_too_long_is_named_with_one_that_would_do(backend, steps):
    model = Model(["-> A; 100", "A -> C; 1e5 * A", "C -> A; 1e5 * C", "C -> ; C"])
    options = {"method": steps, "backend": backend, "seed": 1}
    dt = suggested_step(lambda: gpusim.simulate(model, [5], 8, dt=0.01, **options))
    assert dt <= 5e-6
    if backend == "cpu":  # a million steps are too many for the emulator
        assert_mean(gpusim.simulate(model, [5], 16, dt=dt, observe="A + C", **options)["A + C"], 183.6)


@pytest.mark.parametrize("call", ["simulate", "summarize", "likelihood"])
def test_stages_make_a_step_too_long_and_an_ordinary_one_draws_no_warning(backend, call):
    def run(stages, dt):
        seen = {"seen": "Poisson(I + 1)"}
        model = Model(["onset: E -> I; E / 3"], {"E": 100}, stages={"onset": stages}, observations=seen)
        when = {"time": [4], "seen": [60]} if call == "likelihood" else [4]
        getattr(gpusim, call)(model, when, 16, method="binomial", dt=dt, backend=backend, seed=1)

    run(3, suggested_step(lambda: run(3, 1)))
    run(1, 1)


@pytest.mark.parametrize("reduction", ["mean", "min", "max"])
def test_a_mean_over_one_cell_gets_a_warning(reduction):
    model, text = Model(["-> P; 10"]), f"(P - {reduction}(P))^2"
    with pytest.warns(UserWarning, match="over cells and not over paths"):
        gpusim.estimate(model, text, 1, 0.01, method="gillespie", seed=1)
    with pytest.warns(UserWarning, match="over cells and not over paths"):
        gpusim.simulate(model, [1], observe=text)
