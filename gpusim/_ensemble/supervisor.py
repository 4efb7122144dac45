"""What can end a run early: a deadline, Ctrl-C or SIGTERM."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FrameType

from .. import _notices
from .._files import guarding_inputs

LONG_RUN = 2.0  # seconds; a run that takes longer shows its progress, and gives back what it has on Ctrl-C
_SAME_LOOP = 5.0  # seconds between two calls, below which the second is taken for the next turn of a loop
_Handler = Callable[[int, FrameType | None], object] | signal.Handlers
_USUAL_HANDLERS: dict[int, _Handler] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_last_interrupted_call = -math.inf  # when it ended


def wall_clock() -> float:
    return time.perf_counter()


@dataclass
class Supervisor:
    """One call's limits and signals. Times are on its `clock`."""

    progress: bool = False
    deadline: float = math.inf
    reserve: float = 0.0  # seconds before the deadline that belong to a later stage; below 0, a grace after it
    signals: list[int] = field(default_factory=list)
    keeps_partial: bool = True  # whether a signal leads to the result so far, or to an exception
    clock: Callable[[], float] = field(default_factory=lambda: wall_clock)
    _follows_ctrl_c: bool = False
    _is_catching: bool = False

    def __post_init__(self) -> None:
        _notices.is_wanted.set(self.progress)

    @property
    def time_left(self) -> float:
        return self.deadline - self.reserve - self.clock()

    @property
    def stopped(self) -> bool:
        return bool(self.signals) or self.time_left < 0

    @property
    def abandoned(self) -> bool:
        """Whether Ctrl-C was meant for the caller's loop, and not for this run. Any checkpoint is still saved."""
        return self.signals == [signal.SIGINT] and (self._follows_ctrl_c or not self.keeps_partial)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Compiling cannot be cut short, and happens once, so it does not count against the deadline."""
        began = self.clock()
        yield
        self.deadline += self.clock() - began

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM ask for a stop, so that they never land in the middle of an update."""
        if self._is_catching or threading.current_thread() is not threading.main_thread():
            yield
            return
        taken = [number for number, usual in _USUAL_HANDLERS.items() if signal.getsignal(number) == usual]
        for number in taken:
            signal.signal(number, self._note)
        self._is_catching = True
        try:
            yield
        finally:
            self._is_catching = False
            for number in taken:
                signal.signal(number, _USUAL_HANDLERS[number])

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.signals:
            raise KeyboardInterrupt
        self.signals.append(number)

    def exit(self) -> BaseException:
        """What the signal would have done, for when there is nothing to give back."""
        return KeyboardInterrupt() if self.signals[0] == signal.SIGINT else SystemExit(128 + self.signals[0])


@contextlib.contextmanager
def library_call(progress: bool, *, resumable: bool) -> Iterator[Supervisor]:
    """The process is the caller's, so a signal that we held back takes its course once the work is saved.

    The exception is the first Ctrl-C in a long run, which returns the finished paths. A checkpoint marks a run as long.
    """
    global _last_interrupted_call
    follows = time.perf_counter() - _last_interrupted_call < _SAME_LOOP
    supervisor = Supervisor(progress, keeps_partial=resumable, _follows_ctrl_c=follows)
    _last_interrupted_call = -math.inf
    try:
        with guarding_inputs():
            yield supervisor
    finally:
        if signal.SIGTERM in supervisor.signals:
            signal.raise_signal(signal.SIGTERM)
    if supervisor.abandoned:
        raise KeyboardInterrupt
    if supervisor.signals:
        _last_interrupted_call = time.perf_counter()
