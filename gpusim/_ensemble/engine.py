"""Runs ranges of paths on this machine's workers: its threads, or its GPUs."""

import functools
import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend import Backend, Outcome
from .._errors import SimulationError
from .._program.program import Program
from .._state import Batch, Cancel, Reduction
from .._threads import thread_pool
from . import ends_of_odes
from .job import Job
from .populations.population import CancelledError
from .results import quantiles

PATHS, MOMENTS, QUANTILES = "paths", "moments", "quantiles"
_LANES_A_PAUSE = 2**13  # resampling so many takes some times longer than the NumPy calls that do it, and stays in cache
_LANES_A_LOOK = 64  # likewise where they are only read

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
    queued_seconds: float = 0  # the part of `wall` in which the worker ran another slot's batch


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


@functools.lru_cache(64)
def _sources(shape: tuple[int, int, int], compared: tuple[int, ...], is_stratified: bool) -> np.ndarray:
    """As `Reduction.sources`, with the result's rows as (time, column, point). A GPU keeps its copy while this lasts.

    More columns have the `compared` ones less their twins in the baseline; both halves of the grid get the same. A
    second time has each path less the other one of its row in a table, which has the variance within a row.
    """
    rows = np.arange(math.prod(shape)).reshape(shape)
    sources = np.stack([rows, np.full(shape, -1), np.zeros(shape, int)], axis=-1)
    if compared:
        scenario, baseline = (np.tile(half, 2) for half in np.split(rows[:, compared], 2, axis=2))
        sources = np.concatenate([sources, np.stack([scenario, baseline, 0 * baseline], axis=-1)], axis=1)
    return (np.concatenate([sources, sources + [0, 0, 1]]) if is_stratified else sources).astype(np.int32)


def _reduction(job: Job, program: Program, paths: range) -> Reduction:
    count, width = len(job.quantities), program.width
    compared = [*range(count), *range(width - count, width if job.controls else 0)] if job.sweep.paired else []
    sources = _sources((program.settings["outputs"], width, job.points), tuple(compared), job.stratified)
    return Reduction(sources, paths)


def _run_keeping_clocks(backend: Backend, program: Program, batch: Batch, worker: int) -> Outcome:
    with backend.state(program, batch, worker, 1) as paths:
        fault, shape = paths.advance(len(program.stops) - 1), batch.varied.shape[1:]
        if fault or batch.cancel.is_set():
            return Outcome(None, None if batch.cancel.is_set() else fault)
        clocks = {key: (found := paths.clocks(key)).reshape(*shape, *found.shape[1:]) for key in program.clocks}
        return Outcome(paths.to_host(paths.outputs).reshape(*paths.outputs.shape[:2], *shape), None, clocks=clocks)


def _run_pausing(backend: Backend, job: Job, program: Program, batch: Batch, worker: int) -> Outcome:
    """Paths with an infinite time, or the replicates of a scheme."""
    began, n, points = time.perf_counter(), job.particles, np.array(job.only or range(job.points))
    real = Batch(batch.seed, batch.start * n, batch.count * n, batch.varied.repeat(n, axis=2), None, batch.cancel)
    try:
        with backend.state(program, real, worker, 1) as state:
            population = job.population(state, batch.start)
            if job.scheme is None:
                last = population.finish()
                values = np.concatenate([state.to_host(state.outputs[:-1]), last[None]])
            else:
                replicates = range(batch.start, batch.start + batch.count)
                uniforms = len(job.scheme.pauses) if n > 1 else 1
                offsets = np.array([np.random.default_rng([batch.seed, k]).random(uniforms) for k in replicates])
                values = job.scheme.run(population, points.repeat(batch.count), np.tile(offsets, (len(points), 1)))
    except CancelledError:
        return Outcome(None, None)
    values = values.reshape(-1, program.width, len(points), batch.count)
    if reduction := batch.reduction:
        values = backend.reduce(reduction.applied(values.reshape(-1, batch.count), batch.start), reduction.paths.start)
    return Outcome(values, None, population.events, time.perf_counter() - began)


def _run_batch(
    backend: Backend, job: Job, start: int, count: int, mode: str, worker: int, cancel: Cancel
) -> Piece | None:
    program, began = job.program(backend), time.perf_counter()
    reduction = _reduction(job, program, range(start, start + count))
    first, end = start, start + count
    if job.stratified:  # a path at either end needs its twin
        first, end = first - first % 2, end + end % 2
    batch = Batch(
        job.stream_seed,
        first,
        end - first,
        job.varied(first, end - first),
        reduction if mode == MOMENTS else None,
        cancel,
    )
    run: Callable[[Program, Batch, int], Outcome] = backend.run
    if job.is_ode and job.is_open_ended:
        run = functools.partial(ends_of_odes.run, backend, job.quantities)
    elif job.looks.size:
        run = functools.partial(_run_pausing, backend, job)
    elif job.keeps_clocks and mode == PATHS:
        run = functools.partial(_run_keeping_clocks, backend)
    outcome = job.with_enough_room(backend, lambda roomy: run(roomy, batch, worker))
    if outcome.fault:
        raise job.error(program, outcome.fault, first, batch.count)
    if outcome.values is None:
        return None
    values, binned = outcome.values, None
    if mode != MOMENTS:
        values = reduction.applied(values.reshape(-1, batch.count), first)
    if mode == QUANTILES:
        values, binned = backend.reduce(values, start), quantiles.Distributions.of(values)
    wall = time.perf_counter() - began
    return Piece(count, values, binned, outcome.events, outcome.seconds, wall, outcome.clocks, outcome.queued_seconds)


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


def lane_range(backend: Backend, job: Job, worker: int) -> tuple[int, int]:
    """As `Backend.lane_range`, where a replicate counts as one lane."""
    fewest, most = backend.lane_range(job.program(backend), worker)
    if job.scheme is None:
        return fewest, most
    fewest = max(fewest, _LANES_A_PAUSE if job.particles > 1 else _LANES_A_LOOK)
    return -(-fewest // job.particles), -(-max(min(most, 4 * _LANES_A_PAUSE), fewest) // job.particles)


def slowdown_when_full(backend: Backend, job: Job, worker: int, cancel: Cancel) -> float:
    """A `Task`: see `Backend.slowdown_when_full`."""
    program = job.program(backend)
    lanes = min(backend.lane_range(program, worker))
    paths = 2 * -(-lanes // (2 * job.points))  # an even number, as a stratified job needs
    varied = job.varied(0, paths)[:, : -(-lanes // paths)]
    return backend.slowdown_when_full(program, Batch(job.stream_seed, 0, paths, varied, None, cancel), worker)


class LocalEngine:
    chunk_seconds, remote = 0.1, False

    def __init__(self, backend: Backend) -> None:
        self.backend, self.name = backend, backend.name
        self.workers, self.slots = backend.workers, backend.workers * backend.batches_at_once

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
        self.backend.prepare(self.program(job))
        ranges = [lane_range(self.backend, job, worker) for worker in range(self.workers)]
        return ranges * self.backend.batches_at_once

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: Cancel) -> "Future[Result]":
        return thread_pool().submit(task, self.backend, job, slot % self.workers, cancel)

    def interrupt(self, cancel: Cancel) -> None:
        cancel.set()
