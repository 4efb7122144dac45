"""The stops of a run: output times, and every time at which something switches. Segments lie between them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..._errors import ModelError
from ..._model.inputs.dates import TIME_ROUNDING, same_time
from ..._model.value import Schedule

WINDOWS = 256  # segments over which a rate that uses t is bounded, for thinning
MAX_STEPS = 2**31 - 1
_MOST_SCHEDULED = 2**28


class Column(NamedTuple):
    """Of the table `scheduled`: one part of a schedule. One that differs by cell takes a column for each."""

    schedule: Schedule
    part: Literal["level", "slope", "floor"]

    def at(self, stops: np.ndarray) -> np.ndarray:
        # A stop stands for the times that differ from it only by rounding, and some of those lie after it.
        times = stops if self.schedule.linear else stops + TIME_ROUNDING * np.abs(stops)
        levels = self.schedule.at(times).reshape(len(stops), -1)
        following = np.concatenate([levels[1:], levels[-1:]])
        if self.part == "slope":
            return (following - levels) / np.append(np.diff(stops), 1)[:, None]
        return levels if self.part == "level" else np.minimum(levels, following)


@dataclass(frozen=True, eq=False)
class Timeline:
    begin: float
    changes: np.ndarray  # the times at which a rate or a condition may change by itself
    columns: list[Column]

    def stops(self, outputs: np.ndarray) -> np.ndarray:
        """A change that differs from an output, the start or the change before only by rounding takes that stop."""
        fixed = np.union1d([self.begin], outputs)
        changes = np.unique(self.changes[(self.changes > self.begin) & (self.changes < outputs[-1])])
        after = np.searchsorted(fixed, changes)
        changes = changes[~(same_time(changes, fixed[after]) | same_time(changes, fixed[after - 1]))]
        return np.union1d(fixed, changes[~same_time(changes, np.append(-np.inf, changes[:-1]))])

    @property
    def width(self) -> int:
        return sum(column.schedule.values[0].size for column in self.columns)

    def tables(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        stops = self.stops(outputs)
        ahead = np.append(np.unique(self.changes[self.changes < stops[-1]]), stops[-1])
        return {
            "times": np.append(stops, stops[-1]),  # the last stop begins a segment of no length
            "slots": np.where(np.isin(stops, outputs), np.searchsorted(outputs, stops), -1),
            "steady_until": ahead[np.searchsorted(ahead, stops, side="right").clip(max=len(ahead) - 1)],
            "scheduled": self._scheduled(stops),
        }

    def _scheduled(self, stops: np.ndarray) -> np.ndarray:
        if len(stops) * self.width > _MOST_SCHEDULED:
            raise ModelError(
                f"The schedules would need {len(stops) * self.width:,} values, over the limit of {_MOST_SCHEDULED:,}. "
                "Write one as a value by cell times a value in time, or run a shorter time and go on from it."
            )
        return np.hstack([np.empty((len(stops), 0)), *(column.at(stops) for column in self.columns)])


def count_steps(stops: np.ndarray, dt: float, refinement: int = 1) -> np.ndarray:
    """Cut each segment into equal steps no longer than `dt`, give or take rounding.

    Their number is a multiple of `refinement`. So where a plan halves its step, a short segment's steps halve too.
    """
    with np.errstate(over="ignore"):
        steps = refinement * np.maximum(1, np.ceil(np.diff(stops) / (dt * refinement) * (1 - 1e-10)))
    if steps.sum() > MAX_STEPS:
        raise ModelError(
            f"dt = {dt:g} needs {steps.sum():.3g} steps, over the limit of {MAX_STEPS:,}. Use a larger dt."
        )
    return steps.astype(np.int32)
