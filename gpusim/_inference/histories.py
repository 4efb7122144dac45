"""Whole paths given all reports.

The ancestral lines of one filter merge, so its early past is a single path. Instead each history comes from a filter of
its own. Drawn with a chance in proportion to its filter's likelihood, it has the smoothed law, for any number of
particles (Andrieu, Doucet and Holenstein 2010). Filters are added until few histories have to be taken twice.
"""

import dataclasses

import numpy as np

from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._ensemble.supervisor import Supervisor
from .._resampling import systematic
from .bootstrap import Filtered, FilterRun, Wanted
from .columns import Columns
from .sharing import raise_any_failure, run_filters

_FEWEST_PARTICLES, _PILOT_FILTERS = 64, 16
_BEST_VARIANCE = 0.7  # of a filter's log-likelihood. Effective filters for their cost peak at 1, and fall slowly below.
_DISTINCT = 0.95  # of the histories
_MOST_FILTERS = 16  # for each history


def _run(engine: Engine, job: Job, like: FilterRun, first: int, count: int, supervisor: Supervisor) -> Filtered:
    varied = np.broadcast_to(like.varied[:, :, :1], (*like.varied.shape[:2], count, like.varied.shape[3]))
    run = dataclasses.replace(like, start=first * like.n, varied=varied)
    found = run_filters(engine, job, run, supervisor, "histories")
    raise_any_failure(engine, job, run, found)
    return found


def _log_likelihoods(found: Filtered, points: int) -> np.ndarray:
    """As (point, block, filter)."""
    return found.shares.sum(axis=1).reshape(points, -1, found.shares.shape[2]).swapaxes(1, 2)


def _particles(engine: Engine, job: Job, like: FilterRun, supervisor: Supervisor) -> int:
    """The fit's own may be far more than a history needs. Those of a table or a start must all be there."""
    n = like.n if job.sweep.draws else min(like.n, _FEWEST_PARTICLES)
    while n < like.n:
        pilot = dataclasses.replace(like, n=n, seed=like.seed ^ n, wanted=Wanted())
        with np.errstate(invalid="ignore"):
            variance = (
                _log_likelihoods(_run(engine, job, pilot, 0, _PILOT_FILTERS, supervisor), job.points).var(axis=2).max()
            )
        if variance <= 2 * _BEST_VARIANCE:
            return min(like.n, max(n, round(n * variance / _BEST_VARIANCE)))
        n = min(like.n, 4 * n)
    return n


def draw_histories(
    engine: Engine, job: Job, like: FilterRun, count: int, supervisor: Supervisor
) -> tuple[np.ndarray, list[str]]:
    """Return (report, column, point, history), and any reason to doubt them. `like` is the fit's run."""
    like = dataclasses.replace(like, seed=like.seed ^ 1)
    like = dataclasses.replace(like, n=_particles(engine, job, like, supervisor), wanted=Wanted(history=True))
    points, random, rounds, done = job.points, np.random.default_rng(like.seed), list[Filtered](), 0
    while True:
        more = max(count, done // 2, _PILOT_FILTERS)
        rounds.append(_run(engine, job, like, done, more, supervisor))
        done += more
        totals = np.concatenate([_log_likelihoods(found, points) for found in rounds], axis=2).reshape(-1, done)
        top = totals.max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            weights = np.exp(np.where(top > -np.inf, totals - top, 0))
        distinct = np.minimum(count * weights / weights.sum(axis=1, keepdims=True), 1).sum(axis=1).min()
        if distinct >= _DISTINCT * count or done >= _MOST_FILTERS * count:
            break
    doubts = []
    if distinct < count / 2:
        doubts.append(
            f"Only about {distinct:.0f} of the {count:,} histories differ, since the likelihood is noisy. "
            "Use more particles."
        )
    chosen = random.permuted(systematic(weights, random.random(), count).reshape(-1, count) % done, axis=1)
    columns = Columns(job, engine.program(job), like.blocks)
    histories = np.concatenate([x.history.reshape(points, -1, *x.history.shape[1:]) for x in rounds], axis=1)
    by_column = chosen.reshape(points, -1, count)[:, columns.block].transpose(0, 2, 1)[:, :, None]
    values = np.take_along_axis(histories, by_column, axis=1).transpose(2, 3, 0, 1).copy()
    return np.stack([columns.with_spanning(own, time) for own, time in zip(values, job.times, strict=True)]), doubts
