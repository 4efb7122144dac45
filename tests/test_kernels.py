"""What can be proved of the kernels with no GPU: NVRTC compiles them, and sanitizers find nothing in the emulator."""

import importlib.util
import os
import re
import subprocess
import sys

import pytest
from support import ROOT, example, need

import gpusim
from benchmarks import kernel_resources
from gpusim import BackendError
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.devices import find_devices
from gpusim._cuda.source import moments_source
from gpusim._ensemble.selftest import FULL, run_cases


@pytest.fixture
def nvrtc():
    need(importlib.util.find_spec("cupy"), "NVRTC comes with the extra cuda13")


@pytest.mark.parametrize("name", kernel_resources.EXAMPLES)
def test_examples_compile_for_each_architecture_and_spill_nothing(nvrtc, name, method):
    source = kernel_resources.source_of(name, method)[0]
    # The larger kernels are slow to compile, so they take the architectures in turn. The benchmark tries every pair.
    turn = (kernel_resources.EXAMPLES.index(name) + len(method)) % 4
    for architecture in kernel_resources.ARCHITECTURES[slice(4) if name in ("sis", "sir") else slice(turn, turn + 1)]:
        found = kernel_resources.resources(source, architecture)
        assert found["spilled"] == 0 and found["registers"] <= (64 if name in ("sis", "sir") else 255), architecture


@pytest.mark.parametrize("architecture", kernel_resources.ARCHITECTURES)
def test_single_precision_and_the_moments_compile(nvrtc, architecture):
    kinds = [("sis", "gillespie"), ("sis", "binomial2"), ("seir_lattice", "gillespie")]
    for source in [moments_source(), *(kernel_resources.source_of(*kind, "single")[0] for kind in kinds)]:
        assert kernel_resources.resources(source, architecture)["spilled"] == 0


def test_the_single_precision_step_loop_has_no_double_arithmetic(nvrtc, precision):
    need(kernel_resources.disassembler(), "nvdisasm comes with the extra dev")
    parts = kernel_resources.step_loop(kernel_resources.source_of("sis", "binomial", precision)[0])
    assert {"step loop", "by_inversion", "rejection_trial"} <= parts.keys() and len(parts["step loop"]) > 50
    # The other functions are the compiler's own, and a call to a double-precision one would need such operands.
    ours = [opcode for name, part in parts.items() if "cuda_sm" not in name for opcode in part]
    doubles = [opcode for opcode in ours if re.match(r"D(ADD|MUL|FMA|SETP|MNMX)|.*F64|MUFU.*64", opcode)]
    assert bool(doubles) == (precision == "double"), doubles


SANITIZED = """
import sys, emulator
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.devices import find_devices
from gpusim._ensemble import selftest

old, new, *names = sys.argv[1:]
for falling, shared in ((False, 2**16), (True, 2**16), (True, 0)):
    cupy = emulator.Cupy(falling=falling, sanitize=True, shared=shared, tamper=lambda text: text.replace(old, new))
    with emulator.installed(cupy):
        for case in filter(lambda case: case.name in names, selftest.FULL):
            # A warp a path is slow here, and five such paths already fill a block and start another.
            selftest._PATHS = 5 if case.team == 32 or case.name == "patches, gillespie" else 67
            print(dict(selftest.run_cases(CudaBackend(*find_devices()), [case]))[case.name] or "ok")
"""


def sanitized(old, new, *names):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    need(os.path.isabs(library), "g++ has no address sanitizer")
    runtime = subprocess.check_output(["g++", "-print-file-name=libstdc++.so"], text=True).strip()
    environment = os.environ | {"LD_PRELOAD": f"{library} {runtime}", "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-c", SANITIZED, old, new, *names]
    return subprocess.run(command, env=environment, capture_output=True, text=True, cwd=ROOT)


def test_the_kernels_are_clean_under_sanitizers_in_both_lane_orders(emulate):
    names = [case.name for case in FULL if case.team not in (2, 8, 16)]
    done = sanitized("", "", *names)
    assert done.returncode == 0 and done.stdout.split() == ["ok"] * 3 * len(names), done.stdout + done.stderr[:3000]


@pytest.mark.parametrize(
    ("old", "new", "case"),
    [
        ("lane + 1] = step;", "lane + 1] = step, batch.positions[2 * batch.lanes] = 0;", "Gillespie, one lane"),
        ("shared_memory + seat *", "shared_memory - 1 + seat *", "Gillespie, a warp"),
    ],
)
def test_the_emulator_catches_an_overrun(emulate, old, new, case):
    done = sanitized(old, new, case)
    assert done.returncode and "heap-buffer-overflow" in done.stderr


def problems(name):
    return [problem for _, problem in run_cases(CudaBackend(*find_devices()), [c for c in FULL if c.name == name])]


def test_the_emulator_catches_a_missing_syncwarp(emulate):
    planted = "parent] = sum;\n        team.sync();", "parent] = sum;"
    found = []
    for falling in (False, True):
        emulate(falling=falling)
        assert problems("patches, gillespie") == [None]
        emulate(falling=falling, tamper=lambda source: source.replace(*planted))
        found += problems("patches, gillespie")
    assert any(found)


def test_the_emulator_rejects_a_mask_that_names_an_absent_lane(emulate):
    emulate(tamper=lambda source: source.replace("__shfl_sync(mask,", "__shfl_sync(WHOLE_WARP,"))
    assert "absent lane" in problems("Gillespie, 4 lanes")[0]


def test_a_kernel_that_does_not_compile_is_a_backend_error(emulate):
    emulate(tamper=lambda source: source + "nonsense")
    with pytest.raises(BackendError, match="did not compile"):
        gpusim.simulate(example("sis"), [1], backend="cuda")
