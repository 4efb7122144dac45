"""Functions of averages: ratios, conditions and quantiles, with their biases, sweeps and baselines."""

import math

import generated
import individuals
import numpy as np
import pytest
import scipy.stats
from support import Z, assert_holds, outbreak, pool

import gpusim
from benchmarks import questions
from gpusim import Model, ModelError
from gpusim._expressions.averages import Term, read_formula
from gpusim._planner.formulas import brackets

FULL = -math.expm1(-1)  # of a pool, at t = 1


def test_a_formula_is_read_into_its_terms():
    found = read_formula("var(I['a|b'] | S > 0 || R > 0) / quantile(max(I, R) | t > 1, 1 - 0.25) + expected (I)")
    assert found.terms == [
        Term("var", "I['a|b']", "S > 0 || R > 0", 0),
        Term("quantile", "max(I, R)", "t > 1", 0.75),
        Term("expected", "I", None, 0),
    ]
    assert read_formula("covar + expected_cases").terms == [Term("expected", "covar + expected_cases", None, 0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expected(R) / I", "outside the averages differs"),
        ("var(expected(R))", "inside another"),
        ("quantile(R, 90)", "between 0 and 1"),
        ("quantile(R)", r"write quantile\(x, 0.95\)"),
        ("expected(R | I > 0 | S > 0)", r"expected\(x \| condition\)"),
        ("expected(R) expected(I)", "expected an operator.*found an average"),
        ("expected(R", "has no"),
        ("expected(Q | R > 1)", "Undefined name 'Q'"),
    ],
)
def test_a_formula_that_cannot_be_read(text, message):
    with pytest.raises(ModelError, match=message):
        gpusim.estimate(outbreak(), text, 5, 1)


def test_an_average_in_a_rate_or_in_simulate_is_refused():
    with pytest.raises(ModelError, match="only stand in a quantity to estimate"):
        gpusim.simulate(outbreak(), [1], observe="expected(I)")


def test_the_size_of_an_outbreak_given_that_it_takes_off(backend):
    found = gpusim.estimate(outbreak(), "expected(R | R > 20)", math.inf, 0.3, seed=1, backend=backend)
    assert_holds(found, 77.483)


@pytest.mark.slow
def test_a_quantile_just_beside_a_jump():
    """P(R ≤ 86) is 0.9013, so a sample of some thousands often says 87."""
    found = gpusim.estimate(outbreak(), "quantile(R, 0.9)", math.inf, 0.2, seed=1)
    assert found.value == 86 and found.complete and 0 < found.error <= 0.2


def test_the_error_of_a_ratio_allows_for_the_correlation_of_its_parts():
    found = gpusim.estimate(pool(100), "expected(X^2) / expected(X)", 1, 0.05, method="gillespie", seed=1)
    mean = 100 * FULL
    assert_holds(found, mean + 1)
    assert found.error == pytest.approx(math.sqrt((mean + 2) / found.plan.n), rel=0.15)


