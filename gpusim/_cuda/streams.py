"""A device's streams, and the time that its kernels take.

Each batch has a stream to itself, so the tail of one overlaps the start of the next, and a copy waits only for its own
batch. Overlapping launches slow each other, so their times cannot be added. Instead a launch is charged only for the
time by which it ends after all earlier ones. The charges then add up to the time that the device was busy.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple, TypeVar

from .devices import Device

Result = TypeVar("Result")


class Timing(NamedTuple):
    elapsed: float  # seconds on the device's clock, with any that other streams took
    charged: float  # its own part of that


class Streams:
    """Use this with its device current."""

    def __init__(self, cupy: ModuleType) -> None:
        self.busy_seconds = 0.0
        self._cupy = cupy
        self._idle: list[contextlib.AbstractContextManager[object]] = []
        self._latest_end: object = None  # the event
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def own_stream(self) -> Iterator[None]:
        """Streams are used again, since CuPy's pool gives freed memory only to the stream that had it."""
        with self._lock:
            stream = self._idle.pop() if self._idle else self._cupy.cuda.Stream(non_blocking=True)
        try:
            with stream:
                yield
        finally:
            with self._lock:
                self._idle.append(stream)

    def timed(self, launch: Callable[[], None], wait: Callable[[], Result]) -> tuple[Result, Timing]:
        """`launch` queues kernels on the current stream, and `wait` must wait for them, as a copy to the host does."""
        start = self._cupy.cuda.Event()
        end = self._cupy.cuda.Event()
        start.record()
        launch()
        end.record()
        result = wait()
        elapsed = self._seconds_between(start, end)
        with self._lock:
            beyond_others = elapsed if self._latest_end is None else self._seconds_between(self._latest_end, end)
            if beyond_others >= 0:
                self._latest_end = end
            charged = min(elapsed, max(beyond_others, 0.0))
            self.busy_seconds += charged
        return result, Timing(elapsed, charged)

    def _seconds_between(self, start: object, end: object) -> float:
        return float(self._cupy.cuda.get_elapsed_time(start, end)) / 1000


_lock = threading.Lock()


@functools.cache
def _streams(cupy: ModuleType, device: Device) -> Streams:
    return Streams(cupy)


def streams_of(cupy: ModuleType, device: Device) -> Streams:
    """All calls in a process share them."""
    with _lock:
        return _streams(cupy, device)
