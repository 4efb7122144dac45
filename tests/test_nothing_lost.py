"""Things that could go wrong without a word: signals, caches, shared names, and slips in a model."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest
import xarray as xr
from support import ROOT, assert_mean, example, how

import gpusim
from gpusim import Model, ModelError, _files
from gpusim._cpu.jit import compiling
from gpusim._ensemble import dispatch
from gpusim._ensemble.results.checkpoint import Checkpoint


def script(text, folder, **environment):
    prelude = f"import gpusim, os, signal\nsis = gpusim.load({str(ROOT / 'examples' / 'sis.toml')!r})\n"
    command = [sys.executable, "-c", prelude + textwrap.dedent(text)]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=240
    )


def test_sigterm_saves_the_work_and_then_ends_the_process(tmp_path):
    ended = script(
        """
        from gpusim._ensemble import dispatch
        dispatch.Bar.show = lambda _, done: done and signal.raise_signal(signal.SIGTERM)
        for _ in range(3):
            gpusim.simulate(sis, [20], 10**6, checkpoint="run.ckpt", out="paths.nc")
            print("went on", flush=True)
        """,
        tmp_path,
    )
    assert (ended.returncode, ended.stdout) == (-signal.SIGTERM, "")
    assert xr.load_dataset(tmp_path / "paths.nc").attrs["n"] == Checkpoint(tmp_path / "run.ckpt").state["done"] > 0


def test_a_pool_can_be_terminated(tmp_path):
    text = """
        import multiprocessing
        from gpusim._ensemble import dispatch
        context = multiprocessing.get_context("fork")
        running = context.Event()
        dispatch.Bar.show = lambda _, done: done and running.set()
        def work(_):
            while True:
                gpusim.summarize(sis, [20], 10**5)
        with context.Pool(1) as pool:
            pool.map_async(work, [0])
            running.wait()
        """
    assert script(text, tmp_path).returncode == 0


@pytest.fixture
def press(monkeypatch):
    """Call this to have Ctrl-C pressed so many times in every run, once it has some paths."""
    monkeypatch.setattr("gpusim._ensemble.supervisor._last_interrupted_call", -np.inf)

    def arm(times, long):
        def show(_, done):
            for _ in range(times if done else 0):
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(dispatch.Bar, "show", show)
        monkeypatch.setattr(dispatch, "LONG_RUN", 0 if long else np.inf)

    return arm


def test_ctrl_c_stops_a_loop_of_short_calls(press):
    press(1, long=False)
    with pytest.raises(KeyboardInterrupt):
        gpusim.simulate(example("sis"), [1], 8)


def test_ctrl_c_returns_a_long_run_once_and_raises_the_second_time(press):
    press(1, long=True)
    with pytest.warns(UserWarning, match="Stopped early"):
        assert 0 < gpusim.summarize(example("sis"), [1], 10**9).attrs["n"] < 10**9
    with pytest.raises(KeyboardInterrupt):
        gpusim.summarize(example("sis"), [1], 10**9)
    press(2, long=True)
    with pytest.raises(KeyboardInterrupt):
        gpusim.summarize(example("sis"), [1], 10**9)


def test_models_compile_in_a_crowded_address_space(tmp_path):
    text = """
        import numpy as np
        held = []
        for k in range(6):
            held.append(np.empty(300_000_000))  # 2.4 GB of addresses; untouched, they take no memory
            held += [np.empty(20_000 + 3000 * j) for j in range(40)]
            model = gpusim.Model(["X -> ; X"] + [f"-> Y{j}; 1" for j in range(k)], {"X": 9})
            gpusim.simulate(model, [1], 4, method="binomial", dt=0.5)
        """
    assert script(text, tmp_path).returncode == 0


def test_a_checkpoint_does_not_return_another_run_s_store(tmp_path):
    def sweep(betas, **options):
        options |= {"parameters": {"beta": betas}, "seed": 1}
        return gpusim.simulate(example("sis"), [1], 20, **options).load()

    files = {"out": tmp_path / "p.zarr", "checkpoint": tmp_path / "run.ckpt"}
    sweep([2, 3], **files)
    sweep([4, 5], out=files["out"])
    assert sweep([2, 3], **files).equals(sweep([2, 3]))


COUNTS = Model(
    [],
    {"X": "people"},
    {"people": 1000},
    species=["X"],
    patches=["a", "b"],
    mobility={"links": [["a", "b", 100]], "kind": "counts"},
)


def test_head_counts_follow_the_populations_of_the_run(method, backend):
    options = {"seed": 1, "backend": backend, **how(method, 0.1)}
    for model in (COUNTS, pickle.loads(pickle.dumps(COUNTS))):
        assert_mean(
            gpusim.simulate(model, [1], 100, parameters={"people": 10_000}, **options)["X"][..., 1] - 10_000, 99.5
        )
    swept = gpusim.simulate(COUNTS, [1], 100, parameters={"people": [200, 10_000]}, **options)["X"][..., 1]
    assert_mean(swept[0] - 200, 78.69)
    assert_mean(swept[1] - 10_000, 99.5)


def test_a_sweep_that_would_change_head_counts_unequally_is_refused():
    mobility = {"links": [[0, 1, 100], [1, 0, 50]], "kind": "counts"}
    model = Model(
        [], {"X": "base + more"}, {"base": [500, 900], "more": 0}, species=["X"], patches=2, mobility=mobility
    )
    with pytest.raises(ModelError, match="unequally"):
        gpusim.simulate(model, [1], parameters={"more": [0, 1000]})


@pytest.mark.parametrize(
    ("name", "value"), [("llvmlite.binding.get_process_triple", "aarch64"), ("importlib.metadata.version", "0.1")]
)
def test_the_cache_tells_architectures_and_compilers_apart(monkeypatch, name, value):
    before = compiling._compiler.__wrapped__()
    monkeypatch.setattr(name, lambda *_: value)
    assert compiling._compiler.__wrapped__() != before


def test_a_user_with_no_home_gets_a_temporary_cache(monkeypatch, tmp_path):
    def unknown(_):
        raise KeyError

    for name in ("HOME", "XDG_CACHE_HOME", "GPUSIM_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", unknown)
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="GPUSIM_CACHE_DIR"):
        assert _files.cache_folder("homeless").is_dir() and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_it_compiles_where_numba_is_switched_off(tmp_path):
    text = "print(gpusim.simulate(sis, [1], seed=1)['I'].item())"
    ended = script(text, tmp_path, NUMBA_DISABLE_JIT="1", GPUSIM_CACHE_DIR=str(tmp_path))
    assert int(ended.stdout) == gpusim.simulate(example("sis"), [1], seed=1, backend="cpu")["I"].item()


def test_a_near_miss_is_named():
    reactions = ["S -> E; S * I / 100", "E -> i; E / 3", "I -> R; I"]
    with pytest.warns(UserWarning, match="'i'.*Did you mean 'I'"):
        Model(reactions, {"S": 99, "I": 1})
    with pytest.warns(UserWarning, match="'Infectd'.*Did you mean 'Infected'"):
        Model(["S -> Infectd; S * Infected", "Infected -> R; Infected"], {"S": 99})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Model(reactions, {"S": 99, "I": 1}, species=["i"])
        Model(["Stage1 -> Stage2; Stage1", "Stage1 -> R; Stage1"], {"Stage1": 5})


def test_an_event_before_the_start_is_warned_of():
    with pytest.warns(UserWarning, match="-5, before the start"):
        Model(["X -> ; X"], events=[{"time": -5, "set": {"X": 1}}])
    model = Model(["X -> ; X"], parameters={"when": 1}, events=[{"time": "when", "set": {"X": 1}}])
    with pytest.warns(UserWarning, match="-2, before the start"):
        gpusim.simulate(model, [1], parameters={"when": [-2, 0.5]})


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
def test_the_points_of_a_sweep_share_their_noise_when_one_switches_a_reaction_on(backend, steps):
    reactions = ["S -> I; 0.3 * S * I / 1e4", "I -> R; 0.1 * I", "S -> V; v * S"]
    model = Model(reactions, {"S": 9990, "I": 10}, {"v": 0})
    found = gpusim.simulate(
        model, [40], 300, method=steps, dt=0.5, parameters={"v": [0, 1e-12]}, seed=1, backend=backend
    )
    assert np.corrcoef(found["I"].values[..., 0])[0, 1] > 0.999
