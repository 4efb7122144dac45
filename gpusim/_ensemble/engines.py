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
from .._cuda.layout import BLOCK, LARGEST_SMALL_FILTER, WARP
from .._errors import SimulationError
from .._program.methods import METHODS
from .._program.program import EventLimitError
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
_STEPS_UNTIL_ABSORBED = 100  # few, since the horizon says nothing then, and to guess high would start a GPU in vain
_MOST_UNFILTERED_EVENTS = 2.0**20  # some milliseconds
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
    if job.weighed:
        plain = job.but(weighed=False, keeps_parts=False)
        try:
            return events_per_path(plain.but(max_events=min(job.max_events, _MOST_UNFILTERED_EVENTS)), supervisor)
        except EventLimitError:  # paths may explode where particles do not, but up to the first report they are alike
            return len(job.times) * events_per_path(plain.but(times=job.times[:1]), supervisor)
    points = tuple(range(0, job.sweep.points, -(-job.sweep.points // _SAMPLED_PATHS)))
    sample = job.but(only=points)
    pieces: list[Piece] = []
    run_paths(LocalEngine(CpuBackend(1)), sample, 0, _SAMPLED_PATHS // len(points), MOMENTS, pieces.append, supervisor)
    paths = len(points) * sum(piece.paths for piece in pieces)
    return sum(piece.events for piece in pieces) / max(paths, 1)


class EngineChoice:
    """The engines of one call. Each question to it stands for a run, and counts toward starting a GPU.

    `engine` is the one that was chosen last.
    """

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
        """For a run of so many paths at each point."""
        lanes = paths * job.points
        threads = lanes
        if self._is_free and job.dt is not None and job.network.cells >= WARP and self._cpu.program(job).code.can_split:
            threads *= job.network.cells
        return self._choose(job, lanes, threads)

    def for_filters(self, job: Job, filters: int, particles: int) -> Engine:
        """For a run of so many filters in all. One block of threads takes a small one."""
        threads = min(particles, BLOCK) if particles <= LARGEST_SMALL_FILTER else particles
        return self._choose(job, filters * particles, filters * threads)

    def _choose(self, job: Job, lanes: float, threads: float) -> Engine:
        if self._is_free:
            gpu = self._quicker_gpu(job, lanes, threads)
            if gpu is None:
                self.engine = self._cpu
            elif self.engine is self._cpu:
                self.engine = LocalEngine(gpu)
        return self.engine

    def _quicker_gpu(self, job: Job, lanes: float, threads: float) -> CudaBackend | None:
        if job.scheme:  # it resamples on the host, which takes most of its time
            return None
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
