"""Ctrl-C and SIGTERM."""

import signal
import sys

import numpy as np
import pytest
import xarray as xr
from support import ROOT, example, script

import gpusim
from gpusim import _cli
from gpusim._ensemble import dispatch
from gpusim._ensemble.results.checkpoint import Checkpoint


@pytest.mark.parametrize("place", ["gpusim._cpu.backend.compiled_parts", "gpusim._cpu.backend.CpuFilters"])
def test_ctrl_c_gives_the_status_130(monkeypatch, place):
    def press(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(place, press)
    files = [str(ROOT / "examples" / name) for name in ("outbreak.toml", "data/outbreak.csv")]
    monkeypatch.setattr(sys, "argv", ["gpusim", "likelihood", *files, "--method", "binomial2", "--dt", "1"])
    with pytest.raises(SystemExit) as stopped:
        _cli.main()
    assert stopped.value.code == 130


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


@pytest.mark.slow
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


@pytest.mark.slow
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
