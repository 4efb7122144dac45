"""What can be proved of the kernels with no GPU: NVRTC compiles them, and sanitizers find nothing in the emulator."""

import importlib.util
import itertools
import os
import re
import subprocess
import sys

import pytest
from support import ROOT, example, need, slow_if

import gpusim
from benchmarks import kernel_resources, ptx_counts
from gpusim import BackendError
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.devices import find_devices
from gpusim._cuda.source import moments_source
from gpusim._ensemble.selftest import FULL, run_cases
from gpusim._program.methods import METHODS


@pytest.fixture
def nvrtc():
    need(importlib.util.find_spec("cupy"), "NVRTC comes with the extra cuda13")


KERNELS = [
    *itertools.product(kernel_resources.EXAMPLES, METHODS),
    *(("300 reactions", x) for x in ("gillespie", "binomial")),
]


@pytest.mark.parametrize(("name", "method"), KERNELS)
@pytest.mark.slow
def test_examples_compile_and_spill_nothing(nvrtc, name, method):
    source = kernel_resources.source_of(name, method)[0]
    # The larger kernels are slow to compile, so they take the architectures in turn. The benchmark tries every pair.
    turn = (len(name) + len(method)) % 4
    for architecture in kernel_resources.ARCHITECTURES[slice(4) if name == "sis" else slice(turn, turn + 1)]:
        found = kernel_resources.resources(source, architecture)
        assert found["spilled"] == 0 and found["registers"] <= (64 if name in ("sis", "sir") else 255), architecture


@pytest.mark.slow
def test_the_exact_lattice_uses_shared_memory_at_a_fair_occupancy(nvrtc):
    need(kernel_resources.disassembler(), "nvdisasm comes with the extra dev")
    source, layout = kernel_resources.source_of("seir_lattice", "gillespie")
    listing = kernel_resources.listing_of(source)
    assert len(re.findall(r"\bLDS\b", listing)) > 20 and not re.search(r"\s(LD|ST)\.E", listing)  # generic addresses
    assert kernel_resources.occupancy(kernel_resources.resources(source, 80), layout) >= 0.25


def test_a_sis_step_issues_few_double_precision_instructions(nvrtc, emulate):
    assert 100 < ptx_counts.in_double_precision(ptx_counts.sis_step()) <= 260


@pytest.mark.parametrize(("shape", "paths"), [({"patches": 3000}, 100), ({"patches": 380, "strata": {"age": 19}}, 10)])
def test_few_paths_of_a_large_model_give_every_multiprocessor_work(shape, paths):
    model = gpusim.Model(["S -> I; S * I / 99", "I -> ; I"], {"S": 99, "I": 1}, **shape)
    layout = kernel_resources.kernel_of(model, "binomial", paths=paths)[1]
    assert layout.kernel == "split" and layout.blocks(paths) >= 5 * kernel_resources.A100.multiprocessors
    assert kernel_resources.kernel_of(model, "binomial", paths=10**6)[1].kernel == "steps"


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

sys.path.append("tests/cuda")
from for_sanitizers import keep_arrays_apart
keep_arrays_apart()
old, new, *names = sys.argv[1:]
for falling in (False, True):
    cupy = emulator.Cupy(falling=falling, sanitize=True, tamper=lambda text: text.replace(old, new))
    with emulator.installed(cupy):
        cases = [case for case in selftest.FULL if case.name in names]
        for _, problem in selftest.run_cases(CudaBackend(*find_devices()), cases):
            print(problem or "ok")
