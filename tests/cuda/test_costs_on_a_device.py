"""What the CUDA back end copies, on which stream, how it times itself, and when "auto" takes it."""

import collections
import importlib.util
import threading

import numpy as np
import pandas as pd
import pytest
from support import example, how, job_of, need

import gpusim
from gpusim._cpu.backend import CpuBackend
from gpusim._cuda import devices
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.budget import Budget, Learned
from gpusim._cuda.state import CudaState, Status
from gpusim._cuda.streams import Streams
from gpusim._ensemble import backends, engines
from gpusim._ensemble.engine import MOMENTS, LocalEngine, run_range
from gpusim._ensemble.engines import EngineChoice
from gpusim._ensemble.options import Hardware
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.cost.costs import MeasuredCosts, cost_curve
from gpusim._planner.pilot.trials import Findings, Runner
from gpusim._planner.question import Question
from gpusim._state import Cancel

POOL = gpusim.Model(["-> X; k", "X -> ; X"], {"X": 5}, {"k": 5}, observations={"y": "Poisson(1 + X)"})
REPORTS = {"time": np.arange(1, 21) / 4, "y": 6}
SECONDS_A_FULL_STEP = 2e-4
LAUNCH_SECONDS = 0.02  # on a device that drives a display


def gpu():
    return CudaBackend(*devices.find_devices())


def test_batches_in_flight_have_streams_of_their_own(emulate, monkeypatch):
    cupy, job = emulate(), job_of(POOL, {"X": "X"}, [1], "binomial", 0.25)
    backend, both_are_running, launch = gpu(), threading.Barrier(2, timeout=60), CudaState.launch
    backend.prepare(job.program(backend))
    monkeypatch.setattr(CudaState, "launch", lambda *args: (both_are_running.wait(), launch(*args)))
    engine = LocalEngine(backend)
    batches = [
        engine.submit(job, lambda b, j, w, c: run_range(b, j, 0, 64, MOMENTS, w, c), k, Cancel()) for k in (0, 1)
    ]
    assert np.array_equal(*(batch.result()[0].values for batch in batches))

    by_stream = collections.defaultdict(list)
    for entry in cupy.log:
        by_stream[entry.stream].append(entry.action)
    assert len(by_stream) == 2 and all(stream.is_non_blocking for stream in by_stream)
    for actions in by_stream.values():  # tables may be read from the other stream, so only their uploads block
        assert [x for x in actions if x != "blocking upload"] == ["upload", "launch", "launch", "download"]
    assert any("blocking upload" in actions for actions in by_stream.values())


def test_overlapping_launches_are_charged_the_time_that_the_device_was_busy(emulate):
    cupy, now = emulate(), [0.0]
    cupy.clock = lambda: now[0]
    streams, timings = Streams(cupy), {}

    def run(name, until, meanwhile=lambda: None):
        def launch():
            meanwhile()
            now[0] = until

        with streams.own_stream():
            timings[name] = streams.timed(launch, lambda: cupy.note("download", 0))[1]

    run("long", 3, meanwhile=lambda: run("short", 2))
    now[0] = 10
    run("later", 11)
    assert timings == {"short": (2, 2), "long": (3, 1), "later": (1, 1)} and streams.busy_seconds == 4


@pytest.fixture
def geforce(emulate, monkeypatch):
    """A stated device, on which a launch's time follows the paths that spend their budget, down to a twentieth."""
    cupy, launch, launches = emulate(maxThreadsPerMultiProcessor=1024), CudaState.launch, []
    cupy.clock = lambda: sum(launches)

    def timed_launch(state, *args):
        before = Status.of(state.status._host).unfinished_threads
        launch(state, *args)
        running = Status.of(state.status._host).unfinished_threads - before
        budget = state.budget.steps
        if not running and not state.program.code.is_exact:  # all of them took the remaining steps
            running, budget = state.stride, min(budget, int(state.program.steps.sum()))
        launches.append(budget * SECONDS_A_FULL_STEP * max(running / 1024, 1 / 20))

    monkeypatch.setattr(CudaState, "launch", timed_launch)
    monkeypatch.setattr("gpusim._cuda.budget._FIRST_WORK", 16)
    return launches


