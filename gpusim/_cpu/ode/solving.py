"""Takes a stack from stop to stop, with SciPy's solvers.

LSODA (Petzold 1983) uses Adams' methods while it can, and backward differences once the problem is stiff. Where
nothing has to be looked for between stops, it takes a whole leg in one call. Otherwise, and after any trouble, it is
watched step by step. A large system has no room for a dense Jacobian, so there `BDF` takes over with a sparse one.
"""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .legs import TOLERANCE, Leg, next_leg
from .looks import Look, finite, first_look
from .stack import Stack

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

MOST_DENSE = 400  # unknowns. Their Jacobian is factorised in a few milliseconds.
_MOST_UNWATCHED = 50_000  # steps between two stops, which take about 0.2 s if they lead nowhere
_STEPS_A_LEG = 2000  # after which a watched solver starts afresh, with its time counted from there
_HEADWAY = 50  # steps. A solver that fails after more has probably just run out of digits for its time.
_MOST_FAILURES = 4  # of legs in a row, with no headway
_lock = threading.Lock()  # LSODA keeps its state in common blocks


class _Run:
    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.equations = stack.equations
        self.stops = stack.program.stops
        self.is_large = len(self.equations.places) > MOST_DENSE
        self.is_watched = self.is_large or len(self.equations.gauge_places) > 0
        self.is_stiff = False  # as far as a large system has shown
        self.failures = 0
        # The lanes do not act on each other, so their Jacobian is a band.
        self.band = len(self.equations.places) - 1 if len(stack.lanes) > 1 else None

    def _next_change(self, last_stop: int) -> int:
        """The first stop at which the drift or the state may jump."""
        stack = self.stack
        if self.equations.stops_at_outputs:
            return stack.stop + 1
        until = stack.program.tables["steady_until"][stack.stop]
        # A change that differs from a stop only by rounding has taken that stop.
        after = min(int(np.searchsorted(self.stops, until)), len(self.stops) - 1)
        nearest = after - 1 if until - self.stops[after - 1] < self.stops[after] - until else after
        return min(max(nearest, stack.stop + 1), last_stop)

    def advance(self, last_stop: int) -> list[Stack]:
        """Return the stacks that have come there: itself, or its parts if it had to be split."""
        stack = self.stack
        may_open = True
        while stack.stop < last_stop and stack.is_live.any():
            if stack.time >= stack.next_stop:  # a leg has ended just there
                stack.pass_stops(stack.begin_leg(stack.stop + 1)[None])
                continue
            change = self._next_change(last_stop)
            leg = next_leg(stack, min(self.stops[change], stack.next_switch), change, may_open=may_open)
            has_ended = not self.is_watched and self._in_one_call(leg, change)
            if not has_ended:
                self.is_watched = True  # trouble tends to come again
                has_ended = self._step_by_step(leg, change)
            may_open = leg.end is not None or not has_ended
            given = (stack.time - self.stops[0]) / stack.program.settings["longest_step"]
            is_too_long = stack.steps > self.equations.most_steps + 2 * given
            if len(stack.lanes) > 1 and (self.failures or is_too_long):  # most lanes are probably sound
                return [part for half in stack.halves() for part in _Run(half).advance(last_stop)]
            if self.failures >= _MOST_FAILURES:
                stack.fail(0, self.equations.failure_fault)
            elif is_too_long:
                stack.fail(0, self.equations.too_long_fault, stack.steps)
        return [stack]

    def _stops_within(self, leg: Leg, change: int) -> np.ndarray:
        """Their times, from the leg's start."""
        times = self.stops[self.stack.stop + 1 : change + 1] - self.stack.origin
        return np.asarray(times[times <= leg.length])

    def _in_one_call(self, leg: Leg, change: int) -> bool:
        """Return whether all went well. If not, the stack has not moved."""
        from scipy.integrate import odeint

        stack = self.stack
        stops = self._stops_within(leg, change)
        ends_at_a_stop = len(stops) > 0 and stops[-1] == leg.length
        times = np.concatenate([[0], stops, [] if ends_at_a_stop else [leg.length]])
        given = leg.length / stack.program.settings["longest_step"]
        most_steps = min(_MOST_UNWATCHED, self.equations.most_steps) + 2 * given
        values, report = odeint(
            stack.drift,
            leg.values,
            times,
            Dfun=functools.partial(stack.jacobian, floors=leg.floors) if self.band is None else None,
            col_deriv=self.band is None,
            tfirst=True,
            full_output=True,
            rtol=TOLERANCE,
            atol=leg.floors,
            ml=self.band,
            mu=self.band,
            tcrit=times[-1:],
            h0=min(leg.first_step, times[1]),
            hmax=leg.longest_step if leg.longest_step < leg.length else 0,
            mxstep=int(np.clip(most_steps, 1, 2**31 - 1)),
        )
        if stack.was_in_doubt or report["message"] != "Integration successful." or not np.isfinite(values).all():
            return False
        stack.steps += int(report["nst"][-1])
        if len(stops):
            stack.pass_stops(values[1 : len(stops) + 1])
        if not ends_at_a_stop:
            stack.watch(leg.length, values[-1], leg.end)
        return True

    def _solver(self, leg: Leg) -> "OdeSolver":
        from scipy.integrate import BDF, LSODA

        def drift(time: float, values: np.ndarray) -> np.ndarray:
            return self.stack.drift(time, values).copy()

        problem = (drift, 0, leg.values, leg.length)
        options = {"rtol": TOLERANCE, "atol": leg.floors, "first_step": leg.first_step, "max_step": leg.longest_step}
        if self.is_large and (self.is_stiff or self.failures % 2):
            return BDF(*problem, **options, jac_sparsity=abs(self.equations.terms) @ self.equations.reads)
        if self.failures % 2:
            return BDF(*problem, **options)
        band = 0 if self.is_large else self.band
        return LSODA(*problem, **options, lband=band, uband=band)

    def _step_by_step(self, leg: Leg, change: int) -> bool:
        """Return whether the leg has come to its end, and not to an event or to trouble."""
        from scipy.integrate import LSODA

        stack = self.stack
        if stack.fail_where_unsound(0, leg.values):
            return False
        solver = self._solver(leg)
        watcher = _Watcher(stack, leg, self._stops_within(leg, change))
        for taken in range(_STEPS_A_LEG):
            before = solver.t
            reached = solver.y.copy()
            solver.step()
            stack.steps += 1
            if solver.status == "failed" or not solver.t > before or not np.isfinite(solver.y).all():
                self.failures = self.failures + 1 if taken < _HEADWAY else 0
                stack.watch(before, reached)
                stack.fail_where_blown_up(leg.values, reached)
                return False
            if watcher.is_cut_short(solver):
                break
            if solver.status == "finished":
                self.failures = 0
                return True
            if self.is_large and isinstance(solver, LSODA) and solver.njev > 0:
                self.is_stiff = True
                stack.watch(solver.t, solver.y)
                break
        else:
            stack.watch(solver.t, solver.y)
        self.failures = 0
        return False