"""


def sanitized(old, new, *names):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    need(os.path.isabs(library), "g++ has no address sanitizer")
    runtime = subprocess.check_output(["g++", "-print-file-name=libstdc++.so"], text=True).strip()
    environment = os.environ | {"LD_PRELOAD": f"{library} {runtime}", "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-c", SANITIZED, old, new, *names]
    return subprocess.run(command, env=environment, capture_output=True, text=True, cwd=ROOT)


@pytest.mark.slow
def test_the_kernels_are_clean_under_sanitizers_in_both_lane_orders(emulate):
    names = list({(case.kernel, case.memory): case.name for case in FULL if case.precision == "double"}.values())
    done = sanitized("", "", *names)
    assert done.returncode == 0 and done.stdout.split() == ["ok"] * 2 * len(names), done.stdout + done.stderr[:3000]


@pytest.mark.parametrize(
    ("old", "new", "case"),
    [
        ("saved(STEP)] = step;", "saved(STEP)] = step, batch.positions[4 * batch.lanes] = 0;", "Gillespie, one lane"),
        ("shared_memory + seat *", "shared_memory - 1 + seat *", "Gillespie, a warp"),
    ],
)
@pytest.mark.slow
def test_the_emulator_catches_an_overrun(emulate, old, new, case):
    done = sanitized(old, new, case)
    assert done.returncode and "heap-buffer-overflow" in done.stderr


def problems(name):
    return [problem for _, problem in run_cases(CudaBackend(*find_devices()), [c for c in FULL if c.name == name])]


ONE_OF_EACH_KERNEL = ["binomial steps", "random draws, gillespie", "Gillespie, 4 lanes", "split paths, binomial"]
ONE_OF_EACH_KERNEL += ["tables, shared memory"]


@pytest.mark.parametrize("case", [slow_if(case.name not in ONE_OF_EACH_KERNEL, case.name) for case in FULL])
def test_the_ptx_that_nvrtc_emits_passes_the_selftest(nvrtc, emulate, case):
    emulate(ptx=True, falling=True)
    assert problems(case) == [None]


PLANTED = [
    ("binomial steps", "rise = (trials + 1) * odds", "rise = trials * odds"),
    ("binomial steps", "(mean - mode) + real(0.5)", "(mean - mode)"),
    ("binomial steps", "path.batch.steps_before[path.segment] + path.step", "path.step"),
    ("binomial steps", "4 * delta * (0.5 * right.sum3", "3 * delta * (0.5 * right.sum3"),
    ("binomial steps", "smaller(left.lowest, right.lowest)", "left.lowest"),
    ("Gillespie, one lane", "clock = larger(clock - exposure, SHORTEST_CLOCK);", ""),
    ("Gillespie, one lane", "d = rotate(d, 45)", "d = rotate(d, 44)"),
    ("time and events, gillespie", "        watch(path);\n        if (!fires", "        if (!fires"),
    ("random draws, binomial", "spare / fabs(shape)", "spare"),
    ("patches, gillespie", "target -= before;", ""),
    ("patches, gillespie", "link += options / 2", "link += 1"),
    ("patches, gillespie", "site ? destination : cell", "cell"),
    ("patches, binomial", "arrive(targets[2], real(seconds - both))", "arrive(targets[1], real(seconds - both))"),
    ("patches, binomial", "batch.cells + split);", "split);"),
    ("strata, binomial2", "batch.link_starts + mobility * batch.cells", "batch.link_starts"),
    ("strata, binomial2", "(base + batch.weight_columns[entry])", "(batch.weight_columns[entry])"),
    ("split paths, binomial", "(path.batch.launch + writing) % 2;", "path.batch.launch % 2;"),
    ("split paths, binomial", "path.is_spare() ? T(Join::neutral()) : value", "value"),
    ("split paths, binomial", "batch.split_stays[split], count - moved", "batch.split_stays[split], count"),
    ("tables, shared memory", "kept *= factor(branch, value) * inverse(branch);", ""),
    ("tables, shared memory", "if (first_need == last_need) return;", "return;"),
]


@pytest.mark.parametrize(("case", "old", "new"), PLANTED)
def test_a_planted_bug_is_caught(emulate, case, old, new):
    sources = []
    emulate(tamper=lambda source: sources.append(source) or source.replace(old, new))
    assert problems(case) != [None] and "did not compile" not in problems(case)[0]
    assert any(old in source for source in sources)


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
