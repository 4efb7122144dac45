"""SBML's events: their order, their delays, and when their values are read."""

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, how

import gpusim
from gpusim import SimulationError

A = "fromTrigger = false: X = 2 * X + 1"
B = "fromTrigger = false: X = 2 * X + 2"


@pytest.fixture
def load(tmp_path):
    def with_x_and_f(text, **options):
        (tmp_path / "model.ant").write_text("species X = 0, F = 0\n" + text)
        return gpusim.load(tmp_path / "model.ant", **options)

    return with_x_and_f


def test_equal_priorities_act_by_lot(load, run):
    counts = run(load(f"at time >= 1, priority = 1, {A}; at time >= 1, priority = 1, {B}"), [2], dt=0.3)["X"]
    assert_distribution(counts - 4, scipy.stats.bernoulli(0.5))


# Each with the value of X at t = 3.
CASES = {
    "a delayed event takes its turn": (f"at 1 after time >= 1, priority = 1, {A}; at time >= 2, priority = 2, {B}", 5),
    "a delay is read at the trigger": (
        "d = 1; at d after time > 1, priority = 1: X = 7; at time > 1, priority = 2: d = 10",
        7,
    ),
}
MORE_CASES = {
    "and may come first": (f"at time >= 2, priority = 1, {B}; at 1 after time >= 1, priority = 2, {A}", 4),
    "also just after a time": (f"at 1 after time > 1, priority = 1, {A}; at time > 2, priority = 2, {B}", 5),
    "a priority is read at each turn": (
        f"at time >= 1, priority = 2, {A}; at time >= 1, priority = F, {B}; at time >= 1, priority = 9: F = 3",
        5,
    ),
    "triggers are looked at after each event": (
        f"at time >= 1, priority = 10: F = 1; at time >= 1, priority = 1, {A}; at F > 0, priority = 5, {B}",
        5,
    ),
    "a persistent event acts though its trigger is undone": (
        f"at time >= 1 && F < 1, priority = 10: F = 1; at time >= 1 && F < 1, priority = 1, persistent = true, {A}",
        1,
    ),
    "another does not": (
        f"at time >= 1 && F < 1, priority = 10: F = 1; at time >= 1 && F < 1, priority = 1, persistent = false, {A}",
        0,
    ),
    "values from the trigger's time": ("at 1 after time >= 1: X = F + 1; at time >= 1.5: F = 5", 1),
    "values from the event's time": ("at 1 after time >= 1, fromTrigger = false: X = F + 1; at time >= 1.5: F = 5", 6),
    "a delayed event is called off, and begins anew": (
        "at 1 after F > 0, persistent = false: X = X + F; at time >= 0.5: F = 1; at time >= 1: F = 0;"
        "at time >= 1.25: F = 2",
        2,
    ),
    "a later firing overtakes, and keeps its own values": (
        "d = 2; at d after F > 0: X = F; at time >= 0.5: F = 1; at time >= 1: F = 0, d = 0.5; at time >= 1.5: F = 2",
        1,
    ),
    "two firings that are due at once both act": (
        f"at 2 - time after F > 0, {A}; at time >= 0.5: F = 1; at time >= 1: F = 0; at time >= 1.5: F = 1",
        3,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_priorities_and_delays(load, run, case):
    text, expected = CASES[case]
    assert (run(load(text), [3], 4, dt=0.3)["X"] == expected).all()


@pytest.mark.parametrize("case", CASES)
def test_priorities_and_delays_in_the_limit(load, case):
    text, expected = CASES[case]
    assert gpusim.simulate(load(text), [3], method="deterministic")["X"].item() == expected


@pytest.mark.parametrize("case", MORE_CASES)
def test_more_orders_of_events(load, method, case):
    text, expected = MORE_CASES[case]
    assert gpusim.simulate(load(text, max_pending=2), [3], **how(method, 0.3))["X"].item() == expected


@pytest.mark.slow
def test_an_event_with_a_delay_acts_that_much_later_each_time_and_across_a_start(load, method):
    text = f"at 2 after F > 0, {A}; at time >= 1: F = 1; at time >= 1.5: F = 0; at time >= 2: F = 1;"
    model = load(text + "at 0.25 after time >= 4: X = 7")
    paths = gpusim.simulate(model, [2.9, 3, 3.9, 4, 4.25], **how(method, 0.3))
    assert paths["X"].values.tolist() == [[0, 1, 1, 3, 7]] and set(paths) == {"X", "F"}
    later = gpusim.simulate(model, [3, 3.9, 4, 4.25], start=paths.isel(time=0), **how(method, 0.3))
    assert np.array_equal(later["X"], paths["X"][:, 1:])


ARRIVALS = "=> F; 3; at F > 0: F = 0; at 1 after F > 0, fromTrigger = false: X = X + 1"


@pytest.mark.slow
def test_many_firings_wait_at_once(load):
    assert_distribution(gpusim.simulate(load(ARRIVALS), [5], 4000, seed=1)["X"], scipy.stats.poisson(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [(ARRIVALS, "Over 2 firings.*max_pending"), ("d = -1; at d after time > 1: X = 1", "delay .* negative")],
)
def test_a_delay_that_cannot_be_kept_stops_the_run(load, text, message):
    with pytest.raises(SimulationError, match=message):
        gpusim.simulate(load(text, max_pending=2), [5], 100, seed=1)
