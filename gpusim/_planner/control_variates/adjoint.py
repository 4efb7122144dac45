"""The adjoint of the deterministic limit: how far one more individual, in any cell at any time, moves each observable.

It starts from the observable's gradient at the horizon, and runs backward along the limit's own solution by
−da/dt = Jᵀ a, where J is the Jacobian of the drift. An integral feeds it all along. A peak and a first time kick it at
their moments, and so does an event, by what it sets and by how a threshold's crossing moves in time. It ignores what
reaches the answer only through a parameter that an event sets from the counts or the time.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..._ensemble.host import OutOfTimeError
from ..._expressions import TRACKERS, Node, Op, algebra, contains, node, walk
from ..._model.events import Event
from ..._model.gradient import Gradient
from ..._program.instruments.event_counter import times_acted
from ..accuracy.limit import Limit
from .lags import Lags, changes_of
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

        network, roots = limit.job.network, limit.job.roots
        self.network, self.solution, self.supervisor = network, solution, limit.host.supervisor
        self.evaluations_left = most_evaluations
        self.shape = len(solution.counted), len(roots), limit.job.sweep.points, network.cells
        # A path quantity stands as a leaf, and an incidence as the firings that it differs from by a constant.
        parts = list(walk(*roots, *(root for event in network.events for root in event.roots)))
        self._stand_ins = {part: node(Op.FIRINGS, value=part.value) for part in parts if part.op == Op.INCIDENCE}
        self._stand_ins |= {part: node(Op.NAME, value=part) for part in parts if part.op in TRACKERS}
        self._rates = self._gradient(network.channel_rates)
        changes = [changes_of(reaction, solution.counted) for reaction in network.reactions]
        self._changes = np.reshape(changes, (-1, len(solution.counted))).astype(float)
        self._lags = Lags(network, solution, self.shape[2:])
        self._hops = []  # each mover, with the generator of its hops
        for which, name in network.hops:
            links = network.mobility[which].links
            self._hops.append(
                (network.species.index(name), links.sparse() - scipy.sparse.diags_array(links.row_sums()))
            )
        self._sources: list[tuple[Gradient, np.ndarray]] = []
        self._kicks: list[tuple[float, Kick]] = []
        self.final = self._at_the_horizon(roots)
        for event in network.events:
            self._add_event(event)

    def _gradient(self, roots: list[Node], *more: Node) -> Gradient:
        plain = [algebra.substitute(root, self._stand_ins) for root in roots]
        return Gradient(self.network, plain, [*self.solution.counted, *more], self.solution.at(0))

    def _value(self, gradient: Gradient, time: float) -> np.ndarray:
        return np.broadcast_to(gradient.values(self.solution.at(time))[gradient.roots[0]], self.shape[2:])

    def _pulled(self, gradient: Gradient, time: float, seed: np.ndarray) -> np.ndarray:
        return gradient.pull(gradient.values(self.solution.at(time)), [np.broadcast_to(seed, self.shape[1:])])

    def _at_the_horizon(self, roots: list[Node]) -> np.ndarray:
        solution, (counts, observables, _, cells) = self.solution, self.shape
        trackers = [part for part in walk(*roots) if part.op in TRACKERS]
        tracked = {self._stand_ins[tracker]: solution.values[tracker][-1] for tracker in trackers}
        gradient = self._gradient(roots, *tracked)
        seeds = [np.broadcast_to(own[:, None, None] / cells, self.shape[1:]) for own in np.eye(observables)]
        found = gradient.pull(gradient.values(solution.at(solution.times[-1]) | tracked), seeds)
        for tracker, worth in zip(trackers, found[counts:], strict=True):
            if worth.any() and not contains(tracker.args[0], *TRACKERS):
                self._add_tracker(tracker, worth)
        return found[:counts]

    def _add_tracker(self, tracker: Node, worth: np.ndarray) -> None:
        times, values, (root,) = self.solution.times, self.solution.values[tracker], tracker.args
        if tracker.op == Op.INTEGRAL:
            self._sources.append((self._gradient([root]), worth))
        elif tracker.op in (Op.PEAK, Op.FIRST_TIME):
            is_peak = tracker.op == Op.PEAK
            moments = times[values.argmax(axis=0)] - self.solution.interval / 2 if is_peak else values[-1]
            for time in np.unique(moments[(moments > times[0]) & (moments < np.inf)]).tolist():
                own = worth * (moments == time)
                jump = self._pulled(self._gradient([root]), time, own) if is_peak else self._delay(root, time, own)
                self._kicks.append((time, functools.partial(np.add, jump)))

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

    def _add_event(self, event: Event) -> None:
        firings = np.diff(self.solution.values[times_acted(event.key)], axis=0)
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
        with_stages = self._lags.with_bursts(flat.reshape(-1, *self.shape[1:]))
        adjoint = with_stages[: self.shape[0]]
        seeds = list(
            (self._changes @ adjoint.reshape(len(adjoint), -1)).reshape(-1, *self.shape[1:])
        )  # a firing's worth
        for mover, generator in self._hops:
            seeds.append((generator @ adjoint[mover].reshape(-1, self.shape[-1]).T).T.reshape(self.shape[1:]))
        pulled = self._rates.pull(self._rates.values(self.solution.at(time)), seeds)
        for gradient, worth in self._sources:
            pulled += self._pulled(gradient, time, worth)
        pulled = self._lags.to_all_stages(np.where(np.isfinite(pulled), pulled, 0))
        return -(pulled + self._lags.passing(with_stages)).ravel()

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rising times, closer together where the adjoint changes fast, and its values at them."""
        from scipy.integrate import solve_ivp

        begin, end = self.solution.times[[0, -1]]
        kicks = sorted(self._kicks, key=lambda kick: kick[0])
        moments = np.unique([begin, end, *self.solution.breaks, *(time for time, _ in kicks)])[::-1]
        adjoint, times, values = self._lags.to_all_stages(self.final), [], []
        method, shape, counts = "LSODA" if adjoint.size <= _IMPLICIT_UP_TO else "RK23", adjoint.shape, self.shape[0]
        for late, early in itertools.pairwise(moments):
            while kicks and kicks[-1][0] >= late:
                kicked = np.nan_to_num(kicks.pop()[1](adjoint[:counts]), posinf=0, neginf=0)
                adjoint = adjoint + self._lags.to_all_stages(kicked - adjoint[:counts])
            inset = 1e-9 * (late - early)  # so that the solver sees no switch at either end
            growth = np.abs(self._slope(late - inset, 0 * adjoint.ravel())).reshape(shape) * (late - early)
            size = np.maximum(np.abs(adjoint), growth).max(axis=(0, 3), keepdims=True)
            floor = np.broadcast_to(1e-2 * _TOLERANCE * size + 1e-100, shape).ravel()
            span, start = (late - inset, early + inset), adjoint.ravel()
            found = solve_ivp(self._slope, span, start, method, dense_output=True, rtol=_TOLERANCE, atol=floor)
            if not found.success:
                raise TooStiffError
            # Linear interpolation needs closer times than the solver does.
            steps = np.arange(len(found.t))
            count = np.clip(2 * len(self.solution.times) * (late - early) / (end - begin), 2, 3 * len(steps) - 2)
            times.append(np.interp(np.linspace(0, steps[-1], int(count)), steps, found.t))
            values.append(found.sol(times[-1]).T)
            adjoint = found.y[:, -1].reshape(shape)
        weights = np.concatenate(values)[::-1].reshape(-1, *shape)[:, :counts]
        return np.concatenate(times)[::-1], self._lags.with_bursts(weights)
