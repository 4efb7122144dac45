"""Random draws in `initial` and in events, and each distribution against SciPy."""

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr
from support import assert_distribution, assert_mean, how

import gpusim
from gpusim import ModelError, SimulationError
from gpusim._expressions.distributions import DISTRIBUTIONS


class RoundedNormal:
    def __init__(self, mean, sd):
        self.law = st.norm(mean, sd)

    def logpmf(self, y):
        low, high = np.where(y > 0, y - 0.5, -np.inf), y + 0.5
        above = y > self.law.mean()
        near = np.where(above, self.law.logsf(low), self.law.logcdf(high))
        far = np.where(above, self.law.logsf(high), self.law.logcdf(low))
        return near + np.log(-np.expm1(far - near))

    def cdf(self, y):
        return self.law.cdf(np.floor(y) + 0.5) * (y >= 0)

    def ppf(self, q):
        return np.round(self.law.ppf(q)).clip(0)


def beta_binomial(n, p, rho):
    return st.betabinom(n, p * (1 / rho - 1), (1 - p) * (1 / rho - 1)) if rho else st.binom(n, p)


def table(*chances):
    return st.rv_discrete(values=(range(len(chances)), chances))


SCIPY = {
    "Poisson": (st.poisson, [(1e-3,), (3,), (29.9,), (30.1,), (1e9,)]),
    "Binomial": (st.binom, [(1, 0.5), (20, 0.9999), (1000, 0.0295), (44, 0.501), (10**7, 0.3)]),
    "NegativeBinomial": (lambda m, k: st.nbinom(k, k / (k + m)), [(3, 0.05), (0.01, 2), (40, 1), (500, 10), (9, 1e5)]),
    "BetaBinomial": (beta_binomial, [(10, 0.3, 0.2), (500, 0.9, 0.01), (30, 0.5, 0.999), (50, 0.1, 0), (9, 0.2, 1e-4)]),
    "DiscreteNormal": (RoundedNormal, [(0, 1), (2.3, 0.3), (-3, 2), (50, 10), (1e6, 3e4)]),
    "Gamma": (lambda a, s: st.gamma(a, scale=s), [(0.02, 3), (0.355, 1), (1, 2), (20, 0.05), (1e8, 1e-8)]),
    "Normal": (st.norm, [(0, 1), (-5, 0.01), (1e6, 30), (2, 1e-9), (0, 1e9)]),
    "LogNormal": (lambda m, s: st.lognorm(s, scale=np.exp(m)), [(0, 1), (-5, 0.01), (10, 3), (1, 0.3), (0, 20)]),
    "Exponential": (lambda m: st.expon(scale=m), [(1,), (1e-3,), (40,), (1e6,), (0.3,)]),
    "Weibull": (lambda k, s: st.weibull_min(k, scale=s), [(1, 2), (0.3, 1), (2, 5), (3.6, 1e3), (12, 0.5)]),
    "Beta": (st.beta, [(1, 1), (0.5, 0.7), (3, 2), (200, 1), (2, 5e3)]),
    "Geometric": (lambda m: st.geom(1 / (1 + m), -1), [(1e-2,), (1,), (10,), (3.5,), (1e5,)]),
    "Table": (table, [(0.1, 0.5, 0.4), (0, 0.5, 0.5), (0.999, 0, 0.001), (0.5, 0.5, 0), (0.25, 0.25, 0.5)]),
    "Uniform": (lambda a, b: st.uniform(a, b - a), [(0, 1), (-3, 5), (1e6, 1e6 + 1), (-1e9, 1), (0, 2e-9)]),
}
ARGUMENTS = {name: [f"{name}_{k}" for k in range(len(cases[0]))] for name, (_, cases) in SCIPY.items()}
LAWS = {name: f"{name}({', '.join(arguments)})" for name, arguments in ARGUMENTS.items()}
VALUES = {key: [case[k] for case in SCIPY[name][1]] for name in SCIPY for k, key in enumerate(ARGUMENTS[name])}
CASES = {key: {"along": "case", "values": values} for key, values in VALUES.items()}


