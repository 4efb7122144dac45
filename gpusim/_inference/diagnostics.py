"""Why a filter's estimate cannot be trusted. Each reason makes its result incomplete.

A filter's estimate is unbiased, but if few particles explain a report, nearly all of its mean lies in rare runs
that are far higher than the usual ones. Neither one run nor the scatter of several can then say how low it is.
"""

from typing import NamedTuple

import numpy as np

from .._ensemble.job import ON_FLOOR, Job
from .._model.start import INCOMPLETE_START
from .blocks import Blocks, obstacle
from .bootstrap import Filtered
from .columns import Columns

_COLLAPSED_BELOW = 10  # effective particles, or a tenth of all if that is fewer


class FilterDiagnostic(NamedTuple):
    message: str
    points: np.ndarray  # of the sweep: whether it concerns each


def _where(job: Job, flagged: np.ndarray) -> str:
    """`flagged` is (report, point)."""
    report, point = np.argwhere(flagged)[0]
    place = job.network.calendar.describe(job.times[report])
    if values := job.sweep.describe(point):
        place += f", for {values}"
    if others := int(flagged.any(axis=1).sum()) - 1:
        place += f", and at {others} other time{'s' if others > 1 else ''}"
    return place


def _by_replicate(job: Job, values: np.ndarray) -> np.ndarray:
    """From (filter, report, ...) to (replicate, report, point, ...)."""
    return np.moveaxis(values.reshape(job.points, -1, *values.shape[1:]), 0, 2)


def of_the_start(job: Job) -> list[FilterDiagnostic]:
    if not job.sweep.has_an_incomplete_start:
        return []
    return [FilterDiagnostic(INCOMPLETE_START, np.ones(job.points, bool))]


def unexplained(job: Job, found: Filtered) -> list[FilterDiagnostic]:
    is_ruled_out = np.logical_or.accumulate(np.isneginf(_by_replicate(job, found.shares)), axis=1).all(axis=0)
    is_new = np.asarray(np.diff(is_ruled_out, axis=0, prepend=False).any(axis=2))
    if not is_new.any():
        return []
    remedy = "a law with wider tails" if job.is_limit else "more particles, or a law with wider tails"
    message = (
        f"No particle can explain the report at {_where(job, is_new)}. The log-likelihood is -infinity. Check the "
        f"report and the parameters; then try {remedy}."
    )
    return [FilterDiagnostic(message, np.asarray(is_new.any(axis=0)))]


def collapses(job: Job, found: Filtered, blocks: Blocks, n: int) -> list[FilterDiagnostic]:
    """The particles of all replicates count together."""
    shares = _by_replicate(job, found.shares)
    particles = n * len(shares)
    with np.errstate(all="ignore"):
        weights = np.exp(shares - shares.max(axis=0))
        squares = np.where(weights > 0, weights**2 / _by_replicate(job, found.ess), 0)
        effective = np.fmin.reduce(weights.sum(axis=0) ** 2 / squares.sum(axis=0), axis=2)  # in the worst block
    has_collapsed = effective < min(_COLLAPSED_BELOW, max(particles / 10, 1.5))
    if not has_collapsed.any():
        return []
    axes = [axis.name for axis in job.network.axes if len(axis) > 1 and axis.name not in blocks.axes]
    helping = [name for name in axes if not obstacle(job, (name,))]
    message = (
        f"The sample collapsed at {_where(job, has_collapsed)}: the effective sample size fell to "
        f"{effective[has_collapsed].min():.1f} of {particles:,}. The log-likelihood may then be far too low. Use more "
        "particles, or a law with wider tails."
    )
    if helping:
        message += f" With many cells, blocks={helping[0]!r} is far steadier, though approximate."
    return [FilterDiagnostic(message, has_collapsed.any(axis=0))]


def floor_shares(job: Job, columns: Columns, found: Filtered) -> dict[str, np.ndarray]:
    """For each observation with a floor, the share of the weight that rests on it, as (report, point, cell)."""
    means = _by_replicate(job, found.statistics[:, :, 0]).mean(axis=0)
    return {
        name.removeprefix(ON_FLOOR): means[..., np.isin(columns.shown, columns.of(name))]
        for name in job.placed
        if name.startswith(ON_FLOOR)
    }


def floors(job: Job, shares: dict[str, np.ndarray]) -> list[FilterDiagnostic]:
    """On the floor all particles weigh the same and look healthy, though one that was not drawn might outweigh them."""
    found = []
    for name, share in shares.items():
        if (is_on_floor := np.asarray((share > 0.5).any(axis=2))).any():
            message = (
                f"The report of {name!r} at {_where(job, is_on_floor)} is explained by its `floor` alone. "
                "Its chance under the model may be far higher, and would then sway the fit. If it is a mistake, make "
                "it a gap. Otherwise give it a law with wider tails."
            )
            found.append(FilterDiagnostic(message, np.asarray(is_on_floor.any(axis=0))))
    return found
