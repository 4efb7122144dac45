"""Runs ranges of paths on a Dask cluster. Dask places the tasks, and runs again those of a worker that is lost."""

import asyncio
import collections
import functools
import json
import uuid
from collections.abc import Hashable
from concurrent.futures import Future
from typing import TYPE_CHECKING

from .._backend import Backend
from .._cpu.backend import CpuBackend
from .._errors import BackendError, ModelError, brief, import_extra
from .._program.program import Program
from .._state import Cancel
from .._version import __version__
from .backends import choose_backend
from .engine import Result, Task, lane_range
from .job import VARIANTS, Job

if TYPE_CHECKING:
    from distributed import Client

_WAIT_FOR_WORKERS = 3600  # seconds; they may be standing in a batch system's queue
_MAX_SLOTS = 8192

Choice = tuple[str, int | None]  # a back end's name, and the width of a team
Readiness = tuple[tuple[int, int], str, str, str]  # a worker's range of lanes, back end, hardware and version


@functools.lru_cache(maxsize=8)
def _problem(spec: str) -> Job:
    return Job.from_spec(json.loads(spec))


@functools.cache
def _backend(name: str, team_width: int | None) -> Backend:
    return choose_backend(name, 1, team_width)


_turns: collections.Counter[str] = collections.Counter()
_stops: dict[str, list[Cancel]] = {}


def _prepare(spec: str, changes: dict[str, object], hardware: Choice) -> Readiness:
    backend = _backend(*hardware)
    job = _problem(spec).but(**changes)
    backend.prepare(job.program(backend))
    return lane_range(backend, job, 0), backend.name, backend.describe(), __version__


async def _prepare_aside(spec: str, changes: dict[str, object], hardware: Choice) -> Readiness:
    """`Client.run` calls this in a worker's event loop, which must go on answering while we compile or test a GPU."""
    return await asyncio.to_thread(_prepare, spec, changes, hardware)


def _on_worker(spec: str, changes: dict[str, object], hardware: Choice, run: str, task: Task[Result]) -> Result:
    job, backend = _problem(spec).but(**changes), _backend(*hardware)
    backend.prepare(job.program(backend))  # a worker may have joined since the others prepared
    _turns[backend.name] += 1
    stop = Cancel()
    _stops.setdefault(run, []).append(stop)
    try:
        return task(backend, job, _turns[backend.name] % backend.workers, stop)
    finally:
        _stops[run].remove(stop)


def _interrupt(run: str) -> None:
    for cancel in list(_stops.get(run, [])):
        cancel.set()


class ClusterEngine:
    remote = True
    chunk_seconds = 1.0  # a task costs the scheduler some milliseconds

    def __init__(self, client: "Client", backend: str, team_width: int | None) -> None:
        distributed = import_extra("distributed", "cluster", "A cluster")
        if not isinstance(client, distributed.Client):
            raise ModelError(f"`client` must be a dask.distributed.Client, not {brief(client)}.")
        self.client, self.choice, self.run = client, (backend, team_width), uuid.uuid4().hex
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        except (OSError, RuntimeError) as error:
            raise BackendError(f"The cluster has no workers ({error}). Start some, or run without `client`.") from None
        self.workers = max(1, sum(client.nthreads().values()))
        self.slots = min(2 * self.workers, _MAX_SLOTS)  # one task at work and one waiting
        self.executor = client.get_executor(pure=False)
        self.name, self._hardware_name = backend, ""
        self._specs: dict[str, str] = {}
        self._ranges: dict[Hashable, tuple[int, int]] = {}

    def describe(self) -> str:
        return f"Dask, {self.workers} x ({self._hardware_name})"

    def hardware(self) -> str:
        return self._hardware_name

    def telemetry(self) -> dict[str, object]:
        return {}

    def program(self, job: Job) -> Program:
        return job.program(CpuBackend(1))

    def _share(self, job: Job) -> int | None:
        return job.paths and -(-job.paths // self.workers)

    def _job_as_data(self, job: Job) -> tuple[str, dict[str, object], Choice]:
        if job.problem_key not in self._specs:
            self._specs[job.problem_key] = json.dumps(job.to_spec())
        changes = {name: getattr(job, name) for name in VARIANTS}
        changes["paths"] = self._share(job)
        return self._specs[job.problem_key], changes, self.choice

    def lane_ranges(self, job: Job) -> list[tuple[int, int]]:
        key = self.program(job).code.key, job.problem_key, job.particles, self._share(job) if job.network.axes else None
        if key not in self._ranges:
            answers = list(self.client.run(_prepare_aside, *self._job_as_data(job)).values())
            if versions := {answer[3] for answer in answers} - {__version__}:
                raise BackendError(
                    f"A worker has gpusim {versions.pop()} and this is {__version__}. Install the same on all."
                )
            self._ranges[key], self.name, self._hardware_name, _ = max(answers)
        return [self._ranges[key]] * self.slots

    def submit(self, job: Job, task: Task[Result], slot: int, cancel: Cancel) -> "Future[Result]":
        return self.executor.submit(_on_worker, *self._job_as_data(job), self.run, task)

    def interrupt(self, cancel: Cancel) -> None:
        self.client.run(_interrupt, self.run, wait=True, on_error="ignore")
