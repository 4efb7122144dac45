"""The planner's errors hold. A test that asks for a particular method states the machine."""

import json
import math

import numpy as np
import pytest
import scipy.stats
from machines import StatedMachine
from support import Z, example

import gpusim
from benchmarks.problems import PROBLEMS
from gpusim import Model, ModelError, SimulationError
from gpusim._planner.accuracy.bias import Ladder, best_fit, measured_order
from gpusim._planner.pilot.choosing import Bid, Measurement, next_measurement
from gpusim._planner.pilot.trials import Trial


def assert_holds(result, truth, target):
    assert result.complete and np.all(result.error <= target)
    assert np.all(abs(result.value - truth) <= result.bias + Z * result.statistical_error)


@pytest.mark.parametrize("method", [None, "binomial", "binomial2"])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_reported_errors_cover_the_truth(name, method):
    model, observable, time, truth, error = PROBLEMS[name]
    runs = 12
    for confidence, coverage in ((None, 0.68), (0.95, 0.95)):
        options = {"method": method, "confidence": confidence, "threads": 1}
        results = [gpusim.estimate(model, observable, time, 4 * error, seed=seed, **options) for seed in range(runs)]
        assert all(result.error <= 4 * error for result in results)
        covered = sum(abs(result.value - truth) <= result.error for result in results)
        assert covered >= scipy.stats.binom(runs, coverage).ppf(1e-3)


def test_the_main_job(backend, method):
    result = gpusim.estimate(example("sis"), "I / N", time=2, error=5e-3, method=method, backend=backend, seed=1)
    assert_holds(result, 0.6170804, 5e-3)
    assert result.backend == backend and result.error == result.bias + result.statistical_error
    assert (result.plan.dt is None) == (result.bias == 0) == (method == "gillespie")


@pytest.mark.slow
def test_the_lattice():
    result = gpusim.estimate(example("seir_lattice"), "sum(I) / 100000", 7.5, 1e-3, seed=1)
    assert_holds(result, 0.04811, 1e-3)


def test_a_large_population_takes_steps_and_a_quick_job_skips_the_pilot(monkeypatch):
    StatedMachine(lambda job: 1e-9).install(monkeypatch)
    assert gpusim.plan(example("sir"), "I / N", 45, 3e-4, seed=1).method != "gillespie"
    quick = gpusim.plan(example("sis"), "I / N", 2, 0.02, seed=1)
    assert quick.method == "gillespie" and "not tried" in quick.pilot["methods"]["binomial"]["note"]


@pytest.mark.parametrize(("time", "slope"), [(20, -0.250), (2, -0.685)])
def test_the_slope_is_the_one_at_zero_and_not_the_chord(monkeypatch, time, slope):
    StatedMachine(lambda job: 1e-7).install(monkeypatch)  # so slow that a sharp fit pays
    plan = gpusim.plan(example("sis"), "I / N", time, 3e-4, method="binomial", seed=1)
    found = plan.pilot["methods"]["binomial"]
    assert abs(found["bias_slope"] - slope) < Z * found["bias_slope_error"] < abs(slope) / 2
    assert plan.dt <= found["checked_up_to"] and found["phi"] == 1


def ladder(bias):
    steps = 0.02 * 2.0 ** np.arange(6)
    values = 1 + bias(steps) + np.random.default_rng(1).normal(0, 1e-6, 6)
    return Ladder(steps, values[:, None], np.full((6, 1), 1e-6))


def test_a_bias_that_changes_sign_is_not_taken_for_zero():
    fit = best_fit(ladder(lambda dt: dt * (0.1 - dt)), 1, False, 1)
    assert fit.bound(0.1, 1)[0] > 0.002


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_order_is_measured_and_not_assumed(order):
    runs = ladder(lambda dt: 0.1 * dt**order)
    fit = best_fit(runs, 2, False, 1)
    assert fit.powers[0] == order and measured_order(runs, 0)[0] == pytest.approx(order, abs=0.1)
    assert fit.bound(0.01, 2)[0] >= 0.1 * 0.01**order


