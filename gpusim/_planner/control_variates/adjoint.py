"""The adjoint of the deterministic limit: how far one more individual, in any cell at any time, moves each observable.

It starts from the observable's gradient at the horizon, and runs backward along the limit's own course by
−da/dt = Jᵀ a, where J is the Jacobian of the drift. An integral feeds it all along. A peak and a first time kick it at
their moments, and so does an event, by what it sets and by how a threshold's crossing moves in time. It ignores what
reaches the answer only through a parameter that an event sets from the counts or the time.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..._ensemble.host import OutOfTimeError
from ..._expressions import algebra
from ..._expressions.graph import Node, contains
from ..._expressions.operations import TRACKERS, Op
from ..._model.events import Event
from ..._model.gradient import Gradient
from ..accuracy.limit import Limit
from .solution import Solution

Kick = Callable[[np.ndarray], np.ndarray]  # from the adjoint just after a moment to that just before

_TOLERANCE = 1e-3  # weights that are off by so much leave a millionth of the variance
_IMPLICIT_UP_TO = 60  # unknowns; a stiff solver takes a Jacobian by so many evaluations


class TooStiffError(Exception):
    """The adjoint would cost more than it could save."""


class Adjoint:
    """Its values are (count, observable, point, cell)."""

    def __init__(self, limit: Limit, solution: Solution, most_evaluations: int) -> None:
        import scipy.sparse

        self.network, self.solution, self.supervisor = limit.job.network, solution, limit.host.supervisor
        self.evaluations_left = most_evaluations
        network, roots = self.network, limit.job.roots
        self.shape = len(solution.counted), len(roots), limit.job.sweep.points, network.cells
        self._stand_ins = solution.stand_ins([*roots, *(root for event in network.events for root in event.roots)])
        self._scales = [network.mobility[which].scales[name] for which, name in network.hops]
        self._movers = [network.species.index(name) for _, name in network.hops]
        self._links = [
            scipy.sparse.csr_array((links.values, (links.rows, links.columns)), (links.size,) * 2)
            - scipy.sparse.diags_array(links.row_sums())
            for links in (network.mobility[which].links for which, _ in network.hops)
        ]
        self._rates = [algebra.zero_safe(reaction.rate) for reaction in network.reactions]
        self._changes = np.array(
            [
                [
                    reaction.change.get(leaf.value, 0) if leaf.op == Op.SPECIES else leaf.value == reaction.name
                    for leaf in solution.counted
                ]
                for reaction in network.reactions
            ],
            float,
        ).reshape(-1, len(solution.counted))
        self._drift = self._gradient([*self._rates, *self._scales])
        self._sources: list[tuple[Gradient, np.ndarray]] = []
        self._kicks: list[tuple[float, Kick]] = []
        self.final = self._at_the_horizon(roots)
        for event, firings in zip(network.events, solution.firings, strict=True):
            self._add_event(event, firings)

    def _gradient(self, roots: list[Node], *more: Node) -> Gradient:
        plain = [algebra.substitute(root, self._stand_ins) for root in roots]
        return Gradient(self.network, plain, [*self.solution.counted, *more], self.solution.given)

    def _value(self, gradient: Gradient, time: float) -> np.ndarray:
        return np.broadcast_to(gradient.values(self.solution.at(time))[gradient.roots[0]], self.shape[2:])

    def _pulled(self, gradient: Gradient, time: float, seed: np.ndarray) -> np.ndarray:
        return gradient.pull(gradient.values(self.solution.at(time)), [np.broadcast_to(seed, self.shape[1:])])

    def _at_the_horizon(self, roots: list[Node]) -> np.ndarray:
        solution, (counts, observables, _, cells) = self.solution, self.shape
        tracked = {self._stand_ins[tracker]: solution.values[tracker][-1] for tracker in solution.trackers}
        gradient = self._gradient(roots, *tracked)
        seeds = [np.broadcast_to(own[:, None, None] / cells, self.shape[1:]) for own in np.eye(observables)]
        found = gradient.pull(gradient.values(solution.at(solution.times[-1]) | tracked), seeds)
        for tracker, worth in zip(solution.trackers, found[counts:], strict=True):
            if worth.any() and not contains(tracker.args[0], *TRACKERS):
                self._add_tracker(tracker, worth)
        return found[:counts]

    def _add_tracker(self, tracker: Node, worth: np.ndarray) -> None:
        solution = self.solution
        if tracker.op == Op.INTEGRAL:
            self._sources.append((self._gradient([tracker.args[0]]), worth))
        elif tracker.op == Op.PEAK:
            gradient = self._gradient([tracker.args[0]])
            moments = _tops(solution.times, np.array([self._value(gradient, time) for time in solution.times]))
            for time in np.unique(moments).tolist():
                self._kicks.append(
                    (time, functools.partial(np.add, self._pulled(gradient, time, worth * (moments == time))))
                )
        elif tracker.op == Op.FIRST_TIME:
            moments = solution.values[tracker][-1]
            for time in np.unique(moments[(moments > solution.times[0]) & (moments < np.inf)]).tolist():
                delay = self._delay(tracker.args[0], time, worth * (moments == time))
                self._kicks.append((time, functools.partial(np.add, delay)))

    def _delay(self, condition: Node, time: float, worth: np.ndarray) -> np.ndarray:
        """The adjoint of the time at which a threshold of `condition` is crossed, where a unit of delay is `worth`."""
        found, interval = np.zeros(self.shape), self.solution.interval
        for gap in algebra.crossings(condition):
            gradient = self._gradient([gap])
            earlier, size = (self._value(gradient, moment) for moment in (time - interval, time))
            speed = (size - earlier) / interval
            closing = (speed != 0) & (np.abs(size) <= 2 * interval * np.abs(speed))
            found += self._pulled(gradient, time, np.where(closing, -worth / speed, 0))
        return found

    def _add_event(self, event: Event, firings: np.ndarray) -> None:
        targets = [leaf for leaf in event.assignments if leaf.op == Op.SPECIES]
        roots = [event.assignments[leaf] for leaf in targets]
        rows, level = [self.solution.counted.index(leaf) for leaf in targets], event.level
        if any(contains(root, *TRACKERS) for root in roots):
            return
        only_adds = all(
            algebra.shift(root, {leaf: 1}) == 1 and algebra.species_in(root) == {leaf.value}
            for leaf, root in zip(targets, roots, strict=True)
        )
        if only_adds and not algebra.crossings(level):
            return
        gradient = self._gradient(roots)

        def kick(interval: int, after: np.ndarray) -> np.ndarray:
            early, velocity = self.solution.times[interval], self.solution.velocity
            fired, before = firings[interval] > 0, after.copy()
            if rows:
                before[rows] *= ~fired
                before += gradient.pull(gradient.values(self.solution.at(early)), list(after[rows] * fired))
            # A later crossing leaves a little longer to the old drift, and takes it from the new one.
            worth = (before * velocity(interval - 1) - after * velocity(interval + 1)).sum(axis=0)
            return before + self._delay(level, early, worth * fired)

        for interval in np.flatnonzero(firings.any(axis=(1, 2))).tolist():
            self._kicks.append((self.solution.times[interval : interval + 2].mean(), functools.partial(kick, interval)))

    def _slope(self, time: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations_left -= 1
        if self.evaluations_left < 0:
            raise TooStiffError
        if self.supervisor.stopped:
            raise OutOfTimeError
        adjoint, values = flat.reshape(self.shape), self._drift.values(self.solution.at(time))
        by_reaction = (self._changes @ flat.reshape(len(adjoint), -1)).reshape(-1, *self.shape[1:])
        seeds = [*by_reaction, *[np.zeros(self.shape[1:])] * len(self._scales)]
        pulled = self._drift.pull(values, seeds)
        for root, mover, links in zip(self._drift.roots[len(self._rates) :], self._movers, self._links, strict=True):
            own = adjoint[mover].reshape(-1, self.shape[-1])
            pulled[mover] += values[root] * (links @ own.T).T.reshape(self.shape[1:])
        for gradient, worth in self._sources:
            pulled += self._pulled(gradient, time, worth)
        return -np.where(np.isfinite(pulled), pulled, 0).ravel()

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rising times, closer together where the adjoint changes fast, and its values at them."""
        import scipy.integrate

        begin, end = self.solution.times[[0, -1]]
        kicks = sorted(self._kicks, key=lambda kick: kick[0])
        moments = np.unique([begin, end, *self.solution.breaks, *(time for time, _ in kicks)])[::-1]
        method = "LSODA" if self.final.size <= _IMPLICIT_UP_TO else "RK23"
        adjoint, times, values = self.final, [], []
        for late, early in itertools.pairwise(moments):
            while kicks and kicks[-1][0] >= late:
                adjoint = np.nan_to_num(kicks.pop()[1](adjoint), posinf=0, neginf=0)
            inset = 1e-9 * (late - early)  # so that the solver sees no switch at either end
            growth = (
                np.abs(self._slope(late - inset, 0 * adjoint.ravel())).reshape(self.shape) * (late - early)
                if self._sources
                else 0
            )
            size = np.maximum(np.abs(adjoint), growth).max(axis=(0, 3), keepdims=True)
            floor = np.broadcast_to(1e-2 * _TOLERANCE * size + 1e-100, self.shape).ravel()
            found = scipy.integrate.solve_ivp(
                self._slope,
                (late - inset, early + inset),
                adjoint.ravel(),
                method,
                dense_output=True,
                rtol=_TOLERANCE,
                atol=floor,
            )
            if not found.success:
                raise TooStiffError
            # Linear interpolation needs closer times than the solver does.
            steps = np.arange(len(found.t))
            count = np.clip(2 * len(self.solution.times) * (late - early) / (end - begin), 2, 3 * len(steps) - 2)
            times.append(np.interp(np.linspace(0, steps[-1], int(count)), steps, found.t))
            values.append(found.sol(times[-1]).T)
            adjoint = found.y[:, -1].reshape(self.shape)
        return np.concatenate(times)[::-1], np.concatenate(values)[::-1].reshape(-1, *self.shape)


def _tops(times: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """When each of some curves is highest, by a parabola. Many curves share few times, as each time costs a restart."""
    top = heights.argmax(axis=0)[None]
    before, at, after = (np.take_along_axis(heights, (top + side).clip(0, len(times) - 1), 0)[0] for side in (-1, 0, 1))
    inside = (top[0] > 0) & (top[0] < len(times) - 1)
    shift = np.where(inside, np.nan_to_num((before - after) / (2 * (before - 2 * at + after))), 0)
    return np.asarray(times[top[0]] + (times[1] - times[0]) * (np.round(shift * 16) / 16 if at.size <= 64 else 0))
