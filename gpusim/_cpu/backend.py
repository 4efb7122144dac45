"""Runs batches on this machine's cores: a path in each lane of a vector, or a cell of one path in each."""

import contextlib
import ctypes
import dataclasses
import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._backend import Batch, Outcome
from .._moments import aligned_ranges
from .._program.code import GROUP, PRECISIONS, Program
from .jit.calling import Call, aligned, compiled_parts, vector_width
from .jit.compiling import address_of
from .jit.frame import LINE
from .processor import description
from .state import CpuParticles

DIRECT_UP_TO = 64  # reactions; past this the direct engine is slow to compile, and its lead shrinks
SPLIT_FROM = 256  # cells, in a model and for each thread; fewer would not repay the compiling, or the meetings
_BATCH_BYTES = 2**24
_Reduction = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)


class CpuBackend:
    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.workers = threads

    def describe(self) -> str:
        return description()

    def telemetry(self) -> dict[str, object]:
        return {}

    def wants_graph(self, channels: int, has_axes: bool) -> bool:
        return channels > DIRECT_UP_TO

    def laid_out(self, program: Program, paths: int, points: int) -> Program:
        """A split path costs up to twice as much, so it pays while half of the lanes would stay empty."""
        code, cells = program.code, program.settings["cells"]
        if code.engine != "steps" or cells < SPLIT_FROM or 2 * paths * points > vector_width(code) * self.workers:
            return program
        crew = max(1, min(self.workers // paths, cells // SPLIT_FROM))
        return dataclasses.replace(program, code=code.as_split, crew=crew)

    def prepare(self, program: Program) -> None:
        compiled_parts(program.code)

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        width = 1 if program.code.split else vector_width(program.code)
        return width, max(width, min(2**17, _BATCH_BYTES // (8 * (program.values_a_path + program.varied_a_path))))

    def interrupt(self, cancel: threading.Event) -> None:
        cancel.set()
        for event, flag in list(_flags.values()):
            if event is cancel:
                flag[0] = 1

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        if not program.code.split:
            return self.run_frame(program, batch, {}, {})
        outcome = _run_crew(program, batch)
        if outcome.fault and program.crew > 1:  # which member meets a fault first is chance
            return _run_crew(dataclasses.replace(program, crew=1), batch)
        return outcome

    def reduce(self, values: np.ndarray, start: int) -> np.ndarray:
        return _reduced(np.ascontiguousarray(values), start)

    @contextlib.contextmanager
    def particles(self, program: Program, batch: Batch, worker: int, threads: int) -> Iterator[CpuParticles]:
        with cancel_flag(batch.cancel) as flag:
            yield CpuParticles(program, batch, threads, flag)

    def run_frame(
        self, program: Program, batch: Batch, more_fields: dict[str, int], more_arrays: dict[str, np.ndarray]
    ) -> Outcome:
        results = _new_results(program, batch)
        with cancel_flag(batch.cancel) as flag:
            call = Call(program, batch, more_fields, more_arrays | {"results": results, "cancelled": flag})
            seconds = call.run()
        return _outcome(batch, [call], results, seconds)


_flags: dict[int, tuple[threading.Event, np.ndarray]] = {}  # of the batches in progress


@contextlib.contextmanager
def cancel_flag(cancel: threading.Event) -> Iterator[np.ndarray]:
    """A word that compiled code can read, and that `interrupt` sets with the event."""
    flag = np.zeros(1, np.int64)
    _flags[id(flag)] = cancel, flag
    if cancel.is_set():
        flag[0] = 1
    try:
        yield flag
    finally:
        del _flags[id(flag)]


def _new_results(program: Program, batch: Batch) -> np.ndarray:
    return np.empty((program.settings["outputs"], program.width, *batch.varied.shape[1:]))


def _outcome(batch: Batch, calls: list[Call], results: np.ndarray, seconds: float) -> Outcome:
    fault = next(filter(None, (call.fault for call in calls)), None)
    if batch.cancel.is_set() or fault:
        return Outcome(None, None if batch.cancel.is_set() else fault)
    values = _reduced(results, batch.start) if batch.reduce else results
    return Outcome(values, None, float(calls[0].record["events"]), seconds)


def _run_crew(program: Program, batch: Batch) -> Outcome:
    """Deal out the cells in whole groups, and run each share on a thread of its own."""
    code, cells, results = program.code, program.settings["cells"], _new_results(program, batch)
    groups, crew = -(-cells // GROUP), program.crew
    edges = [min(GROUP * (groups * member // crew), cells) for member in range(crew + 1)]
    board_cells = GROUP * (groups + 1)
    with cancel_flag(batch.cancel) as flag:
        shared = {
            "results": results,
            "cancelled": flag,
            "turns": aligned(crew * LINE, np.int64),
            "boards": aligned(2 * code.exchanged_rows * board_cells, np.float64),
            "arrivals": aligned(2 * crew * board_cells, PRECISIONS[code.precision]),
        }
        calls = []
        for member, (first, end) in enumerate(itertools.pairwise(edges)):
            share = {"crew": crew, "member": member, "first_cell": first, "own_cells": end - first}
            share |= {"pitch": GROUP * -(-(end - first) // GROUP), "board_cells": board_cells}
            calls.append(Call(program, batch, share, shared))

        def run(call: Call) -> float:
            seconds = call.run()
            if call.fault:
                flag[0] = 1  # or the others would wait for this member for ever
            return seconds

        with ThreadPoolExecutor(crew, "gpusim crew") as threads:
            try:
                others = [threads.submit(run, call) for call in calls[1:]]
            except RuntimeError:  # the system has no more threads to give
                flag[0] = 1
                raise
            seconds = run(calls[0]) + sum(other.result() for other in others)
    return _outcome(batch, calls, results, seconds)


def _reduced(values: np.ndarray, start: int) -> np.ndarray:
    """What `reduce_paths` gives, to the last bit, in a tenth of the time."""
    reduce_nodes = _Reduction(address_of("moments", "double", 1))
    paths, ranges = values.shape[-1], aligned_ranges(start, values.shape[-1])
    nodes = np.empty((len(ranges), values.size // paths + 64, 6))  # the last 64 are the stack
    for node, (first, size) in zip(nodes, ranges, strict=True):
        reduce_nodes(None, values.ctypes.data, node.ctypes.data, values.size // paths, paths, first - start, size)
    return nodes[:, :-64].transpose(0, 2, 1).reshape(len(ranges), 6, *values.shape[:-1])
