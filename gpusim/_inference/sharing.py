"""Shares filters among an engine's workers."""

import concurrent.futures

import numpy as np

from .._ensemble.dispatch import Bar
from .._ensemble.engine import Engine
from .._ensemble.host import OutOfTimeError
from .._ensemble.job import Job
from .._ensemble.results.clocks import joined
from .._ensemble.results.collectors import check_memory
from .._ensemble.supervisor import Supervisor
from .._errors import SimulationError
from .._state import Cancel
from .bootstrap import Filtered, FilterRun

_RUN_BYTES = 2**28  # of one run's particles, unless a single filter needs more
_CPU_LANES, _CPU_BYTES = 2**14, 2**25  # of one run. More would only have to be fetched from further away.


def _ranges(count: int, parts: int) -> list[range]:
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def _plan_runs(engine: Engine, job: Job, whole: FilterRun) -> list[FilterRun]:
    """Workers take runs of their own where there are enough, and otherwise a CPU's threads share one."""
    program, (points, count), wanted = engine.program(job), whole.varied.shape[1:3], whole.wanted
    rows = sum(program.code.size(space, job.network.cells) for space in ("real", "wide", "varied")) + program.array_rows
    outputs = program.width * (len(job.times) if wanted.history or job.is_ode else 2)
    a_filter = 8 * whole.n * (2 * rows + program.settings["links"] + outputs)
    on_a_cpu = min(_CPU_BYTES // a_filter, _CPU_LANES // whole.n)
    at_once = max(1, on_a_cpu if engine.name == "cpu" else _RUN_BYTES // a_filter)
    parts = min(whole.filters, engine.workers * -(-whole.filters // (at_once * engine.workers)))
    of_points, of_filters = _ranges(points, min(parts, points)), _ranges(count, min(count, -(-parts // points)))
    runs = len(of_points) * len(of_filters)
    working = min(engine.slots, runs) * -(-whole.filters // runs) * a_filter * (not engine.remote)
    finals = 8 * 2 * program.width * wanted.final * whole.filters
    check_memory(finals + working, f"{whole.n:,} particles", "Ask for fewer, or for fewer points.")
    threads = 1 if engine.remote or runs < whole.filters else engine.workers // runs or 1
    return [whole.part(some, own, threads) for some in of_points for own in of_filters]


def _gather(engine: Engine, job: Job, runs: list[FilterRun], supervisor: Supervisor, label: str) -> list[Filtered]:
    reports = len(job.times)
    total = sum(run.filters for run in runs) * reports
    cancel, bar = Cancel(), Bar(supervisor.progress and bool(label), total, label, " reports")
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
                    results[index] = found
                    idle.append(slot)
                if supervisor.signals:
                    raise supervisor.exit()
                if supervisor.stopped and (waiting or running):
                    raise OutOfTimeError
                under_way = sum(filters.done for index, _ in running.values() for filters in runs[index].progress[:])
                bar.show(sum(runs[index].filters for index in results) * reports + under_way)
    finally:
        bar.close()
        if running:
            engine.interrupt(cancel)
            concurrent.futures.wait([future for future in running if not future.cancel()], 1)
    return [results[index] for index in range(len(runs))]


def run_filters(engine: Engine, job: Job, whole: FilterRun, supervisor: Supervisor, label: str = "") -> Filtered:
    """The filters of the first point come first. With a `label` there is a bar. A signal ends the call with nothing."""
    with supervisor.compiling():
        engine.lane_ranges(job)  # compiling is slow, and Ctrl-C should still break into it
    runs = _plan_runs(engine, job, whole)
    results = _gather(engine, job, runs, supervisor, label)
    if len(results) == 1:
        return results[0]
    shares, ess, statistics, final, history = (
        np.concatenate(x) for x in zip(*(one[:5] for one in results), strict=True)
    )
    clocks = joined([one.clocks for one in results], engine.program(job), axis=0) if results[0].clocks else {}
    firsts = np.cumsum([0, *(run.filters for run in runs)]).tolist()
    faults = {
        first + which: fault for first, one in zip(firsts, results, strict=False) for which, fault in one.faults.items()
    }
    return Filtered(shares, ess, statistics, final, history, clocks, faults)


def raise_any_failure(engine: Engine, job: Job, whole: FilterRun, found: Filtered) -> None:
    """For filters whose points are those of the job's sweep."""
    if found.faults:
        which, fault = min(found.faults.items())
        lane = which // whole.varied.shape[2] * whole.n + fault.lane % whole.n
        raise job.error(engine.program(job), fault._replace(lane=lane), 0, whole.n)
    for report in np.flatnonzero(np.isnan(found.shares).any(axis=(0, 2)))[:1]:
        raise SimulationError(
            f"The density of the reports at {job.network.calendar.describe(job.times[report])} is infinite or "
            "undefined for some particle. A continuous law needs a spread above 0, as in Normal(m, 0.5 + sqrt(m)), "
            "and a log-density must be a number or -infinity. For counts there is DiscreteNormal."
        )
