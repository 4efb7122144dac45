"""How many steps or events a path may make in one launch.

A display's watchdog ends a kernel after about 2 s, and Ctrl-C is seen only between launches. So each launch has a
budget, which starts small and then follows the clock. A launch in which few paths are still running is far quicker than
a full one with the same budget. Its time may guide the rest of its own run, whose paths only get fewer, but not the
next batch.
"""

from dataclasses import dataclass

from .devices import Device
from .layout import WARP

LAUNCH_SECONDS = 0.1
# A step of empty compartments draws nothing. On paper it is up to 40 times quicker than one at an outbreak's peak, so a
# budget may have been learned on steps that much too quick. A fifth of the time leaves a watchdog a margin of 100.
_WITH_A_WATCHDOG = 1 / 5
_FIRST_WORK = 1024  # rows that a thread goes through, at some microseconds each on a full device
_MOST_GROWTH = 4  # from one launch to the next, since steps get more expensive as compartments fill
_LARGEST = 2**20


def first_budget(work: int) -> int:
    """Short for any model. `work` is the rows in a step, times the waves in which the device takes the paths."""
    return max(1, _FIRST_WORK // max(work, 1))


def launch_seconds(device: Device) -> float:
    return LAUNCH_SECONDS * (_WITH_A_WATCHDOG if device.watchdog else 1)


def next_budget(budget: int, seconds: float, wanted_seconds: float) -> int:
    wanted = budget * wanted_seconds / max(seconds, 1e-9)
    return int(max(1, min(wanted, _MOST_GROWTH * budget, _LARGEST)))


@dataclass
class Learned:
    """What is safe for a kernel's batches of about one size, when all their paths run."""

    steps: int
    too_few: int = 0  # steps, after which the last batch still had paths running
    queued_reports: int = 16  # of a large filter, between two looks by the host


class Budget:
    """`threads` are those of a launch, and `most` is the largest budget that is of any use."""

    def __init__(self, learned: Learned, device: Device, threads: int, most: int = _LARGEST) -> None:
        self.learned = learned
        self.wanted_seconds = launch_seconds(device)
        self._most = most
        # At worst a multiprocessor's warps run one after another. A block has four.
        self._most_slowdown = max(4, threads / WARP / device.multiprocessors)
        self.begin()

    def begin(self) -> None:
        """All paths may be running again."""
        self.steps = min(self.learned.steps, self._most)

    def learn(self, seconds: float, running: float) -> None:
        """From a launch of so many seconds, in which the share `running` of the paths spent the whole budget."""
        spent = self.steps
        if seconds > self.wanted_seconds:
            self.steps = next_budget(spent, seconds, self.wanted_seconds)
            self.learned.steps = min(self.learned.steps, self.steps)
        elif running > 0:
            self.steps = min(next_budget(spent, seconds, self.wanted_seconds), self._most)
            seconds_if_full = seconds * min(1 / running, self._most_slowdown)
            self.learned.steps = max(self.learned.steps, next_budget(spent, seconds_if_full, self.wanted_seconds))
