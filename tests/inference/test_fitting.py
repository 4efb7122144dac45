"""`posterior` and `maximize` against a grid of exact likelihoods."""

import functools
import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats as st
import xarray as xr
from support import ROOT, Z, assert_mean, command, shared

import gpusim
from gpusim import Model, ModelError, SimulationError
from gpusim._expressions.distributions import DISTRIBUTIONS
from gpusim._inference.fitting import likelihoods, priors
from gpusim._inference.fitting.unknowns import Unknown

pytestmark = pytest.mark.filterwarnings("ignore:The reports say little", "ignore:The starts disagree")
N = 12
COUNTS = np.arange(N + 1)
REPORTS = pd.DataFrame({"time": np.arange(1, 9) / 2, "seen": [3, 5, 6, 4, 8, 6, 5, 7]})


def sis(rate):
    reactions = [f"S -> I; {rate} * S * (I + 0.1) / 12", "I -> S; I"]
    return Model(reactions, {"I": 2, "S": "12 - I"}, {"a": 1, "b": 1}, observations={"seen": "Poisson(0.2 + 0.8 * I)"})


@functools.cache
def exact(beta, first=2):
    """The log-likelihood, and the mean of I at the last report."""
    rates = np.diag((beta * (COUNTS + 0.1) * (N - COUNTS) / N)[:-1], 1) + np.diag(COUNTS[1:] * 1.0, -1)
    step, law = scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) / 2), 1.0 * (first == COUNTS)
    for seen in REPORTS["seen"]:
        law = law @ step * st.poisson.pmf(seen, 0.2 + 0.8 * COUNTS)
    return np.log(law.sum()), law @ COUNTS / law.sum()


BETAS = np.geomspace(0.02, 200, 400)


def log_likelihood(beta):
    return np.interp(np.log(beta), np.log(BETAS), [exact(one)[0] for one in BETAS])


def quantiles(law):
    return law.ppf((np.arange(1500) + 0.5) / 1500)


def assert_moments(post, name, values, weights):
    mean = np.average(values, weights=weights)
    squares = (values - mean) ** 2
    variance = np.average(squares, weights=weights)
    draws, spread = post.draws[name].values, np.sqrt(np.average((squares - variance) ** 2, weights=weights))
    assert abs(draws.mean() - mean) < Z * np.sqrt(variance / post.ess), name
    assert abs(((draws - mean) ** 2).mean() - variance) < Z * spread / np.sqrt(post.ess), name


