"""Runs ranges of paths on this machine's workers: its threads, or its GPUs."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend import Backend, Batch
from .._errors import SimulationError
from .._moments import reduce_paths
from .._program.code import Program
from .._threads import thread_pool
from . import quantiles
from .job import Job

PATHS, MOMENTS, QUANTILES = "paths", "moments", "quantiles"

Result = TypeVar("Result")
Task = Callable[[Backend, Job, int, threading.Event], Result]  # what a worker, of that number, is given to do


class Piece(NamedTuple):
    paths: int
    values: np.ndarray  # as in `Outcome`
    histograms: list[quantiles.Histogram] | None
    events: float
    seconds: float  # inside the engine
    wall: float  # with the set-up and the reduction


class Engine(Protocol):
    """Where an ensemble runs. Each of its `slots` takes one range of paths at a time."""

    name: str
    slots: int
    workers: int
    chunk_seconds: float
    remote: bool

    def describe(self) -> str: ...

    def hardware(self) -> str:
        """Name the kind of worker, without their number."""

    def program(self, job: Job) -> Program:
        """The job's program, to read its layout from."""

    def lane_ranges(self, job: Job) -> list[tuple[int, int]]:
        """Compile the job, and return each slot's `Backend.lane_range`."""

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: threading.Event) -> "Future[Result]": ...

    def interrupt(self, cancel: threading.Event) -> None: ...


def _with_differences(job: Job, values: np.ndarray) -> np.ndarray:
    """Add columns for each path less its twin in the baseline: the observables, then any that controls corrected.

    Both halves of the grid get the same differences.
    """
    count = len(job.quantities)
    compared = np.concatenate([values[:, :count], values[:, -count:]], axis=1) if job.controls else values[:, :count]
    scenario, baseline = np.split(compared, 2, axis=2)
    with np.errstate(invalid="ignore"):
        return np.concatenate([values, np.tile(scenario - baseline, (1, 1, 2, 1))], axis=1)


def run_range(
    backend: Backend, job: Job, start: int, count: int, mode: str, worker: int, cancel: threading.Event
) -> list[Piece]:
    """Run paths in one batch or, if memory runs out, in smaller ones. Once cancelled it returns those that it has."""
    program, pieces, size, end = job.program(backend), list[Piece](), count, start + count
    on_device = mode == MOMENTS and not job.sweep.paired
    while start < end:
        size, began = min(size, end - start), time.perf_counter()
        try:
            outcome = backend.run(
                program,
                Batch(job.stream_seed, start, size, job.sweep.table(start, size), on_device, cancel),
                worker,
            )
        except MemoryError as error:
            if size == 1:
                raise SimulationError(
                    f"One path does not fit in memory ({error}). Ask for fewer times or sweep points."
                ) from None
            size //= 2
            continue
        if outcome.fault:
            raise job.error(program, outcome.fault, start, size)
        if outcome.values is None:
            break
        values, binned = outcome.values, None
        if job.sweep.paired:
            values = _with_differences(job, values)
        if mode != PATHS and not on_device:
            binned = quantiles.histograms(values) if mode == QUANTILES else None
            values = reduce_paths(values, start)
        pieces.append(Piece(size, values, binned, outcome.events, outcome.seconds, time.perf_counter() - began))
        start += size
    return pieces


@dataclass(frozen=True)
class PathRange:
    """A `Task`."""

    start: int
    paths: int
    mode: str

    def __call__(self, backend: Backend, job: Job, worker: int, cancel: threading.Event) -> list[Piece]:
        return run_range(backend, job, self.start, self.paths, self.mode, worker, cancel)


class LocalEngine:
    chunk_seconds, remote = 0.1, False

    def __init__(self, backend: Backend) -> None:
        self.backend, self.name = backend, backend.name
        self.slots = self.workers = backend.workers

    def describe(self) -> str:
        return self.hardware() + f", {self.workers} thread{'s' * (self.workers > 1)}" * (self.name == "cpu")

    def hardware(self) -> str:
        return self.backend.describe()

    def program(self, job: Job) -> Program:
        return job.program(self.backend)

    def lane_ranges(self, job: Job) -> list[tuple[int, int]]:
        program = self.program(job)
        self.backend.prepare(program)
        return [self.backend.lane_range(program, worker) for worker in range(self.workers)]

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: threading.Event) -> "Future[Result]":
        return thread_pool().submit(task, self.backend, job, slot, cancel)

    def interrupt(self, cancel: threading.Event) -> None:
        self.backend.interrupt(cancel)