def test_a_budget_that_was_learned_on_a_tail_is_not_used_for_a_full_batch(geforce):
    model = gpusim.Model(["X -> X + Y; 4000 * X"], {"X": "Binomial(1, p)"}, {"p": 1})
    backend = gpu()
    run_range(backend, job_of(model, {"Y": "Y"}, [1], parameters={"p": 0.01}), 0, 1024, MOMENTS, 0, Cancel())
    assert len(geforce) < 12 and max(geforce) > LAUNCH_SECONDS / 2  # the tail's own launches did grow
    run_range(backend, job_of(model, {"Y": "Y"}, [0.6], parameters={"p": 1}), 0, 1024, MOMENTS, 0, Cancel())
    assert max(geforce) <= 1.1 * LAUNCH_SECONDS


def test_a_long_launch_lowers_the_budget_even_if_it_finishes(emulate):
    learned = Learned(10_000)
    Budget(learned, emulate() and gpu().devices[0], 1024).learn(40 * LAUNCH_SECONDS, running=0)
    assert learned.steps == pytest.approx(250, abs=1)


def test_the_first_launch_is_shorter_where_the_paths_come_in_many_waves(emulate):
    backend, job = emulate() and gpu(), job_of(POOL, {"X": "X"}, [1], "binomial", 0.25)
    budgets = []
    for n in (256, 256 * 16):
        batch = gpusim._state.Batch(1, 0, n, job.varied(0, n), None, Cancel())
        with backend.state(job.program(backend), batch, 0, 1) as state:
            budgets.append(state.budget.steps)
    assert budgets[0] >= 16 * budgets[1] > 0


@pytest.mark.measured
def test_a_small_pilot_is_not_taken_for_a_full_device(geforce, tmp_path, monkeypatch):
    monkeypatch.setattr("gpusim._planner.cost.costs.cache_folder", lambda _: tmp_path)
    job, engine = job_of(POOL, {"X": "X"}, [1], "binomial", 0.125), LocalEngine(gpu())
    question = Question(job, {"X": "X"}, True, 0.1, None, None)
    trial = Runner(question, engine, Supervisor(), Findings()).trial(job).extend(32)
    lone_seconds = trial.collector.seconds
    costs = MeasuredCosts(engine, job)
    curve = cost_curve(costs, trial, costs.pace(trial) * trial.path_work)
    assert curve.seconds(32) == pytest.approx(lone_seconds, rel=0.3)
    assert curve.seconds(10 * 1024) == pytest.approx(10 * 20 * lone_seconds, rel=0.3)


def test_the_limit_of_shared_memory_is_set_once(emulate):
    cupy = emulate(shared=99 * 1024)
    for side in (15, 16):
        model = gpusim.Model(["X -> Y; X"], {"X": 1}, patches={"lattice": [side, 20]}, mobility={"rate": 1})
        gpusim.simulate(model, [0.01], 2, backend="cuda", seed=1)
    assert len({launch.shared for launch in cupy.launches if launch.shared > 48 * 1024}) >= 2
    assert all(len(function.shared_limits) == 2 for function in cupy.functions)


@pytest.mark.parametrize("particles", [64, 1100])
def test_a_history_is_traced_on_the_device(emulate, particles):
    from gpusim._inference.api import filter_job, reports_for
    from gpusim._inference.blocks import find_blocks
    from gpusim._inference.bootstrap import FilterRun, Wanted
    from gpusim._model.model import resolve_run

    model = gpusim.Model(["-> X; 5", "X -> ; after 0.6"], {"X": 5}, patches=2, observations={"y": "Poisson(1 + X)"})
    cupy, (network, sweep) = emulate(), resolve_run(model)
    reports = reports_for({"time": REPORTS["time"], "y[0]": 6, "y[1]": 2}, network, sweep)
    job = filter_job(network, sweep, {}, reports, "gillespie", None, gpusim._ensemble.options.Setup(seed=1))
    varied = np.broadcast_to(sweep.table(0, 1)[:, :, None], (0, 1, 2, 1))
    run = FilterRun(reports.table(network), find_blocks(job, None), particles, 1, 0, varied, Wanted(history=True))
    found, expected = run(gpu(), job, 0, Cancel()), run(CpuBackend(1), job, 0, Cancel())
    assert found.history.shape[:2] == (2, 20) and np.ptp(found.history[:, :, 0]) > 2
    np.testing.assert_allclose(found.history, expected.history)
    for key, clocks in expected.clocks.items():
        np.testing.assert_allclose(found.clocks[key], clocks)
    all_particles = found.history.nbytes * particles
    assert cupy.bytes_to_host < all_particles / 10


