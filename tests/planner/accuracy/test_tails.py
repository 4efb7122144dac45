"""Error bars where a rare outcome moves the mean, and the search that finds it."""

import math

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import Z, master_equation, slow_if

import gpusim
from benchmarks import composed
from gpusim import Model
from gpusim._ensemble.host import Host
from gpusim._ensemble.options import Setup
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.accuracy import tails
from gpusim._planner.accuracy.sample import BAND_EDGES, Tails
from gpusim._planner.api import ask
from gpusim._planner.cost import work
from gpusim._planner.question import Target

WARD = Model(["-> X; k", "X -> ; 0.2 * X"], parameters={"k": 200})
BEDS = scipy.stats.poisson(1000 * -math.expm1(-2))
BIRTHS = np.random.default_rng(1).normal(0.7, 0.12, 2000)


def smouldering():
    """A start of 5,000 paths, of which 35 still have a case, and the mean of R at t = 30 by the backward equation."""
    cases = np.arange(5000) % 143 == 0
    model = Model(["S -> I; 2 * S * I / 150", "I -> R; I"], {"S": 150})
    start = {"time": 0, "S": 150, "I": xr.DataArray(cases * 1, dims="trajectory"), "R": 0}
    states, law = master_equation((150, 1), lambda x: [((-1, 1), x[0] * x[1] / 75), ((0, -1), x[1])], 30)
    return model, "R", 30, {"relative_error": 0.1, "start": start}, cases.mean() * (law @ (151 - states.sum(axis=1)))


# Each gives (model, observable, time, arguments, truth).
KNOWN = {
    "a cost with a threshold": lambda: (WARD, "X + if(X > 935, 5000, 0)", 10, {"error": 10}, 907.63),
    "an overflow": lambda: (WARD, "1000 * max(X - 935, 0)", 10, {"error": 30}, 91.16),
    "a rounded count": lambda: (WARD, "624 * round(X / 624)", 10, {"error": 3}, 629.36),
    "pairs that straddle a step": lambda: (
        *(WARD, "X + if(X > 865, 1000, 0)", 10),
        {"error": 2, "parameters": {"k": 200.1}, "baseline": {"k": 200}},
        6.296,
    ),
    "a stock that may run out": lambda: (
        *(Model(["Stock -> Given; 100"], {"Stock": 10_300}), "Given", 100),
        {"error": 0.1},
        9999.96,
    ),
    "a rare burst": lambda: (
        *(Model(["-> X; 100", "-> 2000 X; 0.001", "X -> ; 0.01 * X"], {"X": 1000}), "X", 10),
        {"error": 8},
        1875.50,
    ),
    "a posterior with a tail": lambda: (
        *(Model(["I -> 2 I; b * I", "I -> ; I", "-> I; 20"], {"I": 100}, {"b": 0.7}), "I", 30),
        {"relative_error": 0.2, "parameters": {"b": {"along": "trajectory", "values": BIRTHS}}},
        np.mean(100 * np.exp(30 * (BIRTHS - 1)) + 20 * np.expm1(30 * (BIRTHS - 1)) / (BIRTHS - 1)),
    ),
    "a start with a few live paths": smouldering,
    "a variance from extinctions": lambda: (
        *(Model(["S -> I; 2 * S * I / 200", "I -> S; I"], {"S": 191, "I": 9}), "var(I)", 12),
        {"relative_error": 0.3},
        127.28,
    ),
}


def assert_mostly_held(name, runs, **options):
    model, observable, time, arguments, truth = KNOWN[name]()
    found = [
        gpusim.estimate(model, observable, time, confidence=0.95, seed=k, **arguments, **options) for k in range(runs)
    ]
    assert all(run.complete for run in found)
    assert sum(abs(run.value - truth) <= run.error for run in found) >= scipy.stats.binom(runs, 0.95).ppf(1e-3)
    assert all(abs(run.value - truth) <= run.bias + Z / 2 * run.statistical_error for run in found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KNOWN)
def test_a_tail_that_moves_the_mean(name):
    assert_mostly_held(name, 8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["binomial", "binomial2"])
@pytest.mark.parametrize("name", KNOWN)
def test_a_tail_that_moves_the_mean_with_steps(name, method):
    assert_mostly_held(name, 1, method=method)


@pytest.mark.parametrize("name", [slow_if(name != "a rounded count", name) for name in KNOWN])
def test_a_tail_that_moves_the_mean_in_the_kernels(name, cuda):
    assert_mostly_held(name, 1, backend=cuda)


@pytest.mark.parametrize("name", [name for name in KNOWN if "stock" not in name])
@pytest.mark.slow
def test_the_search_alone_keeps_the_bar_where_paths_are_dear(name, monkeypatch):
    monkeypatch.setattr(work, "least_paths", lambda _: 0)
    assert_mostly_held(name, 8, method="gillespie")


@pytest.mark.slow
def test_a_limit_that_blows_up_does_not_size_the_run():
    reactions = ["2 X -> 3 X; 0.015*X*(X-1)", "3 X -> 2 X; 1e-4/6*X*(X-1)*(X-2)", "-> X; 200", "X -> ; 3.5*X"]

    def jumps(state):
        (x,) = state
        return [((1,), (200 + 0.015 * x * (x - 1)) * (x < 900)), ((-1,), 3.5 * x + 1e-4 / 6 * x * (x - 1) * (x - 2))]

    states, law = master_equation((170,), jumps, 8)
    found = gpusim.estimate(Model(reactions, {"X": 170}), "X", 8, 0.3, confidence=0.95, seed=1)
    assert 5e4 < found.plan.n < 4e5 and abs(found.value - law @ states[:, 0]) < Z / 2 * found.error


