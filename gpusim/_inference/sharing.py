"""Shares a filter's replicates and points among an engine's workers."""

import concurrent.futures

import numpy as np

from .._ensemble.dispatch import Bar
from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._ensemble.results.clocks import joined
from .._ensemble.results.collectors import check_memory
from .._ensemble.supervisor import Supervisor
from .._state import Cancel
from .bootstrap import Filtered, FilterRun

_RUN_BYTES = 2**30  # of one run's particles, unless a single point needs more


def _plan_runs(
    engine: Engine, job: Job, reports: np.ndarray, n: int, replicates: int, levels: np.ndarray
) -> list[FilterRun]:
    """Workers take runs of their own where there are enough, and otherwise a CPU's threads share one."""
    program, points = engine.program(job), job.sweep.points
    rows = sum(program.code.size(space, job.network.cells) for space in ("real", "wide", "out", "varied"))
    a_point = 8 * 4 * (rows + program.settings["links"]) * n  # with the copies that resampling and statistics make
    parts = min(points, max(-(-engine.workers // replicates), -(-points * a_point // _RUN_BYTES)))
    working = min(engine.slots, parts * replicates) * -(-points // parts) * a_point
    finals = 8 * 2 * program.width * n * points * replicates
    check_memory(finals + working * (not engine.remote), f"{n:,} particles", "Ask for fewer, or for fewer points.")
    threads = 1 if engine.remote else -(-engine.workers // (parts * replicates))
    ranges = [range(points * part // parts, points * (part + 1) // parts) for part in range(parts)]
    return [
        FilterRun(reports, n, replicate, some, tuple(levels.tolist()), threads)
        for replicate in range(replicates)
        for some in ranges
    ]


def run_filters(
    engine: Engine, job: Job, reports: np.ndarray, n: int, replicates: int, levels: np.ndarray, supervisor: Supervisor
) -> Filtered:
    """Each array of the result has the replicates along a new first axis. A signal ends the call with nothing."""
    engine.lane_ranges(job)  # compiling is slow, and Ctrl-C should still break into it
    runs = _plan_runs(engine, job, reports, n, replicates, levels)
    cancel, bar = Cancel(), Bar(supervisor.progress, len(runs) * len(reports), "filter", " reports")
    waiting, idle = list(enumerate(runs))[::-1], list(range(engine.slots))
    running: dict[concurrent.futures.Future[Filtered | None], tuple[int, int]] = {}
    results: dict[int, Filtered] = {}
    try:
        with supervisor.catching_signals():
            while waiting or running:
                while waiting and idle:
                    (index, run), slot = waiting.pop(), idle.pop(0)
                    running[engine.submit(job, run, slot, cancel)] = index, slot
                for future in concurrent.futures.wait(running, 0.05, concurrent.futures.FIRST_COMPLETED).done:
                    (index, slot), found = running.pop(future), future.result()
                    assert found is not None
                    results[index], runs[index].progress[0] = found, len(reports)
                    idle.append(slot)
                if supervisor.signals:
                    raise supervisor.exit()
                bar.show(sum(run.progress[0] for run in runs))
    finally:
        bar.close()
        if running:
            engine.interrupt(cancel)
            concurrent.futures.wait([future for future in running if not future.cancel()], 1)
    parts = len(runs) // replicates
    by_replicate = [[results[first + part] for part in range(parts)] for first in range(0, len(runs), parts)]
    arrays = [
        [np.concatenate(x, axis=-1) for x in zip(*(run[:-1] for run in own), strict=True)] for own in by_replicate
    ]
    clocks = joined([results[index].clocks for index in range(len(runs))], engine.program(job), axis=0)
    shares, ess, statistics, final = (np.stack(own) for own in zip(*arrays, strict=True))
    return Filtered(shares, ess, statistics, final, clocks)
