"""Runs batches on this machine's cores: a path in each lane of a vector, or a cell of one path in each."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backend import Outcome
from .._filtering import Filters, Resampling
from .._program.code import Code
from .._program.program import Program
from .._state import Batch, State
from .calling import compiled_parts
from .exact import EXACT_LOOPS
from .filtering import CpuFilters, compiled_filters
from .loop import Loop
from .moments import compiled_reduction, reduced
from .ode import tasks
from .ode.filtering import OdeFilters
from .ode.state import OdeState, stack_size
from .processor import description
from .state import CpuState
from .steps.loop import StepLoop
from .steps.split import SPLIT_FROM, SplitLoop

_BATCH_BYTES = 2**24  # of outputs; more would not stay in the last-level cache until they are reduced
_STEP_LOOP, _SPLIT_LOOP = StepLoop(), SplitLoop()


def loop_of(code: Code) -> Loop:
    if code.split:
        return _SPLIT_LOOP
    return next(loop for loop in (_STEP_LOOP, *EXACT_LOOPS) if loop.algorithm == code.algorithm)


class CpuBackend:
    name, batches_at_once = "cpu", 1

    def __init__(self, threads: int) -> None:
        self.workers, self.exact_algorithms = threads, tuple(loop.algorithm for loop in EXACT_LOOPS)

    def describe(self) -> str:
        return description()

    def telemetry(self) -> dict[str, object]:
        return {}

    def laid_out(self, program: Program, paths: int, points: int) -> Program:
        """A split path costs up to twice as much, so it pays while half of the lanes would stay empty."""
        code, cells = program.code, program.settings["cells"]
        if (
            not code.can_split
            or cells < SPLIT_FROM
            or 2 * paths * points > _STEP_LOOP.width(code.precision) * self.workers
        ):
            return program
        threads = max(1, min(self.workers // paths, cells // SPLIT_FROM))
        return dataclasses.replace(program, code=code.as_split, threads=threads)

    def prepare(self, program: Program) -> None:
        if program.equations:
            tasks.compiled_parts(program.code)
            compiled_reduction()
            return
        compiled_parts(loop_of(program.code), program)
        if program.code.is_weighed:
            compiled_filters()
        else:
            compiled_reduction()

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        code = program.code
        a_path = 8 * (program.values_a_path + program.varied_a_path + program.array_rows // 8)
        if program.equations:  # lanes share a solver's steps, so a run repeats only if its batches do
            lanes = max(1, min(stack_size(program.equations), _BATCH_BYTES // a_path))
            return lanes, lanes
        width = 1 if code.split else loop_of(code).width(code.precision)
        return width, max(width, min(2**17, _BATCH_BYTES // a_path))

    def slowdown_when_full(self, program: Program, full: Batch, worker: int) -> float:
        return 1.0  # a vector's instructions take as long however many of its lanes are in use

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        if program.equations:
            solution = OdeState(program, batch)
            fault = solution.advance(len(program.stops) - 1)
            outputs, events, seconds = solution.outputs, 0.0, 0.0
        elif program.code.split:
            outputs, events = np.empty((program.settings["outputs"], program.width, batch.lanes)), 0.0
            fault, seconds = _SPLIT_LOOP.run(program, batch, outputs)
        else:
            state = CpuState(loop_of(program.code), program, batch, threads=1, rests=False)
            fault = state.advance(len(program.stops) - 1)
            outputs, events, seconds = state.outputs, state.events, state.seconds
        if batch.cancel.is_set():
            return Outcome(None, None)
        if fault and program.threads > 1:  # which thread meets a fault first is chance
            return self.run(dataclasses.replace(program, threads=1), batch, worker)
        if fault:
            return Outcome(None, fault)
        if reduction := batch.reduction:
            values = reduction.applied(outputs.reshape(-1, batch.count), batch.start)
            return Outcome(reduced(values, reduction.paths.start), None, events, seconds)
        return Outcome(outputs.reshape(*outputs.shape[:2], *batch.varied.shape[1:]), None, events, seconds)

    def reduce(self, values: np.ndarray, start: int) -> np.ndarray:
        return reduced(values, start)

    @contextlib.contextmanager
    def state(self, program: Program, batch: Batch, worker: int, threads: int) -> Iterator[State]:
        if program.equations:
            yield OdeState(program, batch)
        else:
            yield CpuState(loop_of(program.code), program, batch, threads, rests=True)

    @contextlib.contextmanager
    def filters(
        self, program: Program, batch: Batch, resampling: Resampling, most_reports: int, worker: int, threads: int
    ) -> Iterator[Filters]:
        if program.equations:
            yield OdeFilters(program, batch, resampling)
        else:
            yield CpuFilters(loop_of(program.code), program, batch, resampling, threads)
