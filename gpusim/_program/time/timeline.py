"""The stops of a run: output times, and every time at which something switches. Segments lie between them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..._errors import ModelError, SimulationError
from ..._model.inputs.dates import TIME_ROUNDING, same_time
from ..._model.value import Schedule

WINDOWS = 256  # segments over which a rate that uses t is bounded, for thinning
MAX_STEPS = 2**31 - 1
_MOST_SCHEDULED = 2**28
_MOST_SLOTS = 2**22  # a float can still count twice as many
_EVEN_BEYOND = 256  # slots past the horizon. Later ones widen, to this part of their distance.
_WIDENING_SLOTS = 16 * _EVEN_BEYOND  # which take them 10⁹ steps ahead
END_OF_TIME = 1e300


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


@dataclass(frozen=True, eq=False)
class Mesh:
    """The slots of a calendar: one for each step, and more past the horizon for a state that is kept."""

    landings: np.ndarray  # with the starts of their slivers
    longest: float  # of the waits, as far as it is known before the run
    visited: tuple[float, ...]  # for each wait, the stretch of time whose slots a step goes through
    goes_on: bool  # whether a state is kept, which must tell the times past the horizon apart

    def edges(self, stops: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if steps.sum() > _MOST_SLOTS:
            raise SimulationError(
                f"A model with waits can take {_MOST_SLOTS:,} steps, not {steps.sum():,}. Use a larger dt."
            )
        within = np.interp(np.arange(steps.sum() + 1), np.append(0, steps.cumsum()), stops)
        if not self.goes_on:
            return np.append(within, END_OF_TIME)
        dt = np.diff(within).max(initial=0) or self.longest / _EVEN_BEYOND or 1.0
        widening = _EVEN_BEYOND * np.exp(np.arange(1, _WIDENING_SLOTS) / _EVEN_BEYOND)
        beyond = stops[-1] + dt * np.append(np.arange(1, _EVEN_BEYOND + 1), widening)
        beyond = np.union1d(beyond, self.landings[self.landings > stops[-1]])
        is_new = ~same_time(beyond, np.append(stops[-1], beyond[:-1]))
        return np.concatenate([within, beyond[is_new], [END_OF_TIME]])

    def room(self, edges: np.ndarray, steps: int) -> int:
        """The slots that a path needs at once, with the one just emptied."""
        starts = np.arange(steps + 1)
        ahead = np.searchsorted(edges, edges[starts] + self.longest).clip(max=len(edges) - 1) - starts
        return int(ahead.max()) + 3


def mesh_table(edges: np.ndarray) -> np.ndarray:
    """For each slot: its start, and how many slots from it on are each as long as the one before."""
    lengths = np.diff(edges, prepend=-END_OF_TIME, append=END_OF_TIME)
    breaks = np.flatnonzero(~(np.abs(np.diff(lengths)) <= 1e-9 * lengths[1:]))
    slots = np.arange(len(edges))
    return np.column_stack([edges, breaks[np.searchsorted(breaks, slots)] - slots]).ravel()
