"""Refuses a job whose words have two readings, or that asks for a past which its start does not carry.

The public calls make these checks. A stored plan or checkpoint was checked by the release that made it, and goes on
without them.
"""

from collections.abc import Collection

import numpy as np

from .._errors import ModelError, brief, warn
from .._expressions import HISTORY, TRACKERS, Node, Op, contains, fold, node
from .._model.sweep import STATE
from .._model.windows import are_even
from .._program.time.trackers import stored_name
from .job import Job

_LONGER = 1.5  # times the usual interval: more than months differ by, and less than a missing output makes


def _check_reductions(job: Job) -> None:
    if job.network.axes:
        return
    scope = job.network.written.scope
    for text in job.quantities.values():
        if text in job.network.species:
            continue
        if contains(
            scope.expression(text, "an observable", is_observable=True), Op.MEAN_OVER, Op.MIN_OVER, Op.MAX_OVER
        ):
            raise ModelError(
                f"In {brief(text)}, mean, min and max of one argument are over cells, and this model has only one. "
                "For the largest value in time write peak(X). Over paths, estimate expected(X) or var(X), or reduce "
                "the results of simulate."
            )


def _needing_a_past(roots: list[Node]) -> list[Node]:
    """The firings and path quantities that count from before the start."""

    def visit(part: Node, inner: list[list[Node]]) -> list[Node]:
        if part.op == Op.WINDOWED:
            return []
        is_whole_path = part.op == Op.FIRINGS or (part.op in TRACKERS and part.value is None)
        return list(dict.fromkeys([*(found for parts in inner for found in parts), *([part] if is_whole_path else [])]))

    return fold(node(Op.ALL, *(root for root in roots if contains(root, *HISTORY))), visit)


def _check_the_past(job: Job) -> None:
    start = job.sweep.start
    if start is None or not start.has_a_past:
        return
    for part in _needing_a_past([*job.roots, *(root for event in job.network.events for root in event.roots)]):
        name = f"firings.{part.value}" if part.op == Op.FIRINGS else stored_name(part)
        if STATE + name not in start.values:
            word = part.op.value
            raise ModelError(
                f"The run that `start` comes from did not follow this {word}(...). For the whole path, add it to "
                f"`observe` in that run too. For the time since the start, write since_start({word}(...))."
            )


def _check_windows(job: Job, implicit: Collection[str]) -> None:
    for name in job.quantities.keys() - set(implicit):
        if len(unknown := job.uncountable_times(name)):
            if np.isinf(unknown[-1]):
                raise ModelError(f"{brief(job.quantities[name])} counts over a window, so it needs a finite time.")
            raise ModelError(
                f"At {job.network.calendar.describe(unknown[0])}, {brief(job.quantities[name])} counts over a window "
                "that opens before `start`, which does not carry that count. Ask for a time at least one window later, "
                "or go on from an earlier state."
            )


def check_meanings(job: Job, implicit: Collection[str] = ()) -> None:
    """The `implicit` quantities are kept though nobody asked for them, so they are NaN where they cannot be known."""
    _check_reductions(job)
    _check_the_past(job)
    job.network.check_can_run()
    _check_windows(job, implicit)


def check_first_interval(job: Job) -> None:
    """Outputs at an even pace look like a series of equal periods, and the first counts from the start."""
    times = job.times[np.isfinite(job.times)]
    lengths = np.diff(times, prepend=job.sweep.latest_start)
    if len(lengths) < 2 or not are_even(lengths[1:]) or lengths[0] < _LONGER * lengths[1:].max():
        return
    describe = job.network.calendar.describe
    covers = f"at {describe(times[0])} covers the {lengths[0]:g} since the start, and the others {lengths[1]:g}"
    for name, observation in job.network.written.observations.items():
        if name in job.quantities and contains(observation.log_density, Op.INCIDENCE):
            raise ModelError(
                f"With no `window`, a report of {name!r} counts from the output before, so the one {covers}. Give it "
                f'one, as in {name} = {{law = "...", window = {lengths[1]:g}}}, or leave it out with `only_observed`.'
            )
    if any(contains(root, Op.INCIDENCE) for root in job.roots):
        warn(f"Incidence counts from the output before, so the one {covers}. Leave that one out of a series.")
