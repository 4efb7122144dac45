"""The particle filter against the forward algorithm, and what it returns."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import scipy.stats as st
import xarray as xr
from support import ROOT, Z, assert_distribution, assert_mean, how, shared

import gpusim
from gpusim import Model, SimulationError
from gpusim._resampling import systematic

pytestmark = pytest.mark.filterwarnings("ignore:The sample collapsed")
N = 12
SIS = gpusim.Model(
    ["S -> I; beta * S * I / 12", "I -> S; I"],
    {"I": "1 + Binomial(3, 0.5)", "S": "12 - I"},
    {"beta": 2},
    events=[{"time": 1.25, "let": {"cured": "Binomial(I, 0.3)"}, "set": {"I": "I - cured", "S": "S + cured"}}],
    observations={"seen": "Poisson(0.2 + 0.8 * I)"},
)
REPORTS = pd.DataFrame({"time": [0.5, 1, 1.5, 2, 3], "seen": [3, 5, None, 2, 6]})
COUNTS = np.arange(N + 1)


def transition(beta, span, dt):
    """From a row's count to a column's: exactly, or by first-order binomial steps."""
    if dt is None:
        rates = np.diag((beta * COUNTS * (N - COUNTS) / N)[:-1], 1) + np.diag(COUNTS[1:] * 1.0, -1)
        return scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * span)
    rows = [
        np.convolve(
            st.binom.pmf(range(N - i + 1), N - i, -np.expm1(-beta * i / N * dt)),
            st.binom.pmf(range(i + 1), i, np.exp(-dt)),
        )
        for i in COUNTS
    ]
    return np.linalg.matrix_power(np.array(rows), round(span / dt))


def forward(beta=2, dt=None):
    """Return each report's share, and the filtered law of I."""
    law, now, shares, laws = st.binom.pmf(COUNTS - 1, 3, 0.5), 0, [], []
    for time, seen in REPORTS.itertuples(index=False):
        if now < 1.25 < time:
            law, now = law @ transition(beta, 1.25 - now, dt) @ st.binom.pmf(COUNTS, COUNTS[:, None], 0.7), 1.25
        law = (
            law @ transition(beta, time - now, dt) * (1 if np.isnan(seen) else st.poisson.pmf(seen, 0.2 + 0.8 * COUNTS))
        )
        shares.append(np.log(law.sum()))
        law, now = law / law.sum(), time
        laws.append(law)
    return np.array(shares), np.array(laws)


def test_the_likelihood_is_the_forward_algorithms(backend, method):
    dt = {"gillespie": None, "binomial": 0.25, "binomial2": 0.05}[method]
    options = {"replicates": 16, "quantiles": [0.5], "seed": 1, "backend": backend, **how(method, dt)}
    fit = gpusim.likelihood(SIS, REPORTS, 500 if backend == "cuda" else 5000, **options)
    shares, laws = forward(dt=dt if method == "binomial" else None)
    error = fit.standard_error
    assert abs(fit.log_likelihood - shares.sum()) < Z * error < 0.1 and fit.shares.sum() == pytest.approx(
        fit.log_likelihood
    )
    np.testing.assert_allclose(fit.shares, shares, atol=Z * error)
    assert (
        fit.shares[2] == pytest.approx(0, abs=1e-12) and fit.ess[2] == pytest.approx(fit.n) and fit.ess[1] < 0.9 * fit.n
    )
    means, found = laws @ COUNTS, fit.filtered["I"]
    spreads = np.sqrt(laws @ COUNTS**2 - means**2)
    allowed = 2 * Z * spreads.max() / np.sqrt(16 * fit.ess.min().item())  # resampling adds about as much again
    np.testing.assert_allclose(found.sel(statistic=["mean", "sd"]), [means, spreads], atol=allowed)
    np.testing.assert_allclose(found.sel(statistic="50%"), (laws.cumsum(axis=1) < 0.5).sum(axis=1), atol=1)
    np.testing.assert_allclose(fit.filtered["seen"].sel(statistic="mean"), 0.2 + 0.8 * found.sel(statistic="mean"))