SHAPES = {
    "one hill": ("a", lambda a, b: a + 0 * b, "LogNormal(0, 1)", st.lognorm(1)),
    "a ridge": ("a * b", lambda a, b: a * b, "LogNormal(0, 1)", st.lognorm(1)),
    "two modes": ("a^2", lambda a, b: a * a + 0 * b, "Normal(0.5, 1.5)", st.norm(0.5, 1.5)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_means_spreads_and_the_evidence_are_the_grids(backend, shape):
    rate, beta_of, text, law = SHAPES[shape]
    ess = 100 if backend == "cuda" else 2000
    post = gpusim.posterior(sis(rate), REPORTS, {"a": text, "b": "Gamma(2, 1)"}, ess=ess, seed=1, backend=backend)
    a, b = np.meshgrid(quantiles(law), quantiles(st.gamma(2)))
    weights = np.exp(log_likelihood(beta_of(a, b)))
    assert post.complete and post.ess >= ess and post.method == "gillespie" and post.bias == 0
    assert_moments(post, "a", a, weights)
    assert_moments(post, "b", b, weights)
    assert abs(post.log_evidence - np.log(weights.mean())) < Z * post.evidence_error < Z / np.sqrt(ess)
    ends = np.interp(beta_of(a, b), BETAS, [exact(one)[1] for one in BETAS])
    assert abs(post.state["I"].mean() - np.average(ends, weights=weights)) < Z * post.state["I"].std() / ess**0.5
    assert "a" not in post.uninformed or shape != "one hill"


def test_an_initial_count_with_four_particles_a_filter_is_still_exact():
    post = gpusim.posterior(sis("2.5"), REPORTS, {"I": "Binomial(12, 0.4)"}, n=4, ess=300, seed=1)
    weights = st.binom.pmf(COUNTS, 12, 0.4) * np.exp([exact(2.5, first)[0] for first in COUNTS])
    assert_moments(post, "I", COUNTS, weights)
    assert abs(post.log_evidence - np.log(weights.sum())) < Z * post.evidence_error and post.n == 4


@pytest.mark.slow
def test_where_the_model_fails_the_likelihood_is_0_and_is_counted():
    """A count above 12 leaves a negative S, which is seen at once, and a negative rate is seen on the way."""
    post = gpusim.posterior(sis("a"), REPORTS, {"a": "Normal(1, 2)", "I": "Poisson(10)"}, seed=1)
    assert post.failures > 100 and post.draws["a"].min() > 0 and post.draws["I"].max() <= 12 and "failed" in str(post)
    betas = quantiles(st.norm(1, 2))[::10]
    masses = [np.exp(exact(beta, k)[0]) * st.poisson.pmf(k, 10) for beta in betas[betas > 0] for k in COUNTS]
    assert abs(post.log_evidence - np.log(sum(masses) / len(betas))) < Z * post.evidence_error


# Arrivals are Poisson, so gamma priors give gamma posteriors: one for each town and each stretch of the schedule.
RATES = {"times": [0, 2], "values": [[1, 1], [1, 1]]}
ARRIVALS = Model(
    ["arrival: -> X; rate"],
    parameters={"rate": RATES},
    patches=["x", "y"],
    observations={"seen": "Poisson(rate)"},
)
SEEN = pd.DataFrame({"time": [0.5, 1.5, 2.5, 3.5], "x": [2, 4, 9, 11], "y": [20, 16, 1, 0]})
SHAPE, SCALE = 2 + np.array([[6, 36], [20, 1]]), 1 / (2 + 1 / 4)


def test_a_schedule_by_cell_is_fitted_and_a_forecast_carries_it(tmp_path):
    post = gpusim.posterior(ARRIVALS, SEEN, {"rate": "Gamma(2, 4)"}, ess=1000, seed=1)
    assert post.draws["rate"].dims == ("chain", "draw", "rate_time", "patch")
    gaps = post.draws["rate"].mean(["chain", "draw"]) - SHAPE * SCALE
    assert (abs(gaps) < Z * np.sqrt(SHAPE / post.ess) * SCALE).all()
    post.state.to_netcdf(tmp_path / "state.nc")
    state = xr.load_dataset(tmp_path / "state.nc")
    later = gpusim.simulate(ARRIVALS, [103.5], start=state, seed=1).isel(time=0)
    expected = 100 * post.draws["rate"].isel(rate_time=1).values.reshape(-1, 2)
    assert_mean(((later["X"] - state["X"] - expected) ** 2 / expected).values.ravel(), 1)
    one = gpusim.simulate(ARRIVALS, [103.5], 500, start=state.isel(trajectory=7), seed=1)["X"][:, 0, 0]
    assert_mean(one, state["X"][7, 0].item() + expected[7, 0])

    with pytest.warns(UserWarning, match="too few draws"):
        saved = gpusim.estimate(ARRIVALS, "X[x]", 13.5, 0.1, start=state, baseline={"rate": 1}, seed=1)
    assert abs(saved.value - (expected[:, 0].mean() / 10 - 10)) < Z * saved.error
    assert saved.start_error == pytest.approx(expected[:, 0].std() / 10 / np.sqrt(post.ess), rel=0.2)


@pytest.mark.slow
def test_one_value_is_named_and_the_others_stay():
    post = gpusim.posterior(ARRIVALS, SEEN, {"rate[x, 2]": "Gamma(2, 4)"}, seed=1)
    assert_moments(post, "rate[2, x]", quantiles(st.gamma(SHAPE[1, 0], scale=SCALE)), np.ones(1500))
    best = gpusim.maximize(ARRIVALS, SEEN, {"rate[x]": (0.1, 100)}, seed=1)
    np.testing.assert_allclose(best.parameters["rate"]["values"], [[3, 1], [10, 1]], rtol=0.1)
    again = gpusim.likelihood(ARRIVALS, SEEN, parameters=best.parameters)
    assert again.log_likelihood == pytest.approx(best.log_likelihood)


def test_a_waits_parameter_is_fitted_and_its_clocks_go_on():
    observations = {"seen": "Binomial(incidence(onset), 0.5)"}
    model = Model(["onset: E -> ; after Uniform(0, most)"], {"E": 20}, {"most": 4}, observations=observations)
    post = gpusim.posterior(model, {"time": [1, 2, 3], "seen": [3, 2, 2]}, {"most": "Uniform(3, 12)"}, seed=1)
    values = quantiles(st.uniform(3, 9))
    weights = np.array([st.multinomial.pmf([3, 2, 2, 13], 20, [0.5 / x] * 3 + [1 - 1.5 / x]) for x in values])
    assert_moments(post, "most", values, weights)
    later = gpusim.simulate(model, [5], start=post.state, seed=1)["E"][:, 0]
    assert not later[post.state["most"] < 5].any() and later.any()


@pytest.mark.slow
def test_the_chosen_step_moves_nothing_beyond_its_tolerance():
    """Among so many there is no noise to speak of, so the limit's likelihood on a grid is the exact one."""
    reactions = ["S -> I; beta * S * I / 1e12", "I -> R; I / 2"]
    model = Model(reactions, {"S": 10**12, "I": 10**10}, {"beta": 1}, observations={"y": "Normal(I / 1e10, 0.3)"})
    reports = gpusim.simulate(model, np.arange(2, 21, 2), method="binomial2", dt=0.01, seed=1)
    post = gpusim.posterior(model, reports, {"beta": "Uniform(0.5, 2)"}, ess=600, seed=1)
    betas = np.linspace(0.95, 1.05, 401)
    grid = functools.partial(gpusim.likelihood, model, reports, parameters={"beta": betas})
    heights = grid(method="deterministic").log_likelihood.values
    assert post.method == "binomial2" and post.bias <= 0.05
    mean, sd = np.average(betas, weights=np.exp(heights)), post.draws["beta"].std()
    assert abs(post.draws["beta"].mean() - mean) < sd * (0.05 + Z / np.sqrt(post.ess))
    assert abs(post.log_evidence - np.log(np.exp(heights).mean() * 0.1 / 1.5)) < 0.05 + Z * post.evidence_error
    coarse = grid(n=16, method="binomial2", dt=1).log_likelihood.values
    assert abs(np.average(betas, weights=np.exp(coarse)) - mean) > 0.3 * sd  # so the step matters here
    quick = gpusim.posterior(model, reports, {"beta": "Uniform(0.5, 2)"}, method="deterministic", seed=1)
    assert_moments(quick, "beta", betas, np.exp(heights))
    assert gpusim.simulate(model, [30], start=quick.state, method="deterministic")["I"].dtype == float


def test_the_seed_alone_decides_and_a_checkpoint_goes_on(tmp_path, monkeypatch):
    run = functools.partial(gpusim.posterior, sis("a"), REPORTS, {"a": "LogNormal(0, 1)"}, ess=300)
    whole, calls, filters = run(seed=5, threads=1), [], likelihoods.run_filters

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return filters(*args)

    monkeypatch.setattr(likelihoods, "run_filters", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(seed=5, threads=3, checkpoint=tmp_path / "fit.ckpt")
    resumed = run(threads=2, checkpoint=tmp_path / "fit.ckpt")
    assert resumed.draws.equals(whole.draws) and resumed.paths.equals(whole.paths)
    before = len(calls)
    assert run(checkpoint=tmp_path / "fit.ckpt").state.equals(whole.state) and len(calls) == before
    with pytest.raises(ModelError, match="differs in: priors"):
        gpusim.posterior(sis("a"), REPORTS, {"a": "LogNormal(0, 2)"}, ess=300, checkpoint=tmp_path / "fit.ckpt")


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws():
    import distributed

    run = functools.partial(gpusim.posterior, ARRIVALS, SEEN, {"rate[x]": "Gamma(2, 4)"}, ess=50, seed=1, backend="cpu")
    with distributed.Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        assert run(client=client).draws.equals(run().draws)


@pytest.mark.measured
def test_it_says_when_the_time_ran_out_and_when_it_learnt_nothing():
    with pytest.warns(UserWarning, match="has not converged.*time ran out"):
        late = gpusim.posterior(sis("a"), REPORTS, {"a": "LogNormal(0, 1)"}, ess=10**5, max_time=1e-9, seed=1)
    assert not late.complete and not late.state.attrs["complete"]
    with pytest.warns(UserWarning, match="say little about b"):
        gpusim.posterior(sis("a"), REPORTS, {"a": "LogNormal(0, 1)", "b": "Beta(2, 2)"}, seed=1)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"aa": "Normal(0, 1)"}, ModelError, "'aa'.*'a'"),
        ({"a": "Normal(0, -1)"}, ModelError, "sd of 0 or more"),
        ({"a": "Normal(b, 1)"}, ModelError, "with numbers"),
        ({"a": "Normal(1, 0)"}, ModelError, "no spread"),
        ({"a": (0, 1)}, ModelError, "one distribution"),
        ({"a[x]": "Normal(0, 1)"}, ModelError, "no value by 'x'"),
        (None, ModelError, r"\[priors\]"),
        ({"a": "Uniform(-2, -1)"}, SimulationError, "could explain the reports.*failed.*rate"),
        ({"I": "Uniform(20, 30)"}, SimulationError, "initial count of 'S'"),
    ],
)
def test_priors_that_make_no_sense(given, error, message):
    with pytest.raises(error, match=message):
        gpusim.posterior(sis("a"), REPORTS, given, seed=1)