def test_every_distribution_is_compared():
    assert SCIPY.keys() == DISTRIBUTIONS.keys()


def assert_law(values, law):
    """χ² over cells that reach out to where 10 values are expected."""
    tails = np.geomspace(10 / len(values), 0.5, 12)
    edges = np.unique(law.ppf(np.concatenate([tails, 1 - tails])))
    edges = edges[(edges != 0) | hasattr(law, "logpmf")]  # a gamma variate of a tiny shape may underflow
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    kept = expected > 1e-6
    assert not observed[~kept].any()
    assert st.chi2.sf(((observed - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1) > 1e-5


def test_each_sampler_has_scipys_law_far_into_the_tails(backend):
    drawn = {f"x_{name}": law for name, law in LAWS.items()}
    parameters = dict.fromkeys([*VALUES, *drawn], 1)
    model = gpusim.Model([], species=["X"], parameters=parameters, events=[{"time": 0, "set": drawn}])
    n = 20_000 if backend == "cuda" else 400_000
    options = {"observe": list(drawn), "only_observed": True, "parameters": CASES, **how("binomial", 1)}
    paths = gpusim.simulate(model, [0], n, seed=1, backend=backend, **options)
    for name, (law, cases) in SCIPY.items():
        for values, case in zip(paths[f"x_{name}"].values[..., 0], cases, strict=True):
            assert_law(values, law(*case))
    ranks = st.rankdata(paths.isel(case=0, time=0).to_dataarray().values[1:], axis=1)
    assert np.abs(np.corrcoef(ranks) - np.eye(len(ranks))).max() < 4.5 / np.sqrt(n)


def test_the_check_of_a_law_can_fail():
    rng = np.random.default_rng(1)
    for values, law in [
        (rng.normal(size=400_000).clip(-3.5, 3.5), st.norm()),
        (rng.gamma(1.02, size=10**5), st.expon()),
    ]:
        with pytest.raises(AssertionError):
            assert_law(values, law)


@pytest.mark.filterwarnings("ignore:No particle", "ignore:The sample collapsed")
def test_each_density_is_scipys_far_into_the_tails(backend):
    """With no reactions all particles are alike, so a report's share is its log-density."""
    observations = {f"y_{name}": law for name, law in LAWS.items()}
    model = gpusim.Model([], species=["X"], parameters=dict.fromkeys(VALUES, 1), observations=observations)
    counts = [0, 1, 2, 9, 20, 31, 200, 499, 3000, 10**6, 3 * 10**6, 10**9 + 12_345]
    numbers = [1e-200, 1e-9, 0.01, 0.3, 1, 1.0004, 2.5, 40, 900, 1e6 + 0.5, 1e12]
    rows = [(name, y) for name in SCIPY for y in (counts if DISTRIBUTIONS[name].is_whole else numbers)]
    rows.remove(("Beta", 1))  # where a density can be infinite, which is an error
    reports = {f"y_{name}": [y if own == name else None for own, y in rows] for name in SCIPY}
    fit = gpusim.likelihood(model, {"time": range(len(rows)), **reports}, 2, parameters=CASES, backend=backend)
    for shares, case in zip(fit.shares.values, range(5), strict=True):
        for found, (name, y) in zip(shares, rows, strict=True):
            law = SCIPY[name][0](*SCIPY[name][1][case])
            with np.errstate(all="ignore"):
                expected = law.logpmf(np.array(y)) if DISTRIBUTIONS[name].is_whole else law.logpdf(y)
            # Both sides cancel terms of the size of the report, or of the largest argument.
            rounding = 1e-14 * max(y, *np.abs(SCIPY[name][1][case]), 1e4) * 30 * (name not in ("Normal", "Uniform"))
            assert found == pytest.approx(expected, rel=1e-8, abs=rounding), (name, case, y)


@pytest.mark.filterwarnings("ignore:The sample collapsed")
def test_a_vast_size_gives_poissons_density():
    model = gpusim.Model([], species=["X"], observations={"y": "NegativeBinomial(9, 1e16)"})
    found = gpusim.likelihood(model, {"time": [1], "y": [30]}, 1).log_likelihood
    assert found == pytest.approx(st.poisson.logpmf(30, 9), abs=1e-9)


MIXED = {
    "reactions": ["death: X -> ; k * X"],
    "initial": {"X": "Poisson(40)", "V": "Binomial(100, 0.25)", "S": "100 - V"},
    "parameters": {"k": 1, "walk": 0},
    "events": [
        {"time": 0.25, "every": 0.25, "set": {"walk": "walk + Normal(0, 0.5)"}},
        {"when": "X < 25", "let": {"moved": "Binomial(S, 0.2)"}, "set": {"S": "S - moved", "V": "V + moved"}},
    ],
}


def test_starts_walks_and_splits_have_their_closed_forms(backend, method):
    paths = gpusim.simulate(
        gpusim.Model(**MIXED), [0, 3], 4000, observe="walk", seed=1, backend=backend, **how(method, 0.25)
    )
    assert_distribution(paths["X"].isel(time=0), st.poisson(40))
    assert_distribution(paths["X"].isel(time=1), st.poisson(40 * np.exp(-3)))
    assert_distribution(paths["V"].isel(time=1), st.binom(100, 0.4))
    assert (paths["S"] + paths["V"] == 100).all()
    assert st.kstest(paths["walk"][:, 1], st.norm(0, 0.5 * np.sqrt(12)).cdf).pvalue > 1e-4
    on_cpu = gpusim.simulate(
        gpusim.Model(**MIXED), [0, 3], 50, observe="walk", seed=1, threads=1, backend="cpu", **how(method, 0.25)
    )
    xr.testing.assert_allclose(paths.isel(trajectory=slice(50)), on_cpu, rtol=1e-10)


def test_a_draw_is_made_for_each_cell_of_what_it_sets(backend):
    model = gpusim.Model(
        ["X -> ; X"],
        {"X": "Poisson(9)"},
        {"shared": 1, "own": {"age": [1, 1, 1]}},
        patches=2,
        strata={"age": ["a", "b", "c"]},
        events=[{"time": 0, "set": {"shared": "Normal(0, 1)", "own": "Normal(0, 1)", "X[0, b]": "Binomial(X, 0.5)"}}],
    )
    options = {"observe": {"s": "shared", "o": "own", "cell": "own + 0 * X"}, **how("binomial", 1)}
    paths = gpusim.simulate(model, [0], 3000, seed=1, backend=backend, **options).isel(time=0)
    assert paths["s"].dims == ("trajectory",) and (paths["cell"] == paths["o"]).all()
    assert_distribution(paths["X"].sel(patch=0, age="b"), st.poisson(4.5))
    columns = np.column_stack([paths["s"], paths["o"], paths["X"].values.reshape(3000, -1)])
    assert np.abs(np.corrcoef(columns.T) - np.eye(10)).max() < 4.5 / np.sqrt(3000)


@pytest.mark.parametrize("pause", [0, 0.5])
def test_a_path_that_goes_on_draws_no_number_again(pause):
    model = gpusim.Model(
        [], species=["X"], parameters={"u": 0}, events=[{"time": 0, "every": 1, "set": {"u": "Uniform(0, 1)"}}]
    )
    past = gpusim.simulate(model, [pause], 100, observe="u", seed=1)
    future = gpusim.simulate(model, [1, 2], start=past.isel(time=0), observe="u", seed=1)
    assert len(np.unique([*past["u"].values.ravel(), *future["u"].values.ravel()])) == 300


NOISY = gpusim.Model(
    ["X -> ; k * W * X"],
    {"X": "Poisson(1000)"},
    {"k": 1, "W": 1},
    events=[{"time": 0, "every": 0.5, "set": {"W": "Gamma(4, 0.25)"}}],
)


@pytest.mark.parametrize(
    "options", [{"method": "gillespie"}, {"method": "binomial2", "parameters": {"k": 1}, "baseline": {"k": 0}}]
)
def test_an_estimate_is_of_the_mean_over_the_draws(options):
    """With each draw at its mean it would be 135.3."""
    found = gpusim.estimate(NOISY, "X", 2, 1, confidence=0.999, seed=1, **options)
    assert abs(found.value + 1000 * ("baseline" in options) - 1000 * (1 + 0.125) ** -16) < found.error <= 1


@pytest.mark.slow
def test_an_estimate_allows_for_a_rare_draw_that_no_pilot_sees():
    event = {"time": 1, "set": {"k": "if(Uniform(0, 1) < 2e-4, 1e5, 10)"}}
    model = gpusim.Model(["-> X; k"], parameters={"k": 10}, events=[event])
    found = gpusim.estimate(model, "X", 2, 8, confidence=0.99, method="binomial", seed=1)
    assert abs(found.value - 40) < found.error <= 8


def test_a_drawn_total_is_not_taken_for_a_constant():
    model = gpusim.Model(["X -> Y; X"], {"X": "5 + 1000 * Binomial(1, 1e-4)"})
    found = gpusim.estimate(model, "X + Y", 1, 0.05, confidence=0.99, seed=1)
    assert abs(found.value - 5.1) < found.error


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"reactions": ["X -> ; Gamma(2, 1) * X"]}, r'let an event draw it, as in .*W = "Gamma'),
        ({"derived": {"noise": "Normal(0, 1)"}}, "let an event draw"),
        ({"events": [{"when": "X > Poisson(3)", "set": {"X": 0}}]}, "let an event draw"),
        ({"initial": {"X": "Poisson(1, 2)"}}, r"write Poisson\(mean\)"),
        ({"initial": {"X": "poisson(1)"}}, "Did you mean 'Poisson'"),
        ({"events": [{"time": 1, "let": {"X": "Poisson(1)"}, "set": {"X": "X"}}]}, "uses already"),
    ],
)
def test_a_draw_in_the_wrong_place_is_refused(spec, message):
    with pytest.raises(ModelError, match=message):
        gpusim.Model(**{"reactions": ["X -> ; X"]} | spec)


