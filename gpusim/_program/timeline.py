"""The stops of a run: output times, and every time at which something switches. Segments lie between them."""

from dataclasses import dataclass

import numpy as np

from .._errors import ModelError
from .._model.values import Schedule

WINDOWS = 256  # segments over which a rate that uses t is bounded, for thinning
MAX_STEPS = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Timeline:
    changes: np.ndarray  # the times at which a rate or a condition may change by itself
    schedules: list[tuple[Schedule, str]]  # each column of the table `scheduled`, and which part of it that holds

    def stops(self, outputs: np.ndarray) -> np.ndarray:
        times = np.unique(np.concatenate([[0.0], outputs, self.changes]))
        return times[(times >= 0) & (times <= outputs[-1])]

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
        table = np.zeros((len(stops), len(self.schedules)))
        for column, (schedule, part) in zip(table.T, self.schedules, strict=True):
            levels = schedule.at(stops)
            if part == "slope":
                column[:-1] = np.diff(levels) / np.diff(stops)
            else:
                column[:] = levels if part == "level" else np.minimum(levels, np.append(levels[1:], levels[-1]))
        return table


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
