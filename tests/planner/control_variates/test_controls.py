"""Control variates, and differences from a baseline."""

import dataclasses
import json

import numpy as np
import pytest
from machines import StatedMachine
from support import Z, assert_mean, command, example, job_of, master_equation, small_patches

import gpusim
from gpusim._ensemble.dispatch import run_paths
from gpusim._ensemble.engine import PATHS
from gpusim._ensemble.engines import choose_engine
from gpusim._ensemble.options import Hardware
from gpusim._ensemble.supervisor import library_call
from gpusim._planner.control_variates.regression import fit_controls
from gpusim._program.instruments.control_weights import BINS, POWERS, Controls

QUIET = {"seed": 1, "progress": False}


@pytest.fixture
def eager(monkeypatch):
    """A machine so slow that controls are worth a try for any of these runs."""
    StatedMachine(lambda job: 1e-7).install(monkeypatch)


def gain_of(result):
    controls = result.plan.pilot["methods"][result.plan.method].get("controls", {})
    return controls["gain"] if controls.get("used") else 1


def with_random_weights(model, observable, time, method, dt, backend, n):
    """Return each path's observable, its twelve controls, and the observable as they correct it."""
    job, rng = job_of(model, {"z": observable}, [time], method, dt), np.random.default_rng(1)
    shape = 6, 1, 1, len(job.network.counted(job.roots)), job.network.cells
    times = np.linspace(0, time, 6)
    coefficients = rng.normal(size=(1, 1, POWERS, BINS)) * [[1], [0.1], [0.01]]
    controls = Controls(
        np.linspace(0, time, 9), times, rng.normal(size=shape), time * np.arange(1, BINS) / BINS, coefficients
    )
    pieces = []
    with library_call(False, resumable=False) as control:
        run_paths(choose_engine(Hardware(backend)), job.but(controls=controls), 0, n, PATHS, pieces.append, control, "")
    columns = np.concatenate([piece.values for piece in pieces], axis=-1)[0, :, 0]
    return columns[0], columns[1:-1], columns[-1]


# Between them: competing exits, a Poisson source, pairs, reactions that are clipped where they share a reactant, a rate
# that is thinned, an event, and hops.
MIXED = gpusim.Model(
    [
        "A -> B; 2 * A",
        "A -> C; A * (1 + sin(3 * t))",
        "-> A; 6",
        "2 B -> C; 0.8 * B * (B - 1)",
        "B + C -> A; 1.5 * B * C",
        "C -> ; 3 * C / (1 + C)",
    ],
    {"A": 6, "B": 3, "C": 2},
    events=[{"when": "C > 4", "set": {"A": "A + 3"}}],
)


@pytest.mark.parametrize("kind", ["mixed", "patches"])
def test_each_control_has_mean_zero_so_wrong_weights_add_no_bias(backend, method, kind):
    model, observable = (MIXED, "A + 2 * C") if kind == "mixed" else (small_patches()[0], "I[0]")
    n = 50_000 if backend == "cpu" else 4000
    plain, controls, corrected = with_random_weights(
        model, observable, 2, method, None if method == "gillespie" else 0.25, backend, n
    )
    assert (controls[:BINS].std(axis=1) > 0.1).all()
    for control in controls:
        assert_mean(control, 0)
    assert_mean(corrected - plain, 0)


def test_a_fit_finds_true_coefficients_and_is_not_fooled_by_useless_ones():
    rng = np.random.default_rng(1)
    sums, noise = rng.standard_t(5, (300, 12)), rng.normal(size=300)
    found, left = fit_controls(sums @ np.arange(12) + 0.01 * noise, sums, np.zeros(12))
    assert np.allclose(found, np.arange(12), atol=0.01) and left.std() < 0.012
    assert fit_controls(noise, sums, np.zeros(12))[1].std() > 0.98 * noise.std()


@pytest.mark.parametrize("size", [1e-8, 1e-3])
def test_a_fit_does_not_scale_up_a_control_whose_firings_it_never_saw(size):
    """With no firing in its bin, M² dM is −size × M². That predicts well, and its mean in the sample is not 0."""
    total = np.random.default_rng(1).normal(size=1000)
    values, sums = total + 0.3 * total**2, np.column_stack([total, -size * total**2])
    found, _ = fit_controls(values, sums, np.array([0, 2]))
    assert abs(found[1] * sums[:, 1].mean()) <= 10 * size


ARRIVALS = gpusim.Model(["-> X; 1.98339"]), "min(first_time(X >= 11), t)", 83.19072


def test_the_time_of_the_eleventh_arrival_is_right_though_its_weights_jump(eager):
    result = gpusim.estimate(*ARRIVALS, 0.002, method="gillespie", **QUIET)
    assert abs(result.value - 11 / 1.98339) <= Z * result.error and gain_of(result) > 3
    assert np.diff(result.plan._question.job.controls.edges).min() > 0.01


