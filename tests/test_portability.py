"""What Windows and macOS do differently, as far as Linux can act it out."""

import math
import multiprocessing
import os
import platform
import subprocess
import sys
import time
import types

import llvmlite.binding
import pytest
from support import ROOT, example

import gpusim
from gpusim._cpu import processor


def test_a_file_that_another_program_has_open(tmp_path, monkeypatch):
    model, path, replace, refusals = example("sis"), tmp_path / "paths.csv", os.replace, [2]
    gpusim.simulate(model, [1])

    def windows_replace(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "The process cannot access the file")
        replace(source, target)

    monkeypatch.setattr(os, "replace", windows_replace)
    gpusim.simulate(model, [1], out=path)
    earlier, refusals[0] = path.read_bytes(), 99
    with pytest.raises(gpusim.SimulationError, match="Close any program that has it open") as caught:
        gpusim.simulate(model, [1], 7, out=path)
    assert (
        caught.value.result.sizes["trajectory"] == 7 and path.read_bytes() == earlier and len(os.listdir(tmp_path)) == 1
    )


def test_no_file_is_read_or_written_in_the_locales_encoding(tmp_path):
    strict = [sys.executable, "-X", "warn_default_encoding", "-m", "gpusim"]
    arguments = ["plan", ROOT / "examples/sis.toml", "--observe", "I", "--time", "1", "--error", "1"]
    environment = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = subprocess.run(
        [*strict, *arguments, "--save-plan", tmp_path / "plan.json"], capture_output=True, env=environment
    )
    assert done.returncode == 0 and b"'encoding' argument" not in done.stderr and "ψ" in done.stdout.decode()


@pytest.mark.measured
def test_a_clock_that_ticks_sixty_four_times_a_second(monkeypatch, tmp_path):
    fine = time.thread_time
    monkeypatch.setattr(time, "thread_time", lambda: fine() // (1 / 64) / 64)
    found = gpusim.estimate(
        example("sis"), "I / N", 2, 1.1e-3, confidence=0.999, seed=1, parameters={"beta": 4.0000001}
    )
    assert abs(found.value - 0.6170804) < found.error <= 1.1e-3 and 0 < found.plan.predicted_time < math.inf


def final_count(model):
    return gpusim.simulate(model, [1], seed=1, backend="cpu")["I"].item()


@pytest.mark.slow
def test_a_spawned_process_takes_a_model_and_gives_the_same_path():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(final_count, [example("sis")]) == final_count(example("sis"))


def test_machine_code_for_windows_is_in_the_format_that_loads_safely(monkeypatch):
    monkeypatch.setattr(processor, "JITLINK", False)
    monkeypatch.setattr(llvmlite.binding, "get_process_triple", lambda: f"{platform.machine()}-pc-windows-msvc")
    monkeypatch.setattr(llvmlite.binding.targets, "os", types.SimpleNamespace(name="nt"))
    machine = processor.target_machine.__wrapped__()
    assert machine.emit_object(llvmlite.binding.parse_assembly("define void @f() { ret void }"))[:4] == b"\x7fELF"
