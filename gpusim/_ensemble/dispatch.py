"""Shares an ensemble among an engine's workers, and hands the pieces on in order of path."""

import concurrent.futures
import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from .engine import Engine, Piece
from .job import Job

_PROGRESS_AFTER = 2.0  # seconds


@dataclass
class Control:
    """What can end a run early, and whether to show its progress."""

    progress: bool = False
    deadline: float = math.inf  # on time.perf_counter()
    signals: list[int] = field(default_factory=list)

    @property
    def stopped(self) -> bool:
        return bool(self.signals) or time.perf_counter() > self.deadline

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM ask for a stop, so that they never land in the middle of an update."""
        usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        main = threading.current_thread() is threading.main_thread()
        taken = [number for number, handler in usual.items() if main and signal.getsignal(number) == handler]
        for number in taken:
            signal.signal(number, lambda number, _: self.signals.append(number))
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, usual[number])

    def exit(self) -> BaseException:
        """What the signal would have done, for when there is nothing to give back."""
        return KeyboardInterrupt() if self.signals[0] == signal.SIGINT else SystemExit(128 + self.signals[0])


class _Bar:
    """Appears once the run has proved to be long."""

    def __init__(self, enabled: bool, total: int, label: str) -> None:
        self.due = time.perf_counter() + (_PROGRESS_AFTER if enabled else math.inf)
        self.total, self.label = total, label
        self.bar: Any = None

    def show(self, done: int) -> None:
        if self.bar is None and time.perf_counter() > self.due:
            from tqdm import tqdm

            interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10  # keep a log file short
            self.bar = tqdm(
                total=self.total,
                initial=done,
                desc=self.label,
                unit=" paths",
                unit_scale=True,
                mininterval=interval,
                leave=False,
            )
        if self.bar is not None:
            self.bar.update(done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _chunk(wanted: float, left: int, unit: int, most: int, slots: int) -> int:
    """Take whole vectors, and ever fewer towards the end, so that all workers finish together."""
    fair = left if slots == 1 else max(left / (2 * slots), wanted / 16)
    return min(left, most, unit * max(1, math.ceil(min(wanted, fair) / unit)))


def run_paths(
    engine: Engine,
    job: Job,
    start: int,
    end: int,
    mode: str,
    take: Callable[[Piece], None],
    control: Control,
    label: str = "",
) -> int:
    """Run paths start…end, unless `control` stops them, and return the number up to which all were taken.

    A worker asks for more when it is done, in amounts that follow its own speed, so the faster take more.
    """
    points = job.sweep.points
    ranges = [(-(-busy // points), max(1, most // points)) for busy, most in engine.lane_ranges(job)]
    wanted = [float(unit) for unit, _ in ranges]
    cancel, bar = threading.Event(), _Bar(control.progress, end, label or job.method)
    running: dict[Any, tuple[int, int, int, float]] = {}
    finished: dict[int, Any] = {}
    idle, issued, done, failed = list(range(engine.slots)), start, start, False

    def issue() -> None:
        nonlocal issued
        while idle and issued < end and not failed and len(finished) < 4 * engine.slots:
            slot = idle.pop(0)
            count = _chunk(wanted[slot], end - issued, *ranges[slot], engine.slots)
            running[engine.submit(job, issued, count, mode, slot, cancel)] = slot, issued, count, time.perf_counter()
            issued += count

    try:
        with control.catching_signals():
            while done < end and not control.stopped:
                issue()
                for future in concurrent.futures.wait(running, 0.05, concurrent.futures.FIRST_COMPLETED).done:
                    slot, first, count, began = running.pop(future)
                    finished[first], failed = future, failed or future.exception() is not None
                    wanted[slot] = count * min(64, engine.chunk_seconds / (time.perf_counter() - began))
                    idle.append(slot)
                issue()
                while done in finished:  # errors come in order too, so the one raised is the lowest path's
                    for piece in finished.pop(done).result():
                        take(piece)
                        done += piece.paths
                bar.show(done)
    finally:
        bar.close()
        if running:
            engine.interrupt(cancel)
            for future in running:
                future.cancel()
            concurrent.futures.wait([future for future in running if not future.cancelled()], 1)
    return done
