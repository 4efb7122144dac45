"""Binomial steps for few paths of a large model. The lanes are cells, and several threads may share one path."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..._program.code import GROUP, PRECISIONS
from ..._program.program import Data, Fault, Program
from ..._state import Batch
from ..calling import Call, aligned
from ..jit.frame import ROUTINES, declared
from ..jit.parts import Part
from ..random.samplers import QUEUE
from .barrier import LINE
from .loop import STEP_FIELDS, StepLoop
from .mobility import spread_split
from .split_printer import split_routines

SPLIT_FROM = 256  # cells, in a model and for each thread; fewer would not repay the compiling, or the barriers

_FIELDS = STEP_FIELDS | declared("""
    table   int    split_roots split_stays split_moves
    # This thread's cells, and what it shares with the others: see `barrier.py`.
    number  long   threads thread first_cell own_cells pitch board_cells result_columns
    working long   turn
    table   long   turns waiting_splits
    table   double boards waiting_counts
    lanes   real   arrivals
""")


class SplitLoop(StepLoop):
    fields = _FIELDS
    routine = Part(split_routines, fields, integers=1, prints=ROUTINES)
    spread = Part(spread_split, fields, 2, 2)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        sizes, cells = super().buffers(program, lanes), program.settings["cells"] + GROUP
        del sizes["real"]  # links have no rows here
        # A round takes QUEUE splits from the stack, and puts back at most twice as many, one level further down.
        waiting = min(cells + 32 * QUEUE, program.settings["links"])
        return sizes | {"waiting_splits": waiting, "waiting_counts": waiting, "streams": max(cells, QUEUE)}

    def run(self, program: Program, batch: Batch, results: np.ndarray) -> tuple[Fault | None, float]:
        """Deal out the cells in whole groups, and run each thread's to the end. Return any fault, and the seconds."""
        code, cells, threads = program.code, program.settings["cells"], program.threads
        groups = -(-cells // GROUP)
        edges = [min(GROUP * (groups * thread // threads), cells) for thread in range(threads + 1)]
        board_cells, cancelled = GROUP * (groups + 1), batch.cancel.flag()
        shared: Data = {
            "results": results,
            "cancelled": cancelled,
            "turns": aligned(threads * LINE, np.int64),
            "boards": aligned(2 * code.exchanged_rows * board_cells, np.float64),
            "arrivals": aligned(2 * threads * board_cells, PRECISIONS[code.precision]),
            "threads": threads,
            "board_cells": board_cells,
            "columns": 0,  # the routines write the results themselves
            "result_columns": program.width,
        }
        calls = []
        for thread, (first, end) in enumerate(itertools.pairwise(edges)):
            own = {"thread": thread, "first_cell": first, "own_cells": end - first}
            calls.append(Call(self, program, batch, 1, {**shared, **own, "pitch": GROUP * -(-(end - first) // GROUP)}))

        def run(call: Call) -> float:
            seconds = call.run(range(batch.lanes), -1, len(program.stops) - 1)
            if call.fault:
                cancelled[0] = 1  # or the others would wait for this thread for ever
            return seconds

        with ThreadPoolExecutor(threads, "gpusim split") as pool:
            try:
                others = [pool.submit(run, call) for call in calls[1:]]
            except RuntimeError:  # the system has no more threads to give
                cancelled[0] = 1
                raise
            seconds = run(calls[0]) + sum(other.result() for other in others)
        return next(filter(None, (call.fault for call in calls)), None), seconds
