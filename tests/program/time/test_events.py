"""When events fire, in what order, and what they do."""

import individuals
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from support import assert_distribution, how, job_of

import gpusim
from gpusim import Model, ModelError, SimulationError
from gpusim._cpu.backend import CpuBackend


def importations(count, kind):
    def event(k):
        cause = {"time": k / count} if kind == "timed" else {"when": f"Y >= {k}"}
        return cause | {"set": {"X": f"X + {k % 7 + 1}"}}

    return Model(["-> Y; 1000", "X -> ; 0 * X"], events=[event(k) for k in range(1, count + 1)])


@pytest.mark.parametrize("condition", ["t >= 0.3", "t >= due", "floor(t / 0.1 + 1e-15) >= 3"])
def test_a_condition_on_time_waits_its_turn_and_sees_the_new_schedule(backend, method, condition):
    events = [{"time": 0.3, "set": {"X": "2 * X"}}, {"when": condition, "set": {"X": "X + dose", "due": "due + 9"}}]
    parameters = {"due": 0.1 * 3, "dose": {"times": [0, 0.3], "values": [100, 1]}}
    model = Model(["X -> ; 0 * X"], {"X": 3}, parameters, events=events)
    assert gpusim.simulate(model, [0.3, 1], backend=backend, **how(method, 0.05))["X"].values.tolist() == [[7, 7]]


@pytest.mark.parametrize("kind", ["timed", "conditional"])
def test_events_that_differ_only_in_numbers_are_data(backend, method, kind):
    options = how(method, 0.01)
    few, many = (job_of(importations(count, kind), {"X": "X"}, [1], **options) for count in (40, 300))
    # The start sets a row for each condition, and so it alone may grow.
    sizes = [len(repr(job.program(CpuBackend(1)).code.routines | {"start": ()})) for job in (few, many)]
    assert sizes[1] < 1.2 * sizes[0]
    paths = gpusim.simulate(importations(300, kind), [1], 4, backend=backend, seed=1, **options)
    assert (paths["X"] == sum(k % 7 + 1 for k in range(1, 301))).all()


def test_an_event_before_the_start_says_whether_it_has_acted():
    def count(*events, **options):
        model = Model(["X -> ; 0"], parameters={"when": 1, "k": 0}, events=list(events))
        return gpusim.simulate(model, [1], observe="X + k", **options)["X + k"].item()

    early = {"time": -5, "set": {"X": 1}}
    with pytest.raises(gpusim.ModelError, match="-5, before the start.*at_start"):
        count(early)
    with pytest.raises(gpusim.ModelError, match="-2, before the start"):
        count(early | {"time": "when"}, parameters={"when": [-2, 0.5]})
    with pytest.raises(gpusim.ModelError, match="at_start"):  # the list's order is not that of their times
        count({"time": -1, "set": {"k": 2}}, {"time": -5, "set": {"k": 3}})
    assert count(early | {"at_start": True}) == 1
    assert count(early | {"at_start": False}) == 0
    assert count({"time": -5, "set": {"k": 3}}) == 3


def test_timed_events_act_in_order_and_show_at_their_time(run_on_cpu):
    events = [
        {"time": 1, "set": {"X": "Y", "Y": "X"}},
        {"when": "t > 1", "set": {"X": "2 * X"}},
        {"time": 0, "set": {"Y": 7}},
    ]
    paths = run_on_cpu(Model(["X -> Y; 0"], {"X": 3}, events=events), [0, 0.9, 1, 2], 2, dt=0.4)
    assert paths["X"][0].values.tolist() == [3, 3, 7, 14] and paths["Y"][0].values.tolist() == [7, 7, 3, 3]


def test_a_condition_fires_each_time_that_it_turns_true(backend):
    model = Model(["-> X; 20"], events=[{"when": "X >= 5", "set": {"X": 0, "Y": "Y + 1"}}], species=["X", "Y"])
    paths = gpusim.simulate(model, [2], 4000, seed=1, backend=backend)
    assert paths["X"].max() == 4
    assert_distribution(paths["X"] + 5 * paths["Y"], scipy.stats.poisson(40))


