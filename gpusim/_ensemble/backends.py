"""Chooses this machine's back end."""

import os

from .._backend import Backend
from .._cpu.backend import CpuBackend
from .._cuda import devices
from .._cuda.backend import CudaBackend
from .._errors import BackendError, warn
from .._resources import usable_cores
from .selftest import SelfTestingBackend, first_use_problem

_unusable: list[str] = []  # why "auto" gave up on this machine's GPU; it warns once


def _problem(gpu: CudaBackend) -> str | None:
    return devices.obstacle(gpu.cupy, gpu.devices[0]) or first_use_problem(gpu)


def _cuda(team_width: int | None) -> CudaBackend:
    cupy, found = devices.find_devices()
    problems = {device: _problem(CudaBackend(cupy, [device])) for device in found}
    messages = [f"GPU {gpu.index} ({gpu.name}) is not used: {problem}" for gpu, problem in problems.items() if problem]
    if len(messages) == len(found):
        raise BackendError(" ".join(messages))
    for message in messages:
        warn(message)
    return SelfTestingBackend(cupy, [device for device in found if not problems[device]], team_width)


def may_use_a_gpu() -> bool:
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not _unusable and not is_hidden and devices.gpu_is_present()


def choose_backend(name: str, threads: int | None, team_width: int | None) -> Backend:
    if name == "cuda":
        return _cuda(team_width)
    if name == "auto" and may_use_a_gpu():
        try:
            return _cuda(team_width)
        except BackendError as error:
            _unusable.append(str(error))
            warn(f"This machine has an NVIDIA GPU, but gpusim is using the CPU. {error}")
    return CpuBackend(threads or usable_cores())