@pytest.mark.parametrize("steps", ["gillespie", "binomial"])
def test_its_exponential_is_unbiased_with_few_particles(backend, steps):
    """Its logarithm is not, which shows that the test can tell."""
    options = {"replicates": 800, "seed": 1, "backend": backend, **how(steps, 0.25)}
    exact = forward(dt=options.get("dt"))[0].sum()
    for n in (20, 3):
        errors = gpusim.likelihood(SIS, REPORTS, n, **options)._so_far[:, -1, 0, 0] - exact
        assert_mean(np.exp(errors), 1)
    assert errors.mean() < -Z * st.sem(errors)


def test_systematic_resampling_gives_each_particle_its_share():
    weights = np.random.default_rng(1).random((3, 50)) ** 8 * (np.arange(50) % 7 > 0)
    offspring = np.array([np.bincount(systematic(weights, u), minlength=150) for u in (np.arange(1000) + 0.5) / 1000])
    expected = (50 * weights / weights.sum(axis=1, keepdims=True)).ravel()
    assert (np.abs(offspring - expected) < 1).all() and not offspring[:, expected == 0].any()
    np.testing.assert_allclose(offspring.mean(axis=0), expected, atol=2e-3)


def test_copies_of_a_particle_share_no_random_numbers(backend, method):
    """All descend from the one particle nearest to the first report."""
    model = gpusim.Model(
        ["-> X; 5"],
        parameters={"u": 0},
        events=[{"time": [0, 1.5], "set": {"u": "Uniform(0, 1)"}}],
        observations={"y": "-1e15 * (y - u)^2"},
    )
    fit = gpusim.likelihood(model, {"time": [0, 2], "y": [0.5, None]}, 2000, seed=1, backend=backend, **how(method, 1))
    assert fit.ess[0] < 1.01 and len(np.unique(fit.state["state.u"])) == 2000
    assert_distribution(fit.state["X"], st.poisson(10))


def test_a_sweep_is_one_launch_and_the_seed_alone_decides(backend, monkeypatch):
    options = {"replicates": 2, "seed": 3, **how("binomial", 0.25)}
    sweep = gpusim.likelihood(SIS, REPORTS, 301, parameters={"beta": [1, 2, 3]}, threads=1, backend=backend, **options)
    assert sweep.log_likelihood.dims == ("beta",) and sweep.filtered["I"].dims == ("beta", "statistic", "time")
    monkeypatch.setattr("gpusim._cpu.state._WORTH_A_THREAD", 1e-12)
    monkeypatch.setattr("gpusim._cpu.filtering._SHARED_FROM", 1)
    for threads in (2, 5, 13):
        again = gpusim.likelihood(
            SIS, REPORTS, 301, parameters={"beta": [1, 2, 3]}, threads=threads, backend="cpu", **options
        )
        np.testing.assert_allclose(again.shares, sweep.shares, rtol=0, atol=1e-12 * (backend != "cpu"))
        assert again.state.equals(sweep.state)
    alone = gpusim.likelihood(SIS, REPORTS, 301, parameters={"beta": [3]}, backend=backend, **options)
    assert alone.log_likelihood.item() == sweep.log_likelihood.sel(beta=3)


def test_particles_stay_on_the_device(emulate):
    cupy, options = emulate(), {"parameters": {"beta": [1, 2, 3]}, "backend": "cuda", **how("binomial", 0.25)}
    many = pd.DataFrame({"time": np.arange(1, 41) / 4, "seen": 4})
    gpusim.likelihood(SIS, many, 2, **options)
    cupy.bytes_to_host, cupy.launches = 0, []
    fit = gpusim.likelihood(SIS, many, 2000, **options)
    final_state = 8 * 6000 * fit._program.width
    assert cupy.bytes_to_host < 3 * final_state  # with the last ancestors, the faults and each tile's statistics


def test_a_cluster_gives_the_same_result():
    import distributed

    options = {"parameters": {"beta": [1, 2, 3]}, "replicates": 2, "seed": 1, "backend": "cpu", **how("binomial", 0.25)}
    local = gpusim.likelihood(SIS, REPORTS, 200, **options)
    with distributed.Client(n_workers=2, threads_per_worker=2, processes=False, dashboard_address=None) as client:
        remote = gpusim.likelihood(SIS, REPORTS, 200, client=client, **options)
    assert remote.log_likelihood.equals(local.log_likelihood) and remote.filtered.equals(local.filtered)


