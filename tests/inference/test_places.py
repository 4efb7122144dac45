"""Filters by cell and by block, and whole histories, against the forward and backward algorithms."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats as st
from support import ROOT, Z, assert_mean, how, shared

import gpusim
from gpusim import Model, ModelError

pytestmark = pytest.mark.filterwarnings("ignore:The sample collapsed")
N = 6
COUNTS = np.arange(N + 1)
BETAS = {"x": 1.0, "y": 2.0, "z": 3.0}
REPORTS = pd.DataFrame({"time": [0.5, 1, 1.5, 2], "x": [1, 0, None, 2], "y": [4, 5, 2, 3], "z": [2, 6, 5, None]})


def towns(force="I", seen="Poisson(0.2 + 0.8 * I)", **more):
    reactions = [f"S -> I; (0.1 + beta * {force} / 6) * S", "I -> S; I"]
    spec = {"patches": list(BETAS), "observations": {"seen": seen}, **more}
    return Model(reactions, {"I": 2, "S": 4}, {"beta": BETAS}, **spec)


def transition(beta, span=0.5):
    rates = np.diag(((0.1 + beta * COUNTS / N) * (N - COUNTS))[:-1], 1) + np.diag(COUNTS[1:] * 1.0, -1)
    return scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * span)


def forward_and_backward(first, step, densities):
    """Return the log-likelihood, and the filtered and smoothed laws at each report."""
    total, filtered = 0, [first]
    for density in densities:
        law = filtered[-1] @ step * density
        total += np.log(law.sum())
        filtered.append(law / law.sum())
    ahead, smoothed = np.ones(len(first)), []
    for law, density in zip(filtered[:0:-1], densities[::-1], strict=True):
        smoothed.append(law * ahead / (law @ ahead))
        ahead = step @ (density * ahead) / ahead.max()
    return total, np.array(filtered[1:]), np.array(smoothed[::-1])


def density(seen):
    return np.ones(N + 1) if np.isnan(seen) else st.poisson.pmf(seen, 0.2 + 0.8 * COUNTS)


def exact(town, reports=REPORTS):
    return forward_and_backward(COUNTS == 2, transition(BETAS[town]), [density(seen) for seen in reports[town]])


def test_cells_that_nothing_couples_are_filtered_apart(backend):
    options = {"observe": {"all": "sum(I)"}, "replicates": 16, "seed": 1, "backend": backend}
    fit = gpusim.likelihood(towns(), REPORTS, 300, **options)
    totals, laws, _ = zip(*map(exact, BETAS), strict=True)
    assert not fit.is_approximate and fit.by_cell.sum() == pytest.approx(fit.log_likelihood)
    assert abs(fit.log_likelihood - sum(totals)) < Z * fit.standard_error < 0.25
    np.testing.assert_allclose(fit.by_cell.sel(patch=list(BETAS)), totals, atol=Z * fit.standard_error)
    means, variances = np.array(laws) @ COUNTS, np.array(laws) @ COUNTS**2 - (np.array(laws) @ COUNTS) ** 2
    allowed = 2 * Z * np.sqrt(variances.sum(axis=0).max() / (16 * fit.ess.min().item()))
    np.testing.assert_allclose(fit.filtered["I"].sel(statistic="mean"), means.T, atol=allowed)
    whole = [means.sum(axis=0), np.sqrt(variances.sum(axis=0))]
    np.testing.assert_allclose(fit.filtered["all"].sel(statistic=["mean", "sd"]), whole, atol=allowed)
    assert (fit.state["S"] + fit.state["I"] == N).all()
    np.testing.assert_allclose(fit.state["I"].mean("trajectory"), means[:, -1], atol=Z * np.sqrt(variances.max() / 150))


def test_the_product_over_cells_is_unbiased_with_few_particles():
    fit = gpusim.likelihood(towns(), REPORTS, 8, replicates=4000, seed=1)
    assert_mean(np.exp(fit._so_far[:, -1, 0].sum(axis=1) - sum(exact(town)[0] for town in BETAS)), 1)


@pytest.mark.parametrize(
    "options",
    [
        {"force": "sum(I) / 3"},
        {"seen": "Poisson(0.2 + 0.3 * sum(I) + 0 * I)"},
        {"mobility": {"matrix": 0.1 - 0.1 * np.eye(3)}},
        {"events": [{"time": 1, "let": {"all": "sum(I)"}, "set": {"beta": "beta * all / 6"}}]},
    ],
)
def test_whatever_cells_share_keeps_them_together(options):
    fit = gpusim.likelihood(towns(**options), REPORTS, 20, seed=1)
    assert fit.by_cell.size == 1 and not fit.is_approximate


def test_draws_of_a_parameter_and_a_start_of_many_paths_keep_cells_together():
    drawn = gpusim.likelihood(towns(), REPORTS, parameters=pd.DataFrame({"beta": np.linspace(1, 3, 20)}), seed=1)
    start = gpusim.simulate(towns(), [0.25], 20, seed=1).isel(time=0)
    assert drawn.by_cell.size == gpusim.likelihood(towns(), REPORTS, start=start, seed=1).by_cell.size == 1


def test_blocks_of_coupled_cells_are_the_exact_block_filter(backend):
    """That filter replaces the law by the product of its marginals at each report."""
    states = np.array(list(itertools.product(COUNTS, repeat=3)))
    rates, betas = np.zeros((len(states), len(states))), np.array(list(BETAS.values()))
    for (row, state), town in itertools.product(enumerate(states), range(3)):
        stride, up = (N + 1) ** (2 - town), (0.1 + betas[town] * state.mean() / N) * (N - state[town])
        for target, rate in ((row + stride, up), (row - stride, state[town])):
            if rate:
                rates[row, target] = rate
    step, law, totals = scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) / 2), (states == 2).all(axis=1), []
    for _, x, y, z in REPORTS.itertuples(index=False):
        joint = (law @ step).reshape(N + 1, N + 1, N + 1)
        west, east = joint.sum(axis=2) * np.outer(density(x), density(y)), joint.sum(axis=(0, 1)) * density(z)
        totals.append(np.log([west.sum(), east.sum()]))
        law = np.multiply.outer(west / west.sum(), east / east.sum()).ravel()
    options = {"blocks": {"west": ["x", "y"], "east": "z"}, "replicates": 16, "seed": 1, "backend": backend}
    fit = gpusim.likelihood(towns("sum(I) / 3"), REPORTS, 400, **options)
    assert fit.is_approximate and "approximation" in str(fit) and Z * fit.standard_error < 0.25
    found = fit.by_cell.sel(block=["west", "east"])
    np.testing.assert_allclose(found, np.sum(totals, axis=0), atol=Z * fit.standard_error)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ("age", "age"),
        ({"a": ["x", "y"]}, "leaves out 'z'"),
        ({"a": ["x", "y"], "b": ["y", "z"]}, "'y' twice"),
        ({"a": ["x", "y", "z"], "b": []}, "empty"),
    ],
)
def test_blocks_that_make_no_sense(blocks, message):
    with pytest.raises(ModelError, match=message):
        gpusim.likelihood(towns("sum(I)"), REPORTS, 10, blocks=blocks)


def test_a_collapse_suggests_blocks_only_where_they_can_be_used():
    with pytest.warns(UserWarning, match="collapsed.*blocks='patch'"):
        gpusim.likelihood(towns("sum(I) / 3", "Normal(I, 0.2)"), REPORTS, 100, seed=1)
    summed, reports = towns(seen="Normal(sum(I), 0.2)"), {"time": [0.5], "seen": [17]}
    with pytest.warns(UserWarning, match="collapsed.*wider tails.$"):
        gpusim.likelihood(summed, reports, 100, seed=1)
    with pytest.raises(ModelError, match="belongs to no one block"):
        gpusim.likelihood(summed, reports, 100, blocks="patch")


@pytest.mark.parametrize("steps", ["gillespie", "binomial"])
def test_clocks_follow_their_cells_ancestors(backend, steps):
    """Each waits once, so the reported ends of the waits are multinomial."""
    observations = {"seen": "Binomial(incidence(onset), 0.5)"}
    model = Model(["onset: E -> ; after Uniform(0, 4)"], {"E": 8}, patches=["x", "y"], observations=observations)
    reports = pd.DataFrame({"time": [1, 2, 3], "x": [3, 0, 1], "y": [0, 1, 2]})
    fit = gpusim.likelihood(model, reports, 100, replicates=16, seed=1, backend=backend, **how(steps, 0.05))
    totals = [st.multinomial.logpmf([*reports[x], 8 - reports[x].sum()], 8, [1 / 8] * 3 + [5 / 8]) for x in "xy"]
    np.testing.assert_allclose(fit.by_cell, totals, atol=Z * fit.standard_error)
    assert not gpusim.simulate(model, [4.1], start=fit.state, seed=1)["E"].any() and Z * fit.standard_error < 0.5


def test_histories_have_the_smoothed_law(backend):
    count = 200 if backend == "cuda" else 4000
    fit = gpusim.likelihood(towns(), REPORTS, 16, paths=count, observe={"all": "sum(I)"}, seed=1, backend=backend)
    assert (
        fit.paths["I"].dims == ("trajectory", "time", "patch")
        and (fit.paths["all"] == fit.paths["I"].sum("patch")).all()
    )
    for town in BETAS:
        _, filtered, smoothed = exact(town)
        for time, law in enumerate(smoothed):
            assert_mean(fit.paths["I"].sel(patch=town)[:, time], law @ COUNTS)
    assert abs((filtered - smoothed) @ COUNTS).max() > 0.3  # so the filtered law would not pass
    assert len(gpusim.plot(fit).axes[0].lines) > 1


@pytest.mark.slow
def test_histories_differ_back_to_the_first_of_hundreds_of_reports():
    """`tag` is drawn at the start, so equal tags are one ancestor."""
    reports = gpusim.simulate(towns(), np.arange(1, 301) / 2, seed=1)["seen"][0, :, 1].to_pandas().rename("y")
    reports = reports.reset_index()
    spec = {"events": [{"time": 0, "set": {"tag": "Uniform(0, 1)"}}], "observations": {"y": "Poisson(0.2 + 0.8 * I)"}}
    model = Model(["S -> I; (0.1 + I / 3) * S", "I -> S; I"], {"I": 2, "S": 4}, {"tag": 0}, **spec)
    paths = gpusim.likelihood(model, reports, 400, paths=100, observe={"first": "tag"}, seed=1).paths
    assert len(np.unique(paths["first"][:, 0])) >= 90
    for time in (0, 150, 299):
        assert_mean(paths["I"][:, time], exact("y", reports)[2][time] @ COUNTS)


def test_threads_change_neither_blocks_nor_histories():
    run = functools.partial(gpusim.likelihood, towns("sum(I) / 3"), REPORTS, 1200, blocks="patch", paths=20, seed=1)
    one, many = run(threads=1), run(threads=5)
    assert one.by_cell.equals(many.by_cell) and one.paths.equals(many.paths) and one.state.equals(many.state)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The step dt")  # the published model has daily steps
def test_twenty_towns_in_one_call(monkeypatch):
    shared("measles-towns")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import towns as study

    fit = gpusim.likelihood(gpusim.load(study.MODEL), study.reports(), 500, seed=1, **how("binomial", 1))
    gaps = fit.by_cell.to_pandas() - study.published()
    assert not fit.is_approximate and len(gaps) == 20
    # So few particles are enough for the small towns alone. One filter over all would be too low by thousands.
    assert gaps[["Halesworth", "Lees", "Mold", "Oswestry"]].abs().max() < 8 and -600 < gaps.sum() < 0
