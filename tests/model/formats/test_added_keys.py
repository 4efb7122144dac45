"""A model's keys, added to a file's: so a published model can be fitted."""

import json

import numpy as np
import pytest
import scipy.stats
from support import command, spec_of

import gpusim
from gpusim import ModelError

# In both, X is made at the rate k, in the file's units.
ANTIMONY = "made: => X; k; X = 0; k = 1"
NET = """begin parameters
    1 k 1
end parameters
begin species
    1 X() 0
end species
begin reactions
    1 0 1 k
end reactions
begin groups
    1 X 1
end groups
"""
REPORTS = {"time": [1, 2, 3, 4], "seen": [7, 13, 22, 28]}
SEEN = {"seen": "Binomial(X, 1)"}


@pytest.fixture(params=["xml", "net"])
def file(request, tmp_path):
    path = tmp_path / f"model.{request.param}"
    if request.param == "net":
        path.write_text(NET)
    else:
        antimony = pytest.importorskip("antimony")
        antimony.loadAntimonyString(ANTIMONY)
        path.write_text(antimony.getSBMLString(antimony.getMainModuleName()))
    return path


def test_the_posterior_of_a_loaded_model(file):
    """28 molecules in 4 units of time at a scale of 10 make the prior Gamma(2, 1) into Gamma(30, 1 / 41)."""
    model = gpusim.load(file, scale=10, observations=SEEN, priors={"k": "Gamma(2, 1)"})
    draws = gpusim.posterior(model, REPORTS, seed=1, threads=1).draws["k"].values
    exact = scipy.stats.gamma(30, scale=1 / 41)
    assert draws.mean() == pytest.approx(exact.mean(), abs=0.03) and draws.std() == pytest.approx(exact.std(), rel=0.15)


@pytest.mark.slow
def test_the_maximum_in_the_limit_of_a_law_that_does_not_split(tmp_path):
    (tmp_path / "model.ant").write_text("A -> B; k * tanh(A - B); A = 1; B = 0; k = 1")
    model = gpusim.load(tmp_path / "model.ant", scale=100, observations={"seen": "Normal(A, 1)"})
    times = np.arange(1, 5)
    reports = {"time": times, "seen": 50 + 50 * np.arcsinh(np.sinh(1) * np.exp(-2 * 0.3 * times))}
    best = gpusim.maximize(model, reports, {"k": (0.01, 2)}, method="deterministic", seed=1)
    assert best.parameters["k"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
def test_the_commands_take_keys(file, tmp_path):
    (tmp_path / "reports.csv").write_text("time,seen\n1,7\n2,13\n")
    (tmp_path / "more.toml").write_text("parameters = { k = 0.7 }")
    flags = ["--scale", 10, "--add", tmp_path / "more.toml", "--observation", "seen=Binomial(X, 1)"]
    done = command("likelihood", file, tmp_path / "reports.csv", *flags, "-n", 20_000, "--seed", 1, "--json")
    assert done.returncode == 0, done.stderr
    exact = scipy.stats.poisson.logpmf([7, 6], 7).sum()
    assert json.loads(done.stdout)["log_likelihood"] == pytest.approx(exact, abs=0.1)


def test_keys_join_those_of_a_toml_file_and_each_finds_its_own_tables(tmp_path, monkeypatch):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "rates.csv").write_text("time,value\n0,1\n5,2\n")
    (tmp_path / "rates.csv").write_text("time,value\n0,3\n5,4\n")
    text = 'reactions = ["-> X; a * b * c"]\nparameters = { a = { file = "rates.csv" }, c = 1 }'
    (tmp_path / "models" / "model.toml").write_text(text)
    monkeypatch.chdir(tmp_path)
    added = {"b": {"file": "rates.csv"}, "c": 5}
    model = gpusim.load("models/model.toml", reactions=["X -> ; X"], parameters=added, patches=2)
    schedules = {name: {"times": [0, 5], "values": values} for name, values in (("a", [1, 2]), ("b", [3, 4]))}
    whole = gpusim.Model(["-> X; a * b * c", "X -> ; X"], parameters=schedules | {"c": 5}, patches=2)
    assert spec_of(model) == spec_of(whole)


def test_a_key_that_would_not_take_full_effect_is_refused(tmp_path):
    (tmp_path / "model.ant").write_text("X => ; X / first; X = 10; first = X")
    with pytest.raises(ModelError, match="would not follow `initial`"):
        gpusim.load(tmp_path / "model.ant", initial={"X": 5})
    (tmp_path / "model.net").write_text(NET)
    with pytest.raises(ModelError, match="no parameter 'K'.*Did you mean 'k'"):
        gpusim.load(tmp_path / "model.net", parameters={"K": 2})
    with pytest.raises(ModelError, match="`net_rates`.*for SBML"):
        gpusim.load(tmp_path / "model.net", net_rates=True)
