"""A model's own time scales, for all counts in all cells and for its waits, at the state of some paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._ensemble.job import Job
from ..._ensemble.populations.open_end import first_pause
from ..._ensemble.populations.outlook import Known
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import upstream
from ..._errors import brief
from ..._expressions import parameter, species
from . import forecast, unseen
from .drift import Drift, group_means, is_linear
from .forecast import LinearModel
from .influence import influence_on
from .memory import Memory, Mixing, memory_of_a_wait
from .modes import NO_MODE, Mode, slowest_mode
from .sojourns import Sojourn

_INSTANT = 1e-6  # of the time of a path's first events: what a wait of 0 is taken to last
READINGS = 32  # of each path in a stretch
PAIRS = 32  # of paths. An autocorrelation at an eighth of the stretch is then good to about 0.06.
_MOST_ROWS = 512  # of a table, that are studied at a time
_MOST_VALUES = 2**24  # in the matrices or the readings of those rows, which then fill 130 MB
_SLOWER_WITH_WAITS = 1.5  # times, for the forecast, in which they are exponential


class OfWaits(NamedTuple):
    mode: Mode
    memories: tuple[Memory, ...]
    cycle: float


class AlongPaths(NamedTuple):
    mode: Mode  # the slowest in the rates
    waits: OfWaits
    unseen: str | None  # the name of a mode of unknown speed


class Scales:
    def __init__(self, job: Job) -> None:
        self.network = job.network
        self.shortest = first_pause(job.network, job.sweep)
        self.first_events = Mode(self.shortest, "its first events")  # for a model in which nothing relaxes
        self.drift = Drift(job.network, _INSTANT * self.shortest)
        self.influence = influence_on(job.network, job.roots)
        self.matters = self.influence.mask(job.network)
        self._outlook = job.outlook()
        self._roots = job.roots
        self._points = job.points
        self._rows = range(max(job.sweep.draws, 1))
        self._waiting = [name for name in job.network.waiting if species(name) in self.influence.counts]

    def _is_in_a_cycle(self, name: str) -> bool:
        """Whether the end of a wait in this species can lead to another."""
        if not self.drift.is_linear:
            return True
        causes = upstream(self.network, [species(name)])
        made = [product for wait in self.network.waiting[name] for arm in wait.arms for product in arm.made]
        made += [burst.species for wait in self.network.waiting[name] for arm in wait.arms for burst in arm.bursts]
        return any(species(product) in causes for product in made)

    @property
    def can_forecast(self) -> bool:
        """Waits in a cycle can keep individuals in step for long. Only a mean is blind to that, over enough time."""
        is_blind = all(map(is_linear, self._roots)) or not any(map(self._is_in_a_cycle, self._waiting))
        return self.drift.is_linear and self.drift.size <= forecast.LARGEST and is_blind

    @property
    def parts_of_the_table(self) -> list[range]:
        """The rows that are studied at a time."""
        size = self.drift.size
        values_a_row = self._points * size * (size if self.can_forecast else 2 * READINGS)
        at_a_time = int(np.clip(_MOST_VALUES // values_a_row, 1 if self.can_forecast else PAIRS, _MOST_ROWS))
        return [self._rows[first : first + at_a_time] for first in self._rows[::at_a_time]]

    def _can_change(self, population: Population) -> np.ndarray:
        """As (lane, count)."""
        return np.hstack(self._outlook.can_change(population.known, population.time))

    def of_waits(self, sojourns: dict[str, Sojourn], usual: np.ndarray, most: np.ndarray) -> OfWaits:
        """`usual` and `most` are the counts in the long run, and at any time, as (lane, count)."""
        mode = NO_MODE
        memories = []
        cycle = 0.0
        for name in self._waiting:
            sojourn = sojourns[name]
            places = self.drift.places_of(name)
            crowd = most[:, places] * self.matters[places]
            if not (crowd.any() and sojourn.durations.any()):
                continue
            text = self.network.waiting[name][0].text
            mode = max(mode, Mode(float((sojourn.residual * (crowd > 0)).max()), f"the wait of {brief(text)}"))
            memories.append(memory_of_a_wait(sojourn, usual[:, places] * self.matters[places], crowd))
            if self._is_in_a_cycle(name):
                cycle += float((sojourn.mean * (crowd > 0)).max())
        return OfWaits(mode, tuple(memories), cycle)

    def along_paths(self, population: Population, readings: Sequence[Known], groups: np.ndarray) -> AlongPaths:
        """Paths of a group have the same parameters. The `readings` are what was known of them at some late times."""
        now = population.known
        sojourns = self.drift.sojourns(now)
        known = self.drift.with_waits(now, sojourns)
        changing = [*map(species, self.network.species), *map(parameter, self.network.set_by_events)]
        for leaf, value in known.items():
            if leaf in changing:
                known[leaf] = np.vstack([reading[leaf] for reading in readings])
            elif value.shape[:-1] == (population.lanes,):
                known[leaf] = np.tile(value, (len(readings), 1))
        all_groups = np.tile(groups, len(readings))
        path_can_change = self._can_change(population)
        can_change = group_means(1.0 * path_can_change, groups) > 0
        derivatives = self.drift.derivatives(known, all_groups)
        jacobians = self.drift.jacobians(derivatives, can_change)
        mode = slowest_mode(jacobians, self.matters, self.drift.name_of)
        usual = group_means(self.drift.counts(known), all_groups)[groups]
        # Someone may be about to wait, where nobody has been seen to.
        waits = self.of_waits(sojourns, usual, np.maximum(usual, can_change[groups]))
        gated = unseen.behind_a_gate(self.drift, known, groups, derivatives, path_can_change, self.matters)
        drawn = unseen.set_by_a_draw(self.network, readings, groups, self.influence.counts)
        return AlongPaths(max(mode, waits.mode), waits, gated or drawn)

    def without_individuals(self, population: Population) -> Known:
        zeros = np.zeros((population.lanes, self.network.cells))
        return population.known | {species(name): zeros for name in self.network.species}

    def linear_model(self, population: Population) -> tuple[LinearModel, dict[str, Sojourn]]:
        # Its derivatives are the same at any counts, and at 0 they are free of rounding.
        empty = self.without_individuals(population)
        sojourns = self.drift.sojourns(empty)
        known = self.drift.with_waits(empty, sojourns)
        derivatives = self.drift.derivatives(known, np.arange(population.lanes))
        jacobians = self.drift.jacobians(derivatives, self._can_change(population))
        constant_rates = self.drift.rates(known, population.lanes)
        return LinearModel(self.drift, constant_rates, derivatives, jacobians, self.matters), sojourns

    def forecast(self, population: Population) -> Mixing:
        """From paths at their start."""
        model, sojourns = self.linear_model(population)
        mode = slowest_mode(model.jacobians, self.matters, self.drift.name_of)
        found = forecast.forecast(model, self.drift.counts(population.known), mode.time or self.shortest)
        waits = self.of_waits(sojourns, found.limits, found.peaks)
        memory = found.memory
        if waits.memories:
            memory = memory._replace(times=_SLOWER_WITH_WAITS * memory.times)
        mode = max(mode, waits.mode) if mode.time or waits.mode.time else self.first_events
        memories = memory, *waits.memories
        return Mixing(memories, mode, found.first_events, found.event_rate, waits.cycle, is_linear=True)

    def clocks_end(self, population: Population) -> float:
        """The time by which all waits that a start brought along have ended."""
        keys = [wait.key for name in self._waiting for wait in self.network.waiting[name]]
        ends = [np.nan_to_num(population.state.clocks(key), nan=-np.inf, posinf=-np.inf).max() for key in keys]
        return float(max(ends, default=-np.inf))
