"""A run that is stopped, killed or spread over machines gives the answer of an unbroken one."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ROOT, Z, example, how

import gpusim
from gpusim import ModelError, SimulationError
from gpusim._ensemble import dispatch
from gpusim._ensemble.results.checkpoint import Checkpoint

CALLS = {
    "simulate": lambda **options: gpusim.simulate(example("sis"), [1, 2], 3000, **options),
    "summarize": lambda **options: gpusim.summarize(example("sis"), [1, 2], 3000, quantiles=[0.5], **options),
}


@pytest.fixture
def interrupt(monkeypatch):
    """Call this to have Ctrl-C pressed when the next run saves its progress."""

    def arm():
        save = Checkpoint.save

        def press(self, state, *, if_due=False):
            save(self, state, if_due=if_due)
            if if_due:
                monkeypatch.undo()
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(Checkpoint, "save", press)

    return arm


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_ctrl_c_gives_what_was_finished_and_the_same_call_resumes(call, backend, interrupt, tmp_path):
    options = {"checkpoint": tmp_path / "run.ckpt", "backend": backend, "threads": 1, **how("binomial", 0.1)}
    call(seed=1, **options | {"checkpoint": None})
    interrupt()
    with pytest.warns(UserWarning, match="Stopped early"):
        part = call(**options)
    assert 0 < part.attrs["n"] < 3000 and not part.attrs["complete"]
    assert call(**options).identical(call(seed=part.attrs["seed"], **options | {"checkpoint": None}))


def test_an_estimate_resumes(interrupt, tmp_path):
    def call(**options):
        return gpusim.estimate(example("sis"), "I / N", 2, 5e-4, method="gillespie", seed=1, **options)

    interrupt()
    with pytest.warns(UserWarning, match="Stopped early"):
        part = call(checkpoint=tmp_path / "run.ckpt")
    assert not part.complete and part.error > 5e-4 and abs(part.value - 0.6170804) < Z * part.error
    resumed, unbroken = call(checkpoint=tmp_path / "run.ckpt"), call()
    assert (resumed.value, resumed.error) == (unbroken.value, unbroken.error)


def test_a_stream_to_zarr_resumes(interrupt, tmp_path):
    options = {"checkpoint": tmp_path / "run.ckpt", "out": tmp_path / "paths.zarr", "seed": 1, "threads": 1}
    interrupt()
    with pytest.warns(UserWarning, match="Stopped early"):
        CALLS["simulate"](**options)
    assert not options["out"].exists()
    for _ in range(2):
        assert CALLS["simulate"](**options).load().equals(CALLS["simulate"](seed=1))


def test_another_run_s_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.ckpt"
    CALLS["summarize"](checkpoint=path, seed=1)
    saved = path.read_bytes()
    for change, word in (({"seed": 2}, "seed"), ({"parameters": {"beta": 3}}, "model"), (how("binomial", 1), "method")):
        with pytest.raises(ModelError, match=f"differs in: .*{word}"):
            CALLS["summarize"](checkpoint=path, **change)
    with pytest.raises(ModelError, match="differs in: call"):
        CALLS["simulate"](checkpoint=path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-50])
    with pytest.raises(ModelError, match="damaged"):
        CALLS["summarize"](checkpoint=path)
    assert path.read_bytes() == saved[:-50]


def start(*args):
    command = [sys.executable, "-m", "gpusim", *map(str, args), "--json", "--quiet"]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def paths_saved(path):
    return int(Checkpoint(path).state.get("done", 0))


def wait_for_progress(process, path):
    before = paths_saved(path)
    while paths_saved(path) == before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


@pytest.mark.slow
def test_twenty_kills_change_nothing(tmp_path):
    path, rng = tmp_path / "run.ckpt", np.random.default_rng(1)
    arguments = ["run", "examples/sis.toml", "--time", 20, "--points", 3, "--seed", 1, "--threads", 1, "-n", 60_000]
    for _ in range(20):
        with start(*arguments, "--checkpoint", path) as process:
            wait_for_progress(process, path)
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
    assert 0 < paths_saved(path) < 60_000
    assert start(*arguments, "--checkpoint", path).communicate()[0] == start(*arguments).communicate()[0] != ""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_command_with_what_was_finished(tmp_path, number):
    path = tmp_path / "run.ckpt"
    with start("run", "examples/sis.toml", "--time", 2, "-n", 1e12, "--checkpoint", path) as process:
        try:
            wait_for_progress(process, path)
            process.send_signal(number)
            result = json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()
    assert process.returncode == 128 + number and result["n"] == paths_saved(path) and not result["complete"]


def test_an_unwritable_output_is_found_before_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.api.run_paths", None)
    for name in ("out", "checkpoint"):
        with pytest.raises(ModelError, match="Cannot write"):
            CALLS["simulate"](**{name: tmp_path / "absent" / "paths.nc"})
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 10}))
    with pytest.raises(SimulationError, match="GB free"):
        CALLS["simulate"](out=tmp_path / "paths.nc")


@pytest.mark.parametrize("name", ["paths.nc", "paths.csv"])
def test_a_full_disk_damages_nothing_and_the_result_survives(tmp_path, monkeypatch, name):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("earlier")
    expected = CALLS["simulate"](seed=1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SimulationError, match="No space left") as caught:
        CALLS["simulate"](out=tmp_path / name, seed=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] and caught.value.result.equals(expected)


@pytest.fixture
def client():
    import distributed

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.measured
@pytest.mark.slow
def test_threads_gpus_and_a_cluster_give_the_same_paths_and_statistics(client, emulate):
    emulate(2)
    places = [{"threads": 2, "backend": "cpu"}, {"backend": "cuda"}, {"client": client, "backend": "cpu"}]
    for call in CALLS.values():
        alone = call(seed=1, threads=1, backend="cpu")
        assert all(call(seed=1, **place).equals(alone) for place in places)
    result = gpusim.estimate(example("sis"), "I / N", 2, 2e-3, seed=1, client=client)
    assert "Dask, 2 x" in result.plan.pilot["hardware"] and result.plan.run(backend="cpu").value == result.value
    steady = gpusim.estimate(example("sis"), "var(I)", "steady", 5, seed=1, client=client)
    assert steady.plan.run(backend="cpu").value == steady.value
    arguments = ["run", "examples/sis.toml", "--time", 1, "--seed", 1]
    assert start(*arguments, "--scheduler", client.scheduler.address).communicate() == start(*arguments).communicate()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_statistics(client, monkeypatch):
    expected = gpusim.summarize(example("sis"), [20], 20_000, seed=1)
    victims = list(client.run(os.getpid).values())[:1]

    def kill_one(_, done):
        if 200 < done < 20_000 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(dispatch.Bar, "show", kill_one)
    found = gpusim.summarize(example("sis"), [20], 20_000, seed=1, client=client)
    assert not victims and found.equals(expected)