def test_a_forecast_and_a_later_filter_go_on_from_the_state(tmp_path):
    shares, laws = forward()
    fit = gpusim.likelihood(SIS, REPORTS[:2], 50_000, replicates=2, seed=1)
    fit.state.to_netcdf(tmp_path / "state.nc")
    later = gpusim.likelihood(SIS, REPORTS[2:], start=xr.load_dataset(tmp_path / "state.nc"), seed=1)
    assert later.n == 50_000 and later.log_likelihood == pytest.approx(shares[2:].sum(), abs=0.03)
    forecast = gpusim.simulate(SIS, [4], start=later.state, seed=1)
    assert_mean(forecast["I"][::10], laws[-1] @ transition(2, 1, None) @ COUNTS)
    assert_mean(forecast["seen"] - 0.8 * forecast["I"], 0.2)


@pytest.mark.slow
def test_parameters_drawn_for_each_particle_follow_their_ancestors():
    prior = np.tile([0.5, 4], 20_000)
    fit = gpusim.likelihood(SIS, REPORTS, parameters=pd.DataFrame({"beta": prior}), seed=1)
    low, high = (np.exp(forward(beta)[0].sum()) for beta in (0.5, 4))
    assert (fit.state["beta"] == 4).mean() == pytest.approx(high / (low + high), abs=0.02)
    assert gpusim.simulate(SIS, [4], start=fit.state)["beta"].variable.equals(fit.state["beta"].variable)


@pytest.mark.parametrize("steps", ["gillespie", "binomial"])
def test_reports_of_incidence_by_cell(backend, steps):
    """Everyone falls ill once, so a week's cases are multinomial, and so are the reported ones."""
    model = gpusim.Model(
        ["onset: E -> ; k * E"],
        {"E": 6},
        {"k": {"age": [0.3, 0.6]}},
        patches=["x", "y"],
        strata={"age": ["young", "old"]},
        observations={"cases": "Binomial(sum(incidence(onset), patch), 0.5)"},
    )
    reports = pd.DataFrame({"time": [1, 2, 3], "young": [2, 1, 0], "old": [3, 1, 1]})
    options = how(steps, 1)
    fit = gpusim.likelihood(model, reports, 150, replicates=20, seed=1, backend=backend, **options)
    exact = 0
    for name, k in (("young", 0.3), ("old", 0.6)):
        chances = -0.5 * np.diff(np.exp(-k * np.arange(4)))
        exact += st.multinomial.logpmf([*reports[name], 12 - reports[name].sum()], 12, [*chances, 1 - chances.sum()])
    assert abs(fit.log_likelihood - exact) < Z * fit.standard_error < 0.3
    assert fit.filtered["cases"].dims == ("statistic", "time", "age") and fit.state["E"].shape == (150, 2, 2)


@pytest.mark.parametrize("engine", ["tabled", "graph", "single"])
def test_the_other_algorithms_resume_alike(backend, engine, request, monkeypatch):
    if engine == "tabled":  # the self-test's own model would be tabled too, and the back ends then share only its law
        monkeypatch.setattr("gpusim._ensemble.selftest._filter_problem", lambda *_: None)
        request.getfixturevalue("tabled")
    if engine == "graph":
        monkeypatch.setattr("gpusim._program.exact.direct.DirectMethod.can_run", lambda *_: False)
    options = {"single": {"precision": "single"}, "graph": {"team_width": 4}}.get(engine, {})
    fit = gpusim.likelihood(SIS, REPORTS, 200, replicates=16, seed=1, backend=backend, **options)
    assert abs(fit.log_likelihood - forward()[0].sum()) < Z * fit.standard_error < 0.2


DECAY = {"reactions": ["X -> ; X"], "initial": {"X": 9}, "start_date": "2020-03-01"}


