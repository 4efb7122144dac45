"""The deterministic limit's whole state at many times, from which the adjoint is worked out."""

import numpy as np

from ..._ensemble.host import advance
from ..._expressions import Node, Op
from ..._program.hooks import Tally
from ..._program.instruments import AUDIT, EVENT_COUNTER
from ..._program.variants import as_limit, with_outputs, with_step
from ..._state import State
from ..accuracy.limit import Limit


class Solution:
    """Each of `values` is (time, point, cell), with 1 for what does not vary by cell.

    A table counts as its first row.
    """

    def __init__(self, limit: Limit, refinement: int, intervals: int) -> None:
        job, self.network = limit.job, limit.job.network
        self.times, self.interval = np.linspace(job.sweep.begin, job.times[-1], intervals + 1, retstep=True)
        program = limit.host.program(job.but(instruments=(AUDIT, EVENT_COUNTER)) if job.network.events else job)
        program = with_step(as_limit(with_outputs(program, self.times)), limit.base_dt / refinement)
        self.breaks = np.unique(program.timeline.changes.clip(self.times[0], self.times[-1]))
        self.values = limit.host.with_paths(program, limit.varied[:, :, :1].copy(), 0, self._solve)
        self.counted = job.network.counted(job.roots)
        self._counts = np.stack([self.values[leaf] for leaf in self.counted], axis=1)
        self._parameters = [leaf for leaf in self.values if leaf.op == Op.PARAMETER]

    def _solve(self, state: State) -> dict[Node, np.ndarray]:
        program, found = state.program, []
        for stop in program.output_stops.tolist():
            advance(state, stop)
            found.append([state.read(part).copy() for part in program.rows])
        self.events = state.outputs[:, program.measured[AUDIT]][:, Tally.FIRINGS : len(Tally)].sum(axis=(1, 2))
        return dict(zip(program.rows, map(np.array, zip(*found, strict=True)), strict=True))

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