def test_a_level_that_is_off_by_chance_does_not_sink_the_fit(monkeypatch):
    sample = Trial.sample

    def unlucky(self, *args, **options):
        found = sample(self, *args, **options)  # as if the first 64 paths of one level were off by 0.1
        return found._replace(value=found.value + 6.4 / found.n) if self.job.refinement == 4 else found

    monkeypatch.setattr(Trial, "sample", unlucky)
    assert_holds(gpusim.estimate(example("sis"), "I / N", 2, 2e-3, method="binomial", seed=1), 0.6170804, 2e-3)


def test_the_rule_weighs_a_measurement_against_the_best_plan_so_far():
    def chosen(best, time_left=math.inf):
        bids = {
            "leader": Bid([Measurement(1, best - 1.5, None)], 50, True),
            "far": Bid([Measurement(1, 20, None)], 0, False),
            "near": Bid([Measurement(30, 0, None), Measurement(2, 5, None)], 1, False),
        }
        found = next_measurement(bids.items(), best, time_left)
        return found and (found[0], found[1].seconds)

    assert chosen(100) == ("near", 2) and chosen(1000) == ("far", 1) and chosen(16) == ("leader", 1)
    assert chosen(100, time_left=0.5) is None


@pytest.mark.parametrize("quick", ["gillespie", "binomial2"])
def test_the_stated_machine_decides_the_method(monkeypatch, quick):
    machine = StatedMachine(lambda job: 1e-9 if job.method == quick else 1e-7).install(monkeypatch)
    plan = gpusim.plan(example("sis"), "I / N", 2, 1e-4, variance_reduction=False, seed=1, threads=1)
    assert plan.method == quick
    losers = sum(seconds for method, seconds in machine.seconds_by_method.items() if method != quick)
    assert losers < plan.predicted_time / 2 + 0.1


def test_a_method_is_timed_at_its_own_step_before_it_loses(monkeypatch):
    StatedMachine(lambda job: (4e-9 if job.dt > 0.1 else 2e-10) if job.dt else 3.5e-9).install(monkeypatch)
    plan = gpusim.plan(example("sis"), "I / N", time=20, error=1e-4, variance_reduction=False, seed=1, threads=1)
    assert plan.method == "binomial2"


@pytest.mark.slow
def test_a_method_that_no_pilot_could_show_to_win_is_not_refined(monkeypatch):
    """First-order steps have a bias here that is lost in the noise of the first runs, so it might be 0."""
    machine = StatedMachine(lambda job: 1e-7 if job.dt else 1e-4).install(monkeypatch)
    model = Model(["X -> 2 X; X", "X -> ; 0.9 * X"], {"X": 50}, patches=2, mobility=[[0, 30], [30, 0]])
    plan = gpusim.plan(model, "sum(X)", time=1, error=0.1, variance_reduction=False, seed=1, threads=1)
    assert plan.method == "binomial2" and machine.seconds_by_method["binomial"] < plan.predicted_time / 3


def test_a_threshold_is_not_taken_for_second_order():
    result = gpusim.estimate(Model(["-> X; 4"]), "min(first_time(X >= 3), t)", 10, 0.01, method="binomial2", seed=1)
    assert_holds(result, 0.75, 0.01)
    assert result.plan.pilot["methods"]["binomial2"]["phi"] <= 1


def test_decay_takes_one_exact_step():
    result = gpusim.estimate(Model(["X -> ; X"], {"X": 10**6}), "X", 2, 1, seed=1)
    assert (result.plan.method, result.plan.dt, result.bias) == ("binomial", 2, 0)
    assert_holds(result, 1e6 * math.exp(-2), 1)


def test_steps_that_oscillate_are_not_trusted():
    model = Model(["A -> B; 20 * A", "B -> A; 10 * B"], {"A": 1000})
    result = gpusim.estimate(model, "B", 5, 2, method="binomial", seed=1)
    assert_holds(result, 2000 / 3, 2)


