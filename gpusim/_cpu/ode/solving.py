"""Takes a stack from stop to stop, with SciPy's solvers.

LSODA (Petzold 1983) uses Adams' methods while it can, and backward differences once the problem is stiff. Where
nothing has to be found between stops, it takes a whole leg in one call. Otherwise, and after any trouble, it goes step
by step. SciPy's `BDF`, which is slower, has two uses. It takes turns with LSODA where that fails. And it has a sparse
Jacobian, so it takes over a large system once LSODA has found that to be stiff.
"""

import functools
import math
import threading
import warnings
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

from .legs import TOLERANCE, Leg, hop, next_leg
from .scanning import StepScanner
from .stack import Stack

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

_MOST_DENSE = 400  # unknowns. Their Jacobian is factorised in a few milliseconds.
_MOST_IN_ONE_CALL = 50_000  # steps between two stops, which take about 0.2 s if they lead nowhere
_STEPS_PER_LEG = 2000  # after which a solver that goes step by step starts afresh, with its time counted from there
_HEADWAY = 50  # steps. A solver that fails after more has probably just run out of digits for its time.
_STEPS_PER_RESTART = 50  # that take as long as an event does, with the search for it and the solver's new start
_NO_TIME = 1e-9  # of the time. Events that follow each other so closely, again and again, chatter at a threshold.
_MOST_STUCK_LEGS = 200
_MOST_FAILURES = 4  # of legs in a row
_lock = threading.Lock()  # the filters of warnings are shared, and threads would gain nothing


class _Outcome(Enum):
    """Of a leg."""

    FINISHED = auto()
    CUT_SHORT = auto()  # by an event, or after some headway
    FAILED = auto()


def _times_of(leg: Leg, stops: np.ndarray) -> np.ndarray:
    """Its start, its stops, and its end if that is none of them."""
    ends_at_a_stop = len(stops) > 0 and stops[-1] == leg.length
    return np.concatenate([[0], stops, [] if ends_at_a_stop else [leg.length]])


