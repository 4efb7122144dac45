"""Device memory with few calls: tables that are uploaded once, and many arrays in one allocation."""

import contextlib
import threading
import weakref
from collections.abc import Iterator, Mapping
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 256  # bytes, as CUDA's own allocations have


class Tables:
    """The copies on one device of arrays that never change. Each lasts as long as its original."""

    def __init__(self, cupy: ModuleType) -> None:
        self._cupy, self._copies, self._lock = cupy, dict[int, np.ndarray](), threading.Lock()

    def of(self, table: np.ndarray) -> np.ndarray:
        with self._lock:
            if id(table) not in self._copies:
                self._copies[id(table)] = self._cupy.asarray(table, blocking=True)  # any stream may read it next
                weakref.finalize(table, self._copies.pop, id(table), None)
            return self._copies[id(table)]


class Turns:
    """A device's places for batches."""

    def __init__(self, places: int) -> None:
        self._free, self._queue = threading.Semaphore(places), threading.Lock()

    @contextlib.contextmanager
    def taking(self, places: int) -> Iterator[None]:
        with self._queue:  # or two callers might each hold half of what they need
            for _ in range(places):
                self._free.acquire()
        try:
            yield
        finally:
            self._free.release(places)


class Arena:
    """Arrays of zeros that lie in a row, so that one call clears them, and one copies any run of them to the host."""

    def __init__(self, cupy: ModuleType, shapes: Mapping[str, tuple[int, DTypeLike]]) -> None:
        self._places: dict[str, tuple[slice, np.dtype]] = {}
        end = 0
        for name, (size, kind) in shapes.items():
            self._places[name] = slice(end, end + max(size, 1) * np.dtype(kind).itemsize), np.dtype(kind)
            end = -(-self._places[name][0].stop // _ALIGNMENT) * _ALIGNMENT
        self._memory = cupy.zeros(end, np.uint8)
        self.arrays = {name: self._memory[place].view(kind) for name, (place, kind) in self._places.items()}

    def to_host(self, *names: str) -> list[np.ndarray]:
        places = [self._places[name] for name in names]
        first = min(place.start for place, _ in places)
        copied = self._memory[first : max(place.stop for place, _ in places)].get()
        return [copied[place.start - first : place.stop - first].view(kind) for place, kind in places]
