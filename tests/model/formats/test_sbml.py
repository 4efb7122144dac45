"""SBML and Antimony, and the Discrete Stochastic Model Test Suite of Evans, Gillespie and Wilkinson."""

import math

import numpy as np
import pandas as pd
import pytest
from support import assert_mean, how, shared, slow_if

import gpusim
from gpusim import ModelError

CASES = range(1, 40)
SOME_FIRST = [slow_if(case % 3 != 1, case) for case in CASES]
N = 10_000


def scores(case, seed, n=N, **options):
    """The suite's Z and Y at each time and for each variable, where σ > 0."""
    folder = shared(f"dsmts/{case:05}")
    expected = pd.read_csv(folder / f"{case:05}-results.csv")
    model = gpusim.load(folder / f"{case:05}-sbml-l3v2.xml")
    found = gpusim.summarize(model, expected.iloc[:, 0], n, seed=seed, **options)
    names = [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]
    mu, sigma = (expected[[f"{name}-{kind}" for name in names]].to_numpy().T for kind in ("mean", "sd"))
    mean, sd = (np.array([found[name].sel(statistic=kind) for name in names]) for kind in ("mean", "sd"))
    varies = sigma > 0
    assert np.allclose(mean[~varies], mu[~varies]) and not sd[~varies].any()
    z, y = (
        math.sqrt(n) * (mean - mu)[varies] / sigma[varies],
        math.sqrt(n / 2) * ((sd[varies] / sigma[varies]) ** 2 - 1),
    )
    return np.abs(z).max(), 0 if case == 3 else np.abs(y).max()  # case 3 is far from normal


def assert_passes(case, **options):
    """A sound simulator fails some point on about 1 seed in 10, so the suite asks for a fresh seed then."""
    tries = []
    for seed in (1, 2, 3):
        tries.append(scores(case, seed, **options))
        if tries[-1][0] < 3 and tries[-1][1] < 5:
            return
    pytest.fail(f"(Z, Y) = {tries}")


@pytest.mark.parametrize("case", SOME_FIRST)
def test_dsmts(case, precision):
    assert_passes(case, precision=precision)


@pytest.mark.parametrize("case", [1, 19, 28, 30, 33])
def test_dsmts_in_the_kernels(cuda, case, precision):
    assert_passes(case, backend=cuda, precision=precision)


@pytest.mark.parametrize("case", [slow_if(case % 6 != 1, case) for case in CASES])
def test_dsmts_from_tables(case, tabled):
    assert_passes(case)


@pytest.mark.parametrize("case", SOME_FIRST)
def test_binomial_steps_converge_on_dsmts(case):
    assert_passes(case, n=2000, method="binomial", dt=0.002)


@pytest.mark.parametrize("case", [1, 20, 30])
def test_the_suite_tells_a_coarse_step_from_a_fine_one(case):
    coarse, finer = (scores(case, 1, 400_000, method="binomial", dt=dt)[0] for dt in (1, 0.25))
    assert coarse > 8 and finer < coarse / 2


def antimony(tmp_path, text):
    (tmp_path / "m.ant").write_text(text)
    return gpusim.load(tmp_path / "m.ant")


def test_antimony_with_a_function_a_rule_an_event_and_a_volume(tmp_path):
    text = """
        function first_order(k, x) k * x end
        compartment cell = 2; species X in cell = 50
        decay: X => ; cell * first_order(k, X)
        k = 1; doubled := 2 * X
        at (time >= 1): k = 0
    """
    paths = gpusim.simulate(antimony(tmp_path, text), [0, 5], 4000, seed=1)
    assert (paths["X"][:, 0] == 100).all() and (paths["doubled"] == paths["X"]).all()
    assert_mean(paths["X"][:, 1], 100 / math.e)


@pytest.mark.parametrize(
    ("line", "feature"),
    [
        ("y' = 1; y = 0", "rate rule"),
        ("0 = y - X; var y = 1", "algebraic rule"),
        ("at 2 after (time > 1): X = 2 * X", "delay.*after 2"),
        ("at 2 after (time > 1), persistent=false: X = 0", "delay.*persistent"),
        ("=> X; delay(X, 1)", "delay"),
        ("X => 0.5 Y; X; Y = 0", "stoichiometry"),
        ("=> X; factorial(X)", "factorial"),
        ("=> X; normal(3, 1)", "distrib"),
        ("=> X; unset", "'unset'.*no value"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(tmp_path, line, feature):
    with pytest.raises(ModelError, match=feature):
        antimony(tmp_path, f"X => ; X\nX = 10\n{line}\n")


def with_x_and_f(folder, text):
    (folder / "model.ant").write_text("species X = 1, F = 0; X -> ; 0 * X\n" + text)
    return gpusim.load(folder / "model.ant")


def test_triggers_are_looked_at_after_each_event(tmp_path, backend, method):
    text = """
        at time >= 1, priority = 10, fromTrigger = false: F = 1
        at time >= 1, priority = 1, fromTrigger = false: X = 2 * X
        at F > 0, priority = 5, fromTrigger = false: X = X + 10
        """
    assert gpusim.simulate(with_x_and_f(tmp_path, text), [2], backend=backend, **how(method, 0.5))["X"].item() == 22


def test_a_persistent_event_fires_though_its_trigger_is_undone(tmp_path, backend, method):
    text = """
        at time >= 1 && F < 1, priority = 10: F = 1
        at time >= 1 && F < 1, priority = 1, persistent = true: X = X + 10
        """
    assert gpusim.simulate(with_x_and_f(tmp_path, text), [2], backend=backend, **how(method, 0.5))["X"].item() == 11


def test_a_species_with_no_initial_amount_starts_at_zero(tmp_path):
    (tmp_path / "model.ant").write_text("A => B; 0.5*A\nA = 100\n")
    with pytest.warns(UserWarning, match="'B'.*0"):
        model = gpusim.load(tmp_path / "model.ant")
    assert_mean(gpusim.simulate(model, [1], 4000, seed=1)["B"], 39.35)


def test_an_infinite_parameter(tmp_path):
    (tmp_path / "model.ant").write_text("=> A; 5 * (1 - A / cap)\nA = 0\ncap = INF\n")
    assert_mean(gpusim.simulate(gpusim.load(tmp_path / "model.ant"), [2], 4000, seed=1)["A"], 10)


@pytest.mark.slow
def test_an_event_with_a_delay_acts_that_much_later_each_time(tmp_path, method):
    text = "at 2 after (F > 0), fromTrigger=false: X = 2 * X; at time >= 1: F = 1; at time >= 1.5: F = 0;"
    model = with_x_and_f(tmp_path, text + "at time >= 2: F = 1; at 0.25 after time >= 4: X = 7")
    paths = gpusim.simulate(model, [2.9, 3, 3.9, 4, 4.25], **how(method, 0.3))
    assert paths["X"].values.tolist() == [[1, 2, 2, 4, 7]]