class _Run:
    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.equations = stack.equations
        self.stops = stack.program.stops
        self.is_large = len(self.equations.places) > _MOST_DENSE
        self.goes_by_steps = self.is_large or len(self.equations.gauge_places) > 0
        self.is_stiff = False  # as far as a large system has shown
        self.has_stalled = False  # whether the last solver failed, or took all the steps of a leg
        self.failures = 0  # in a row
        self.again_until = -math.inf  # a time up to which a step is being taken again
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

    def _steps_forced_by_dt(self, time: float) -> float:
        """Over so long, and generously. They count toward no limit."""
        return float(2 * time / self.stack.program.settings["longest_step"])

    def advance(self, last_stop: int) -> list[Stack]:
        """Return the stacks that have come there: itself, or its parts if it had to be split."""
        stack = self.stack
        has_just_started = False  # two starter legs in a row might never end
        stuck_legs = 0  # in a row
        while stack.stop < last_stop and stack.is_live.any():
            if stack.time >= stack.next_stop:  # a leg has ended just there
                stack.pass_stops(stack.begin_leg(stack.stop + 1)[None])
                continue
            change = self._next_change(last_stop)
            end = min(self.stops[change], stack.next_switch)
            if stack.time < self.again_until:
                end = min(end, self.again_until)
            leg = next_leg(stack, end, change, may_be_starter=not has_just_started)
            stops = self.stops[stack.stop + 1 : change + 1] - stack.origin
            outcome = self._take(leg, stops[stops <= leg.length])
            if self.has_stalled:
                hop(stack, min(stack.next_stop, stack.next_switch), change)
                self.has_stalled = False
            has_just_started = leg.is_starter and outcome is _Outcome.FINISHED
            self.failures = self.failures + 1 if outcome is _Outcome.FAILED else 0
            if outcome is _Outcome.CUT_SHORT:
                stack.steps += _STEPS_PER_RESTART
            is_stuck = outcome is _Outcome.CUT_SHORT and stack.time - stack.origin < _NO_TIME * abs(stack.time)
            stuck_legs = stuck_legs + 1 if is_stuck else 0

            is_too_long = stack.steps > self.equations.most_steps + self._steps_forced_by_dt(stack.time - self.stops[0])
            is_too_long |= stuck_legs > _MOST_STUCK_LEGS
            if len(stack.lanes) > 1 and (self.failures or is_too_long):  # most lanes probably have no trouble
                return [part for half in stack.halves() for part in _Run(half).advance(last_stop)]
            if self.failures >= _MOST_FAILURES:
                stack.fail(0, self.equations.faults.no_step)
            elif is_too_long:
                stack.fail(0, self.equations.faults.too_long, stack.steps)
        return [stack]

    def _take(self, leg: Leg, stops: np.ndarray) -> _Outcome:
        """`stops` are the times of those within the leg, from its start."""
        if (slopes := self._slopes_at_rest(leg)) is not None:
            self._pass(leg, stops, leg.values + _times_of(leg, stops)[1:, None] * slopes)
            return _Outcome.FINISHED
        if not self.goes_by_steps and self._in_one_call(leg, stops) is _Outcome.FINISHED:
            return _Outcome.FINISHED
        self.goes_by_steps = True  # trouble tends to come again
        return self._step_by_step(leg, stops)

    def _slopes_at_rest(self, leg: Leg) -> np.ndarray | None:
        """If no count changes in this leg. A solver's steps would grow until they magnified its rounding."""
        stack = self.stack
        slopes = stack.slopes_at_rest(0, leg.values)
        if slopes is None:
            return None
        if len(self.equations.gauge_places):
            return slopes if self.equations.is_autonomous and not slopes.any() else None
        if self.equations.is_autonomous:
            return slopes
        if leg.longest_step < math.inf:  # a pulse may come
            return None
        at_the_end = stack.slopes_at_rest(leg.length, leg.values + leg.length * slopes)
        return slopes if at_the_end is not None and np.array_equal(at_the_end, slopes) else None

    def _pass(self, leg: Leg, stops: np.ndarray, values: np.ndarray) -> None:
        """Take the stack through a whole leg, given its values at each of `_times_of` but the first."""
        if len(stops):
            self.stack.pass_stops(values[: len(stops)])
        if len(values) > len(stops):
            self.stack.watch(leg.end, values[-1])

    def _in_one_call(self, leg: Leg, stops: np.ndarray) -> _Outcome:
        """If it fails, the stack has not moved."""
        from scipy.integrate import odeint

        stack = self.stack
        times = _times_of(leg, stops)
        most_steps = min(_MOST_IN_ONE_CALL, self.equations.most_steps) + self._steps_forced_by_dt(leg.length)
        values, report = odeint(
            stack.drift,
            leg.values,
            times,
            Dfun=functools.partial(stack.jacobian, atol=leg.atol) if self.band is None else None,
            col_deriv=self.band is None,
            tfirst=True,
            full_output=True,
            rtol=TOLERANCE,
            atol=leg.atol,
            ml=self.band,
            mu=self.band,
            tcrit=times[-1:],
            h0=min(leg.first_step, times[1]),
            hmax=leg.longest_step if leg.longest_step < leg.length else 0,
            mxstep=int(np.clip(most_steps, 1, 2**31 - 1)),
        )
        if stack.saw_invalid_slope or report["message"] != "Integration successful." or not np.isfinite(values).all():
            return _Outcome.FAILED
        stack.steps += int(report["nst"][-1])
        self._pass(leg, stops, values[1:])
        return _Outcome.FINISHED

    def _solver(self, leg: Leg) -> "OdeSolver":
        from scipy.integrate import BDF, LSODA

        def drift(time: float, values: np.ndarray) -> np.ndarray:
            return self.stack.drift(time, values).copy()

        has_lsoda_just_failed = self.failures % 2 == 1
        if self.is_stiff or has_lsoda_just_failed:
            solver = functools.partial(BDF, jac_sparsity=self.equations.jacobian_pattern() if self.is_large else None)
        else:
            band = 0 if self.is_large else self.band  # a large system never uses this Jacobian, so it may be small
            solver = functools.partial(LSODA, lband=band, uband=band)
        return solver(
            drift,
            0,
            leg.values,
            leg.length,
            rtol=TOLERANCE,
            atol=leg.atol,
            first_step=leg.first_step,
            max_step=leg.longest_step,
        )

    def _step_by_step(self, leg: Leg, stops: np.ndarray) -> _Outcome:
        from scipy.integrate import LSODA

        stack = self.stack
        if stack.fail_invalid_lanes(0, leg.values):
            return _Outcome.CUT_SHORT
        solver = self._solver(leg)
        scanner = StepScanner(stack, leg, stops, may_go_back=stack.time >= self.again_until)
        for taken in range(_STEPS_PER_LEG):
            before = solver.t
            reached = solver.y.copy()
            solver.step()
            stack.steps += 1
            if solver.status == "failed" or not solver.t > before or not np.isfinite(solver.y).all():
                stack.watch(stack.origin + before, reached)
                self.has_stalled = True
                stack.fail_blown_up_lanes(leg.values, reached)
                return _Outcome.FAILED if taken < _HEADWAY else _Outcome.CUT_SHORT
            if scanner.needs_a_new_leg(solver):
                self.again_until = max(self.again_until, scanner.again_until)
                return _Outcome.CUT_SHORT
            if solver.status == "finished":
                return _Outcome.FINISHED
            if self.is_large and isinstance(solver, LSODA) and solver.njev > 0:
                self.is_stiff = True
                break
        self.has_stalled = True
        stack.watch(stack.origin + solver.t, solver.y)
        return _Outcome.CUT_SHORT


def advance(stack: Stack, last_stop: int) -> list[Stack]:
    """Return the stacks that have come there: itself, or its parts if it had to be split."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns of the failures that are handled here
        if stack.stop < 0:
            stack.start()
        return _Run(stack).advance(last_stop)
