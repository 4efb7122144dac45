"""The deterministic limit's whole state at many times, from which the adjoint is worked out."""

import numpy as np

from ..._ensemble.host import advance
from ..._expressions import Node, Op
from ..._program.instruments import AUDIT, EVENT_COUNTER
from ..._program.program import Program
from ..._program.variants import as_limit, with_outputs, with_step
from ..._state import State
from ..accuracy.limit import Limit

_MOST_EVENTS = 2e7  # which allows the solver 20,000 steps. A limit that needs more is too stiff for the adjoint too.
_MOST_WORK = 2**17  # likewise with waits, in steps × cells


class UnsolvedError(Exception):
    """The limit fails, or would cost more than control variates could save."""


def _program(limit: Limit, times: np.ndarray) -> Program:
    """That of `method="deterministic"`. With waits it takes steps, whose length the planner's own ladder finds."""
    job = limit.job
    counter = (EVENT_COUNTER,) if job.network.events else ()
    if not job.network.waits:
        job = job.but(is_limit=True, instruments=counter, max_events=_MOST_EVENTS)
        return with_outputs(limit.host.program(job), times)
    refinement = limit.settle(_MOST_WORK / limit.work, thorough=False)
    if refinement is None or not limit.settled:
        raise UnsolvedError
    program = with_outputs(limit.host.program(job.but(instruments=(AUDIT, *counter))), times)
    return with_step(as_limit(program), limit.base_dt / (4 * refinement))


class Solution:
    """Each of `values` is (time, point, cell), with 1 for what does not vary by cell.

    A table counts as its first row.
    """

    def __init__(self, limit: Limit, intervals: int) -> None:
        job, self.network = limit.job, limit.job.network
        self.times, self.interval = np.linspace(job.sweep.begin, job.times[-1], intervals + 1, retstep=True)
        program = _program(limit, self.times)
        self.breaks = np.unique(program.timeline.changes.clip(self.times[0], self.times[-1]))
        self.values = limit.host.with_paths(program, limit.varied[:, :, :1].copy(), 0, self._solve)
        self.counted = job.network.counted(job.roots)
        self._counts = np.stack([self.values[leaf] for leaf in self.counted], axis=1)
        self._parameters = [leaf for leaf in self.values if leaf.op == Op.PARAMETER]

    def _solve(self, state: State) -> dict[Node, np.ndarray]:
        program, found = state.program, []
        for stop in program.output_stops.tolist():
            if advance(state, stop):
                raise UnsolvedError
            found.append([state.read(part).copy() for part in program.rows])
        return dict(zip(program.rows, map(np.array, zip(*found, strict=True)), strict=True))

    def events(self) -> np.ndarray:
        """The firings and hops up to each time, over all points."""
        network = self.network
        clocks = [network.at(time) for time in self.times]
        known = {leaf: np.reshape([at[leaf] for at in clocks], (len(clocks), 1, -1)) for leaf in clocks[0]}
        rates = network.evaluate_all(network.channel_rates, known | self.values)
        links = [1.0] * len(network.reactions) + [network.mobility[which].links.row_sums() for which, _ in network.hops]
        total = np.zeros(self._counts[:, 0].shape)
        for rate, factor in zip(rates, links, strict=True):
            total += np.abs(np.nan_to_num(rate * factor))
        by_time = total.sum(axis=(1, 2))
        return np.append(0, np.cumsum(by_time[1:] + by_time[:-1]) * self.interval / 2)

    def at(self, time: float) -> dict[Node, np.ndarray]:
        """All that changes, for `Gradient.values`."""
        place = (time - self.times[0]) / self.interval
        before = min(max(int(place), 0), len(self.times) - 2)
        share = place - before
        counts = self._counts[before] * (1 - share) + self._counts[before + 1] * share
        parameters = {leaf: self.values[leaf][before + (share > 0.5)] for leaf in self._parameters}
        return self.network.at(time) | parameters | dict(zip(self.counted, counts, strict=True))

    def velocity(self, interval: int) -> np.ndarray:
        """Of the counts, as (count, 1, point, cell)."""
        interval = min(max(interval, 0), len(self.times) - 2)
        return np.asarray(self._counts[interval + 1] - self._counts[interval])[:, None] / self.interval