def test_controls_that_the_plain_mean_contradicts_are_set_aside(eager):
    plan = gpusim.plan(*ARRIVALS, 0.0015, method="gillespie", **QUIET)
    job = plan._question.job
    coefficients = np.zeros((1, 1, POWERS, BINS))
    coefficients[0, 0, 0, 0] = 1e12  # of a window too short for any path to fire in
    faulty = dataclasses.replace(
        job.controls, edges=np.array([0, 1e-12, 83.19072]), bin_edges=np.array([1, 2, 3]), coefficients=coefficients
    )
    question = dataclasses.replace(plan._question, job=job.but(controls=faulty))
    result = dataclasses.replace(plan, _question=question, _head={}).run(progress=False)
    assert abs(result.value - 11 / 1.98339) <= Z * result.error and result.error <= 0.0015


@pytest.mark.slow
def test_a_plain_mean_that_missed_the_tail_does_not_overrule_the_controls(monkeypatch):
    """They cancel a switch that one path in 1,000 makes. A run with no such path has a tight, low plain mean."""
    monkeypatch.setattr("gpusim._planner.cost.work.least_paths", lambda _: 0)
    StatedMachine(lambda job: 1e-5).install(monkeypatch)
    model = gpusim.Model(["Off -> On; 1e-4 * Off", "-> P; 1000 * On + 5", "P -> ; P"], {"Off": 1})
    truth = 5 + 1000 * (1 - (np.exp(-1e-3) - 1e-4 * np.exp(-10)) / (1 - 1e-4))
    results = [gpusim.estimate(model, "P", 10, 0.1, method="gillespie", seed=seed) for seed in range(8)]
    assert all(abs(result.value - truth) < Z * result.error for result in results)
    assert any(gain_of(result) > 1 and result.plan.n < 1000 for result in results)


def test_the_steady_state_of_sis_gains_a_thousandfold(monkeypatch):
    StatedMachine(lambda job: 1e-9).install(monkeypatch)
    result = gpusim.estimate(example("sis"), "I / N", 20, 1e-5, **QUIET)
    assert abs(result.value - 0.7496652) <= Z * result.error and result.error <= 1e-5
    assert gain_of(result) > 1000 and result.plan.n < 10_000 and "times smaller" in str(result)


