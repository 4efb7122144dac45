"""Goes through each step of a leg in order of time, and stops at outputs, at crossings of thresholds and at peaks."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .crossings import CheckTime, finite, first_check_time
from .legs import Leg
from .stack import Stack

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver


class StepScanner:
    def __init__(self, stack: Stack, leg: Leg, stops: np.ndarray, *, may_go_back: bool) -> None:
        """`stops` are the times of those within the leg. All times count from its start."""
        self.may_go_back = may_go_back
        self.again_until = -math.inf  # counted from 0: see `_goes_back`
        self.stack = stack
        self.leg = leg
        self.stops_to_come = stops.tolist()[::-1]
        self.kinds = stack.equations.gauge_kinds
        self.has_gauges = len(self.kinds) > 0
        self.time = 0.0
        self.seen = finite(stack.gauges(0, leg.values))

    def _next_check(self, solution: Callable[[float], np.ndarray], step_end: float) -> CheckTime:
        until = min(step_end, self.stops_to_come[-1]) if self.stops_to_come else step_end
        if not self.has_gauges:
            return CheckTime(until)

        def gauges(time: float) -> np.ndarray:
            return finite(self.stack.gauges(time, solution(time)))

        return first_check_time(gauges, self.kinds, self.seen, (self.time, until), self.stack.origin)

    def _check(self, values: np.ndarray, *, must_restart: bool) -> bool:
        """Bring the stack to the present time, as far as anything needs that. Return whether the drift is a new one."""
        stack = self.stack
        is_a_stop = bool(self.stops_to_come) and self.time == self.stops_to_come[-1]
        is_the_end = self.time == self.leg.length
        if self.has_gauges or must_restart or (is_the_end and not is_a_stop):
            moment = self.leg.end if is_the_end else stack.origin + self.time
            must_restart |= stack.watch(stack.next_stop if is_a_stop else moment, values)
        if is_a_stop and not must_restart:  # else the next leg passes it, with the values that the events have left
            self.stops_to_come.pop()
            must_restart = stack.pass_stops(values[None])
        return must_restart or stack.next_switch < self.leg.end

    def _goes_back(self, switch: float, solution: Callable[[float], np.ndarray]) -> bool:
        """The step may have missed half of a pulse that stands at `switch`, so the next leg is to end right there."""
        stack = self.stack
        if not self.may_go_back or stack.origin + switch <= stack.origin + self.time:
            return False
        self.again_until = stack.origin + switch
        stack.watch(stack.origin + self.time, solution(self.time))
        return True

    def needs_a_new_leg(self, solver: "OdeSolver") -> bool:
        """Go through the solver's last step. If the leg cannot go on, the stack is left where the next is to begin."""
        stack = self.stack
        interpolant = functools.cache(solver.dense_output)

        def solution(time: float) -> np.ndarray:
            return np.asarray(solver.y if time == solver.t else interpolant()(time))

        may_be_invalid = stack.saw_invalid_slope
        while self.time < solver.t:
            time, have_crossed = self._next_check(solution, solver.t)
            is_a_switch = have_crossed is not None and bool((have_crossed & stack.equations.gauge_is_in_drift).any())
            if is_a_switch and solver.t_old > 0 and self._goes_back(time, solution):
                return True
            self.time = time
            values = solution(self.time)
            has_failed = may_be_invalid and stack.fail_invalid_lanes(self.time, values)
            if self._check(values, must_restart=is_a_switch or has_failed):
                return True
            if self.has_gauges:
                self.seen = finite(stack.gauges(self.time, values))
        return False
