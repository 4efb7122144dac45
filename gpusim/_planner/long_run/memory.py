"""What is left of the start as time goes on, and what it costs to wait for that.

The averaging span is the time over which a path is averaged, after its burn-in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._program.program import EventLimitError
from .modes import Mode
from .sojourns import Sojourn

FIRST_LEVEL = 0.03  # of a memory, for the first burn-in. The averaging span brings it down to about 1 / 100.
SHORTEST_SPAN = 4  # relaxation times; a shorter one would save little beside the burn-in
USABLE_EVENTS = 0.8  # of `max_events`, for a mean path, so that no real one meets it
_CYCLES_A_SPREAD = 8  # what a clock leaves in the mean of such spans is then 1 / 256 of what it leaves in one
_NOTHING = 1e-30
_POINTS = 128  # of a curve


class Memory(NamedTuple):
    """A bound on the start's share in any quantity, in its standard deviations, by the time since the start."""

    times: np.ndarray
    values: np.ndarray  # which never rise

    @classmethod
    def exponential(cls, since: float, first: float, time: float) -> "Memory":
        """It falls from `first` by a factor of e in each `time`."""
        falls = np.array([0, np.log(first / _NOTHING)])
        return cls(since + time * falls, first * np.exp(-falls))

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(times, self.times, np.log(self.values.clip(_NOTHING))))

    def falls_to(self, level: float) -> float:
        return float(np.interp(-np.log(max(level, _NOTHING)), -np.log(self.values.clip(_NOTHING)), self.times))


def memory_of_a_wait(sojourn: Sojourn, usual: np.ndarray, most: np.ndarray) -> Memory:
    """`usual` and `most` are the number who wait in the long run, and at any time, as (lane, cell).

    At a time t those who would have waited for longer are missing, and some of any first crowd are still there. Each
    time is doubled, for what comes before and after the wait.
    """
    longest = float(sojourn.durations.max()) * 1.01
    mean = sojourn.mean.clip(1e-300)
    times = np.geomspace(min(mean[mean > 1e-300].min(initial=longest), longest) / 4, longest, _POINTS)
    values = []
    for time in times:
        misplaced = usual * sojourn.excess(time) / mean + most * sojourn.survival(time)
        values.append((misplaced / np.sqrt(usual + misplaced).clip(1e-150)).max())
    return Memory(2 * times, np.minimum.accumulate(values))


class Mixing(NamedTuple):
    memories: tuple[Memory, ...]  # at each time, the one that leaves the most applies
    mode: Mode  # the slowest
    first_events: float  # of a path, beyond its long-run rate
    event_rate: float
    cycle: float = 0.0  # the length of a round of its waits, if they can keep paths in step like a clock
    particles: int = 1  # that keep a group alive
    longest_gap: float = np.inf  # between replacements of the dead, likewise
    second_basin: str | None = None  # the counts at which paths from the tails stayed, if they did not come back
    is_linear: bool = False

    @property
    def relaxation(self) -> float:
        return self.mode.time

    @property
    def spread(self) -> float:
        """The time over which the averaging spans of the replicates begin."""
        return _CYCLES_A_SPREAD * self.cycle

    def burn_in(self, level: float) -> float:
        """The time after which no more than that is left of the start."""
        return max([self.relaxation, *(memory.falls_to(level) for memory in self.memories)])

    def left_within(self, burn_in: float, span: float) -> float:
        """On average over the averaging span. Each piece of it counts as at its beginning."""
        shares = np.linspace(0, 1, _POINTS) ** 2
        left = np.max([memory.at(burn_in + span * shares[:-1]) for memory in self.memories], axis=0, initial=0)
        return float((left * np.diff(shares)).sum())

    def events_by(self, time: float) -> float:
        return self.first_events + self.event_rate * time

    def longest_path(self, max_events: float) -> float:
        return (USABLE_EVENTS * max_events - self.first_events) / max(self.event_rate, 1e-300)


def slowest_of(parts: Sequence[Mixing]) -> Mixing:
    """From that of each part of a table to that of the whole."""
    second_basins = [part.second_basin for part in parts if part.second_basin]
    return Mixing(
        memories=tuple(memory for part in parts for memory in part.memories),
        mode=max(part.mode for part in parts),
        first_events=max(part.first_events for part in parts),
        event_rate=max(part.event_rate for part in parts),
        cycle=max(part.cycle for part in parts),
        particles=max(part.particles for part in parts),
        longest_gap=min(part.longest_gap for part in parts),
        second_basin=second_basins[0] if second_basins else None,
        is_linear=parts[0].is_linear,
    )


def out_of_reach(mode: Mode, events: float, max_events: float) -> EventLimitError:
    return EventLimitError(
        f"The long run is out of reach. Its slowest mode, in {mode.name}, relaxes in a time of {mode.time:.3g}, and to "
        f"wait for that a path needs about {events:.2g} events, where max_events is {max_events:.2g}. Give a finite "
        "time, or raise max_events (--max-events)."
    )
