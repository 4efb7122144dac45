"""Features that meet: known answers for pairs of them."""

import sys
import threading

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import ROOT, assert_distribution, assert_mean, how, job_of

import gpusim
from gpusim import Model, _cli, _notices, _resources
from gpusim._cpu import calling
from gpusim._cpu.backend import CpuBackend
from gpusim._cpu.jit import compiling
from gpusim._ensemble.results import storage
from gpusim._program.code import Assign
from gpusim._program.cutting import cut


@pytest.mark.parametrize("event", [{"time": "1/12", "every": "1/12"}, {"time": np.cumsum([1 / 12] * 6).tolist()}])
def test_times_that_differ_only_by_rounding_are_one_time(backend, method, event):
    model = Model(["X -> ; 0 * X"], events=[event | {"set": {"X": "X + 1"}}])
    paths = gpusim.simulate(model, np.arange(1, 7) / 12, backend=backend, **how(method, 0.01))
    assert paths["X"].values.tolist() == [[1, 2, 3, 4, 5, 6]]


@pytest.mark.parametrize("condition", ["t >= 0.3", "t >= due", "floor(t / 0.1 + 1e-15) >= 3"])
def test_a_condition_on_time_waits_its_turn_and_sees_the_new_schedule(backend, method, condition):
    events = [{"time": 0.3, "set": {"X": "2 * X"}}, {"when": condition, "set": {"X": "X + dose", "due": "due + 9"}}]
    parameters = {"due": 0.1 * 3, "dose": {"times": [0, 0.3], "values": [100, 1]}}
    model = Model(["X -> ; 0 * X"], {"X": 3}, parameters, events=events)
    assert gpusim.simulate(model, [0.3, 1], backend=backend, **how(method, 0.05))["X"].values.tolist() == [[7, 7]]


def test_an_event_takes_individuals_at_random(backend, method):
    cull = {"time": 5, "set": {"E": "E - Binomial(E, 0.5)"}}
    model = Model(["onset: E -> I; E / 10"], {"E": 2}, stages={"onset": 2}, events=[cull])
    paths = gpusim.simulate(model, [10], 40_000, backend=backend, seed=1, **how(method, 0.05))
    by_five, by_ten = scipy.stats.gamma(2, scale=5).cdf([5, 10])
    assert by_five + by_ten == pytest.approx(0.8582, abs=1e-4)
    assert_distribution(paths["I"], scipy.stats.binom(2, (by_five + by_ten) / 2))


def test_those_whom_an_event_moves_keep_their_stage(backend, method):
    move = {"time": 5, "set": {"E[here]": "0", "E[there]": "E + E[here]"}}
    model = Model(
        ["onset: E -> I; E / 10"], {"E": [1000, 0]}, patches=["here", "there"], stages={"onset": 4}, events=[move]
    )
    paths = gpusim.simulate(model, [10], 50, backend=backend, seed=1, **how(method, 0.01))
    assert_mean(paths["I"].sum("patch"), 566.5)


EPIDEMIC = Model(
    ["infection: S -> I; 0.4 * S * I / 1000", "I -> R; 0.1 * I"],
    {"S": 990, "I": 10},
    observations={"cases": "Poisson(0.01 * incidence(infection))"},
)
REPORTS = {"time": [7, 14, 21], "cases": [1, 3, 4]}


def test_a_filters_state_carries_firings_and_what_was_observed(backend, method):
    options = {"backend": backend, "seed": 1, **how(method, 0.25)}
    fit = gpusim.likelihood(EPIDEMIC, REPORTS, 32, observe={"top": "peak(I)"}, **options)
    asked = {"ill": "firings(infection)", "top": "peak(I)", "S": "S", "I": "I"}
    later = gpusim.simulate(EPIDEMIC, [80], start=fit.state, observe=asked, **options)
    assert (later["ill"] == 990 - later["S"]).all()
    assert (later["top"] > 200).all()
    waning = Model(["I -> R; 0.1 * I"], {"I": 50}, observations={"cases": "Poisson(I / 10)"})
    state = gpusim.likelihood(waning, REPORTS, 32, observe="peak(I)", **options).state
    assert (gpusim.simulate(waning, [22], start=state, observe="peak(I)", **options)["peak(I)"] == 50).all()


def test_a_peak_that_the_state_never_followed_gets_a_warning():
    fit = gpusim.likelihood(EPIDEMIC, REPORTS, 32, seed=1)
    with pytest.warns(UserWarning, match=r"did not follow this peak.*add it to `observe`"):
        gpusim.simulate(EPIDEMIC, [80], start=fit.state, observe="peak(I)")


def test_a_first_interval_of_incidence_that_is_longer_gets_a_warning():
    state = gpusim.likelihood(EPIDEMIC, REPORTS, 32, seed=1).state
    with pytest.warns(UserWarning, match="covers the 14 since the start, and the others 7"):
        gpusim.simulate(EPIDEMIC, [35, 42], start=state, observe="incidence(infection)")
    gpusim.simulate(EPIDEMIC, [28, 35, 42], start=state, observe="incidence(infection)")


