"""Runs on this machine's CPU that show the inside of paths: the deterministic limit, and particles that pause.

The planner uses them wherever its ensembles run, since they are small, and need the counts at many times.
"""

import concurrent.futures
import threading
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from .._backend import Batch
from .._cpu.backend import CpuBackend
from .._cpu.limit import Course, prepare_limit, run_limit
from .._program.code import Fault, Program, Row
from .._threads import thread_pool
from .job import Job
from .supervisor import Supervisor

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """The time for the present stage has run out."""


class PausedPaths(Protocol):
    """Paths that rest at a stop, where they can be read, copied and changed."""

    values: np.ndarray  # the latest output, as (column, lane)

    def advance(self, stop: int) -> Fault | None: ...

    def copy_now(self, ancestors: np.ndarray) -> None: ...

    def view(self, row: Row) -> np.ndarray: ...


class Host:
    def __init__(self, supervisor: Supervisor, threads: int = 1) -> None:
        self.supervisor, self._cpu = supervisor, CpuBackend(threads)

    def program(self, job: Job) -> Program:
        """Lowered, but not compiled."""
        with self.supervisor.compiling():
            return job.program(self._cpu)

    def limit(self, program: Program, varied: np.ndarray) -> Course:
        with self.supervisor.compiling():
            prepare_limit(self._cpu, program)
        return self._in_thread(lambda batch: run_limit(self._cpu, program, batch), varied, 0)

    def with_paths(
        self, program: Program, varied: np.ndarray, seed: int, use: Callable[[PausedPaths], Result | None]
    ) -> Result:
        """Hand `use` a path for each lane of `varied`. It should return None soon after the control has stopped."""

        def run(batch: Batch) -> Result | None:
            with self._cpu.particles(program, batch, 0, self._cpu.workers) as particles:
                return use(particles)

        with self.supervisor.compiling():
            self._cpu.prepare(program)
        return self._in_thread(run, varied, seed)

    def _in_thread(self, run: Callable[[Batch], Result | None], varied: np.ndarray, seed: int) -> Result:
        """In a thread of its own, so that a deadline or Ctrl-C can end it."""
        batch = Batch(seed, 0, varied.shape[2], varied, False, threading.Event())
        running = thread_pool().submit(run, batch)
        try:
            while not concurrent.futures.wait([running], 0.02).done:
                if self.supervisor.stopped:
                    raise OutOfTimeError
        except BaseException:
            self._cpu.interrupt(batch.cancel)
            concurrent.futures.wait([running])
            raise
        result = running.result()
        if result is None:
            raise OutOfTimeError
        return result
