"""Particle filters as a back end runs them: advancing, weighing, resampling and statistics, over many reports at once.

A batch holds filters side by side, each a run of neighbouring lanes. A filter's cells lie in blocks, and each block is
weighed and resampled on its own. With one block that is the bootstrap filter of Gordon, Salmond and Smith (1993), with
systematic resampling. A filter's numbers depend on the seed and on its first path alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ._program.code import FIXED_ROWS, NOT_INHERITED
from ._program.program import Fault, Program, table

# A record has these for each block, and then those below for each column shown. Weights are relative to the top.
TOP, TOTAL, SQUARES = range(BLOCK_RECORD := 3)
ORIGIN, SUM, SUM_OF_SQUARES, LOWEST, HIGHEST = range(COLUMN_RECORD := 5)  # the sums are weighted, and about the origin


def _by_block(name: str, blocks: np.ndarray, values: Iterable[int], count: int) -> dict[str, np.ndarray]:
    starts = np.append(0, np.bincount(blocks, minlength=count).cumsum())
    ordered = np.array(list(values), np.int64)[np.argsort(blocks, kind="stable")]
    return {f"{name}_starts": table(starts, np.int32), name: table(ordered, np.int32)}


class Resampling(NamedTuple):
    particles: int
    block_of_cell: np.ndarray
    weight_columns: np.ndarray  # of the outputs: the log-weight of each cell, or just one
    shown: np.ndarray  # the columns to take statistics of
    block_of_shown: np.ndarray
    slots: int  # the latest reports whose outputs and ancestors are kept. Report r has slot r % slots.
    block_of_column: np.ndarray
    traced: np.ndarray  # for each filter, the final particle whose history is wanted; or empty. It needs all slots.

    @property
    def blocks(self) -> int:
        return int(self.block_of_cell.max()) + 1

    @property
    def record_size(self) -> int:
        return BLOCK_RECORD * self.blocks + COLUMN_RECORD * len(self.shown)

    def _moved_rows(self, program: Program) -> tuple[np.ndarray, np.ndarray]:
        """What a particle inherits, and from which block. A real row goes by the complement (~) of its place.

        With several blocks, a row that is not by cell stays where it is.
        """
        code, cells, room = program.code, program.settings["cells"], program.settings["room"]
        first_real = code.single_rows["real"] if code.cell_rows["real"] else FIXED_ROWS["real"]
        singles, wides = code.single_rows["wide"], code.size("wide", cells)
        own = {row.position for row in (*code.own_rows, *NOT_INHERITED)}
        kept = [row for row in range(singles) if row not in own and self.blocks == 1]
        rows = [~(first_real + np.arange(code.counted_rows * cells)), np.arange(singles, wides + program.array_rows)]
        of_rows = np.tile(self.block_of_cell, code.counted_rows + code.cell_rows["wide"])
        of_arrays = np.tile(self.block_of_cell.repeat(room), code.arrays)
        return np.concatenate([*rows, kept]).astype(int), np.concatenate([of_rows, of_arrays, [0] * len(kept)]).astype(
            int
        )

    def data(self, program: Program, report_stops: np.ndarray) -> dict[str, np.ndarray | int]:
        """`kernels/filter_fields.cuh` says what each means."""
        rows, blocks = self._moved_rows(program)
        return {
            **_by_block("weighed", self.block_of_cell[: len(self.weight_columns)], self.weight_columns, self.blocks),
            **_by_block("moved", blocks, rows, self.blocks),
            "shown": table(self.shown, np.int32),
            "shown_blocks": table(self.block_of_shown, np.int32),
            "report_stops": table(report_stops, np.int32),
            "particles": self.particles,
            "blocks": self.blocks,
            "shown_count": len(self.shown),
            "kept_slots": self.slots,
        }


class Weighed(NamedTuple):
    """All is on the host, and may be overwritten by the next reports."""

    records: np.ndarray  # (report, filter, part of its particles, record)
    outputs: np.ndarray | None  # (slot, column, filter, particle), before resampling, if they were asked for
    ancestors: np.ndarray | None  # (slot, block, filter, particle), likewise
    histories: np.ndarray  # (slot, column, filter): the outputs of the ancestors of each `Resampling.traced`
    faults: dict[int, Fault]  # by filter. The other numbers of such a filter mean nothing.


class Filters(ABC):
    done: int  # reports, summed over the filters, as far as the host knows

    @abstractmethod
    def run(self, reports: range, *, with_particles: bool) -> Weighed:
        """Take all filters through the next reports. Return early if the batch is cancelled.

        Raises `NoRoomError`, for `with_enough_room`.
        """

    @abstractmethod
    def clocks(self, key: str, particles: np.ndarray) -> np.ndarray:
        """As `State.clocks`, for some particles of each filter: (filter, particle, cell, entry)."""