def test_a_report_that_nothing_explains_gives_minus_infinity_and_names_its_time(backend):
    model, reports = gpusim.Model(**DECAY, observations={"y": "Binomial(X, 0.5)"}), {"time": [1, 2, 3], "y": [2, 10, 0]}
    with pytest.warns(UserWarning, match=r"No particle can explain the report at t = 2 \(2020-03-03\)"):
        fit = gpusim.likelihood(model, reports, 100, replicates=2, backend=backend, seed=1)
    assert fit.log_likelihood == -np.inf and fit.ess[1] == 0 and np.isfinite(fit.shares[[0, 2]]).all()


def test_a_floor_a_written_density_and_a_collapse():
    observations = {"y": {"law": "Binomial(X, 0.5)", "floor": 1e-9}, "z": "-abs(z - 2) - log(2)"}
    with pytest.warns(gpusim.GpusimWarning, match="explained by its `floor`"):
        fit = gpusim.likelihood(gpusim.Model(**DECAY, observations=observations), {"time": [1], "y": [10], "z": [-1.5]})
    assert not fit.complete
    assert fit.log_likelihood == pytest.approx(np.log(1e-9) + st.laplace.logpdf(-1.5, 2))
    with pytest.warns(UserWarning, match="collapsed at t = 1"):
        gpusim.likelihood(gpusim.Model(**DECAY, observations={"y": "Normal(X, 0.2)"}), {"time": [1], "y": [12]}, seed=1)


@pytest.mark.parametrize(
    ("law", "message"),
    [("Poisson(X - 5)", r"Poisson\(mean\) in an observation .* -"), ("Normal(X, X)", "spread above 0")],
)
def test_a_law_that_breaks_down_is_an_error(law, message):
    with pytest.raises(SimulationError, match=message):
        gpusim.likelihood(gpusim.Model(**DECAY, observations={"y": law}), {"time": [9], "y": [0]}, seed=1)


def test_synthetic_reports_leave_the_paths_alone():
    model = gpusim.Model(**DECAY, observations={"y": "Binomial(X, 0.5)", "z": "-abs(z)"})
    paths = gpusim.simulate(model, [0, 1e-9, 1], 5000, observe={"twice": "2 * y"}, seed=1)
    assert set(paths) == {"X", "y", "twice"} and (paths["twice"] == 2 * paths["y"]).all()
    assert np.array_equal(paths["X"], gpusim.simulate(gpusim.Model(**DECAY), [0, 1e-9, 1], 5000, seed=1)["X"])
    assert_distribution(paths["y"][:, 2], st.binom(9, 0.5 / np.e))
    assert_mean((paths["y"][:, 0] - 4.5) * (paths["y"][:, 1] - 4.5), 0)


@pytest.mark.parametrize("town", ["London", "Halesworth"])
@pytest.mark.slow
def test_the_measles_model_has_its_published_likelihood(town, monkeypatch):
    shared("measles")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import measles

    reports = {"file": measles.reports_of(town), "ignore": "time"}
    fit = gpusim.likelihood(measles.model_of(town), reports, 5000, seed=1, **how("binomial", 1))
    assert abs(fit.log_likelihood - measles.PUBLISHED[town]) < 4


EPIDEMIC = Model(
    ["infection: S -> I; 0.4 * S * I / 1000", "I -> R; 0.1 * I"],
    {"S": 990, "I": 10},
    observations={"cases": "Poisson(0.01 * incidence(infection))"},
)
WEEKLY = {"time": [7, 14, 21], "cases": [1, 3, 4]}


def test_a_filters_state_carries_firings_and_what_was_observed(backend, method):
    options = {"backend": backend, "seed": 1, **how(method, 0.25)}
    fit = gpusim.likelihood(EPIDEMIC, WEEKLY, 32, observe={"top": "peak(I)"}, **options)
    asked = {"ill": "firings(infection)", "top": "peak(I)", "S": "S", "I": "I"}
    later = gpusim.simulate(EPIDEMIC, [80], start=fit.state, observe=asked, **options)
    assert (later["ill"] == 990 - later["S"]).all()
    assert (later["top"] > 200).all()
    waning = Model(["I -> R; 0.1 * I"], {"I": 50}, observations={"cases": "Poisson(I / 10)"})
    state = gpusim.likelihood(waning, WEEKLY, 32, observe="peak(I)", **options).state
    assert (gpusim.simulate(waning, [22], start=state, observe="peak(I)", **options)["peak(I)"] == 50).all()