@pytest.mark.slow
def test_several_observables_along_a_sweep_and_against_a_baseline():
    texts, rates = ["X", "var(X) / expected(X)", "quantile(X, 0.5)", "expected(X) / k / t"], np.array([10, 100])
    truth = np.array([rates * FULL, [1, 1], scipy.stats.poisson.median(rates * FULL), [FULL, FULL]])
    found = gpusim.estimate(pool(), texts, 1, [0.05, 0.02, 0.5, 0.01], parameters={"k": rates}, seed=1)
    assert_holds(found, truth)
    assert found.value.dims == ("observable", "k") and len(gpusim.plot(found).axes) >= 4
    found = gpusim.estimate(
        pool(), texts[1:3] + ["var(X)"], 1, 0.5, parameters={"k": rates}, baseline={"k": 10}, seed=1
    )
    assert_holds(found, [[0, 0], truth[2] - truth[2, 0], truth[0] - truth[0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("text", ["sqrt(var(X))", "quantile(X, 0.9)", "expected(X | X > 632000)"])
def test_a_step_has_a_bias_and_the_bound_covers_it(text):
    law, counts = scipy.stats.poisson(1e6 * FULL), np.arange(632_001, 640_000)
    truth = {"s": law.std(), "q": law.ppf(0.9), "e": law.pmf(counts) @ counts / law.sf(632_000)}[text[0]]
    found = gpusim.estimate(pool(1e6), text, 1, 25, method="binomial2", seed=1)
    assert_holds(found, truth)
    assert found.plan.dt is not None and found.bias > 0


def test_a_bracket_widens_with_the_bias_and_finds_a_jump():
    thresholds, grid = np.arange(brackets.CELLS + 1)[:, None] / 4 + 80, np.array([[80], [0.25]])
    noise = np.full(thresholds.shape, 0.001)
    smooth = (thresholds - 86.1) / 100
    plain, biased = (brackets.bracket(grid, smooth, noise, 3 * noise, bias * noise, False) for bias in (0, 20))
    assert plain.value == pytest.approx(86.1, abs=0.125) and plain.bias == 0 and biased.bias == pytest.approx(2)
    stairs = (np.floor(thresholds) - 86) / 100
    sure, unsure = (brackets.bracket(grid, stairs + x, noise, 3 * noise, 0 * noise, True) for x in (0.005, -0.002))
    assert (sure.value, sure.noise) == (86, 0.25) and unsure.value == 87 and 3 * unsure.noise >= 1


@pytest.mark.slow
def test_a_condition_that_never_holds_has_no_answer(machine):
    machine._pace = lambda job: 1e-7  # so that the search for it is soon given up
    with pytest.warns(UserWarning, match="A condition may never hold"):
        found = gpusim.estimate(Model(["X -> ; X"], {"X": 5}), "expected(X | X > 5)", 1, 0.1, seed=1)
    assert math.isnan(found.value) and found.error == math.inf and not found.complete


@pytest.mark.slow
@pytest.mark.parametrize(
    "question",
    [
        (pool(), "quantile(X, 0.9) / expected(X)", 1, 0.1),
        (pool(), "X >= 30", 5, 3e-8),
        (pool(), "var(X | X > 8)", "steady", 0.1),
        (outbreak(), "R", math.inf, 1),
    ],
    ids=lambda question: question[1],
)
def test_a_saved_plan_and_a_checkpoint_repeat_the_estimate(question, tmp_path):
    found = gpusim.estimate(*question, seed=1, checkpoint=tmp_path / "run.ckpt")
    found.plan.save(tmp_path / "plan.json")
    assert gpusim.Plan.load(tmp_path / "plan.json").run(threads=1).value == found.value
    assert gpusim.estimate(*question, checkpoint=tmp_path / "run.ckpt").value == found.value


@pytest.mark.slow
def test_a_plan_has_run_all_stages_but_the_last():
    plan = gpusim.plan(pool(1e4), "quantile(X, 0.9)", 1, 1.5, seed=1)
    assert "thresholds" in str(plan)
    assert_holds(plan.run(), scipy.stats.poisson.ppf(0.9, 1e4 * FULL))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("index", range(2))
def test_a_generated_model_agrees_with_the_independent_simulator(index):
    case = generated.draw_cases(2, seed=3, strategy=generated.cases_with_waits)[index]
    theirs = individuals.simulate(case.spec, case.times[-1:], 500, 1, {"b": "sum(B)", "c": "sum(C)"})
    pairs = np.column_stack([theirs[name][:, 0, 0] for name in "bc"])

    def statistic(b, c):
        return b[c > 0].mean() / (1 + c.std())

    resampled = [statistic(*np.random.default_rng(k).choice(pairs, len(pairs)).T) for k in range(200)]
    text = "expected(sum(B) | sum(C) > 0) / (1 + sqrt(var(sum(C))))"
    found = gpusim.estimate(Model(**case.spec), text, case.times[-1], np.std(resampled) / 2, seed=1)
    assert abs(found.value - statistic(*pairs.T)) < Z * math.hypot(np.std(resampled), found.error)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["first passage", "long run", "survival", "ratio", "quantile"])
def test_a_slice_of_each_family(family):
    case = questions.draw(family, 1, 0)
    assert_holds(gpusim.estimate(*case[:3], 2 * case.error, seed=1, **case.options), case.truth)
