"""What a back end is: something that runs paths i…j of a program."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from ._filtering import Filters, Resampling
from ._program.exact.algorithm import ExactAlgorithm
from ._program.program import Fault, Program
from ._state import Batch, State


class Outcome(NamedTuple):
    """`values` is (time, column, point, path), or (node, moment, time, column, point); None if it stopped early."""

    values: np.ndarray | None
    fault: Fault | None
    events: float = 0
    seconds: float = 0
    clocks: Mapping[str, np.ndarray] = {}  # see `Piece`
    queued_seconds: float = 0  # likewise


class Backend(Protocol):
    name: str
    workers: int
    batches_at_once: int  # for each worker, so that one is queued while another runs
    exact_algorithms: tuple[ExactAlgorithm, ...]  # those that it has a loop for

    def describe(self) -> str:
        """Name the hardware. Calibrations are filed under this."""

    def telemetry(self) -> dict[str, object]:
        """The hardware's present clocks and load, where it tells them."""

    def laid_out(self, program: Program, paths: int, points: int) -> Program:
        """The program in the layout that suits a run of so many paths at each point. No layout changes a path."""

    def prepare(self, program: Program) -> None:
        """Compile, or load from the cache."""

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        """The lanes that keep one worker busy, and the most that its memory holds."""

    def slowdown_when_full(self, program: Program, full: Batch, worker: int) -> float:
        """How many times as long a path takes among those of `full`, which keep the worker busy, as it takes alone."""

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        """Raises MemoryError if a smaller batch might fit."""

    def reduce(self, values: np.ndarray, start: int) -> np.ndarray:
        """As `reduce_paths`, for values that are on the host."""

    def state(self, program: Program, batch: Batch, worker: int, threads: int) -> AbstractContextManager[State]:
        """For a program that is not laid out yet, since the paths are to rest. A CPU may use so many threads."""

    def filters(
        self, program: Program, batch: Batch, resampling: Resampling, most_reports: int, worker: int, threads: int
    ) -> AbstractContextManager[Filters]:
        """They will be run through at most so many reports at a time."""