def test_an_event_can_set_the_time_of_the_next(backend):
    events = [{"when": "X >= 1", "set": {"k": 10, "until": "t + 0.5"}}, {"when": "t >= until", "set": {"k": 0}}]
    model = Model(["-> X; 3", "-> Y; k"], parameters={"k": 0, "until": 1e9}, events=events)
    assert_distribution(gpusim.simulate(model, [9], 4000, seed=1, backend=backend)["Y"], scipy.stats.poisson(5))


def test_an_event_acts_patch_by_patch(run_on_cpu):
    model = Model(["-> X; k"], {"X": [0, 50]}, {"k": 5}, patches=2, events=[{"when": "X >= 50", "set": {"k": 0}}])
    counts = run_on_cpu(model, [1])["X"][:, 0]
    assert (counts[:, 1] == 50).all()
    assert_distribution(counts[:, 0], scipy.stats.poisson(5))


def test_what_a_wait_sets_off_takes_its_turn_among_the_events_of_that_time(run):
    events = [{"time": 2, "set": {"X": "2 * X + 2"}}, {"when": "D > 0", "set": {"X": "2 * X + 1"}}]
    assert (run(Model(["P -> D; after 2"], {"P": 1, "X": 0}, events=events), [3], 4, dt=0.3)["X"] == 5).all()


RANKED = {
    "reactions": [],
    "initial": {"X": 0, "Y": 0},
    "events": [
        {"time": 1, "every": 1, "priority": 1, "set": {"X": "3 * X"}},
        {"time": 1, "every": 1, "priority": 1, "set": {"X": "3 * X + 1"}},
        {"time": 1, "every": 1, "priority": "Y", "set": {"X": "3 * X + 2"}},
        {"when": "t >= 2 and Y == 0", "persistent": False, "priority": 9, "set": {"X": 0}},
        {"time": 2, "set": {"Y": 1}},
    ],
}


def test_the_highest_priority_acts_first_and_equal_ones_by_lot(run):
    """X spells the order in base 3: one of 2 orders at first, and then one of 6."""
    orders = [27 * first + second for first in (5, 11) for second in (5, 7, 11, 15, 19, 21)]
    for counts in (run(Model(**RANKED), [2], dt=0.4)["X"].values, individuals.simulate(RANKED, [2], 300, 1)["X"]):
        assert np.unique(counts).tolist() == orders
        assert_distribution(np.searchsorted(orders, counts), scipy.stats.randint(0, 12))


@pytest.mark.parametrize(
    ("taken", "given"),
    [
        ("S - Binomial(S, 0.4)", "V + Binomial(S, 0.4)"),
        ("S - min(S, Poisson(5))", "V + min(S, Poisson(5))"),
        ("round(S * (1 - Beta(2, 3)))", "V + round(S * Beta(2, 3))"),
    ],
)
def test_a_transfer_that_draws_twice_is_refused(taken, given):
    model = Model([], {"S": 9, "V": 0}, events=[{"time": 1, "set": {"S": taken, "V": given}}])
    with pytest.raises(ModelError, match="drawn once to take.*let"):
        gpusim.simulate(model, [1])


def test_like_draws_that_move_nothing_are_independent():
    event = {"time": 1, "set": {"S": "S + Poisson(5)", "V": "V + Poisson(5)"}}
    paths = gpusim.simulate(Model([], {"S": 0, "V": 0}, events=[event]), [1], 4000, seed=1)
    assert_distribution(paths["S"] + paths["V"], scipy.stats.poisson(10))


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        (
            [{"time": 1, "set": {"X": "X / 2"}}],
            SimulationError,
            "'X' was set to 1.5 .* at t = (1|0.99 .*good to one step).*round",
        ),
        (
            [{"when": "X == 3", "set": {"X": 4}}, {"when": "X == 4", "set": {"X": 3}}],
            SimulationError,
            "set each other off",
        ),
        ([{"when": "sin(t) > 0.5", "set": {"X": 0}}], ModelError, "drifts between events"),
        ([{"when": "X > 1", "set": {"Z": 0}}], ModelError, "'Z'"),
        ([{"when": "t >= 1 and X > 2", "error": "Too many."}], SimulationError, "at t = 1 .*Too many"),
        ([{"time": 1, "priority": "sqrt(2 - X)", "set": {"X": 0}}], SimulationError, "priority .* not a number"),
    ],
)
def test_bad_events(run_on_cpu, events, error, message):
    with pytest.raises(error, match=message):
        run_on_cpu(Model(["X -> ; 0"], {"X": 3}, events=events), [2], 2)