def test_a_fast_forcing_is_not_aliased():
    model = Model(["-> X; 1000 * (1 + cos(16 * pi * t))"])
    assert_holds(gpusim.estimate(model, "X", 2, 2, method="binomial2", seed=1), 2000, 2)


def test_an_event_that_was_never_seen_is_not_zero_plus_or_minus_zero():
    result = gpusim.estimate(Model(["-> X; 1e-7"]), "X > 0", 1, 1e-3, seed=1)
    assert result.value == 0 and 1e-7 < result.error <= 1e-3 and "all paths agreed" in str(result)
    conserved = gpusim.estimate(example("sis"), "S + I", 1, 1e-3, seed=1)
    assert (conserved.value, conserved.error) == (1000, 0)


def test_the_run_adds_paths_when_the_pilot_missed_the_spread():
    model = Model(["-> X; 0.002"])
    results = [gpusim.estimate(model, "1000 * X", 1, 0.3, method="gillespie", seed=seed) for seed in range(5)]
    for result in results:
        assert_holds(result, 2, 0.3)


@pytest.mark.slow
def test_relative_error():
    assert_holds(gpusim.estimate(example("sis"), "I", 2, relative_error=0.002, seed=1), 617.0804, 0.002 * 620)
    with pytest.raises(ModelError, match="too near 0.*absolute"):
        gpusim.estimate(Model(["-> X; 1000", "-> Y; 1000", "X + Y -> ; X"]), "X - Y", 1, relative_error=0.01, seed=1)


def test_several_observables_and_a_sweep_share_a_run():
    model = Model(["-> X; k", "X -> ; X"], parameters={"k": 1})
    observables = {"mean": "X", "spread": "var(X)", "empty": "X == 0"}
    result = gpusim.estimate(model, observables, 1, [0.02, 0.1, 0.01], parameters={"k": [1, 3]}, seed=1)
    mean = np.array([1, 3]) * -math.expm1(-1)
    assert result.value.dims == ("observable", "k") and result.value.sel(observable="empty", k=1) < 1
    assert_holds(result, np.array([mean, mean, np.exp(-mean)]), np.array([[0.02], [0.1], [0.01]]))


def test_each_named_quantity_can_have_its_error_by_name():
    observables = {"a": "I", "b": "I / N"}
    result = gpusim.estimate(example("sis"), observables, 2, {"b": 3e-4, "a": 5}, seed=1)
    assert_holds(result, np.array([617.0804, 0.6170804]), np.array([5, 3e-4]))
    for errors, message in (({"a": 1}, "no value for 'b'"), ({"a": 1, "b": 1, "c": 1}, "observable in `error`")):
        with pytest.raises(ModelError, match=message):
            gpusim.estimate(example("sis"), observables, 2, errors)


@pytest.mark.parametrize("baseline", [None, {"k": 0}])
@pytest.mark.slow
def test_each_point_of_a_sweep_gets_the_paths_that_it_needs(backend, machine, tmp_path, baseline):
    model, rates = Model(["-> X; k", "X -> ; X * X / 1e12"], parameters={"k": 1}), np.array([1, 100, 16])
    options = {"parameters": {"k": rates}, "baseline": baseline, "variance_reduction": False, "backend": backend}
    error = 0.008 if backend == "cpu" else 0.02  # so that two points need more than the least work
    result = gpusim.estimate(model, "X", 1, error, method="gillespie", seed=1, **options)
    assert_holds(result, rates, error)
    paths = result.plan._paths[:3]
    assert result.plan.n == paths[1] == pytest.approx(100 / error**2, rel=0.25) and paths[0] < paths[2] < paths[1] / 4
    result.plan.save(tmp_path / "plan.json")
    for _ in range(2):  # the second reads the finished checkpoint
        again = gpusim.Plan.load(tmp_path / "plan.json").run(backend=backend, checkpoint=tmp_path / "run.ckpt")
        assert again.value.equals(result.value) and again.error.equals(result.error)


