"""Names, slips and limits in a model."""

import tomllib

import numpy as np
import pytest
import scipy.stats
from support import assert_mean, how, job_of, shared

import gpusim
from gpusim import Model, ModelError


@pytest.mark.slow
def test_names_do_not_matter(run):
    def paths(names):
        a, b, c, d, e, f, g, h, i, j = names
        reactions = [
            f"{f} -> {c}; {a} * {f} * {d} / {e}",
            f"{c} -> {d}; {b} * {c}",
            f"{d} -> {g} + {h}; {i} * {j} * {d}",
        ]
        return run(Model(reactions, {f: 90, d: 10}, {a: 3, b: 1, e: 100, i: 1, j: 0.5}), [2], 50).to_array().values

    awkward = ["lambda", "gamma", "E", "I", "N", "S", "Sa", "S1", "β", "int"]
    assert np.array_equal(paths(awkward), paths([f"q{k}" for k in range(10)]))
    assert np.array_equal(
        paths(awkward), paths(["t", "pi", "e", "exp", "sum", "patch_", "real", "v0", "batch", "path"])
    )


@pytest.mark.parametrize(
    ("initial", "rate", "message"),
    [
        ({"Infectd": 10}, "Infected", "'Infectd'.*Did you mean 'Infected'"),
        ({"Infected": 0.3}, "Infected", "'Infected' is 0.3"),
        ({"Infected": -1}, "Infected", "'Infected' is -1"),
        ({"Infected": 2**53 + 1}, "Infected", "'Infected' is 9007199254740993"),
        ({"Infected": 1}, "gama * Infected", "'gama'.*Did you mean 'gamma'"),
    ],
)
def test_a_slip_is_named(initial, rate, message):
    with pytest.raises(ModelError, match=message):
        Model([f"Infected -> R; {rate}"], initial, {"gamma": 1})


@pytest.mark.parametrize(
    "rate", ['__import__("os").system("true")', "1; } evil() {", "X.real", "'a'", "X if X else 1", "`x`"]
)
def test_code_is_not_a_rate(rate):
    with pytest.raises(ModelError, match="Cannot read"):
        Model([f"X -> ; {rate}"])


def test_no_text_of_the_user_reaches_generated_code(method):
    from gpusim._cpu.backend import CpuBackend
    from gpusim._cuda.printer import print_model

    model = Model(
        ["zqr: zqs -> ; zqp * zqs * (zqm @ zqd)"],
        {"zqs": 1},
        {"zqp": 1},
        derived={"zqd": "zqs"},
        patches=["zq*/"],
        matrices={"zqm": [[1]]},
    )
    code = job_of(model, {"zqo": "firings(zqr)['zq*/']"}, [1], **how(method, 1)).program(CpuBackend(1)).code
    assert "zq" not in print_model(code)


def test_a_near_miss_is_refused_unless_it_is_listed():
    reactions = ["S -> E; S * I / 100", "E -> i; E / 3", "I -> R; I"]
    with pytest.raises(ModelError, match="'i'.*Did you mean 'I'.*`species`"):
        gpusim.simulate(Model(reactions, {"S": 99, "I": 1}), [1])
    with pytest.raises(ModelError, match="'Infectd'.*Did you mean 'Infected'"):
        gpusim.plan(Model(["S -> Infectd; S * Infected", "Infected -> R; Infected"], {"S": 99}), "R", 1, 1)
    assert "i" in gpusim.simulate(Model(reactions, {"S": 99, "I": 1}, species=["i"]), [1])


@pytest.mark.parametrize("names", ["Stage1 Stage2", "ProteinA ProteinB", "Protein ProteinP", "infected_m infected_f"])
def test_names_of_a_series_are_no_slip(names):
    first, second = names.split()
    assert second in gpusim.simulate(Model([f"{first} -> {second}; {first}"], {first: 5}), [1])


WALK = {
    "parameters": {"x": 0},
    "events": [{"time": 1, "every": 1, "set": {"x": "x + Normal(0, 1)"}}],
    "observations": {"seen": "Normal(x, 1)"},
}


def test_a_model_of_events_alone_runs_and_shows_what_they_set(run):
    paths = run(Model(**WALK), [4, 9], dt=0.5)
    assert_mean(paths["x"][:, 1] ** 2, 9)
    later = run(Model(**WALK), [12], dt=0.5, start=paths.isel(time=0))
    assert_mean((later["x"][:, 0] - paths["x"][:, 0].values) ** 2, 8)


def test_a_filter_shows_what_events_set(backend, method):
    """By Kalman's filter, the mean after the reports 2 and 3 is 1 + 0.6 (3 − 1)."""
    reports = {"time": [1, 2], "seen": [2, 3]}
    fit = gpusim.likelihood(Model(**WALK), reports, 20_000, seed=1, backend=backend, **how(method, 0.5))
    assert fit.filtered["x"].sel(statistic="mean").values == pytest.approx([1, 2.2], abs=0.05)
    exact = scipy.stats.norm.logpdf([2, 3], [0, 1], np.sqrt([2, 2.5])).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=0.08)


def test_the_limit_of_events_alone():
    model = Model(parameters={"x": 1}, events=[{"time": 1, "every": 1, "set": {"x": "x * Gamma(4, 0.5)"}}])
    assert gpusim.simulate(model, [3], method="deterministic")["x"].item() == 8


@pytest.mark.slow
def test_polio_needs_no_dummy_reaction(method):
    """The log-likelihood is that of King and Ionides' course."""
    trial = shared("../trials/polio.toml")
    keys = tomllib.loads(trial.read_text())
    del keys["reactions"], keys["initial"]
    model = Model(**keys, folder=trial.parent)
    fit = gpusim.likelihood(model, shared("polio/cases.csv"), 5000, seed=1, **how(method, 1))
    assert fit.log_likelihood == pytest.approx(-794.7, abs=2)
    assert {"SO", "IO", "IB"} <= set(fit.filtered)


def test_an_empty_model_is_refused():
    with pytest.raises(ModelError, match="`reactions`.*`events`"):
        Model(parameters={"k": 1})
