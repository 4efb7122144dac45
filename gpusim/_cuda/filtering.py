"""Filters on a GPU: the host's side of `kernels/filter.cuh`."""

import time

import numpy as np

from .._filtering import Filters, Resampling, Weighed
from .._program.program import Program, check_room
from .._program.variants import in_slots
from .._state import Batch
from .kernel import Kernel
from .layout import MOST_TILES, WARP, Layout
from .state import CudaState, Extension, next_budget

WHOLE_FILTERS, ADVANCE, WEIGH, GATHER, SETTLE = range(5)
_LARGEST_SMALL = 1024  # particles: eight for each thread of a block
_SMALLEST_TILE = 256  # particles, which one thread adds up in a few microseconds
_FIRST_QUEUED = 16  # reports. Later the clock decides, so that Ctrl-C is soon seen.


class CudaFilters(Filters):
    """Build and use this with its device current."""

    def __init__(
        self, kernel: Kernel, layout: Layout, program: Program, batch: Batch, resampling: Resampling, most_reports: int
    ) -> None:
        n, lanes, self.resampling, self.done = resampling.particles, batch.lanes, resampling, 0
        self.count, self.seats = lanes // n, WARP * -(-n // WARP) if layout.kernel == "steps" else n
        self.is_small = n <= _LARGEST_SMALL and not layout.has_teams
        tile = n if self.is_small else max(_SMALLEST_TILE, -(-n // MOST_TILES))
        self.tiles, data = -(-n // tile), resampling.data(program, program.output_stops)
        moved = int(np.asarray(data["moved_starts"])[resampling.blocks])
        # The first three go to the host together with the outputs, which lie before them.
        arrays = {
            "ancestors": (resampling.slots * resampling.blocks * lanes, np.int32),
            "records": (most_reports * self.count * self.tiles * resampling.record_size, np.float64),
            "cursors": (self.count, np.int32),
            **dict.fromkeys(["running", "relative"], (resampling.blocks * lanes, np.float64)),
            "spare": (moved * lanes, np.float64),
        }
        data |= {"seats": self.seats, "tile": tile, "tiles": self.tiles}
        data |= dict.fromkeys(["first_report", "end_report", "phase"], 0)
        extension = Extension(data, arrays, self.count * self.seats)
        self.paths = CudaState(kernel, layout, in_slots(program, resampling.slots), batch, extension)

    def _queue(self, cycles: int) -> None:
        paths, argument = self.paths, self.paths.argument
        for _ in range(cycles):
            argument["phase"] = WHOLE_FILTERS if self.is_small else ADVANCE
            paths.launch(paths.stride, self.count if self.is_small else None)
            for argument["phase"] in () if self.is_small else (WEIGH, GATHER, SETTLE):
                paths.kernel.launch(self.count * self.tiles, argument)

    def run(self, reports: range) -> Weighed:
        paths, cursors = self.paths, np.array([reports.start])
        paths.argument["first_report"], paths.argument["end_report"] = reports.start, reports.stop
        while (reached := int(cursors.min())) < reports.stop and not paths.batch.cancel.is_set():
            queued = paths.kernel.budgets.get(("queued", paths.pace), _FIRST_QUEUED)
            cycles, started = 1 if self.is_small else min(queued, reports.stop - reached), time.perf_counter()
            self._queue(cycles)
            (cursors,) = paths.arena.to_host("cursors")  # waits for the kernels
            seconds, self.done = time.perf_counter() - started, int(cursors.sum())
            # A launch that spent its budget took no longer than its share of the time.
            spent = cursors.min() < reports.stop if self.is_small else cycles - (cursors.min() - reached)
            if spent:
                paths.note_a_spent_budget(seconds / spent)
            if cycles == queued:
                paths.kernel.budgets["queued", paths.pace] = next_budget(queued, seconds)
        faults, outputs, ancestors, records = paths.arena.to_host("faults", "results", "ancestors", "records")
        n, slots = self.resampling.particles, self.resampling.slots
        failed = np.flatnonzero(faults[::4])[::-1].tolist()
        found = {
            seat // self.seats: paths.fault_of(seat // self.seats * n + seat % self.seats, faults[4 * seat :][:4])
            for seat in failed
        }
        for fault in found.values():
            check_room(paths.program, fault)
        records = records.reshape(-1, self.count, self.tiles, self.resampling.record_size)[: len(reports)]
        return Weighed(
            records, outputs.reshape(slots, -1, self.count, n), ancestors.reshape(slots, -1, self.count, n), found
        )

    def clocks(self, key: str) -> np.ndarray:
        found = self.paths.clocks(key)
        return found.reshape(self.count, self.seats, *found.shape[1:])[:, : self.resampling.particles].reshape(
            -1, *found.shape[1:]
        )
