"""How many steps or events a path may make in one launch.

A display's watchdog ends a kernel after about 2 s, and Ctrl-C is seen only between launches. So each launch has a
budget, which starts small and then follows the clock. A launch in which few paths are still running is far quicker than
a full one with the same budget. Its time may guide the rest of its own run, whose paths only get fewer, but not the
next batch.
"""

from collections.abc import Hashable

LAUNCH_SECONDS = 0.1
_FIRST_WORK = 1024  # rows that a thread goes through, at some microseconds each on a full device
_MOST_GROWTH = 4  # from one launch to the next, since steps get more expensive as compartments fill
_LARGEST = 2**20


def first_budget(work: int) -> int:
    """Short for any model. `work` is the rows in a step, times the waves in which the device takes the paths."""
    return max(1, _FIRST_WORK // max(work, 1))


def next_budget(budget: int, seconds: float) -> int:
    wanted = budget * LAUNCH_SECONDS / max(seconds, 1e-9)
    return int(max(1, min(wanted, _MOST_GROWTH * budget, _LARGEST)))


class Budget:
    """`known` belongs to the kernel. Under `key` it has a budget that is safe when all paths of such a batch run."""

    def __init__(self, known: dict[Hashable, int], key: Hashable, work: int, most: int = _LARGEST) -> None:
        self._known = known
        self._key = key
        self._most = most
        known.setdefault(key, min(first_budget(work), most))
        self.begin()

    def begin(self) -> None:
        """All paths may be running again."""
        self.steps = self._known[self._key]

    def learn(self, seconds: float, running: float) -> None:
        """From a launch of so many seconds, in which the share `running` of the paths spent the whole budget."""
        spent = self.steps
        self.steps = min(next_budget(spent, seconds), self._most)
        if seconds > LAUNCH_SECONDS:
            self._known[self._key] = min(self._known[self._key], self.steps)
        elif running > 0:
            seconds_if_full = seconds / running  # at most, since time grows no faster than the paths
            safe = min(next_budget(spent, seconds_if_full), self._most)
            self._known[self._key] = max(self._known[self._key], safe)