def test_sorted_draws_are_sampled_fairly():
    draws = {"k": {"along": "trajectory", "values": np.linspace(0, 20, 100_000)}}
    assert_holds(
        gpusim.estimate(Model(["-> X; k"], parameters={"k": 1}), "X", 1, 0.2, parameters=draws, seed=1), 10, 0.2
    )


@pytest.mark.slow
def test_a_budget_gives_the_true_error():
    with pytest.warns(UserWarning, match="time ran out"):
        result = gpusim.estimate(example("sis"), "I / N", 2, 1e-7, max_time=1, seed=1)
    assert not result.complete and result.error > 1e-7
    assert abs(result.value - 0.6170804) < result.bias + Z * result.statistical_error
    assert gpusim.estimate(example("sis"), "I / N", 2, max_time=0.5, seed=1).complete


def test_a_plan_prints_plots_saves_and_repeats(tmp_path):
    arguments = example("sis"), "I / N", 2, 1e-3
    plan = gpusim.plan(*arguments, method="binomial", seed=1)
    assert "Δt = " in str(plan) and f"{plan.n:,}" in plan._repr_html_() and plan.predicted_time > 0
    assert [ax.get_xlabel() for ax in plan.plot().axes] == ["Δt", "target error ε"]
    plan.save(tmp_path / "plan.json")
    first = plan.run(threads=1)
    repeats = gpusim.Plan.load(tmp_path / "plan.json").run(), first.plan.run()
    for again in (*repeats, gpusim.estimate(*arguments, method="binomial", seed=1)):
        assert (again.value, again.error, again.plan.n) == (first.value, first.error, first.plan.n)
    edited = json.loads((tmp_path / "plan.json").read_text()) | {"dt": 1}
    (tmp_path / "plan.json").write_text(json.dumps(edited))
    with pytest.raises(ModelError, match="dt was edited"):
        gpusim.Plan.load(tmp_path / "plan.json")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"error": None}, ModelError, "Give a target"),
        ({"error": -1}, ModelError, "above 0"),
        ({"relative_error": 0.1}, ModelError, "not both"),
        ({"confidence": 95}, ModelError, "as in 0.95"),
        ({"observable": "J"}, ModelError, "Undefined name 'J'"),
        ({"error": 1e-13, "method": "gillespie"}, ModelError, "years"),
        ({"observable": "first_time(I > 2000)"}, SimulationError, "no mean"),
        ({"model": example("seir_lattice")}, ModelError, "each patch"),
    ],
)
def test_a_bad_request_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        gpusim.estimate(**{"model": example("sis"), "observable": "I", "time": 1, "error": 1, "seed": 1} | arguments)


@pytest.fixture
def steady_clock(monkeypatch):
    """An event costs 10 ns and a second-order step 45 ns, as measured for this model with AVX2."""
    StatedMachine(lambda job: 1e-8 if job.dt is None else 2e-9).install(monkeypatch)


@pytest.mark.measured
@pytest.mark.parametrize("method", [None, "gillespie", "binomial"])
def test_max_time_cuts_the_first_runs_short(method):
    """One path would take hours by any method, so returning at all is the test."""
    model = Model(["A -> B; 1e7 * A", "B -> A; 1e7 * B", "B -> C; B * B / 1e6"], {"A": 10**6})
    with pytest.warns(UserWarning, match="time ran out"):
        result = gpusim.estimate(model, "C", 10, 1, method=method, max_time=0.3, max_events=1e15, seed=1)
    assert not result.complete and result.error == math.inf and "± inf" in str(result)


def test_a_plan_has_one_time_and_a_reason_that_matches_it(steady_clock):
    plan = gpusim.plan(example("sir"), "I / N", 45, 1e-4, seed=1)
    methods = plan.pilot["methods"]
    assert (methods[plan.method]["seconds"], methods[plan.method]["n"]) == (plan.predicted_time, plan.n)
    rival = min(found["seconds"] for name, found in methods.items() if name != plan.method and "seconds" in found)
    assert f"{rival / plan.predicted_time:,.1f} times as long" in plan.reason