def suggested_step(call):
    with pytest.warns(UserWarning, match="step dt = .* is too long") as caught:
        call()
    return float(str(caught[0].message).split("Use dt = ")[1].split()[0])


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
def test_a_step_that_is_too_long_is_named_with_one_that_would_do(backend, steps):
    model = Model(["-> A; 100", "A -> C; 1e5 * A", "C -> A; 1e5 * C", "C -> ; C"])
    options = {"method": steps, "backend": backend, "seed": 1}
    dt = suggested_step(lambda: gpusim.simulate(model, [5], 8, dt=0.01, **options))
    assert dt <= 5e-6
    if backend == "cpu":  # a million steps are too many for the emulator
        assert_mean(gpusim.simulate(model, [5], 16, dt=dt, observe="A + C", **options)["A + C"], 183.6)


@pytest.mark.parametrize("call", ["simulate", "summarize", "likelihood"])
def test_stages_make_a_step_too_long_and_an_ordinary_one_draws_no_warning(backend, call):
    def run(stages, dt):
        seen = {"seen": "Poisson(I + 1)"}
        model = Model(["onset: E -> I; E / 3"], {"E": 100}, stages={"onset": stages}, observations=seen)
        when = {"time": [4], "seen": [60]} if call == "likelihood" else [4]
        getattr(gpusim, call)(model, when, 16, method="binomial", dt=dt, backend=backend, seed=1)

    run(3, suggested_step(lambda: run(3, 1)))
    run(1, 1)


