"""What can be wrong with a plan or an estimate. `complete`, the warnings and an infinite error follow from these."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._ensemble.job import Job
from .._ensemble.populations.splitting import Splitting
from .._model.start import INCOMPLETE_START
from .accuracy.sample import FEWEST_REPLICATES, Sample
from .question import Asked


class Diagnostic(NamedTuple):
    """By default the result is incomplete, and its error bar holds."""

    text: str
    is_unbounded: bool = False  # nothing bounds the error, so the bias is infinite
    is_harmless: bool = False  # the numbers are right, and what was asked for


NO_PATHS = Diagnostic(
    "The time ran out, or would have, before two paths had finished, so there is no answer. Raise max_time, or drop "
    "any `method`."
)
TOO_LITTLE_TIME = Diagnostic("max_time is too short for this plan to reach the error asked for. Raise it.")
OFF_TARGET = Diagnostic("This plan cannot reach the error asked for in all of its answers. Its run says which.")
SATURATED = Diagnostic(
    "Some paths met rates too fast for the planned step, which the pilot had not seen, so nothing bounds the bias. "
    "Ask for a smaller error, or use method='gillespie'.",
    is_unbounded=True,
)
_UNCHECKED = Diagnostic(
    "The step's bias was checked only against other steps: the paths stray from their deterministic limit, and "
    "exact paths would have taken too long. To confirm the answer, use method='gillespie' or allow more time."
)
_LOPSIDED = Diagnostic(
    "Splitting cannot vouch for this answer: a few replicates carry all of the scatter, so the value may be far too "
    "low. Run more of them, by a smaller error or a longer max_time.",
    is_unbounded=True,
)


def of_the_pilot(record: Mapping[str, Any], bias: np.ndarray) -> list[Diagnostic]:
    """`record` is `Plan.pilot`."""
    found = [Diagnostic(text, is_unbounded=True) for text in record.get("doubts", ())]
    found += [Diagnostic(text) for text in record.get("shortfalls", ())]
    if record.get("checked_against") == [] and np.isfinite(bias).any():
        found.append(_UNCHECKED)
    return found


def of_an_incomplete_start(job: Job) -> list[Diagnostic]:
    return [Diagnostic(INCOMPLETE_START, is_unbounded=True)] if job.sweep.has_an_incomplete_start else []


def of_replicates(job: Job, sample: Sample) -> list[Diagnostic]:
    """Poor splitting gives replicates that are mostly too low, and now and then huge."""
    # One replicate then has over two thirds of the variance, or they are too few to show that.
    is_lopsided = (sample.kurtosis > sample.n / 2) | (sample.n < FEWEST_REPLICATES / 2)
    if isinstance(job.scheme, Splitting) and (is_lopsided & (sample.sigma > 0)).any():
        return [_LOPSIDED]
    return []


def of_unread_rows(job: Job, paths: int) -> list[Diagnostic]:
    """One row can carry the whole mean, and the others say nothing of it. A pass gives each row two paths."""
    read = (paths + 1) // 2
    if not job.stratified or read >= job.sweep.draws:
        return []
    text = (
        f"The run stopped after {read:,} of the {job.sweep.draws:,} rows of its table or start, and nothing bounds "
        "the others. `statistical_error` holds if they are like those read. Allow more time, or give fewer rows."
    )
    return [Diagnostic(text, is_unbounded=True)]


def stopped(cause: str, paths: int) -> Diagnostic:
    return Diagnostic(f"{cause}: after {paths:,} paths the error is larger than the one asked for.")


def stalled(label: str, paths: int) -> Diagnostic:
    return Diagnostic(
        f"After {paths:,} paths, {label} has not met its target. A condition may never hold, a divisor or the value "
        "itself may be too near 0, or a quantile may be infinite or tied between two values, which its error then "
        "spans. Estimate its parts to see which, or give max_time for a longer search."
    )


def of_means_near_zero(asked: Asked, is_near_zero: np.ndarray) -> list[Diagnostic]:
    entries = np.intersect1d(np.flatnonzero(is_near_zero), asked.shown_entries)
    if not len(entries):
        return []
    labels = "; ".join(asked.label_of(entry) for entry in entries[:5])
    more = f" and {len(entries) - 5:,} more" if len(entries) > 5 else ""
    text = (
        f"The mean of {labels}{more} is too near 0 for a relative error, so it was held to an absolute one. "
        "Give `error` to choose that yourself."
    )
    return [Diagnostic(text)]


def of_the_start(asked: Asked, start_error: np.ndarray, error: np.ndarray) -> list[Diagnostic]:
    """The estimate is right for the draws that were given, and `start_error` says how well they stand for their law."""
    start = asked.job.sweep.start
    is_larger = start_error > error
    if not (start and start.effective and is_larger.any()):
        return []
    entry = int(is_larger.argmax())
    text = (
        f"`start` has too few draws for this error: they leave {asked.label_of(entry)} uncertain by "
        f"{start_error[entry]:.2g}, beside the error of {error[entry]:.2g}. Fit with a larger `ess` or `n`."
    )
    return [Diagnostic(text, is_harmless=True)]
