"""Error bars on models that a ladder of steps would get wrong if it were checked only against itself."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats
from machines import StatedMachine
from support import Z, example, job_of, master_equation, slow_if

import gpusim
from benchmarks import families
from gpusim import Model
from gpusim._ensemble.host import Host
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.accuracy.limit import Limit


def sir(beta, gamma, size, cases, *more, **options):
    reactions = ["S -> I; beta * S * I / N", "I -> R; gamma * I", *more]
    return Model(
        reactions, {"S": "N - I", "I": "cases"}, {"beta": beta, "gamma": gamma, "N": size, "cases": cases}, **options
    )


def pulse(start, end, beta):
    return sir({"times": [0, start, end], "values": [0.1, beta, 0.1]}, 0.1, 1e7, 1000)


def predator_and_prey(size):
    return Model(["X -> 2 X; X", "X + Y -> 2 Y; X * Y / K", "Y -> ; Y"], {"X": "2 * K", "Y": "K"}, {"K": size})


PERIOD = Model(["S -> I; 2 / D * S * I / N", "I -> R; I / D"], {"S": "N - I", "I": 1e4}, {"D": 1, "N": 1e7})
DOSE = Model(
    ["X -> ; X / 200"], {}, {"due": 1}, events=[{"when": "t >= due", "set": {"X": "X + 1e5", "due": "due + 1"}}]
)
LOCKDOWN = sir(0.3, 0.1, 1e7, 1e4, events=[{"when": "I > 500000", "set": {"beta": 0.08}}])
GENE = Model(["Off -> On; 0.001 * Off", "On -> Off; 0.1 * On", "-> P; 1e4 * On", "P -> ; P"], {"Off": 1})
IMPORT = sir(0.3, 0.1, 1e5, 0, "S -> I; 1e-9 * S")

# (model, observable, time, target, truth, the truth's own error)
KNOWN = {
    "swept period": (
        PERIOD,
        "R / N",
        100,
        {"error": 0.01, "parameters": {"D": [1, 3, 30]}},
        [0.79715, 0.79715, 0.02578],
        1e-5,
    ),
    "pulse of a day": (pulse(100, 101, 2), "R", 365, {"relative_error": 0.02}, 169_670, 100),
    "pulse of six hours": (pulse(30, 30.25, 8), "R", 180, {"relative_error": 0.002}, 107_206, 30),
    "predator at 60": (predator_and_prey(1e7), "X / K", 60, {"error": 0.05}, 1.714, 1e-3),
    "predator at 98": (predator_and_prey(1e7), "X / K", 98, {"error": 0.05}, 1.331, 1e-3),
    "fewer predators": (predator_and_prey(1e5), "X / K", 60, {"error": 0.05}, 1.711, 1e-3),
    "daily dose": (DOSE, "X", 365, {"relative_error": 0.01}, 16_817_621, 1),
    "lockdown": (LOCKDOWN, "R / N", 150, {"error": 0.01}, 0.18697, 1e-5),
    "gene switch": (GENE, "P", 10, {"error": 5}, 58.90, 0.01),
    "rare import": (IMPORT, "N - S", 200, {"error": 200}, 962, 66),
}
FIRST_ORDER_IS_QUICK = ("swept period", "predator at 60", "daily dose", "lockdown", "rare import")


def assert_known(name, seed=1, **options):
    model, observable, when, target, truth, doubt = KNOWN[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = gpusim.estimate(model, observable, when, confidence=0.95, seed=seed, **target | options)
    assert result.complete
    assert np.all(abs(result.value - np.array(truth)) <= result.bias + Z / 2 * result.statistical_error + doubt)


@pytest.mark.parametrize(
    ("name", "method"), [*((name, None) for name in KNOWN), *((name, "binomial") for name in FIRST_ORDER_IS_QUICK)]
)
def test_a_known_answer(name, method):
    assert_known(name, method=method)


@pytest.mark.parametrize("name", ["swept period", "daily dose", "lockdown"])
@pytest.mark.slow
def test_a_known_answer_in_the_kernels(name, cuda):
    assert_known(name, method="binomial2", backend=cuda)


@pytest.mark.parametrize(
    ("name", "method", "error"),
    [
        ("lockdown", "binomial2", 0.01),
        ("gene switch", None, 25),
        ("gene switch", "gillespie", 25),
        ("rare import", None, 500),
    ],
)
@pytest.mark.slow
def test_a_fault_that_came_only_in_some_seeds(name, method, error):
    model, observable, when, _, truth, doubt = KNOWN[name]
    runs = [gpusim.estimate(model, observable, when, error, confidence=0.95, method=method, seed=k) for k in range(16)]
    assert sum(abs(run.value - truth) <= run.error + doubt for run in runs) >= scipy.stats.binom(16, 0.95).ppf(1e-3)


@pytest.mark.parametrize("family", [slow_if(name == "second outcome", name) for name in families.FAMILIES])
def test_a_slice_of_the_generated_models(family):
    for index, case in enumerate(families.draw(family, 7, 2)):
        options = {"parameters": case.sweep, "confidence": 0.95, "method": "binomial2", "seed": index}
        result = gpusim.estimate(case.model, case.observable, case.time, 2 * case.error, **options)
        assert result.complete and np.all(
            abs(result.value - case.truth) <= result.bias + Z / 2 * result.statistical_error
        )


@pytest.fixture
def steady_clock(monkeypatch):
    """An event costs 10 ns and a second-order step 45 ns, as measured for this model with AVX2."""
    StatedMachine(lambda job: 1e-8 if job.dt is None else 2e-9).install(monkeypatch)


def test_an_epidemic_that_an_event_starts_takes_steps(steady_clock):
    model = sir(0.3, 0.1, 1e6, 0, events=[{"time": 10, "set": {"S": "S - 100", "I": "I + 100"}}])
    assert gpusim.plan(model, "R / N", 60, 3e-4, seed=1).method == "binomial2"


@pytest.mark.slow
def test_a_small_epidemic_keeps_its_second_order(steady_clock):
    for seed in range(4):
        plan = gpusim.plan(sir(0.3, 0.1, 10_002, 10), "I / N", 45, 1e-4, seed=seed, threads=1)
        assert plan.method == "binomial2" and plan.pilot["methods"]["binomial2"]["phi"] == 2


@pytest.mark.slow
def test_a_rare_outcome_is_sought_as_long_as_max_time_allows():
    model = Model(["X -> 2 X; X", "X -> ; 1.2 * X"], {"X": 1})
    result = gpusim.estimate(model, "X >= 43", 5, relative_error=0.3, max_time=120, seed=1)
    assert result.complete and abs(result.value - 8.6e-7) < Z * result.error


def test_a_point_whose_answer_is_zero_is_named_and_the_others_are_answered():
    model = Model(["-> X; k", "X -> ; X"], parameters={"k": 1})
    with pytest.warns(UserWarning, match="X at k = 0 is too near 0"):
        result = gpusim.estimate(model, "X", 1, relative_error=0.02, parameters={"k": [0, 5]}, seed=1)
    assert result.value[0] == 0 and result.error[1] <= 0.02 * result.value[1]
    assert abs(result.value[1] + 5 * math.expm1(-1)) < Z * result.error[1]


def test_an_extinction_that_few_paths_show_is_allowed_for():
    """One epidemic in 1,000 dies out, which moves the mean by ten times the spread of the others."""
    result = gpusim.estimate(sir(4, 1, 1e7, 5), "R / N", 30, 7e-4, confidence=0.95, seed=1)
    assert abs(result.value - 0.980173 * (1 - 4.0**-5)) < result.bias + Z / 2 * result.statistical_error


@pytest.mark.slow
def test_a_ladder_that_exact_paths_contradict_moves_down(monkeypatch):
    """The limit is made to approve of any step, and the paths to report nothing."""
    monkeypatch.setattr(Limit, "settle", lambda limit, *_, **__: limit.level(1) and 1)
    monkeypatch.setattr("gpusim._planner.accuracy.ladder.is_saturated", lambda *_: False)
    model = Model(["A -> B; 300 * A", "B -> A; 100 * B"], {"A": 30})
    result = gpusim.estimate(model, "B", 20, 0.5, method="binomial2", seed=1)
    assert abs(result.value - 22.5) < result.bias + Z * result.statistical_error
    assert "exact paths" in str(result)


def test_a_result_that_nothing_could_check_says_so():
    with pytest.warns(UserWarning, match="only against other steps"):
        result = gpusim.estimate(sir(2, 1, 1e12, 1), "R / N", 60, 0.05, seed=1)
    assert not result.complete
    assert "only against itself" in str(result) and abs(result.value - 0.7968 / 2) < Z * result.error


@pytest.mark.slow
def test_steps_that_all_but_lose_a_rare_extinction_do_not_pass_for_converged():
    """Its chance falls from 0.018 to 0.005 at Δt = 0.2 and to 0 at 0.8, so the longest steps differ least."""
    model = gpusim.Model(["S -> I; 1.9654 * S * I / 627", "I -> S; I"], {"S": 621, "I": 6})
    states, law = master_equation((6,), lambda x: [((1,), 1.9654 * x[0] * (627 - x[0]) / 627), ((-1,), x[0])], 12.73)
    options = {"method": "binomial", "confidence": 0.95, "progress": False}
    results = [gpusim.estimate(model, "I == 0", 12.73, 0.0018, seed=seed, **options) for seed in range(3)]
    # A 95 % bar is at least 3.4 standard errors of the mean of three.
    assert abs(np.mean([result.value for result in results]) - law[states[:, 0] == 0].sum()) <= 0.0018


def limit_of(model, observable, when, parameters=None):
    return Limit(job_of(model, {"z": observable}, [when], parameters=parameters), Host(Supervisor()), "binomial2")


def test_the_limit_has_the_events_the_schedules_and_each_point_of_a_sweep():
    assert limit_of(example("sis"), "I", 2).level(32).events == pytest.approx(1549, rel=0.002)
    assert limit_of(DOSE, "X", 365).level(1).values[0] == pytest.approx(16_817_621, rel=1e-7)
    assert limit_of(LOCKDOWN, "R / N", 150).level(512).values[0] == pytest.approx(0.18697, rel=1e-3)
    assert limit_of(pulse(30, 30.25, 8), "R", 180).level(128).values[0] == pytest.approx(107_206, rel=1e-3)
    assert limit_of(GENE, "P", 10).level(64).values[0] == pytest.approx(58.90, rel=1e-3)
    swept = limit_of(PERIOD, "R / N", 100, {"D": [1, 3, 30]})
    assert swept.level(512).values[0] == pytest.approx([0.79715, 0.79715, 0.02578], rel=1e-3)
    assert not swept.level(1).sound and swept.level(512).sound
