"""A slice of benchmarks/long_run.py, and identities that need no truth."""

import math

import linear
import numpy as np
import pytest
from support import assert_holds, assert_mean, slow_if

import gpusim
from benchmarks import long_run


def cheap(seed, count, most_events, condition=lambda question: True):
    """The first of the drawn questions that relax within so many events."""
    questions = (long_run.draw(seed, index) for index in range(1000))
    wanted = (x for x in questions if x.events < most_events and condition(x))
    return [next(wanted) for _ in range(count)]


def estimate(case, question):
    return gpusim.estimate(case.model(), question.observable, "steady", question.error, seed=1, **case.options)


def test_the_truths_are_those_of_closed_forms():
    inflow, exit = linear.Reaction(None, ("X",), np.array([[3e4]])), linear.Reaction("X", (), np.array([[1e-3]]))
    case = linear.Case(("X",), (inflow, exit), np.full((1, 1, 1), 1e6), np.zeros((1, 1)))
    left = math.exp(-0.5)
    truth = 3e7 * (1 - left) + 1e6 * left, 3e7 * (1 - left) + 1e6 * left * (1 - left)
    assert np.ravel(case.moments(500)["X"]) == pytest.approx(truth, rel=1e-9)
    assert np.ravel(case.moments(math.inf)["X"]) == pytest.approx([3e7, 3e7], rel=1e-9)
    assert case.relaxation == pytest.approx(1000)


@pytest.mark.parametrize("index", [slow_if(index > 0, index) for index in range(8)])
def test_the_truths_are_those_of_exact_paths(index):
    cases = (linear.draw(3, k, ("open", "closed", "absorbing")) for k in range(100 * index, 100 * index + 100))
    case = next(x for x in cases if x.events(x.begin + x.relaxation) < 3000 and x.patches * x.rows > 1)
    time = case.begin + case.relaxation / 2
    paths = gpusim.simulate(case.model(), [time], 4000, seed=1, **case.options)
    for name, (mean, variance) in case.moments(time).items():
        counts = paths[name].values.reshape(4000, -1)[:, -1]
        assert_mean(counts, mean[-1], math.sqrt(variance[-1] / 4000) + 1e-9)
        assert_mean((counts - mean[-1]) ** 2, variance[-1], 1e-3)


@pytest.mark.parametrize("index", [8, 28, 51, 58])
def test_a_drawn_question(index):
    """Stiff and quick ones. A burn-in from the paths' autocorrelation alone fails the first and the last."""
    question = long_run.draw(2, index)
    assert_holds(estimate(question.case, question), question.truth)


@pytest.mark.slow
@pytest.mark.parametrize("disguised", [False, True])
def test_more_drawn_questions(disguised):
    runs = [long_run.ask(question, 1, disguised) for question in cheap(4, 10, 1000)]
    assert all(run.is_answered and run.miss < 2 for run in runs), runs


@pytest.mark.parametrize(
    "change",
    [
        lambda case: case.in_other_units(1e7),
        lambda case: case.in_other_units(1e-7),
        linear.Case.with_a_slow_species,
        linear.Case.with_a_slow_patch,
    ],
    ids=["longer units", "shorter units", "a slow species", "a slow patch"],
)
@pytest.mark.parametrize("has_a_wait", [False, slow_if(True, True)])
def test_what_changes_nothing(change, has_a_wait):
    def suits(question):
        return question.case.patches > 1 and any(x.stages for x in question.case.reactions) == has_a_wait

    (question,) = cheap(2, 1, 300, suits)
    plain, changed = estimate(question.case, question), estimate(change(question.case), question)
    assert_holds(changed, question.truth)
    unit = change(question.case).reactions[0].rates[0, 0] / question.case.reactions[0].rates[0, 0]
    relaxations = [found.plan.pilot["long_run"]["relaxation"] for found in (plain, changed)]
    assert relaxations[1] * unit == pytest.approx(relaxations[0], rel=1e-6)
