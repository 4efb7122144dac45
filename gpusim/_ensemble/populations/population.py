"""Paths that pause together, to be read, halted or resampled. Splitting, the long run and `time=math.inf` share it.

The lanes fall into groups of neighbours, and each group is resampled on its own.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..._errors import SimulationError, brief
from ..._expressions import Node, Op, node
from ..._program.code import EVENTS
from ..._program.program import EventLimitError, Fault
from ..._resampling import systematic
from ..._state import State
from .outlook import Known, Outlook, of_lanes

# A path that is not settled after this share of `max_events`, and so many events for each individual that it began
# with, is given up. With the default that takes about a second.
_PATIENCE, _EVENTS_EACH = 1 / 32, 64


class CancelledError(Exception):
    """The batch's `cancel` was set."""


class Population:
    def __init__(
        self,
        state: State,
        outlook: Outlook,
        names: Sequence[str],
        explain: Callable[[Fault], SimulationError],
        is_open_ended: bool,
    ) -> None:
        """`names` are those of the outlook's quantities. This takes the paths to their first stop."""
        self.state, self.outlook, self.names, self._explain = state, outlook, names, explain
        self.is_open_ended = is_open_ended
        self.network, self.lanes = outlook.network, state.batch.lanes
        self.stop, self.events = -1, 0.0  # of all lanes, whatever became of them
        self._halted, self._exposures = np.empty(0, int), np.empty(0)
        self._known: Known | None = None
        self.advance(0)
        self._people = float(state.to_host(state.counts.sum(axis=(0, 1))).max())

    @property
    def time(self) -> float:
        return float(self.state.program.stops[self.stop])

    def stops_at(self, times: np.ndarray) -> list[int]:
        return list(np.searchsorted(self.state.program.stops, times).tolist())

    def _read(self, part: Node) -> np.ndarray:
        return self.state.to_host(self.state.read(part))

    def advance(self, stop: int) -> None:
        before = self._read(EVENTS.value).sum() if self.stop >= 0 else 0
        fault = self.state.advance(stop)
        if self.state.batch.cancel.is_set():
            raise CancelledError
        if fault:
            raise self._explain(fault)
        self.stop, self._known = stop, None
        self.events += float(self._read(EVENTS.value).sum() - before)

    @property
    def known(self) -> Known:
        """All that `Network.evaluate` needs to know of the paths. An incidence counts from the start."""
        if self._known is None:
            rows = {leaf: self._read(leaf) for leaf in self.state.program.rows}
            incidences = {node(Op.INCIDENCE, value=leaf.value): rows[leaf] for leaf in rows if leaf.op == Op.FIRINGS}
            self._known = self.network.at(self.time) | rows | incidences
        return self._known

    @property
    def outputs(self) -> np.ndarray:
        """As (column, lane), from the latest stop that had any. They stay in place when lanes are reordered."""
        return self.state.to_host(self.state.outputs[-1])

    def _known_of(self, lanes: np.ndarray | None) -> Known:
        return self.known if lanes is None else of_lanes(self.known, lanes, self.lanes)

    def settled(self, lanes: np.ndarray | None = None) -> np.ndarray:
        """For all lanes, or for those of the given numbers."""
        return self.outlook.settled(self._known_of(lanes), self.time)

    def halt(self, is_halted: np.ndarray) -> None:
        """Spare these exact paths all further reactions, and let all others go on, also those that were halted."""
        exposures, arrays = self.state.exposures, self.state.arrays
        exposures[arrays.asarray(self._halted)] = arrays.asarray(self._exposures)
        self._halted = np.flatnonzero(is_halted)
        self._exposures = self.state.to_host(exposures[arrays.asarray(self._halted)])
        exposures[arrays.asarray(self._halted)] = 1e300

    def reorder(self, ancestors: np.ndarray) -> None:
        self.state.reorder(self.state.arrays.asarray(ancestors.ravel()))
        self._known = None

    def resample(
        self, weights: np.ndarray, shares: np.ndarray, offsets: np.ndarray, order: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each particle its share of its group's lanes, and return the ancestors and their new weights.

        Arrays are (group, particle), and `offsets` are uniform, one for each group. Every weighted sum keeps its
        mean, if each particle with a weight has a share. An `order` that puts like with like makes for less noise.
        """
        groups, n = weights.shape
        shares = np.where(shares.any(axis=1, keepdims=True), shares, 1)
        places = np.arange(groups * n) if order is None else (order + n * np.arange(groups)[:, None]).ravel()
        ancestors = places[systematic(shares.take(places).reshape(groups, n), offsets[:, None])].reshape(groups, n)
        self.reorder(ancestors)
        return ancestors, weights.take(ancestors) / shares.take(ancestors) * shares.mean(axis=1, keepdims=True)

    def is_out_of_patience(self, share: float = _PATIENCE) -> np.ndarray:
        """By lane."""
        most = share * self.state.program.settings.get("max_events", np.inf) + _EVENTS_EACH * self._people
        return np.asarray(self.known[EVENTS.value][:, 0] > most)

    def finish(self, is_wanted: np.ndarray | None = None) -> np.ndarray:
        """Go on to the job's last time, and return the outputs there, as (column, lane). Only the wanted count."""
        if self.is_open_ended:
            return self._settle(np.ones(self.lanes, bool) if is_wanted is None else is_wanted.copy())
        self.advance(len(self.state.program.stops) - 1)
        return self.outputs

    def _settle(self, is_open: np.ndarray) -> np.ndarray:
        """A path's outputs are those of the pause at which it was found settled, so they depend on no other path."""
        program = self.state.program
        final = np.zeros((program.width, self.lanes))
        pauses = np.flatnonzero(program.tables["slots"][: len(program.stops)] == program.settings["outputs"] - 1)
        for stop in pauses[pauses > self.stop].tolist():
            self.halt(~is_open)
            self.advance(stop)
            lanes = np.flatnonzero(is_open)
            done = lanes[self.settled(lanes)]
            final[:, done], is_open[done] = self.outputs[:, done], False
            if not is_open.any():
                return final
            if (self.is_out_of_patience() & is_open).any():
                break
        known = self._known_of(np.flatnonzero(is_open))
        name, events = self.names[self.outlook.first_unsettled(known, self.time)], known[EVENTS.value].max()
        is_spent = self.stop < pauses[-1] or not events  # else it is the model's clock that has run out
        raise EventLimitError(
            f"With an infinite time each path runs until its answer is settled, and {brief(name)} can still change at "
            f"t = {self.time:.3g}{f', after {events:.2g} events' if events else ''}. Give a finite time, or "
            "time='steady', or observe only what comes to an end, as first_time(I == 0) < first_time(I >= 1000) does."
            + (" If such paths do settle, raise max_events (--max-events)." if is_spent else "")
        )


class Scheme(Protocol):
    """A way to make one replicate of an estimate out of a group of paths. To an ensemble, a replicate is a path."""

    @property
    def particles(self) -> int: ...

    @property
    def pauses(self) -> np.ndarray: ...

    def run(self, population: Population, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (column, group). Each group has its point of the sweep, and uniform numbers: one for each pause, or
        only one if it is a lone path."""

    def to_spec(self) -> dict[str, object]: ...
