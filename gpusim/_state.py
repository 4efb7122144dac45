"""The state of a batch of paths: what is advanced, read, written and reordered, on either back end.

Every run is a `State`. An ensemble advances it to its last stop, whether it began anew, from an earlier result or after
a checkpoint's paths. The search for tails and the deterministic limit let it rest at stops on the way.

A path's state is its counts and its wide rows: the parameters that events set, its path quantities, what its events
have seen, the clocks of those who wait, and whatever its instruments hold. Its random numbers are not part of it, so
copies of a path go separate ways.
"""

import itertools
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from ._expressions import Node
from ._program.code import CLOCK, FIXED_ROWS, NOT_INHERITED, Row
from ._program.program import Fault, NoRoomError, Program

Result = TypeVar("Result")


class Cancel(threading.Event):
    """Setting it makes the batches that carry it return soon."""

    def __init__(self) -> None:
        super().__init__()
        self._flags = weakref.WeakValueDictionary[int, np.ndarray]()

    def flag(self) -> np.ndarray:
        """A new word that compiled code can read, and that turns 1 with this event."""
        flag = np.zeros(1, np.int64)
        self._flags[id(flag)] = flag
        if self.is_set():
            flag[0] = 1
        return flag

    def set(self) -> None:
        super().set()
        for reference in self._flags.valuerefs():  # a copy, since other threads may be adding to them
            if (flag := reference()) is not None:
                flag[0] = 1


class Reduction(NamedTuple):
    """The moments to return of some of a batch's paths. Its outputs count as rows, by (time, column, point)."""

    sources: np.ndarray  # along its last axis: an output's row, one to subtract or −1, and 1 for twins
    paths: range

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sources.shape[:-1]

    def applied(self, outputs: np.ndarray, first: int) -> np.ndarray:
        """The values to be reduced, from (row, path). A twin is the path's distance from its neighbour, over √2."""
        own, other, are_twins = self.sources.reshape(-1, 3).T
        if len(own) > len(outputs):
            with np.errstate(invalid="ignore"):
                outputs = outputs[own] - np.where(other[:, None] < 0, 0, outputs[other])
                pairs = outputs[are_twins > 0].reshape(-1, 2)
                outputs[are_twins > 0] = ((pairs - pairs[:, ::-1]) / np.sqrt(2)).reshape(-1, outputs.shape[1])
        return outputs[:, self.paths.start - first : self.paths.stop - first].reshape(*self.shape, -1)


@dataclass(frozen=True, eq=False)
class Batch:
    """Paths start…start + count at each grid point. Lane = point × count + path − start."""

    seed: int
    start: int
    count: int
    varied: np.ndarray  # (row, point, path)
    reduction: Reduction | None
    cancel: Cancel

    @property
    def lanes(self) -> int:
        return self.varied.shape[1] * self.count


class State(ABC):
    """Its arrays stay where it runs, and `arrays` is NumPy or CuPy to match."""

    arrays: ModuleType
    outputs: np.ndarray  # (output, column, lane), as far as the paths have come

    def __init__(self, program: Program, batch: Batch) -> None:
        self.program, self.batch = program, batch

    @abstractmethod
    def advance(self, stop: int) -> Fault | None:
        """Take all paths to a later stop, by its number. Return early if the batch is cancelled.

        Raises `NoRoomError`, for `with_enough_room`.
        """

    @abstractmethod
    def to_host(self, array: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def to_device(self, array: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _rows(self, space: str, by_cell: bool) -> np.ndarray:
        """A view as (row, cell, lane) of the wide rows, or of the counts among the real ones."""

    @abstractmethod
    def _arrays(self) -> np.ndarray:
        """A view as (array, cell, element, lane)."""

    def clocks(self, key: str, lanes: np.ndarray | None = None) -> np.ndarray:
        """Of one wait, on the host, as (lane, cell, entry): times that are padded with NaN, or a calendar's counts."""
        array, first, size = self.program.clocks[key]
        views = [self._view(first), self._view(size), self._arrays()[array]]
        if lanes is not None:
            chosen = self.to_device(lanes)
            views = [view.take(chosen, axis=-1) for view in views]
        starts, sizes = (self.to_host(view).T.astype(np.int64)[:, :, None] for view in views[:2])
        ring = self.to_host(views[2]).transpose(2, 0, 1)
        entries = np.arange(max(sizes.max(), 1))
        found = np.take_along_axis(ring, (starts + entries) % ring.shape[2], axis=2)
        return found if self.program.mesh else np.sort(np.where(entries < sizes, found, np.nan), axis=2)

    @property
    def counts(self) -> np.ndarray:
        """A view as (count, cell, lane): each species, and then any firings that are counted."""
        return self._rows("real", self.program.code.cell_rows["real"] > 0)

    def _view(self, row: Row) -> np.ndarray:
        first = FIXED_ROWS["real"] if row.space == "real" and not row.by_cell else 0
        return self._rows(row.space, row.by_cell)[row.position - first]

    @property
    def exposures(self) -> np.ndarray:
        """A view, by lane, of the integral of the total rate that each exact path has to go before its next event."""
        return self._view(CLOCK)[0]

    def read(self, part: Node) -> np.ndarray:
        """One of `Program.rows`, as (lane, cell). It may be a view, which changes as the paths do."""
        row = self.program.rows[part]
        return self._view(row)[: None if row.by_cell else 1].transpose(1, 0)

    def write(self, part: Node, values: np.ndarray) -> None:
        """`values` is (lane, cell), or broadcasts to that. The model's conditions see it at their next look."""
        self._view(self.program.rows[part]).transpose(1, 0)[...] = values

    def reorder(self, ancestors: np.ndarray, cells: np.ndarray | None = None) -> None:
        """Give each lane the state of its ancestor: all of it, or only what lies in a block of cells."""
        by_cell = self.counts, self._rows("wide", True), self._arrays()
        if cells is not None:
            for rows in by_cell:
                rows[:, cells] = rows[:, cells].take(ancestors, axis=-1)
            return
        wide = self._rows("wide", False)
        # The wide rows that are inherited lie between those that are not.
        skipped = sorted({row.position for row in (*self.program.code.own_rows, *NOT_INHERITED)} | {wide.shape[0]})
        singles = [wide[low + 1 : high] for low, high in itertools.pairwise(skipped)]
        for rows in (*by_cell, *singles):
            if rows.size:
                rows[...] = rows.take(ancestors, axis=-1)


def with_enough_room(program: Program, run: Callable[[Program], Result]) -> Result:
    """Run paths, and again with larger arrays until they fit. No path depends on the size of those."""
    while True:
        try:
            return run(program)
        except NoRoomError as error:
            program = program.with_room(error.args[0])
