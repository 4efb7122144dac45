"""Shares an ensemble among an engine's workers, and hands the pieces on in order of path."""

import concurrent.futures
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING

from .._state import Cancel
from .engine import Engine, PathRange, Piece
from .job import Job
from .supervisor import LONG_RUN, Supervisor

if TYPE_CHECKING:
    from tqdm import tqdm


class Bar:
    """Appears once the run has proved to be long, and only on a terminal or in a notebook."""

    def __init__(self, enabled: bool, total: int, label: str, unit: str = " paths") -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.due = time.perf_counter() + (LONG_RUN if enabled and is_watched else math.inf)
        self.total, self.label, self.unit = total, label, unit
        self.bar: tqdm | None = None

    def show(self, done: int) -> None:
        if self.bar is None and time.perf_counter() > self.due:
            from tqdm import tqdm

            self.bar = tqdm(
                total=self.total, initial=done, desc=self.label, unit=self.unit, unit_scale=True, leave=False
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
    supervisor: Supervisor,
    label: str = "",
) -> int:
    """Run paths start…end, unless `supervisor` stops them, and return the number up to which all were taken.

    A worker asks for more when it is done, in amounts that follow its own speed, so the faster take more.
    """
    job, points = job.but(paths=end), job.points
    with supervisor.compiling():
        ranges = [(-(-busy // points), max(1, most // points)) for busy, most in engine.lane_ranges(job)]
    # At each pause NumPy goes through the channels, however few the paths. Longer chunks keep that a small part.
    chunk_seconds = engine.chunk_seconds * (1 + job.network.channels / 4 * job.is_open_ended)
    started = time.perf_counter()
    wanted = [float(unit) for unit, _ in ranges]
    cancel, bar = Cancel(), Bar(supervisor.progress, end, label or job.method)
    running: dict[Future[list[Piece]], tuple[int, int, int]] = {}
    finished: dict[int, Future[list[Piece]]] = {}
    idle, issued, done, failed = list(range(engine.slots)), start, start, False

    def issue() -> None:
        nonlocal issued
        while idle and issued < end and not failed and len(finished) < 4 * engine.slots:
            slot = idle.pop(0)
            count = _chunk(wanted[slot], end - issued, *ranges[slot], engine.slots)
            future = engine.submit(job, PathRange(issued, count, mode), slot, cancel)
            running[future] = slot, issued, count
            issued += count

    try:
        with supervisor.catching_signals():
            while done < end and not supervisor.stopped:
                issue()
                for future in concurrent.futures.wait(running, 0.05, concurrent.futures.FIRST_COMPLETED).done:
                    slot, first, count = running.pop(future)
                    finished[first], failed = future, failed or future.exception() is not None
                    # By the worker's own time, since this thread may have been busy writing when it finished.
                    seconds = 0.0 if failed else sum(piece.wall for piece in future.result())
                    wanted[slot] = count * min(64, chunk_seconds / max(seconds, 1e-6))
                    idle.append(slot)
                issue()
                while done in finished:  # errors come in order too, so the one raised is the lowest path's
                    for piece in finished.pop(done).result():
                        take(piece)
                        done += piece.paths
                bar.show(done)
                elapsed = time.perf_counter() - started
                # The first moments are a poor guide to the whole, since the batches start small.
                if elapsed > LONG_RUN or (
                    elapsed > LONG_RUN / 10 and elapsed * (end - start) > LONG_RUN * (done - start)
                ):
                    supervisor.keeps_partial = True
    finally:
        bar.close()
        if running:
            engine.interrupt(cancel)
            for future in running:
                future.cancel()
            concurrent.futures.wait([future for future in running if not future.cancelled()], 1)
    return done