def test_a_rate_that_switches_off_does_not_hold_up_the_pilot(machine):
    states, law = master_equation((0,), lambda x: [((1,), 200 * (x[0] < 950)), ((-1,), 0.2 * x[0])], 10)
    model, seconds = Model(["-> X; 200 * (X < 950)", "X -> ; 0.2 * X"]), []
    for method in ("gillespie", None):
        began = machine.now
        found = gpusim.estimate(model, "X", 10, 0.05, confidence=0.95, method=method, seed=1, threads=1)
        seconds.append(machine.now - began)
        assert abs(found.value - law @ states[:, 0]) < Z / 2 * found.error
    assert seconds[1] < 2 * seconds[0] + 1


def chance_found(model, observable, time, seed, size=1, **setup):
    """The search's chance of an outcome of this size, from its bands."""
    supervisor = Supervisor()
    question = ask(model, observable, time, Target(1), Setup(seed=seed, **setup), supervisor)
    found = tails.Searched(Tails.none(question.entries))
    tails.search(question, question.job, Host(supervisor), 1024, found, time)
    return float(found.tails.deviations[0].sum(axis=0) @ -np.diff(BAND_EDGES)) / size


GENE = Model(["Off -> On; 1e-7 * Off", "-> P; 50 * On", "P -> ; P"], {"Off": 1})
ISLAND = Model(["X -> ; 0"], {"X": [1000, 0, 0]}, patches=3, mobility=[[0, 1, 1e-9], [1, 0, 0], [0, 0, 0]])
RARE = {
    "a count at the end": (WARD, "X > 1005", 10, BEDS.sf(1005)),
    "a low count": (WARD, "X < 735", 10, BEDS.cdf(734)),
    "a peak": (Model(["X -> 2 X; 0.5 * X", "X -> ; X"], {"X": 1}), "peak(X) >= 18", 40, 1 / (2**18 - 1)),
    "an early extinction": (Model(["X -> 2 X; 3 * X * (X < 60)", "X -> ; X"], {"X": 12}), "X == 0", 10, 3.0**-12),
    "a rare firing": (GENE, "P > 0", 10, 1e-6),
    "a rare hop": (ISLAND, "X[2] > 0", 2, 1e-6 * (1 - math.expm1(-4) / 4)),
}


@pytest.mark.parametrize("name", RARE)
def test_the_search_weighs_outcomes_of_one_in_a_million(name):
    *question, chance = RARE[name]
    ratios = np.array([chance_found(*question, seed) for seed in range(12)]) / chance
    assert (ratios > 1 / 4).sum() >= 9 and 0.5 < np.median(ratios) < 2


def test_pushed_paths_that_meet_a_fault_do_not_stop_the_estimate():
    """The rate turns negative 5.5 standard deviations out, where no path of the run comes."""
    model = Model(["-> X; 100", "-> Y; 155 - X"])
    found = gpusim.estimate(model, "X + 1000 * (X > 130)", 1, 0.5, method="gillespie", seed=1)
    assert found.plan.pilot["searched_with"] > 0
    assert abs(found.value - 100 - 1000 * scipy.stats.poisson(100).sf(130)) < Z * found.error


def test_a_rare_draw_is_allowed_for_where_paths_are_dear(monkeypatch):
    monkeypatch.setattr(work, "least_paths", lambda _: 0)
    event = {"time": 1, "set": {"X": "X + if(Uniform(0, 1) < 1e-4, 1e5, 0)"}}
    found = gpusim.estimate(Model(["X -> ; X * X / 1e9"], {"X": 10}, events=[event]), "X", 2, 2, seed=1)
    assert abs(found.value - 20) < Z * found.error <= Z * 2


def test_a_bar_is_zero_only_where_the_answer_is_certain():
    assert gpusim.estimate(WARD, "max(X - 5000, 0)", 10, 1, seed=1).error > 0
    assert gpusim.estimate(Model(["S -> X; 100"], {"S": 10**6}), "X", 100, 0.1, seed=1).error > 0  # controls are exact
    assert gpusim.estimate(WARD, "X + k", 0, 1, seed=1).error == 0
    rows = {"k": {"along": "trajectory", "values": [1, 2, 6]}}
    certain = gpusim.estimate(WARD, "2 * k", 1, 1, parameters=rows, seed=1)
    assert (certain.value, certain.error) == (pytest.approx(6), 0)


def test_no_run_is_short_and_a_dear_one_says_what_it_could_miss():
    assert gpusim.estimate(WARD, "X", 10, 100, seed=1).plan.n > 10_000
    dear = gpusim.estimate(WARD, "X", 10, 1e4, parameters={"k": 2e5}, method="gillespie", seed=1)
    assert dear.plan.n == 64 and "could have missed an outcome rarer than 1 in 21." in str(dear)


def test_every_row_is_read_and_their_differences_add_no_noise():
    rates = np.append(np.ones(29_999), 3e4)
    rows = {"k": {"along": "trajectory", "values": rates}}
    found = gpusim.estimate(WARD, "X", 0.01, 1, parameters=rows, seed=1)
    mean = rates.mean() * -math.expm1(-0.002) / 0.2
    assert found.plan.n % len(rates) == 0 and abs(found.value - mean) < Z * found.error
    assert found.error == pytest.approx(math.sqrt(mean / found.plan.n), rel=0.35)


@pytest.mark.slow
def test_a_slice_of_the_composed_questions():
    """At a true coverage of 80 % this fails 98 times in 100, and at 95 % it fails once in 400."""
    held = []
    for index, case in enumerate(composed.draw(7, 105)):
        found = gpusim.estimate(*case[:3], case.error, confidence=0.95, seed=index, **case.options)
        held.append(np.ravel(abs(found.value - case.truth) <= found.error)[0])
    assert sum(held) >= 93
