"""The warning of a step that is too long."""

import math

import pytest
from support import ROOT, assert_mean, example, slow_if

import gpusim
from gpusim import Model


def suggested_step(call):
    with pytest.warns(UserWarning, match="step dt = .* is too long") as caught:
        call()
    return float(str(caught[0].message).split("Use dt = ")[1].split()[0])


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


OUTBREAK = ROOT / "examples" / "data" / "outbreak.csv"
CALLS = {
    "simulate": lambda model, **steps: gpusim.simulate(model, [84], **steps),
    "summarize": lambda model, **steps: gpusim.summarize(model, [84], 100, **steps),
    "likelihood": lambda model, **steps: gpusim.likelihood(model, OUTBREAK, **steps),
    "posterior": lambda model, **steps: gpusim.posterior(model, OUTBREAK, {"R0": "Uniform(1, 3)"}, ess=10, **steps),
    "maximize": lambda model, **steps: gpusim.maximize(model, OUTBREAK, {"R0": (1, 3)}, n=64, **steps),
}


@pytest.mark.parametrize("dt", [7, 3.5])
@pytest.mark.parametrize("call", [slow_if(name == "maximize", name) for name in CALLS])
def test_every_call_warns_of_steps_whose_errors_add_up(call, dt):
    with pytest.warns(gpusim.GpusimWarning) as caught:
        CALLS[call](example("outbreak"), method="binomial2", dt=dt, seed=1)
    assert any(f"dt = {dt} is too long" in str(warning.message) for warning in caught)


def test_growth_alone_can_make_a_step_too_long():
    model = Model(["X -> 2 X; X"], {"X": 100})
    dt = suggested_step(lambda: gpusim.simulate(model, [8], method="binomial", dt=0.5))
    assert gpusim.simulate(model, [8], 100, method="binomial", dt=dt, seed=1)["X"].mean() > 0.6 * 100 * math.exp(8)
    gpusim.simulate(example("outbreak"), [84], method="binomial2", dt=1)


def test_an_event_that_a_step_only_delays_is_no_bias():
    """With no noise X reaches 1,000 just before the output by the shorter steps, and just after by the longer."""
    model = Model(["X -> 2 X; X"], {"X": 100}, events=[{"when": "X > 1000", "set": {"X": "floor(X / 2)"}}])
    paths = gpusim.simulate(model, [2.32], 400, method="binomial", dt=0.02, seed=1)
    exact = gpusim.simulate(model, [2.32], 400, seed=1)
    assert paths["X"].mean().item() == pytest.approx(exact["X"].mean().item(), rel=0.1)