def issued_by(cupy, name, call):
    """The instructions that warps issue in a second call, by opcode."""

    def total():
        return sum((kernel.issued() for kernel in cupy.functions if kernel.name == name), collections.Counter())

    call()
    before = total()
    call()
    return total() - before


@pytest.fixture
def counting(emulate):
    need(importlib.util.find_spec("cupy"), "NVRTC comes with the extra cuda13")
    return emulate(counting=True)


@pytest.mark.slow
def test_the_moments_read_each_value_once_and_write_next_to_nothing(counting):
    n, job, backend = 2**14, job_of(POOL, {"X": "X"}, [0.25], "binomial", 0.25), gpu()
    run_range(backend, job, 0, n, MOMENTS, 0, Cancel())  # it learns whether a batch ends in one launch
    issued = issued_by(counting, "moments", lambda: run_range(backend, job, 0, n, MOMENTS, 0, Cancel()))
    doubles = {opcode: count for opcode, count in issued.items() if ".global" in opcode and opcode.endswith("64")}
    assert 1 <= 32 * sum(count for opcode, count in doubles.items() if opcode.startswith("ld")) / n < 1.2
    assert sum(count for opcode, count in doubles.items() if opcode.startswith("st")) < n / 16


@pytest.mark.slow
def test_no_thread_of_a_filter_adds_up_all_the_weights(counting):
    """For those sums alone it would issue four loads a particle and report. A warp issues each load for 32."""
    n, backend = 1024, gpu()
    job = job_of(POOL, {"X": "X", "Y": "X"}, [0.5, 1], "binomial", 0.5).but(weighed=True)
    program = gpusim._program.variants.with_reports(job.program(backend), np.full((2, 1, 1), 6.0))
    zero, weights = np.zeros(1, int), program.columns_of("filter.log_weight")
    resampling = gpusim._filtering.Resampling(n, zero, weights, zero, zero, 1, zero, zero[:0])

    def run():
        batch = gpusim._state.Batch(1, 0, n, job.varied(0, n), None, Cancel())
        with backend.filters(program, batch, resampling, 2, 0, 1) as filters:
            filters.run(range(2), with_particles=False)

    issued = issued_by(counting, "steps", run)
    assert sum(count for opcode, count in issued.items() if opcode.startswith("ld.global")) < 4 * n * 2


@pytest.mark.parametrize(("start", "count"), [(0, 1), (3, 2), (127, 130), (16_380, 16_500), (2**40 - 5, 300)])
def test_the_moments_of_any_range_are_the_hosts(emulate, start, count):
    job, backend = job_of(POOL, {"X": "X"}, [0.25, 0.5], "binomial", 0.25), emulate() and gpu()
    found, expected = (run_range(b, job, start, count, MOMENTS, 0, Cancel())[0] for b in (backend, CpuBackend(1)))
    assert np.array_equal(found.values, expected.values)


@pytest.fixture
def with_a_gpu(emulate, monkeypatch):
    monkeypatch.setattr(devices, "gpu_is_present", lambda: True)
    monkeypatch.setattr(backends, "_unusable", [])
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return lambda **facts: emulate(**{"multiProcessorCount": 132, "double_slowdown": 2} | facts)


def chosen(job, paths, threads=8):
    return EngineChoice(Hardware(threads=threads), Supervisor()).for_paths(job, paths).name


