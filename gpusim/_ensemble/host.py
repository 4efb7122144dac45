"""Runs on this machine's CPU that look inside paths: the deterministic limit, and the search for tails.

The planner uses them wherever its ensembles run, since they are small, and need the counts at many times.
"""

import concurrent.futures
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._cpu.backend import CpuBackend
from .._program.program import Fault, Program
from .._state import Batch, Cancel, State, with_enough_room
from .._threads import thread_pool
from .job import Job
from .populations.population import Population
from .supervisor import Supervisor

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """The time for the present stage has run out."""


class Host:
    def __init__(self, supervisor: Supervisor, threads: int = 1) -> None:
        self.supervisor, self._cpu = supervisor, CpuBackend(threads)

    def program(self, job: Job) -> Program:
        """Lowered, but not compiled."""
        with self.supervisor.compiling():
            return job.program(self._cpu)

    def with_paths(self, program: Program, varied: np.ndarray, seed: int, use: Callable[[State], Result]) -> Result:
        """Hand `use` a path for each lane of `varied`, in a thread that a deadline or Ctrl-C can end."""
        batch = Batch(seed, 0, varied.shape[2], varied, None, Cancel())

        def run(program: Program) -> Result:
            with self._cpu.state(program, batch, 0, self._cpu.workers) as state:
                return use(state)

        with self.supervisor.compiling():
            self._cpu.prepare(program)
        running = thread_pool().submit(with_enough_room, program, run)
        try:
            while not concurrent.futures.wait([running], 0.02).done:
                if self.supervisor.stopped:
                    raise OutOfTimeError
        except BaseException:
            batch.cancel.set()
            concurrent.futures.wait([running])
            raise
        return running.result()

    def with_population(
        self, job: Job, program: Program, varied: np.ndarray, seed: int, use: Callable[[Population], Result]
    ) -> Result:
        """Likewise, at their first stop."""
        return self.with_paths(program, varied, seed, lambda state: use(job.population(state)))


def advance(state: State, stop: int) -> Fault | None:
    """For what `with_paths` runs, which ends here once it is cancelled."""
    fault = state.advance(stop)
    if state.batch.cancel.is_set():
        raise OutOfTimeError
    return fault
