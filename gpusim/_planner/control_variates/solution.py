"""The deterministic limit's whole state at many times, from which the adjoint is worked out."""

import numpy as np

from ..._expressions.graph import TIME, Node, node, parameter, walk
from ..._expressions.operations import TRACKERS, Op
from ..._model.scope import Quantity
from ..._model.sweep import STATE
from ..._model.value import Schedule
from ..._program.build import with_step
from ..._program.instruments import audit
from ..._program.methods import METHODS
from ..._program.request import Request
from ..._program.reuse import program_for
from ..accuracy.limit import Limit


class Trace:
    """Every value is (time, point, cell), with 1 for what it does not vary along. Draws count as the first of them."""

    def __init__(self, limit: Limit, refinement: int, intervals: int) -> None:
        job = limit.job
        network, sweep = job.network, job.sweep
        self.counted = network.counted(job.roots)
        self.trackers = [part for part in walk(*job.roots) if part.op in TRACKERS]
        self.times, self.interval = np.linspace(sweep.begin, job.times[-1], intervals + 1, retstep=True)
        changed = [parameter(name) for name in network.set_by_events]
        leaves = [*self.counted, *self.trackers, *changed]
        quantities = {str(index): Quantity(leaf, network.axes.names) for index, leaf in enumerate(leaves)}
        request = Request(
            self.times[-1], False, "double", job.max_events, False, audited=True, keeps_state=True, traced=True
        )
        with limit.host.supervisor.compiling():
            program = program_for(network, sweep, quantities, self.times, METHODS[limit.method], request)
        stepped = with_step(program, limit.base_dt / refinement)
        outputs = limit.host.limit(stepped, limit.varied[:, :, :1].copy()).outputs

        def shown(name: str) -> np.ndarray:
            column, axes = program.columns[name]
            return outputs[:, column : column + (network.cells if axes else 1), :, 0].transpose(0, 2, 1)

        self.values = {leaf: shown(name) for name, leaf in zip(quantities, leaves, strict=True)}
        self.firings = [np.diff(shown(f"{STATE}fired.{event.key}"), axis=0) for event in network.events]
        self.events = outputs[:, program.tally_columns[audit.FIRINGS :]][..., 0].sum(axis=(1, 2))  # by each time
        self.breaks = np.unique(program.timeline.changes.clip(self.times[0], self.times[-1]))
        self._counts = np.stack([self.values[leaf] for leaf in self.counted], axis=1)
        self._changed = changed
        self._swept = {
            parameter(name): sweep.values_of(varied, 0, 1)[:, 0] for name, varied in sweep.parameters.items()
        }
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