def test_auto_takes_a_gpu_only_for_work_that_is_quicker_there(with_a_gpu):
    cupy, sis = with_a_gpu(), example("sis")
    exact, stepped = job_of(sis, {"I": "I"}, [20]), job_of(sis, {"I": "I"}, [20], "binomial", 0.01)
    assert chosen(stepped, 10**5) == chosen(exact, 20_000) == "cpu"  # they end before a GPU has started
    assert chosen(stepped.but(dt=1e-7), 1000) == "cpu"  # hours of work, in too few paths
    assert not cupy.functions
    assert chosen(stepped, 10**7) == chosen(exact, 10**6) == "cuda"
    lattice = job_of(example("seir_lattice"), {"I": "I"}, [7.5], "binomial", 1e-4)
    assert chosen(lattice, 200) == "cuda"  # a thread a cell
    seen = gpusim.Model(["-> X; 5"], patches=100, observations={"y": "Poisson(sum(X))"})
    filtered = job_of(seen, {"X": "X"}, [1], "binomial", 1e-6).but(weighed=True)
    choice = EngineChoice(Hardware(threads=8), Supervisor())
    assert choice.for_filters(filtered, 4, 1000).name == "cpu"  # four blocks, whose threads cannot share a path
    assert choice.for_filters(filtered, 400, 1000).name == "cuda"


def test_auto_knows_that_a_small_card_loses_to_many_cores_in_double_precision(with_a_gpu):
    with_a_gpu(multiProcessorCount=24, double_slowdown=64)
    jobs = [job_of(example("sis"), {"I": "I"}, [20], "binomial", 0.01, precision=x) for x in ("double", "single")]
    assert [chosen(job, 10**8, threads=32) for job in jobs] == ["cpu", "cuda"]


def test_many_runs_together_pay_for_starting_a_gpu(with_a_gpu):
    with_a_gpu()
    job = job_of(example("sis"), {"I": "I"}, [20], "binomial", 0.01)
    choice = EngineChoice(Hardware(threads=8), Supervisor())
    names = [choice.for_paths(job, 10**5).name for _ in range(8)]
    assert names == sorted(names) and set(names) == {"cpu", "cuda"}
    assert choice.for_paths(job, 100).name == "cpu"


def test_paths_that_would_explode_with_no_reports_do_not_hold_up_the_choice(with_a_gpu, monkeypatch):
    with_a_gpu()
    job = job_of(gpusim.Model(["I -> 2 I; I"], {"I": 20}, observations={"y": "Poisson(I)"}), {"I": "I"}, range(1, 41))
    assert 40 * 20 < engines.events_per_path(job.but(weighed=True), Supervisor()) < 40 * 60


def test_a_filter_blames_the_particle_that_failed_first(cuda):
    rows = pd.DataFrame({"k": [1, 2, 3, 4, 5, 6, 7, -1]})
    with pytest.raises(gpusim.SimulationError, match=r"t = 0 in path 7 \(k = -1\)"):
        gpusim.likelihood(POOL, REPORTS, parameters=rows, backend=cuda, seed=1)


CALLS = {
    "summarize": lambda **x: gpusim.summarize(POOL, [1], 500, **how("binomial", 0.25), **x).attrs["backend"],
    "likelihood": lambda **x: gpusim.likelihood(POOL, REPORTS, 200, **how("binomial", 0.25), **x).backend,
    "estimate": lambda **x: gpusim.estimate(POOL, "X", 1, 0.1, method="gillespie", **x).backend,
    "a formula": lambda **x: gpusim.estimate(POOL, "var(X) / expected(X)", 1, 0.2, method="gillespie", **x).backend,
    "a plan": lambda **x: gpusim.plan(POOL, "X", 1, 0.1, method="gillespie", backend="cpu").run(threads=1).backend,
    "posterior": lambda **x: (
        gpusim.posterior(
            POOL, {"time": [1], "y": [6]}, {"k": "Gamma(5, 1)"}, ess=10, n=16, **how("binomial", 0.25), **x
        ).backend
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_weighs_a_gpu(with_a_gpu, monkeypatch, call):
    cupy = with_a_gpu()
    assert CALLS[call](seed=1, threads=1) == "cpu" and not cupy.functions
    monkeypatch.setattr(engines, "GPU_START_SECONDS", 1e-6)
    monkeypatch.setattr(engines, "_THREAD_SLOWDOWN", 1)
    assert CALLS[call](seed=1, threads=1) == "cuda"
