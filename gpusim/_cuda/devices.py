"""The GPUs of this machine, through CuPy and NVML."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from .._errors import BackendError

INSTALL = (
    "In gpusim's folder, run pip install '.[cuda13]' for an NVIDIA driver from 580 on, "
    "or pip install '.[cuda12]' for one from 525 on, and for a V100 with any driver."
)
_CLOCK_LIMITS = {0x4: "power cap", 0x8: "hardware slowdown", 0x20: "thermal", 0x40: "thermal", 0x80: "power brake"}


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    capability: tuple[int, int]
    memory: int
    multiprocessors: int
    threads_per_multiprocessor: int
    registers_per_multiprocessor: int
    shared_per_multiprocessor: int
    shared_per_block: int
    double_slowdown: int  # single-precision over double-precision throughput
    watchdog: bool
    bus: str
    driver: int


def resident_threads(device: Device, registers: int, block: int, shared: int) -> int:
    """The threads that one multiprocessor holds at once."""
    per_warp = -(-max(registers, 1) // 8) * 8 * 32  # registers come in units of 256 a warp
    limits = [
        16,
        device.threads_per_multiprocessor // block,
        device.registers_per_multiprocessor // per_warp // (block // 32),
    ]
    return block * max(1, min([*limits, device.shared_per_multiprocessor // (shared + 1024)]))


def find_devices() -> tuple[Any, list[Device]]:
    """Return CuPy and its devices, or raise an error that says what to install."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cupy = importlib.import_module("cupy")
    except Exception as error:  # a broken install fails in many ways
        raise BackendError(
            f"The CUDA back end needs CuPy, from the extra 'cuda13' or 'cuda12' ({error}). {INSTALL}"
        ) from None
    try:
        devices = [_describe(cupy, index) for index in range(cupy.cuda.runtime.getDeviceCount())]
    except (RuntimeError, OSError) as error:
        raise BackendError(
            f"CUDA found no usable GPU ({error}). Install or update the NVIDIA driver. {INSTALL}"
        ) from None
    if not devices:
        raise BackendError("CUDA found no GPU. Check CUDA_VISIBLE_DEVICES, or use backend='cpu'.")
    return cupy, devices


@contextlib.contextmanager
def current(cupy: ModuleType, device: Device) -> Iterator[None]:
    """CuPy's own context goes back to the device before, and fails if another process holds that one."""
    runtime = cupy.cuda.runtime
    before = runtime.getDevice()
    runtime.setDevice(device.index)
    try:
        yield
    finally:
        with contextlib.suppress(RuntimeError):
            runtime.setDevice(before)


def obstacle(cupy: ModuleType, device: Device) -> str | None:
    """Why a device cannot run the kernels at present, if it cannot."""
    if device.capability < (7, 0):  # before that, the lanes of a warp cannot wait for each other
        return "it is older than a V100 (compute capability 7.0), which the kernels need."
    if device.capability < (7, 5) and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        return "CUDA 13 no longer compiles for it. Uninstall cupy-cuda13x, and run pip install '.[cuda12]'."
    try:
        with current(cupy, device):
            cupy.cuda.runtime.memGetInfo()
    except (RuntimeError, MemoryError) as error:
        return f"it is busy or out of reach ({error}). Another process may hold it in exclusive mode."
    return None


def _describe(cupy: ModuleType, index: int) -> Device:
    runtime = cupy.cuda.runtime
    facts = runtime.getDeviceProperties(index)
    return Device(
        index,
        facts["name"].decode(),
        (facts["major"], facts["minor"]),
        facts["totalGlobalMem"],
        facts["multiProcessorCount"],
        facts["maxThreadsPerMultiProcessor"],
        facts["regsPerMultiprocessor"],
        facts["sharedMemPerMultiprocessor"],
        facts["sharedMemPerBlockOptin"],
        # CUDA 13 took these two out of the properties, and kept them as attributes.
        runtime.deviceGetAttribute(runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio, index),
        bool(runtime.deviceGetAttribute(runtime.cudaDevAttrKernelExecTimeout, index)),
        runtime.deviceGetPCIBusId(index),
        runtime.driverGetVersion(),
    )


@contextlib.contextmanager
def _nvml() -> Iterator[ModuleType | None]:
    """Yield NVML, or None where it is missing. Its errors end the block quietly: it only adds detail."""
    try:
        nvml = importlib.import_module("pynvml")
        nvml.nvmlInit()
    except Exception:
        yield None
        return
    try:
        with contextlib.suppress(nvml.NVMLError):
            yield nvml
    finally:
        nvml.nvmlShutdown()


@functools.cache
def gpu_is_present() -> bool:
    """Whether the machine has an NVIDIA GPU, usable or not. This is much quicker than importing CuPy."""
    with _nvml() as nvml:
        if nvml:
            return bool(nvml.nvmlDeviceGetCount())
    if any(Path("/dev").glob("nvidia[0-9]*")):
        return True
    with contextlib.suppress(OSError):
        cards = [
            path.parent
            for path in Path("/sys/bus/pci/devices").glob("*/vendor")
            if path.read_text(encoding="utf-8").strip() == "0x10de"
        ]
        return any((card / "class").read_text(encoding="utf-8").startswith("0x03") for card in cards)
    return False


def telemetry(device: Device) -> dict[str, Any]:
    """Clocks, load and throttling right now. NVML orders devices its own way, so they are matched by bus."""
    facts: dict[str, Any] = {}
    with _nvml() as nvml:
        if nvml:
            handle = nvml.nvmlDeviceGetHandleByPciBusId(device.bus)
            facts["driver"] = nvml.nvmlSystemGetDriverVersion()
            facts["clock_mhz"] = nvml.nvmlDeviceGetClockInfo(handle, nvml.NVML_CLOCK_SM)
            facts["utilisation"] = nvml.nvmlDeviceGetUtilizationRates(handle).gpu
            reasons = nvml.nvmlDeviceGetCurrentClocksEventReasons(handle)
            facts["throttled_by"] = sorted({name for bit, name in _CLOCK_LIMITS.items() if reasons & bit})
    return facts