def test_bad_arguments_are_named_only_where_the_draw_is_used(backend):
    model = gpusim.Model(
        [],
        {"X": "Normal(9, sd)"},
        {"sd": 0, "p": 0.5, "used": 1},
        events=[{"time": 1, "set": {"X": "if(used, max(0, Binomial(X, p)), X)"}}],
    )

    def run(**changes):
        sweeps = {name: [changes.get(name, value)] for name, value in model.parameters.items()}
        return gpusim.simulate(model, [2], 3, parameters=sweeps, backend=backend, seed=1)

    assert (run(p=1.5, used=0)["X"] == 9).all()
    with pytest.raises(SimulationError, match=r"Binomial\(n, p\) in 'the event at 1' has an argument of 1.5 at t = 1"):
        run(p=1.5)
    with pytest.raises(SimulationError, match=r"initial count of 'X' came out as .* use round"):
        run(sd=1)


def test_the_new_functions_and_powers_in_rates(backend):
    model = gpusim.Model(["-> X; 50 * erfc(t) + lgamma(3 + t)", "-> Y; (Z + 0.5)^2.5 + (-1 - Z)^n"], {"Z": 3}, {"n": 2})
    paths = gpusim.simulate(model, [1], 3000, seed=1, backend=backend)
    assert_mean(paths["X"], 50 * 0.513935 + 1.214776)
    assert_mean(paths["Y"], 3.5**2.5 + 16)