def test_each_distribution_is_a_prior_with_the_law_that_a_model_draws():
    arguments = {"Binomial": "9, 0.3", "Table": "0.2, 0.5, 0.3", "BetaBinomial": "9, 0.3, 0.2", "Uniform": "1, 3"}
    texts = {
        name: f"{name}({arguments.get(name, ', '.join(['1.5', '0.7'][: len(law.arguments)]))})"
        for name, law in DISTRIBUTIONS.items()
    }
    drawn = gpusim.simulate(Model([], species=["X"]), [0], 20_000, observe=list(texts.values()), seed=1)
    for text in texts.values():
        values = priors.Priors({Unknown("a", "a", (), "a"): text}).values(quantiles(st.norm())[:, None])
        assert st.ks_2samp(values[:, 0], drawn[text][:, 0]).pvalue > 0.01, text


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_maximize_reaches_the_top(shape, seed):
    rate, beta_of, *_ = SHAPES[shape]
    best = gpusim.maximize(
        sis(rate), REPORTS, {"a": (-5 if shape == "two modes" else 0.05, 8), "b": (0.1, 9)}, seed=seed
    )
    found = log_likelihood(beta_of(best.parameters["a"], best.parameters["b"]))
    assert log_likelihood(BETAS).max() - found < 0.3 and best.complete
    assert abs(best.log_likelihood - found) < Z * best.standard_error < Z * 0.05