class _Watcher:
    """Goes through each step of a leg, in order of time."""

    def __init__(self, stack: Stack, leg: Leg, stops: np.ndarray) -> None:
        self.stack = stack
        self.leg = leg
        self.stops = stops.tolist()[::-1]
        self.kinds = stack.equations.gauge_kinds
        self.time = 0.0
        self.seen = finite(stack.gauges(0, leg.values))
        self.end = stack.origin + leg.length

    def _look(self, solution: Callable[[float], np.ndarray], until: float) -> Look:
        if not self.kinds.size:
            return Look(until, is_a_switch=False)

        def gauges(time: float) -> np.ndarray:
            return finite(self.stack.gauges(time, solution(time)))

        return first_look(gauges, self.kinds, self.seen, self.time, until, self.stack.origin)

    def is_cut_short(self, solver: "OdeSolver") -> bool:
        """Follow the solver's last step. If the leg cannot go on, the stack is left where a new one is to begin."""
        stack = self.stack
        interpolant = functools.cache(solver.dense_output)

        def solution(time: float) -> np.ndarray:
            return np.asarray(solver.y if time == solver.t else interpolant()(time))

        while self.time < solver.t:
            look = self._look(solution, min(solver.t, self.stops[-1] if self.stops else np.inf))
            self.time = look.time
            values = solution(look.time)
            is_the_end = look.time == self.leg.length
            has_changed = look.is_a_switch
            if stack.was_in_doubt:
                has_changed |= stack.fail_where_unsound(look.time, values)
                stack.was_in_doubt = look.time < solver.t
            is_a_stop = bool(self.stops) and look.time == self.stops[-1]
            if self.kinds.size or has_changed or (is_the_end and not is_a_stop):
                moment = self.leg.end if is_the_end else None
                has_changed |= stack.watch(look.time, values, stack.next_stop if is_a_stop else moment)
            if is_a_stop and not has_changed:
                self.stops.pop()
                has_changed = stack.pass_stops(values[None])
            if is_the_end:
                return False
            if has_changed or stack.next_switch < self.end:
                return True
            if self.kinds.size:
                self.seen = finite(stack.gauges(look.time, values))
        return False


def advance(stack: Stack, last_stop: int) -> list[Stack]:
    """Return the stacks that have come there: itself, or its parts if it had to be split."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns of the failures that are handled here
        if stack.stop < 0:
            stack.start()
        return _Run(stack).advance(last_stop)
