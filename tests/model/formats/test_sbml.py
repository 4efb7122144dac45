"""SBML and Antimony, and the Discrete Stochastic Model Test Suite of Evans, Gillespie and Wilkinson."""

import math

import numpy as np
import pandas as pd
import pytest
from support import assert_mean, shared, slow_if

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
@pytest.mark.slow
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


def test_a_product_with_no_initial_amount_starts_at_zero(tmp_path):
    model = antimony(tmp_path, "A => B; 0.5 * A; B => C; 0 * B; A = 100")
    assert_mean(gpusim.simulate(model, [1], 4000, seed=1)["B"], 39.35)


@pytest.mark.parametrize("text", ["S => I; S * I; S = 100", "S + I => P + I; S * I; S = 100", "$I => S; I"])
def test_a_missing_amount_that_could_never_rise_is_refused_unless_it_is_given(tmp_path, text):
    with pytest.raises(ModelError, match="'I' has no initial amount.*initial="):
        antimony(tmp_path, text)
    model = gpusim.load(tmp_path / "m.ant", scale=2, initial={"I": 3})
    assert gpusim.simulate(model, [0])["I"].item() == 3


def test_an_infinite_parameter(tmp_path):
    (tmp_path / "model.ant").write_text("=> A; 5 * (1 - A / cap)\nA = 0\ncap = INF\n")
    assert_mean(gpusim.simulate(gpusim.load(tmp_path / "model.ant"), [2], 4000, seed=1)["A"], 10)
