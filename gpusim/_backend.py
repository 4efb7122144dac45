"""What a back end is: something that runs paths i…j of a program."""

import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from ._program.code import Fault, Program


@dataclass(frozen=True, eq=False)
class Batch:
    """Paths start…start + count at each grid point. Lane = point × count + path − start."""

    seed: int
    start: int
    count: int
    varied: np.ndarray  # (row, point, path)
    reduce: bool  # return moments over the paths
    cancel: threading.Event

    @property
    def lanes(self) -> int:
        return self.varied.shape[1] * self.count


class Outcome(NamedTuple):
    """`values` is (time, column, point, path), or (node, moment, time, column, point); None if it stopped early."""

    values: np.ndarray | None
    fault: Fault | None
    events: float = 0
    seconds: float = 0


class Particles(Protocol):
    """A batch that rests at each report. Its arrays stay where it runs, and `arrays` is NumPy or CuPy to match."""

    arrays: ModuleType
    values: np.ndarray  # the latest output, as (column, lane)

    def advance(self, stop: int) -> Fault | None:
        """Return early if the batch is cancelled."""

    def resample(self, ancestors: np.ndarray) -> None:
        """Each lane takes the state of its ancestor, and keeps its own random numbers."""

    def to_host(self, array: np.ndarray) -> np.ndarray: ...


class Backend(Protocol):
    name: str
    workers: int

    def describe(self) -> str:
        """Name the hardware. Calibrations are filed under this."""

    def telemetry(self) -> dict[str, object]:
        """The hardware's present clocks and load, where it tells them."""

    def wants_graph(self, channels: int, has_axes: bool) -> bool:
        """Whether to use the graph engine for so many channels in each cell."""

    def laid_out(self, program: Program, paths: int, points: int) -> Program:
        """The program in the layout that suits a run of so many paths at each point. No layout changes a path."""

    def prepare(self, program: Program) -> None:
        """Compile, or load from the cache."""

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        """The lanes that keep one worker busy, and the most that its memory holds."""

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        """Raises MemoryError if a smaller batch might fit."""

    def reduce(self, values: np.ndarray, start: int) -> np.ndarray:
        """As `reduce_paths`, for values that are on the host."""

    def particles(self, program: Program, batch: Batch, worker: int, threads: int) -> AbstractContextManager[Particles]:
        """For a program that is not laid out yet. A CPU may use so many threads for them."""

    def interrupt(self, cancel: threading.Event) -> None:
        """Set `cancel`, and make the batches that carry it return soon."""
