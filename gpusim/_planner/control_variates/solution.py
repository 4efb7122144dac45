"""The deterministic limit's whole state at many times, from which the adjoint is worked out."""

import numpy as np

from ..._ensemble.host import advance
from ..._expressions.graph import TIME, Node, node, parameter, walk
from ..._expressions.operations import TRACKERS, Op
from ..._model.value import Schedule
from ..._program.hooks import Tally
from ..._program.instruments import AUDIT, EVENT_COUNTER
from ..._program.instruments.event_counter import times_acted
from ..._program.variants import as_limit, with_outputs, with_step
from ..._state import State
from ..accuracy.limit import Limit


class Solution:
    """Every value is (time, point, cell), with 1 for what it does not vary along. Draws count as the first of them."""

    def __init__(self, limit: Limit, refinement: int, intervals: int) -> None:
        job = limit.job
        network, sweep = job.network, job.sweep
        self.counted = network.counted(job.roots)
        self.trackers = [part for part in walk(*job.roots) if part.op in TRACKERS]
        self.times, self.interval = np.linspace(sweep.begin, job.times[-1], intervals + 1, retstep=True)
        self._changed = [parameter(name) for name in network.set_by_events]
        program = limit.host.program(job.but(instruments=(AUDIT, EVENT_COUNTER)) if network.events else job)
        program = with_step(as_limit(with_outputs(program, self.times)), limit.base_dt / refinement)

        def solve(state: State) -> dict[Node, np.ndarray]:
            found = []
            for stop in program.output_stops.tolist():
                advance(state, stop)
                found.append([state.read(part).copy() for part in program.rows])
            self.events = state.outputs[:, program.measured[AUDIT]][:, Tally.FIRINGS : len(Tally)].sum(axis=(1, 2))
            return dict(zip(program.rows, map(np.array, zip(*found, strict=True)), strict=True))

        self.values = limit.host.with_paths(program, limit.varied[:, :, :1].copy(), 0, solve)
        self.firings = [np.diff(self.values[times_acted(event.key)], axis=0) for event in network.events]
        self.breaks = np.unique(program.timeline.changes.clip(self.times[0], self.times[-1]))
        self._counts = np.stack([self.values[leaf] for leaf in self.counted], axis=1)
        self._swept = {parameter(name): self.values[parameter(name)][0] for name in sweep.parameters}
        self._schedules = {
            parameter(name): value for name, (_, value) in network.parameters.items() if isinstance(value, Schedule)
        }

    @property
    def given(self) -> list[Node]:
        """What changes, beside the counts."""
        return [TIME, *self._schedules, *self._swept, *self._changed]

    def at(self, time: float) -> dict[Node, np.ndarray]:
        place = (time - self.times[0]) / self.interval
        before = min(max(int(place), 0), len(self.times) - 2)
        share = place - before
        counts = self._counts[before] * (1 - share) + self._counts[before + 1] * share
        leaves = {leaf: schedule.at(np.array(time)) for leaf, schedule in self._schedules.items()} | self._swept
        leaves |= {leaf: self.values[leaf][before + (share > 0.5)] for leaf in self._changed}
        return leaves | dict(zip(self.counted, counts, strict=True)) | {TIME: np.array(time)}

    def velocity(self, interval: int) -> np.ndarray:
        """Of the counts, as (count, 1, point, cell)."""
        interval = min(max(interval, 0), len(self.times) - 2)
        return np.asarray(self._counts[interval + 1] - self._counts[interval])[:, None] / self.interval

    def stand_ins(self, roots: list[Node]) -> dict[Node, Node]:
        """Leaves for the trackers, and for incidence the firings that it differs from by a constant."""
        found = {part: node(Op.FIRINGS, value=part.value) for part in walk(*roots) if part.op == Op.INCIDENCE}
        return found | {tracker: node(Op.NAME, value=index) for index, tracker in enumerate(self.trackers)}
