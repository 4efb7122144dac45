"""Chooses where work runs: on this machine's CPU, on its GPUs, or on a cluster.

A GPU's thread is far slower than a core, so a GPU wins only when it has many paths at once, and it takes about a second
to start. With "auto", a call therefore begins on the CPU. It adds up what a GPU would have saved on each of its runs,
and starts one when that pays for the start. Work is counted and never timed, so a seed repeats the choice.
"""

import math
from typing import NamedTuple

from .._cpu.backend import CpuBackend
from .._cuda.backend import CudaBackend
from .._cuda.devices import Device
from .._cuda.layout import WARP
from .._errors import SimulationError
from .._program.methods import METHODS
from .._resources import usable_cores
from .backends import choose_backend, may_use_a_gpu
from .cluster import ClusterEngine
from .dispatch import run_paths
from .engine import MOMENTS, Engine, LocalEngine, Piece
from .job import Job
from .options import Hardware
from .supervisor import Supervisor

GPU_START_SECONDS = 1.0  # to import CuPy, start a context and load a kernel
_SECONDS_PER_DRAW = 5e-9  # of one core, between the small and the large models of docs/performance.md
_SECONDS_PER_EVENT = 5e-9  # likewise
_STEPS_UNTIL_ABSORBED = 1000  # as for an outbreak; the horizon says nothing then
_SAMPLED_PATHS = 16  # one vector, which takes no longer than one path
# The rest is on paper. A binomial step of two draws is 689 instructions, a third of them in double precision, and
# each waits about 4 cycles for the one before.
_THREAD_SLOWDOWN = 160  # against a core
_THREADS_AT_FULL_SPEED = 512  # on a multiprocessor: 4 schedulers, each with 4 warps to take turns
_SHARE_IN_DOUBLE = 1 / 3


class Work(NamedTuple):
    core_seconds: float
    threads: float  # that a GPU could keep busy with it
    precision: str

    def gpu_seconds(self, devices: list[Device] | None) -> float:
        """With no devices known, on the best that there could be."""
        capacity = math.inf if devices is None else sum(map(self._threads_at_full_speed, devices))
        return self.core_seconds * _THREAD_SLOWDOWN / min(self.threads, capacity)

    def _threads_at_full_speed(self, device: Device) -> float:
        slowdown = max(1.0, _SHARE_IN_DOUBLE * device.double_slowdown) if self.precision == "double" else 1.0
        return device.multiprocessors * _THREADS_AT_FULL_SPEED / slowdown


def choose_engine(hardware: Hardware) -> Engine:
    """For work of any size: "auto" takes a GPU if there is one."""
    team_width = None if hardware.team_width is None else int(hardware.team_width)
    if hardware.client is not None:
        return ClusterEngine(hardware.client, hardware.backend, team_width)
    threads = None if hardware.threads is None else int(hardware.threads)
    return LocalEngine(choose_backend(hardware.backend, threads, team_width))


def events_per_path(job: Job, supervisor: Supervisor) -> float:
    """Of an exact job, from a few paths on the CPU at points that are spread over its sweep."""
    points = tuple(range(0, job.sweep.points, -(-job.sweep.points // _SAMPLED_PATHS)))
    sample = job.but(weighed=False, keeps_parts=False).but(only=points)
    pieces: list[Piece] = []
    run_paths(LocalEngine(CpuBackend(1)), sample, 0, _SAMPLED_PATHS // len(points), MOMENTS, pieces.append, supervisor)
    paths = len(points) * sum(piece.paths for piece in pieces)
    return sum(piece.events for piece in pieces) / max(paths, 1)


class EngineChoice:
    """The engines of one call. `engine` is the one that was chosen last."""

    def __init__(self, hardware: Hardware, supervisor: Supervisor) -> None:
        self._hardware = hardware
        self._supervisor = supervisor
        self._is_free = hardware.backend == "auto" and hardware.client is None and may_use_a_gpu()
        self._cpu = LocalEngine(CpuBackend(int(hardware.threads or usable_cores())))
        self._gpu: CudaBackend | None = None
        self._forgone_seconds = 0.0
        self._events_per_path: float | None = None
        self.engine: Engine = self._cpu if self._is_free else choose_engine(hardware)

    def for_paths(self, job: Job, paths: float) -> Engine:
        """For so many paths at each point."""
        return self.for_lanes(job, paths * job.points)

    def for_lanes(self, job: Job, lanes: float) -> Engine:
        """For so many paths in all."""
        if self._is_free:
            gpu = self._quicker_gpu(job, lanes)
            if gpu is None:
                self.engine = self._cpu
            elif self.engine is self._cpu:
                self.engine = LocalEngine(gpu)
        return self.engine

    def _quicker_gpu(self, job: Job, lanes: float) -> CudaBackend | None:
        if job.scheme:  # it resamples on the host, which takes most of its time
            return None
        cells = job.network.cells
        threads = lanes * cells if job.dt is not None and cells >= WARP else lanes  # a thread may take one cell
        if threads <= _THREAD_SLOWDOWN * self._cpu.workers:
            return None
        work = Work(lanes * self._seconds_per_path(job), threads, job.precision)
        if self._gpu is None:
            self._forgone_seconds += self._saving(work, None)
            if self._forgone_seconds <= GPU_START_SECONDS or self._supervisor.time_left < GPU_START_SECONDS:
                return None
            self._start_gpu()
        return self._gpu if self._gpu and self._saving(work, self._gpu.devices) > 0 else None

    def _saving(self, work: Work, devices: list[Device] | None) -> float:
        return work.core_seconds / self._cpu.workers - work.gpu_seconds(devices)

    def _start_gpu(self) -> None:
        team_width = self._hardware.team_width
        backend = choose_backend("auto", None, None if team_width is None else int(team_width))
        if isinstance(backend, CudaBackend):
            self._gpu = backend
        else:
            self._is_free = False

    def _seconds_per_path(self, job: Job) -> float:
        """Of one core, to within a small factor."""
        network = job.network
        if job.dt is not None:
            slots = 100 * len(network.waits)  # of their calendars, roughly
            draws = (network.channels + slots) * network.cells * METHODS[job.method].order ** 2
            steps = _STEPS_UNTIL_ABSORBED if job.is_open_ended else job.duration / job.dt
            return (steps + len(job.times)) * draws * _SECONDS_PER_DRAW
        if self._events_per_path is None:
            try:
                self._events_per_path = events_per_path(job, self._supervisor)
            except SimulationError:  # the run itself reports it, or passes over such points as a fit does
                return 0.0
        return (self._events_per_path + len(job.times)) * _SECONDS_PER_EVENT