@pytest.mark.slow
def test_maximize_in_the_kernels(cuda, monkeypatch):
    monkeypatch.setattr("gpusim._inference.fitting.climbing._FEWEST", 32)  # the emulator is slow
    monkeypatch.setattr("gpusim._inference.fitting.climbing.STARTS", 4)
    best = gpusim.maximize(sis("a"), REPORTS, {"a": (0.05, 20)}, seed=1, backend=cuda)
    assert log_likelihood(BETAS).max() - log_likelihood(best.parameters["a"]) < 0.3 and best.backend == "cuda"


@pytest.mark.slow
def test_a_maximum_on_a_bound_and_an_initial_count():
    with pytest.warns(UserWarning, match="best a is at a bound"):
        best = gpusim.maximize(sis("a"), REPORTS, {"a": (0, 1), "I": (0, 20)}, seed=1)
    assert max(exact(1, k)[0] for k in COUNTS) - exact(best.parameters["a"], best.parameters["I.initial"])[0] < 0.3
    again = gpusim.likelihood(sis("a"), REPORTS, 2000, replicates=8, parameters=best.parameters, seed=1)
    assert abs(again.log_likelihood - best.log_likelihood) < Z * np.hypot(again.standard_error, best.standard_error)
    with pytest.raises(ModelError, match="lower one first"):
        gpusim.maximize(sis("a"), REPORTS, {"a": (2, 1)})