def test_two_exits_race_and_the_manual_says_so(method):
    model = Model(["slow: X -> A; X", "X -> B; 9 * X"], {"X": 10_000}, stages={"slow": 4})
    assert_mean(gpusim.simulate(model, [5], 20, seed=1, **how(method, 0.001))["A"], 10_000 * (4 / 13) ** 4)
    assert "0.9 %" in (ROOT / "docs" / "models.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("reduction", ["mean", "min", "max"])
def test_a_mean_over_one_cell_gets_a_warning(reduction):
    model, text = Model(["-> P; 10"]), f"(P - {reduction}(P))^2"
    with pytest.warns(UserWarning, match="over cells and not over paths"):
        gpusim.estimate(model, text, 1, 0.01, method="gillespie", seed=1)
    with pytest.warns(UserWarning, match="over cells and not over paths"):
        gpusim.simulate(model, [1], observe=text)


def antimony(folder, text):
    (folder / "model.ant").write_text("species X = 1, F = 0; X -> ; 0 * X\n" + text)
    return gpusim.load(folder / "model.ant")


def test_triggers_are_looked_at_after_each_event(tmp_path, backend, method):
    text = """
        at time >= 1, priority = 10, fromTrigger = false: F = 1
        at time >= 1, priority = 1, fromTrigger = false: X = 2 * X
        at F > 0, priority = 5, fromTrigger = false: X = X + 10
        """
    assert gpusim.simulate(antimony(tmp_path, text), [2], backend=backend, **how(method, 0.5))["X"].item() == 22


def test_a_persistent_event_fires_though_its_trigger_is_undone(tmp_path, backend, method):
    text = """
        at time >= 1 && F < 1, priority = 10: F = 1
        at time >= 1 && F < 1, priority = 1, persistent = true: X = X + 10
        """
    assert gpusim.simulate(antimony(tmp_path, text), [2], backend=backend, **how(method, 0.5))["X"].item() == 11


def test_threads_each_write_their_own_file(tmp_path):
    model = Model(["-> X; 100"])

    def write(k):
        for turn in range(5):
            gpusim.simulate(model, [1, 2], 500, seed=k, threads=1, out=tmp_path / f"{k}-{turn}.nc")

    threads = [threading.Thread(target=write, args=(k,)) for k in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for k in range(6):
        assert xr.load_dataset(tmp_path / f"{k}-4.nc")["X"].equals(gpusim.simulate(model, [1, 2], 500, seed=k)["X"])


def importations(count, kind):
    def event(k):
        cause = {"time": k / count} if kind == "timed" else {"when": f"Y >= {k}"}
        return cause | {"set": {"X": f"X + {k % 7 + 1}"}}

    return Model(["-> Y; 1000", "X -> ; 0 * X"], events=[event(k) for k in range(1, count + 1)])


@pytest.mark.parametrize("kind", ["timed", "conditional"])
def test_events_that_differ_only_in_numbers_are_data(backend, method, kind):
    options = how(method, 0.01)
    few, many = (job_of(importations(count, kind), {"X": "X"}, [1], **options) for count in (40, 300))
    # The start sets a row for each condition, and so it alone may grow.
    sizes = [len(repr(job.program(CpuBackend(1)).code.routines | {"start": ()})) for job in (few, many)]
    assert sizes[1] < 1.2 * sizes[0]
    paths = gpusim.simulate(importations(300, kind), [1], 4, backend=backend, seed=1, **options)
    assert (paths["X"] == sum(k % 7 + 1 for k in range(1, 301))).all()


def test_a_long_chain_is_printed_in_short_pieces_that_mean_the_same(monkeypatch):
    chain = [f"X{k} -> X{k + 1}; (1 + X{k + 1} / total) * X{k}" for k in range(40)]
    model = Model(chain, {"X0": 1000}, derived={"total": " + ".join(f"X{k}" for k in range(41))})
    step = job_of(model, {"X3": "X3"}, [1], "binomial", 0.1).program(CpuBackend(1)).code.routines["step"]
    assert max(len(cut(statement)) for statement in step if isinstance(statement, Assign)) > 1
    in_pieces = gpusim.simulate(model, [3], 20, method="binomial", dt=0.1, seed=1)
    monkeypatch.setattr("gpusim._cpu.jit.printer.cut", lambda statement: [statement])
    compile_afresh(monkeypatch)
    assert gpusim.simulate(model, [3], 20, method="binomial", dt=0.1, seed=1).equals(in_pieces)


def compile_afresh(monkeypatch):
    """For the model's routines alone, and with no trace in the caches."""
    monkeypatch.setattr(compiling, "_loaded", {key: x for key, x in compiling._loaded.items() if not key[0].prints})
    usual = compiling.sources_of
    monkeypatch.setattr(compiling, "sources_of", lambda part: [np.random.random()] if part.prints else usual(part))
    calling._addresses.clear()


def test_a_long_compile_says_so(monkeypatch, capsys):
    said, build = threading.Event(), compiling._printed
    monkeypatch.setattr(_notices, "PATIENCE", 0)
    monkeypatch.setattr(_notices, "print", lambda text, file: (file.write(text), said.set()), raising=False)
    monkeypatch.setattr(compiling, "_printed", lambda *args: said.wait(60) and build(*args))
    compile_afresh(monkeypatch)
    gpusim.simulate(Model(["-> X; 1"]), [1], method="binomial", dt=1)
    assert "is compiling the model" in capsys.readouterr().err


def test_quantiles_at_many_times_are_those_of_the_paths():
    model, times = Model(["-> X; 10", "X -> ; X"]), np.arange(1, 10_001) / 100
    found = gpusim.summarize(model, times, 100, quantiles=[0.1, 0.5], seed=1)["X"].sel(statistic=["10%", "50%"])
    paths = gpusim.simulate(model, times, 100, seed=1)["X"].values
    expected = np.quantile(paths, [0.1, 0.5], axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(found.transpose("statistic", "time"), expected)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/jobs/mine", {"jobs/cpu.max": "50000 100000", "jobs/mine/cpu.max": "max 100000", "jobs/memory.max": 4096}),
        (
            "3:cpu,cpuacct:/mine\n2:memory:/jobs/mine",
            {
                "cpu/mine/cpu.cfs_quota_us": 100000,
                "cpu/mine/cpu.cfs_period_us": 100000,
                "memory/jobs/memory.limit_in_bytes": 4096,
            },
        ),
    ],
)
def test_a_container_has_its_own_cores_and_memory(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(_resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_resources, "_cpu_quota", _resources._cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (_resources.usable_cores(), _resources.free_memory()) == (1, 4096)


@pytest.mark.parametrize("place", ["gpusim._cpu.backend.compiled_parts", "gpusim._cpu.backend.CpuState"])
def test_ctrl_c_gives_the_status_130(monkeypatch, place):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(place, press)
    files = [str(ROOT / "examples" / name) for name in ("outbreak.toml", "data/outbreak.csv")]
    monkeypatch.setattr(sys, "argv", ["gpusim", "likelihood", *files, "--method", "binomial2", "--dt", "1"])
    with pytest.raises(SystemExit) as stopped:
        _cli.main()
    assert stopped.value.code == 130


def test_small_batches_go_into_a_zarr_store_together(tmp_path, monkeypatch):
    writes, write = [], storage.PathCollector.take
    monkeypatch.setattr(storage.PathCollector, "take", lambda self, piece: (writes.append(piece), write(self, piece)))
    monkeypatch.setattr("gpusim._cpu.backend.CpuBackend.lane_range", lambda *_: (16, 16))
    model = Model(["-> X; 10"])
    gpusim.simulate(model, [1, 2], 2000, seed=1, out=tmp_path / "p.zarr")
    assert len(writes) == 1
    stored = xr.load_dataset(tmp_path / "p.zarr", engine="zarr", consolidated=False)
    assert stored["X"].equals(gpusim.simulate(model, [1, 2], 2000, seed=1)["X"])
