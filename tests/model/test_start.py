"""Runs that go on from a state."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import Z, assert_distribution, assert_mean, how, small_seir

import gpusim
from gpusim import Model, ModelError

BIRTH = Model(["birth: -> X; k"], parameters={"k": 10})
LOCKDOWN = Model(
    ["S -> E; beta * S * sum(I, age) / 200", "onset: E -> I; E / 2", "I -> R; I / 3"],
    {"S": 95, "I": 5},
    {"beta": 1.2, "locked": 0},
    strata={"age": ["young", "old"]},
    stages={"onset": 3},
    events=[
        {"when": "sum(I) > 14", "set": {"beta": "beta * 0.7", "locked": "locked + 1"}},
        {"time": 0, "every": 2, "set": {"S": "S + 1"}},
    ],
)
PATHWISE = {
    "top": "peak(sum(I))",
    "when": "time_of_peak(sum(I))",
    "area": "integral(sum(I))",
    "first": "min(first_time(sum(R) > 9), t)",
    "cases": "sum(firings(onset))",
    "lockdowns": "locked",
    "susceptible": "sum(S)",
    "exposed": "sum(E)",
}


def assert_same_mean_and_variance(one, other):
    one, other = one.values.ravel(), other.values.ravel()
    for a, b in ((one, other), ((one - one.mean()) ** 2, (other - other.mean()) ** 2)):
        assert_mean(a, b.mean(), b.std() / np.sqrt(len(b)))


def test_a_run_that_goes_on_has_the_law_of_an_unbroken_one(backend, method):
    options = how(method, 0.25) | {"backend": backend, "observe": PATHWISE, "seed": 1}
    n = 4000 if backend == "cpu" else 300
    whole = gpusim.simulate(LOCKDOWN, [8], n, **options | {"seed": 2})
    paths = gpusim.simulate(LOCKDOWN, [2], n, **options)
    for time in (4, 5.5, 8):
        paths = gpusim.simulate(LOCKDOWN, [time], start=paths.isel(time=-1), **options)
    assert (paths["S"] + paths["E"] + paths["I"] + paths["R"] == 105).all()
    for name in PATHWISE:
        assert_same_mean_and_variance(paths[name], whole[name])


def test_it_has_the_law_of_the_master_equation(backend):
    model, states, chances = small_seir()
    past = gpusim.simulate(model, [1.2], 5000, seed=1, backend=backend)
    found = gpusim.simulate(model, [3], start=past, seed=1, backend=backend)
    assert_distribution(found["S"], np.bincount(states[:, 0], chances))


def test_the_same_seed_does_not_replay(backend, method):
    options = how(method, 0.5) | {"backend": backend, "seed": 1, "observe": {"new": "incidence(birth)"}}
    paths, counts = None, []
    for time in (1, 2, 3):
        paths = gpusim.simulate(BIRTH, [time], 3000, start=paths, **options)
        counts.append(paths["new"].values.ravel())
    assert np.abs(np.corrcoef(counts) - np.eye(3)).max() < Z / np.sqrt(3000)
    assert_distribution(paths["X"], scipy.stats.poisson(30))


@pytest.mark.parametrize("name", ["past.nc", "past.zarr"])
@pytest.mark.slow
def test_a_state_survives_a_file(tmp_path, name):
    options = {"observe": PATHWISE, "seed": 1}
    parameters = {"beta": [1, 1.5], "locked": {"along": "trajectory", "values": [0, 10]}}
    past = gpusim.simulate(LOCKDOWN, [1, 4], 40, parameters=parameters, **options)
    gpusim.simulate(LOCKDOWN, [1, 4], 40, parameters=parameters, out=tmp_path / name, **options)
    stored = xr.open_dataset(tmp_path / name, **({"consolidated": False, "engine": "zarr"} if "zarr" in name else {}))
    later, again = (gpusim.simulate(LOCKDOWN, [4, 8], start=paths.isel(time=-1), **options) for paths in (past, stored))
    assert later.equals(again) and later.isel(time=0).equals(past.isel(time=-1))


def test_each_path_goes_on_from_its_own_time(backend, method):
    model = Model(["-> X; 10", "-> Y; 0"], events=[{"time": 1, "every": 1, "set": {"Y": "Y + 1"}}])
    options = how(method, 0.4) | {"backend": backend, "seed": 1, "observe": "integral(1)"}
    past = gpusim.simulate(model, [0.5, 1, 3], 1500, **options)
    start = past.isel(time=xr.DataArray(np.arange(1500) % 3, dims="trajectory"))
    found = gpusim.simulate(model, [4], start=start, **options)
    assert (found["Y"] == 4).all() and np.allclose(found["integral(1)"], 4)
    for first in range(3):
        assert_distribution(found["X"][first::3], scipy.stats.poisson(40))
    with pytest.raises(ModelError, match="start at 3 or later"):
        gpusim.simulate(model, [2], start=start, **options)


def test_a_start_by_hand(backend, method):
    model = Model(
        ["X -> ; k * X", "-> Y; 2 * t"],
        parameters={"k": {"times": [0, 11], "values": [5, 1]}},
        events=[{"time": [5, 10, 12], "set": {"Z": "Z + 1"}}],
        species=["Z"],
        start_date="2020-01-01",
    )
    start = {"date": "2020-01-13", "X": 50, "Y": 0, "Z": 0}
    found = gpusim.simulate(model, [13], 2000, start=start, seed=1, backend=backend, **how(method, 0.5))
    assert (found["Z"] == 1).all()
    assert_distribution(found["X"], scipy.stats.binom(50, np.exp(-1)))
    assert_distribution(found["Y"], scipy.stats.poisson(25))


def test_an_edited_state_sets_off_an_armed_condition():
    model = Model(["I -> ; 0"], {"I": 1}, {"alerts": 0}, events=[{"when": "I > 5", "set": {"alerts": "alerts + 1"}}])
    paths = gpusim.simulate(model, [1])
    for time, count, alerts in [(2, 9, 1), (3, 9, 1), (4, 0, 1), (5, 9, 2)]:
        paths = gpusim.simulate(model, [time], start=paths.assign(I=count), observe="alerts")
        assert paths["alerts"].item() == alerts


def test_an_estimate_takes_a_start_and_its_plan_keeps_it(method, tmp_path):
    model = Model(["X -> 2 X; X", "X -> ; 1.5 * X"], {"X": 1000})
    past = gpusim.simulate(model, [1], 50, seed=1)
    found = gpusim.estimate(model, "X", 3, 1, confidence=0.99, start=past, method=method, seed=1)
    assert abs(found.value - past["X"].mean() / np.e) < found.error
    found.plan.save(tmp_path / "plan.json")
    assert gpusim.Plan.load(tmp_path / "plan.json").run().value == found.value


def test_a_checkpoint_knows_its_start(tmp_path):
    def run(count):
        return gpusim.summarize(BIRTH, [2], 10, start={"time": 1, "X": count}, checkpoint=tmp_path / "run.ckpt")

    assert run(5).equals(run(5))
    with pytest.raises(ModelError, match="differs in: start"):
        run(6)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda paths: paths, "Choose one"),
        (lambda paths: paths.isel(time=-1).drop_vars("S"), "no counts of 'S'"),
        (lambda paths: paths.isel(time=-1, age=0), "one age stratum alone"),
        (lambda paths: paths.isel(time=-1).assign(S=0.5), "whole numbers"),
        (lambda paths: gpusim.summarize(LOCKDOWN, [1], 2), "holds statistics"),
        (lambda paths: {"S": 3}, "needs one `time`"),
        (lambda paths: {"time": 1, "s": 3}, "Did you mean 'S'"),
    ],
)
def test_a_start_that_is_no_state_is_refused(start, message):
    with pytest.raises(ModelError, match=message):
        gpusim.simulate(LOCKDOWN, [9], start=start(gpusim.simulate(LOCKDOWN, [1, 2], 2)))


@pytest.mark.filterwarnings("ignore:A time of the event")
def test_a_start_before_zero(backend, method):
    model = Model(["-> X; 10 * (1 + (t >= -1))"], events=[{"time": -2, "set": {"X": "X + 100"}}])
    paths = gpusim.simulate(
        model, [-1, 1], 2000, start={"time": -3, "X": 0}, backend=backend, seed=1, **how(method, 0.3)
    )
    assert_mean(paths["X"].sel(time=-1), 120)
    assert_mean(paths["X"].sel(time=1), 160)