def test_starts_that_disagree_are_reported():
    model = Model([], species=["X"], parameters={"a": 1}, observations={"y": "Normal(a^2, 0.1)"})
    with pytest.warns(UserWarning, match="starts disagree"):
        best = gpusim.maximize(model, {"time": [1, 2], "y": [4, 4]}, {"a": (-4, 4)}, seed=1)
    np.testing.assert_allclose(abs(best.starts["a"]), 2, atol=0.02)


@pytest.mark.parametrize("kind", [None, "deterministic"])
@pytest.mark.slow
def test_a_profile_has_the_likelihood_ratios_interval(kind):
    model = Model([], species=["X"], parameters={"m": 0, "s": 1}, observations={"y": "Normal(m, s)"})
    y, means = st.norm.ppf((np.arange(20) + 0.5) / 20), np.linspace(-0.8, 0.8, 7)
    options = {"parameters": {"m": means}, "method": kind, "seed": 1}
    profile = gpusim.maximize(model, {"time": range(20), "y": y}, {"s": (0.1, 10)}, **options)
    variances = y.var() + means**2
    np.testing.assert_allclose(profile.log_likelihood, -10 * (np.log(2 * np.pi * variances) + 1), atol=0.05)
    half = np.sqrt(y.var() * np.expm1(1.92 / 10))
    np.testing.assert_allclose(profile.interval, [-half, half], atol=0.03)
    again = gpusim.likelihood(model, {"time": range(20), "y": y}, parameters=profile.parameters, seed=1)
    np.testing.assert_allclose(again.log_likelihood, profile.log_likelihood)
    assert gpusim.plot(profile).axes[0].patches


@pytest.mark.slow
def test_the_commands_and_the_plots(tmp_path):
    (tmp_path / "m.toml").write_text(
        'reactions = ["X -> ; k * X"]\ninitial = { X = 20 }\nparameters = { k = 2, r = 1 }\n'
        'observations = { seen = "Poisson(r * X)" }\npriors = { k = "Exponential(2)", r = "Gamma(2, 1)" }\n'
    )
    (tmp_path / "r.csv").write_text("time,seen\n1,8\n2,2\n")
    files, state, draws = [tmp_path / "m.toml", tmp_path / "r.csv"], tmp_path / "s.nc", tmp_path / "d.nc"
    flags = ["--seed", 1, "--json", "--plot", tmp_path / "p.png"]
    summary = json.loads(command("posterior", *files, *flags, "--save-state", state, "--out", draws).stdout)
    post = gpusim.posterior(gpusim.load(files[0]), files[1], seed=1)
    assert summary["log_evidence"] == post.log_evidence and xr.load_dataset(draws).equals(post.draws)
    forecast = gpusim.simulate(gpusim.load(files[0]), [3], start=xr.load_dataset(state))
    assert np.array_equal(forecast["k"], post.draws["k"].values.ravel())
    assert [len(gpusim.plot(post, **more).axes) for more in ({}, {"forecast": forecast})] == [4, 1]
    best = json.loads(command("maximize", *files, *flags, "--bounds", "k=0.1,10").stdout)
    assert best["parameters"]["k"] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_flu_example_writes_a_hubs_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["flu_forecast.py", str(shared("flu"))])
    found = runpy.run_path(str(ROOT / "examples" / "flu_forecast.py"))
    table = pd.read_csv(tmp_path / "forecast.csv")
    assert found["post"].complete and len(table) == 4 * 23 and (tmp_path / "flu.png").exists()
    assert table.groupby("horizon")["value"].is_monotonic_increasing.all()


def test_a_stored_checkpoint_of_a_fit_opens(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "format-4" / "posterior.ckpt", tmp_path)
    post = gpusim.posterior(sis("a"), REPORTS[:2], {"a": "LogNormal(0, 1)"}, ess=20, checkpoint=path)
    assert post.complete and post.seed == 7
