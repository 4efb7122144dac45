"""Runs ranges of paths on this machine's workers: its threads, or its GPUs."""

import functools
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend import Backend, Outcome
from .._errors import SimulationError
from .._program.program import Program
from .._state import Batch, Cancel
from .._threads import thread_pool
from .job import Job
from .results import quantiles

PATHS, MOMENTS, QUANTILES = "paths", "moments", "quantiles"

Result = TypeVar("Result")
Task = Callable[[Backend, Job, int, Cancel], Result]  # what a worker, of that number, is given to do


class Piece(NamedTuple):
    paths: int
    values: np.ndarray  # as in `Outcome`
    distributions: quantiles.Distributions | None
    events: float
    seconds: float  # inside the engine
    wall: float  # with the set-up and the reduction
    clocks: Mapping[str, np.ndarray] = {}  # at the last output, by the wait's key, as (point, path, cell, entry)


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

    def telemetry(self) -> dict[str, object]:
        """The clocks and load of the first GPU, if there is one to ask."""

    def program(self, job: Job) -> Program:
        """The job's program, to read its layout from."""

    def lane_ranges(self, job: Job) -> list[tuple[int, int]]:
        """Compile the job, and return each slot's `Backend.lane_range`."""

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: Cancel) -> "Future[Result]": ...

    def interrupt(self, cancel: Cancel) -> None: ...


def _with_differences(job: Job, values: np.ndarray) -> np.ndarray:
    """Add columns for each path less its twin in the baseline: the observables, then any that controls corrected.

    Both halves of the grid get the same differences.
    """
    count = len(job.quantities)
    compared = np.concatenate([values[:, :count], values[:, -count:]], axis=1) if job.controls else values[:, :count]
    scenario, baseline = np.split(compared, 2, axis=2)
    with np.errstate(invalid="ignore"):
        return np.concatenate([values, np.tile(scenario - baseline, (1, 1, 2, 1))], axis=1)


def _with_twin_differences(values: np.ndarray) -> np.ndarray:
    """Add a second time: each path less the other one of its row, over √2. That has the variance within a row."""
    twins = values.reshape(*values.shape[:-1], -1, 2)
    with np.errstate(invalid="ignore"):
        differences = (twins - twins[..., ::-1]) / np.sqrt(2)
    return np.concatenate([values, differences.reshape(values.shape)])


def _run_keeping_clocks(backend: Backend, program: Program, batch: Batch, worker: int) -> Outcome:
    with backend.state(program, batch, worker, 1) as paths:
        fault, shape = paths.advance(len(program.stops) - 1), batch.varied.shape[1:]
        if fault or batch.cancel.is_set():
            return Outcome(None, None if batch.cancel.is_set() else fault)
        clocks = {key: (found := paths.clocks(key)).reshape(*shape, *found.shape[1:]) for key in program.clocks}
        return Outcome(paths.to_host(paths.outputs).reshape(*paths.outputs.shape[:2], *shape), None, clocks=clocks)


def _run_batch(
    backend: Backend, job: Job, start: int, count: int, mode: str, worker: int, cancel: Cancel
) -> Piece | None:
    program, began = job.program(backend), time.perf_counter()
    on_device = mode == MOMENTS and not (job.sweep.paired or job.stratified)
    first, end = start, start + count
    if job.stratified:  # a path at either end needs its twin
        first, end = first - first % 2, end + end % 2
    batch = Batch(job.stream_seed, first, end - first, job.varied(first, end - first), on_device, cancel)
    run = functools.partial(_run_keeping_clocks, backend) if job.keeps_clocks and mode == PATHS else backend.run
    outcome = job.with_enough_room(backend, lambda roomy: run(roomy, batch, worker))
    if outcome.fault:
        raise job.error(program, outcome.fault, first, batch.count)
    if outcome.values is None:
        return None
    values, binned = outcome.values, None
    if job.sweep.paired:
        values = _with_differences(job, values)
    if job.stratified:
        values = _with_twin_differences(values)[..., start - first : start - first + count]
    if mode != PATHS and not on_device:
        binned = quantiles.Distributions.of(values) if mode == QUANTILES else None
        values = backend.reduce(values, start)
    return Piece(count, values, binned, outcome.events, outcome.seconds, time.perf_counter() - began, outcome.clocks)


def run_range(
    backend: Backend, job: Job, start: int, count: int, mode: str, worker: int, cancel: Cancel
) -> list[Piece]:
    """Run paths in one batch or, if memory runs out, in smaller ones. Once cancelled it returns those that it has."""
    pieces, size, end = list[Piece](), count, start + count
    while start < end:
        size = min(size, end - start)
        try:
            piece = _run_batch(backend, job, start, size, mode, worker, cancel)
        except MemoryError as error:
            if size == 1:
                raise SimulationError(
                    f"One path does not fit in memory ({error}). Ask for fewer times or sweep points."
                ) from None
            size //= 2
            continue
        if piece is None:
            break
        pieces.append(piece)
        start += size
    return pieces


@dataclass(frozen=True)
class PathRange:
    """A `Task`."""

    start: int
    paths: int
    mode: str

    def __call__(self, backend: Backend, job: Job, worker: int, cancel: Cancel) -> list[Piece]:
        return run_range(backend, job, self.start, self.paths, self.mode, worker, cancel)


class LocalEngine:
    chunk_seconds, remote = 0.1, False

    def __init__(self, backend: Backend) -> None:
        self.backend, self.name = backend, backend.name
        self.slots = self.workers = backend.workers

    def describe(self) -> str:
        threads = f", {self.workers} thread{'s' if self.workers > 1 else ''}" if self.name == "cpu" else ""
        return self.hardware() + threads

    def hardware(self) -> str:
        return self.backend.describe()

    def telemetry(self) -> dict[str, object]:
        return self.backend.telemetry()

    def program(self, job: Job) -> Program:
        return job.program(self.backend)

    def lane_ranges(self, job: Job) -> list[tuple[int, int]]:
        program = self.program(job)
        self.backend.prepare(program)
        return [self.backend.lane_range(program, worker) for worker in range(self.workers)]

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: Cancel) -> "Future[Result]":
        return thread_pool().submit(task, self.backend, job, slot, cancel)

    def interrupt(self, cancel: Cancel) -> None:
        cancel.set()
