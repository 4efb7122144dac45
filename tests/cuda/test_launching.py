"""The host's side of the CUDA back end: choosing a device, sizing batches, and the names that it calls."""

import collections
import importlib.util
import itertools
import re
import sys
from pathlib import Path
from unittest import mock

import emulator
import numpy as np
import pandas as pd
import pytest
from support import ROOT, example, how, job_of, need, slow_if

import gpusim
from gpusim import BackendError
from gpusim._cpu.backend import CpuBackend
from gpusim._cuda import devices
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.budget import next_budget
from gpusim._cuda.kernel import Signature
from gpusim._cuda.source import moments_source
from gpusim._ensemble import backends
from gpusim._ensemble.engine import MOMENTS, LocalEngine, run_range
from gpusim._ensemble.selftest import FULL, cases_for, job_and_backend, run_cases
from gpusim._state import Cancel


def summary(n=3000, **options):
    return gpusim.summarize(example("sis"), [0.5], n, seed=1, **how("binomial", 0.1) | options)


@pytest.fixture
def gpu_present(monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "gpu_is_present", lambda: True)
    monkeypatch.setattr(backends, "_unusable", [])
    monkeypatch.setattr("gpusim._ensemble.engines.GPU_START_SECONDS", 0)
    monkeypatch.setattr("gpusim._ensemble.engines._THREAD_SLOWDOWN", 0.01)
    monkeypatch.setattr("gpusim._ensemble.selftest.cache_folder", lambda _: tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


@pytest.mark.parametrize(
    "case", [slow_if(case.precision == "single", case) for case in FULL], ids=lambda case: case.name
)
def test_the_selftest_passes(cuda, case):
    assert dict(run_cases(CudaBackend(*devices.find_devices()), [case])) == {case.name: None}


def test_auto_takes_a_gpu_and_tests_it_once(gpu_present, emulate):
    first = emulate()
    assert summary().attrs["backend"] == "cuda"
    second = emulate()
    assert summary().attrs["backend"] == "cuda" and len(second.functions) == 2 < len(first.functions)


def test_a_gpu_that_gives_wrong_numbers_is_not_used(gpu_present, emulate):
    emulate(tamper=lambda source: source.replace("b << 17", "b << 16"))
    with pytest.warns(UserWarning, match="using the CPU.*failed its self-test") as caught:
        assert [summary().attrs["backend"] for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1
    with pytest.raises(BackendError, match="self-test"):
        summary(backend="cuda")


def test_without_a_device_the_error_says_what_to_install(gpu_present, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(BackendError, match=r"pip install '.\[cuda13\]'"):
        summary(backend="cuda")
    with pytest.warns(UserWarning, match="cuda13"):
        assert summary().attrs["backend"] == "cpu"


def test_batches_shrink_when_memory_runs_out(emulate):
    cupy = emulate()
    whole = summary(backend="cuda")
    cupy.memory, cupy.launches = 20_000, []
    assert summary(backend="cuda").equals(whole)
    assert max(launch.threads for launch in cupy.launches if launch.name == "steps") <= 128
    cupy.memory = 100
    with pytest.raises(gpusim.SimulationError, match="does not fit"):
        summary(backend="cuda")


def test_statistics_are_reduced_on_the_device(emulate):
    cupy = emulate()
    summary(1, backend="cuda")
    cupy.bytes_to_host = 0
    summary(20_000, backend="cuda")
    assert 0 < cupy.bytes_to_host < 20_000 * 16 / 10


def test_two_gpus_share_the_paths_and_the_faster_takes_more(emulate):
    cupy = emulate(2)
    summary(1, backend="cuda")
    cupy.launches, cupy.delays = [], {1: 0.05}
    assert summary(20_000, backend="cuda").equals(summary(20_000, backend="cpu"))
    launches = np.bincount([launch.device for launch in cupy.launches])
    assert launches[0] > launches[1] > 0


@pytest.mark.parametrize(("limit", "in_shared"), [(99 * 1024, True), (8 * 1024, False)])
def test_state_is_in_shared_memory_where_it_fits(emulate, limit, in_shared):
    cupy = emulate(shared=limit)
    paths = gpusim.simulate(example("seir_lattice"), [0.01], 2, backend="cuda", seed=1)
    assert (paths["N"].sum("patch") == 100_000).all() and (cupy.launches[-1].shared > 0) == in_shared


def test_a_launch_is_bounded_by_the_clock():
    assert next_budget(1000, 1.0, 0.1) == 100 and next_budget(1000, 0, 0.1) == 4000


def test_a_busy_gpu_is_passed_over(gpu_present, emulate):
    cupy = emulate(2)
    cupy.busy.add(0)
    with pytest.warns(UserWarning, match="GPU 0 .* busy"):
        assert summary().attrs["backend"] == "cuda" and {launch.device for launch in cupy.launches} == {1}
    cupy.busy.add(1)
    with pytest.warns(UserWarning, match="using the CPU"):
        assert summary().attrs["backend"] == "cpu"


@pytest.mark.parametrize(("major", "message"), [(6, "older than a V100"), (7, r"pip install '.\[cuda12\]'")])
def test_an_old_gpu_is_told_what_it_needs(emulate, major, message):
    emulate(major=major, minor=0)
    with pytest.raises(BackendError, match=message):
        summary(backend="cuda")


def test_a_step_that_could_set_off_a_watchdog_is_refused(emulate, monkeypatch):
    emulate()
    summary(1, backend="cuda")
    monkeypatch.setattr("gpusim._cuda.state.ENDLESS_STEP", 1)
    with pytest.raises(BackendError, match="drives a display"):
        summary(backend="cuda")


def test_the_selftest_has_each_kernel_in_each_memory_and_precision(emulate):
    gpu = emulate() and CudaBackend(*devices.find_devices())
    layouts = set()
    for case in FULL:
        job, backend = job_and_backend(case, gpu)
        layout = backend.layout(job.program(backend), gpu.devices[0])
        assert layout.kernel == case.kernel and layout.memory == case.memory, case.name
        assert cases_for(layout, case.precision)
        layouts.add((layout.kernel, layout.memory, case.precision))
    kinds = [*itertools.product(["steps", "direct"], ["registers", "global"]), ("split", "global")]
    kinds += [*itertools.product(["graph", "tabled"], ["shared", "global"]), ("graph", "large shared")]
    assert layouts >= {(*kind, precision) for kind in kinds for precision in ("double", "single")}


def test_arguments_are_checked_against_the_kernel(emulate):
    cupy, signature = emulate(), Signature(moments_source(), "moments")
    with cupy.cuda.Device(0):
        doubles, floats = cupy.zeros(4, np.float64), cupy.zeros(4, np.float32)
        strided, whole, words = doubles[::2], cupy.zeros(3, np.int32), cupy.zeros(4, np.uint64)
    good = {"values": doubles, "sources": whole, "status": words, "nodes": doubles, "merged": doubles, "result": words}
    good |= dict.fromkeys(["first", "start", "end", "size", "rows", "lanes", "parents"], 1)
    assert signature.pack(good).nbytes == 104
    for wrong in ({"values": floats}, {"values": np.zeros(4)}, {"values": strided}, {"rows": 1.5}, {"extra": 1}):
        with pytest.raises(TypeError, match="argument"):
            signature.pack(good | wrong)


def test_each_cupy_and_nvml_name_that_we_call_exists():
    need(importlib.util.find_spec("cupy"), "CuPy comes with the extra cuda13")
    import cupy
    import pynvml

    text = "".join(path.read_text() for path in [*(ROOT / "gpusim").rglob("*.py"), ROOT / "benchmarks/plain_cupy.py"])
    owners = {"cupy": cupy, "runtime": cupy.cuda.runtime, "nvml": pynvml, "function": cupy.RawKernel}
    owners |= {r"get_default_memory_pool\(\)": cupy.cuda.MemoryPool, r"RawModule\(.*?\)": cupy.RawModule}
    for pattern, owner in owners.items():
        names = set(re.findall(rf"\b{pattern}\.((?!_[^_])[\w.]*\w)", text)) - {"__annotations__"}
        assert names, pattern
        for name in names:
            found = owner
            for part in name.split("."):
                found = getattr(found, part)
    assert all(hasattr(cupy.ndarray, name) for name in ("get", "set", "data", "flags", "size", *emulator.ARRAY_METHODS))
    assert all(hasattr(cupy.random.Generator, name) for name in emulator.DRAWS) and hasattr(cupy.cuda.Event, "record")
    assert hasattr(cupy.cuda.MemoryPointer, "ptr") and "gpu" in dict(pynvml.c_nvmlUtilization_t._fields_)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)
    assert cupy.RawModule(code="", options=()).options == ()
    # The properties are keys of a dictionary that only a device can fill, so look for them in the library itself.
    library = Path(importlib.util.find_spec("cupy_backends.cuda.api.runtime").origin).read_bytes()
    for key in re.findall(r'facts\["(\w+)"\][,.)]', (ROOT / "gpusim/_cuda/devices.py").read_text()):
        assert key.encode() in library, key


def test_nvml_is_matched_by_bus_and_names_the_throttling(emulate, monkeypatch):
    emulate(2)
    nvml = mock.Mock(NVMLError=OSError)
    nvml.nvmlDeviceGetHandleByPciBusId = {"0000:01:00.0": "second"}.__getitem__
    nvml.nvmlDeviceGetClockInfo = lambda handle, _: {"second": 1410}[handle]
    nvml.nvmlDeviceGetCurrentClocksEventReasons.return_value = 0x1 | 0x4 | 0x40
    monkeypatch.setitem(sys.modules, "pynvml", nvml)
    found = devices.telemetry(devices.find_devices()[1][1])
    assert found["clock_mhz"] == 1410 and found["throttled_by"] == ["power cap", "thermal"]
    nvml.nvmlDeviceGetUtilizationRates.side_effect = OSError("not supported")
    assert devices.telemetry(devices.find_devices()[1][1]).keys() == {"driver", "clock_mhz"}
    assert nvml.nvmlShutdown.call_count == 2


def counted(cupy, monkeypatch, call):
    """The launches, copies and waits of a call, once the device is known to be quick enough for it."""
    monkeypatch.setattr("gpusim._cuda.budget.LAUNCH_SECONDS", 1e9)
    for _ in range(3):
        cupy.launches, cupy.calls = [], collections.Counter()
        call()
    assert not cupy.calls["array operations"]
    calls = cupy.calls
    return len(cupy.launches) + calls["fills"], calls["uploads"] + calls["downloads"], calls["downloads"]


OBSERVED = gpusim.Model(["-> X; 5", "X -> ; X"], {"X": 5}, {"k": 1}, observations={"y": "Poisson(k + X)"})


@pytest.mark.filterwarnings("ignore:The sample collapsed")
@pytest.mark.parametrize(("filters", "reports"), [(40, 30), pytest.param(1000, 100, marks=pytest.mark.slow)])
def test_small_filters_take_one_launch_for_all_their_reports(emulate, monkeypatch, filters, reports):
    series, options = {"time": np.arange(1, reports + 1) / 4, "y": 6}, {"backend": "cuda", **how("binomial", 0.25)}
    found = counted(
        emulate(), monkeypatch, lambda: gpusim.likelihood(OBSERVED, series, 8, replicates=filters, **options)
    )
    assert found[0] <= 2 and found[2] <= 2


@pytest.mark.parametrize("options", [how("binomial", 0.25), {"team_width": 2}], ids=["steps", "teams"])
def test_a_large_filter_does_not_wait_between_reports(emulate, monkeypatch, options):
    series = {"time": np.arange(1, 21) / 4, "y": 6}
    found = counted(
        emulate(), monkeypatch, lambda: gpusim.likelihood(OBSERVED, series, 1100, backend="cuda", **options)
    )
    assert found[0] <= 4 * 20 + 1 and found[2] <= 2


@pytest.mark.parametrize("setup", [{}, {"baseline": {"k": 2}}, {"parameters": pd.DataFrame({"k": [1, 2, 3]})}])
def test_a_batch_of_an_estimate_takes_four_launches_two_copies_and_one_wait(emulate, monkeypatch, setup):
    cupy, job = emulate(), job_of(OBSERVED, {"z": "k * X"}, [2], "binomial", 0.1, **setup)
    job, gpu = job.but(stratified=bool(job.sweep.draws)), CudaBackend(*devices.find_devices())

    def batch(backend=gpu):
        return run_range(backend, job, 4099, 4500, MOMENTS, 0, Cancel())[0].values

    assert counted(cupy, monkeypatch, batch) == (4, 2, 1) and np.array_equal(batch(), batch(CpuBackend(1)))
    assert LocalEngine(gpu).slots == 2


def test_the_kernels_of_old_models_are_let_go(emulate, monkeypatch):
    emulate()
    kernels = collections.OrderedDict()
    monkeypatch.setattr("gpusim._cuda.backend._kernels", kernels)
    monkeypatch.setattr("gpusim._cuda.backend._MOST_KERNELS", 2)

    def paths(method):
        return gpusim.simulate(example("sis"), [0.1], 4, seed=1, backend="cuda", **how(method, 0.1))

    first = paths("gillespie")
    paths("binomial")
    paths("binomial2")
    assert len(kernels) == 2 and paths("gillespie").equals(first)
