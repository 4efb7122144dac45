"""Rates: when they are 0, and the faults that a bad one or an explosion gives."""

import numpy as np
import pytest
from support import assert_mean, example, how

import gpusim
from gpusim import Model, ModelError, SimulationError


def test_an_empty_patch_has_rate_zero(run):
    reactions = ["S -> I; beta*S*I/N", "-> R; I/N + C @ (I/N)"]
    model = Model(
        reactions, {"S": [9, 0], "I": [1, 0]}, {"beta": 2}, derived={"N": "S + I"}, patches=2, matrices={"C": np.eye(2)}
    )
    paths = run(model, [2], 100)
    assert (paths.isel(patch=1).to_array() == 0).all() and paths["R"].sum() > 0


@pytest.mark.parametrize(("rate", "shown"), [("-0.5", "-0.5"), ("exp(1000)", "inf"), ("sqrt(-1)", "nan")])
def test_a_bad_rate_names_its_reaction_time_and_path(run, rate, shown):
    with pytest.raises(SimulationError) as caught:
        run(Model(["-> Y; 1", f"X -> ; {rate}"], {"X": 4}), [1], 100)
    assert f"'X -> ; {rate}' is {shown} at t = 0 in path 0" in str(caught.value)


@pytest.mark.parametrize("patches", [None, ["north", "south"]])
def test_a_fault_in_mid_run_is_the_same_on_each_back_end(cuda, method, patches):
    model = Model(["-> X; 1", "-> Y; 7.5 - X"], patches=patches, events=[{"time": 9, "set": {"Y": 0}}])
    messages = set()
    for options in ({"backend": "cpu", "threads": 1}, {"backend": "cpu", "threads": 3}, {"backend": cuda}):
        with pytest.raises(SimulationError, match=r"7.5 - X' is -[\d.]+ at t = [\d.]+ in path [1-9]") as caught:
            gpusim.simulate(model, [2.5], 3000, seed=1, **how(method, 0.1), **options)
        messages.add(str(caught.value))
    assert len(messages) == 1 and ("patch '" in messages.pop()) == bool(patches)


def test_an_explosion_is_stopped(run, method):
    with pytest.raises(SimulationError, match="population explodes.*limit") as caught:
        run(Model(["X -> 2 X; 2*X", "X -> ; X"], {"X": 100}), [100], 1)
    assert ("max_events" if method == "gillespie" else "2^53") in str(caught.value)


@pytest.mark.parametrize("extra", [{"patches": 2}, {"patches": 2, "events": [{"time": 200, "set": {"X": 0}}]}])
def test_an_explosion_is_stopped_in_patches(extra):
    with pytest.raises(SimulationError, match="population explodes.*max_events"):
        gpusim.simulate(Model(["X -> 2 X; 2*X", "X -> ; X"], {"X": 100}, **extra), [100], 1, seed=1, max_events=1e8)


def test_max_events_is_a_limit_that_can_be_raised(backend):
    with pytest.raises(SimulationError, match="max_events"):
        gpusim.simulate(example("sis"), [20], 2, max_events=10_000, backend=backend)
    assert gpusim.simulate(example("sis"), [20], 2, max_events=100_000, backend=backend, seed=1)["I"].min() > 600


def test_single_precision_refuses_counts_that_it_cannot_hold(run):
    with pytest.raises(ModelError, match="precision='double'"):
        run(Model(["X -> ; X"], {"X": 2**24 + 1}), [1], precision="single")
    with pytest.raises(SimulationError, match="precision='double'"):
        run(Model(["-> X; 100"], {"X": 2**24 - 20}), [1], 4, precision="single")


def test_counts_are_exact_up_to_two_to_the_53(run):
    paths = run(Model(["X -> Y; 1e-15 * X"], {"X": 2**53}), [1], 500)
    assert (paths["X"] + paths["Y"] == 2**53).all()
    assert_mean(paths["Y"], 2**53 * 1e-15)


def test_memory_does_not_grow_with_events():
    import psutil

    model = Model(["A -> B; 1e4 * A", "B -> A; 1e4 * B"], {"A": 625})
    gpusim.simulate(model, [1e-4], 16, backend="cpu")
    before = psutil.Process().memory_info().rss
    paths = gpusim.simulate(model, np.linspace(0, 1, 11), 16, backend="cpu", seed=1)  # 10^8 events
    assert psutil.Process().memory_info().rss - before < 20e6 and (paths["A"] + paths["B"] == 625).all()
