"""Filters on a GPU: the host's side of `kernels/filter.cuh`."""

import functools

import numpy as np

from .._filtering import Filters, Resampling, Weighed
from .._program.program import Fault, Program, check_room, table
from .._program.variants import in_slots
from .._state import Batch
from .budget import next_budget
from .kernel import Kernel
from .layout import BLOCK, LARGEST_SMALL_FILTER, MOST_TILES, WARP, Layout
from .state import CudaState, Extension, Status

WHOLE_FILTERS, ADVANCE, WEIGH, GATHER, SETTLE, TRACE = range(6)
_SMALLEST_TILE = 256  # particles: two for each thread


class CudaFilters(Filters):
    """Build and use this with its device current."""

    def __init__(
        self, kernel: Kernel, layout: Layout, program: Program, batch: Batch, resampling: Resampling, most_reports: int
    ) -> None:
        particles = resampling.particles
        self.resampling = resampling
        self.done = 0
        self.count = batch.lanes // particles
        self.seats = WARP * -(-particles // WARP) if layout.kernel == "steps" else particles
        self.is_small = particles <= LARGEST_SMALL_FILTER and not layout.has_teams
        tile = particles if self.is_small else max(_SMALLEST_TILE, -(-particles // MOST_TILES))
        self.tiles = -(-particles // tile)

        data = resampling.data(program, program.output_stops)
        data |= {"seats": self.seats, "tile": tile, "tiles": self.tiles}
        data |= dict.fromkeys(["first_report", "end_report", "phase"], 0)
        data["traced"] = table(resampling.traced, np.int32)
        data["column_blocks"] = table(resampling.block_of_column, np.int32)
        moved_rows = int(np.asarray(data["moved_starts"])[resampling.blocks])
        # These lie between the outputs and the status, in an order that lets one copy bring what is wanted.
        arrays = {
            "ancestors": (resampling.slots * resampling.blocks * batch.lanes, np.int32),
            "histories": (resampling.slots * program.width * len(resampling.traced), np.float64),
            "records": (most_reports * self.count * self.tiles * resampling.record_size, np.float64),
            "cursors": (self.count, np.int32),
        }
        scratch = {
            "running": (resampling.blocks * batch.lanes, np.float64),
            "relative": (resampling.blocks * batch.lanes, np.float64),
            "spare": (moved_rows * batch.lanes, np.float64),
        }
        extension = Extension(data, arrays, scratch, self.count * self.seats)
        self.paths = CudaState(kernel, layout, in_slots(program, resampling.slots), batch, extension)

    def _launch(self, phase: int, blocks: int) -> None:
        self.paths.argument["phase"] = phase
        self.paths.kernel.launch(blocks, self.paths.argument)

    def _queue(self, cycles: int) -> None:
        paths = self.paths
        if self.is_small:
            paths.argument["phase"] = WHOLE_FILTERS
            paths.launch(paths.stride, self.count)
            return
        for _ in range(cycles):
            paths.argument["phase"] = ADVANCE
            paths.launch(paths.stride)
            for phase in (WEIGH, GATHER, SETTLE):
                self._launch(phase, self.count * self.tiles)

    def _go_through(self, reports: range) -> Status | None:
        """Return the last status, or None if the batch was cancelled first."""
        paths = self.paths
        paths.argument["first_report"] = reports.start
        paths.argument["end_report"] = reports.stop
        learned = paths.budget.learned
        reached = reports.start
        status = None
        while reached < reports.stop and not paths.batch.cancel.is_set():
            paths.budget.begin()  # resampling can bring all particles back to life
            most_cycles = learned.queued_reports
            cycles = 1 if self.is_small else min(most_cycles, reports.stop - reached)
            (cursors, words), timing = paths.kernel.streams.timed(
                functools.partial(self._queue, cycles), lambda: paths.arena.to_host("cursors", "status")
            )
            status = Status.of(words)
            self.done = int(cursors.sum())
            passed = int(cursors.min()) - reached
            reached += passed
            # The launches that spent their budget took no longer than the whole.
            spent = int(reached < reports.stop) if self.is_small else cycles - passed
            paths.learn_budget(status, timing.elapsed if spent else timing.elapsed / cycles, spent)
            if cycles == most_cycles:
                learned.queued_reports = next_budget(most_cycles, timing.elapsed, paths.budget.wanted_seconds)
        return status

    def _faults(self) -> dict[int, Fault]:
        """The earliest of each filter that has any. A later one may be that of a copy of the particle that failed."""
        records = self.paths.arena.arrays["faults"].get().reshape(-1, 4)
        faults: dict[int, Fault] = {}
        failed = np.flatnonzero(records[:, 0])
        for seat in failed[np.argsort(records[failed, 3], kind="stable")].tolist():
            which, particle = divmod(seat, self.seats)
            if which not in faults:
                faults[which] = self.paths.fault_of(which * self.resampling.particles + particle, records[seat])
                check_room(self.paths.program, faults[which])
        return faults

    def run(self, reports: range, *, with_particles: bool) -> Weighed:
        status = self._go_through(reports)
        faults = self._faults() if status and status.faulty_lane is not None else {}
        resampling = self.resampling
        columns = self.paths.program.width
        traced = len(resampling.traced)
        if traced:
            self._launch(TRACE, -(-columns * traced // BLOCK))

        names = ["results", "ancestors", "histories", "records"] if with_particles else ["histories", "records"]
        *particles, histories, records = self.paths.arena.to_host(*names)
        shape = resampling.slots, -1, self.count, resampling.particles
        outputs, ancestors = (array.reshape(shape) for array in particles) if particles else (None, None)
        records = records.reshape(-1, self.count, self.tiles, resampling.record_size)[: len(reports)]
        histories = histories[: resampling.slots * columns * traced].reshape(resampling.slots, columns, traced)
        return Weighed(records, outputs, ancestors, histories, faults)

    def clocks(self, key: str, particles: np.ndarray) -> np.ndarray:
        seats = np.arange(self.count)[:, None] * self.seats + particles
        found = self.paths.clocks(key, seats.ravel())
        return found.reshape(*particles.shape, *found.shape[1:])