def test_controls_can_be_switched_off_and_stay_off_for_a_probability(eager):
    plain = gpusim.plan(example("sis"), "I / N", 2, 3e-4, variance_reduction=False, **QUIET)
    assert plain.pilot["no_controls"] == "switched off"
    assert "cannot help" in gpusim.plan(example("sis"), "I > 620", 2, 1e-3, **QUIET).pilot["no_controls"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_sis_from_five_cases_does_not_miss_its_extinctions(eager, seed):
    model = gpusim.Model(["S -> I; 4 * S * I / 1000", "I -> S; I"], {"S": 995, "I": 5})
    states, law = master_equation((5,), lambda x: [((1,), 4 * x[0] * (1000 - x[0]) / 1000), ((-1,), x[0])], 8)
    truth, missed = law @ states[:, 0] / 1000, 0.75 * law[states[:, 0] == 0].sum()
    result = gpusim.estimate(model, "I / 1000", 8, 1.5e-4, seed=seed, progress=False)
    assert missed > Z * result.error and abs(result.value - truth) <= Z * result.error


@pytest.mark.slow
def test_the_search_finds_the_other_state_of_a_switch_behind_the_controls(eager):
    def jumps(x):
        return [((1,), 200 * (0.25 + 3 * x[0] ** 4 / (200**4 + x[0] ** 4)) * (x[0] < 850)), ((-1,), x[0])]

    states, law = master_equation((50,), jumps, 10)
    model = gpusim.Model(["-> X; K * (0.25 + 3 * X^4 / (K^4 + X^4))", "X -> ; X"], {"X": 50}, {"K": 200})
    result = gpusim.estimate(model, "X", 10, 0.004, method="gillespie", **QUIET)
    escaped = law @ (states[:, 0] * (states[:, 0] > 200))
    assert escaped > Z * result.error and abs(result.value - law @ states[:, 0]) < Z * result.error


@pytest.mark.slow
def test_controls_serve_patches_events_sweeps_and_several_observables(eager, method):
    """First-order reactions, whose means are known exactly."""
    dose = {"time": 1, "set": {"X": "X + 200"}}
    model = gpusim.Model(
        ["X -> Y; k * X"], {"X": [600, 0]}, {"k": 1}, patches=2, mobility=[[0, 1], [1, 0]], events=[dose]
    )
    k = np.array([0.3, 0.6])
    result = gpusim.estimate(
        model, ["X[0]", "integral(sum(X))"], 2, [0.15, 0.3], parameters={"k": k}, method=method, **QUIET
    )
    here = 300 * (1 + np.exp(-4)) * np.exp(-2 * k) + 200 * np.exp(-k)
    exposure = (600 * -np.expm1(-2 * k) + 400 * -np.expm1(-k)) / k
    assert (np.abs(result.value.values - [here, exposure]) <= Z * result.error.values).all()
    assert gain_of(result) > 10


@pytest.mark.slow
def test_controls_serve_strata_stages_and_a_peak(eager):
    model = gpusim.Model(
        ["S -> E; 0.3 * S * (C @ (I / 50000))", "onset: E -> I; E / 3", "I -> R; I / 5"],
        {"S": 49_500, "I": 500},
        strata={"age": ["young", "old"]},
        matrices={"C": {"matrix": [[2, 0.5], [0.5, 1]], "over": "age"}},
        stages={"onset": 2},
    )
    question = model, "peak(sum(I))", 60
    result = gpusim.estimate(*question, 4, method="binomial2", **QUIET)
    plain = gpusim.estimate(*question, 8, method="binomial2", variance_reduction=False, **QUIET)
    assert abs(result.value - plain.value) <= Z * np.hypot(result.error, plain.error) and gain_of(result) > 4


def test_a_controlled_plan_repeats_to_the_last_bit(eager, tmp_path, emulate):
    plan = gpusim.plan(example("sis"), "I / N", 2, 1.5e-4, method="gillespie", **QUIET)
    first = plan.run(threads=1, progress=False)
    assert gain_of(first) > 5
    plan.save(tmp_path / "plan.json")
    stored = gpusim.Plan.load(tmp_path / "plan.json")
    for _ in range(2):  # the second reads the finished checkpoint
        assert stored.run(threads=2, checkpoint=tmp_path / "run.ckpt", progress=False).value == first.value
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert stored.run(client=client, progress=False).value == first.value
    emulate()
    on_cuda = stored.run(backend="cuda", progress=False)
    assert abs(on_cuda.value - 0.6170804) <= Z * on_cuda.error and on_cuda.error < 2e-4


VACCINE = gpusim.Model(["infection: S -> I; 3 * S * I / 40", "I -> R; I", "S -> V; v * S"], {"S": 32, "I": 8}, {"v": 0})


def infections(v):
    def jumps(x):
        return [((-1, 1, 1), 3 * x[0] * x[1] / 40), ((0, -1, 0), x[1]), ((-1, 0, 0), v * x[0])]

    states, law = master_equation((32, 8, 0), jumps, 3)
    return law @ states[:, 2]


def test_a_difference_holds_against_the_master_equation(eager, backend, method):
    error = 0.03 if backend == "cpu" else 0.15
    options = {"parameters": {"v": [0.05, 0.2]}, "baseline": {"v": 0}, "method": method, "backend": backend}
    result = gpusim.estimate(VACCINE, "incidence(infection)", 3, error, **options, **QUIET)
    truth = np.array([infections(0.05), infections(0.2)]) - infections(0)
    assert (np.abs(result.value.values - truth) <= Z * result.error.values).all() and (result.error <= error).all()
    assert result.value.dims == ("v",) and "the change in" in str(result)


def test_scenarios_keep_their_noise_in_common_when_one_switches_a_reaction_on():
    model = gpusim.Model(
        ["S -> I; 0.3 * S * I / 10000", "I -> R; 0.1 * I", "S -> V; v * S"], {"S": 9950, "I": 50}, {"v": 0}
    )
    paths = gpusim.simulate(model, [40], 400, method="binomial", dt=0.5, parameters={"v": [0, 1e-4]}, **QUIET)
    assert np.corrcoef(paths["R"].squeeze("time").transpose("v", ...))[0, 1] > 0.9


def test_a_baseline_equal_to_the_scenario_gives_exactly_zero():
    assert gpusim.estimate(VACCINE, "R", 3, 0.1, parameters={"v": 0.1}, baseline={"v": 0.1}, **QUIET).value == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": {"w": 0}}, "'w'"),
        ({"baseline": {"v": [0, 1]}}, "baseline"),
        ({"variance_reduction": "no"}, "true or false"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(gpusim.ModelError, match=message):
        gpusim.estimate(VACCINE, "R", 3, 0.1, **options)


@pytest.mark.slow
def test_the_command_takes_a_baseline():
    done = command(
        "estimate",
        "examples/sis.toml",
        "--observe",
        "I",
        "--time",
        2,
        "--error",
        1,
        "--set",
        "beta=3",
        "--baseline",
        "beta=4",
        "--json",
        "--seed",
        1,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    exact = [
        states[:, 0] @ law
        for beta in (3, 4)
        for states, law in [
            master_equation([10], lambda x, b=beta: [([1], b * x[0] * (1 - x[0] / 1000)), ([-1], x[0])], 2)
        ]
    ]
    assert abs(found["value"] - (exact[0] - exact[1])) < Z * found["error"]
