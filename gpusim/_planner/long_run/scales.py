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
from . import forecast
from .drift import Drift, group_means, is_linear
from .influence import influence_on
from .memory import Memory, Mixing, memory_of_a_wait
from .modes import NO_MODE, Mode, slowest_mode
from .sojourns import Sojourn

_INSTANT = 1e-6  # of the time of a path's first events: what a wait of 0 is taken to last
_SLOWER_WITH_WAITS = 1.5  # times, for the forecast, in which they are exponential


class OfWaits(NamedTuple):
    mode: Mode
    memories: tuple[Memory, ...]
    cycle: float


class Scales:
    def __init__(self, job: Job) -> None:
        self.network = job.network
        self.shortest = first_pause(job.network, job.sweep)
        self.drift = Drift(job.network, _INSTANT * self.shortest)
        self.influence = influence_on(job.network, job.roots)
        self.matters = self.influence.mask(job.network)
        self._outlook = job.outlook()
        self._roots = job.roots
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

    def along_paths(
        self, population: Population, readings: Sequence[Known], groups: np.ndarray
    ) -> tuple[Mode, OfWaits]:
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
        can_change = group_means(1.0 * self._can_change(population), groups) > 0
        jacobians = self.drift.jacobians(self.drift.slopes(known, all_groups), can_change)
        mode = slowest_mode(jacobians, self.matters, self.drift.name_of)
        usual = group_means(self.drift.counts(known), all_groups)[groups]
        # Someone may be about to wait, where nobody has been seen to.
        waits = self.of_waits(sojourns, usual, np.maximum(usual, can_change[groups]))
        return max(mode, waits.mode), waits

    def forecast(self, population: Population) -> Mixing:
        """From paths at their start."""
        lanes = population.lanes
        # Slopes are the same at any counts, and at 0 they are free of rounding.
        empty = population.known | {
            species(name): np.zeros((lanes, self.network.cells)) for name in self.network.species
        }
        sojourns = self.drift.sojourns(empty)
        known = self.drift.with_waits(empty, sojourns)
        slopes = self.drift.slopes(known, np.arange(lanes))
        jacobians = self.drift.jacobians(slopes, self._can_change(population))
        mode = slowest_mode(jacobians, self.matters, self.drift.name_of)
        model = forecast.LinearModel(self.drift, self.drift.rates(known, lanes), slopes, jacobians, self.matters)
        found = forecast.forecast(model, self.drift.counts(population.known), mode.time or self.shortest)
        waits = self.of_waits(sojourns, found.limits, found.peaks)
        memory = found.memory
        if waits.memories:
            memory = memory._replace(times=_SLOWER_WITH_WAITS * memory.times)
        mode = max(mode, waits.mode) if mode.time or waits.mode.time else Mode(self.shortest, "its first events")
        memories = memory, *waits.memories
        return Mixing(memories, mode, found.first_events, found.event_rate, waits.cycle, is_linear=True)

    def clocks_end(self, population: Population) -> float:
        """The time by which all waits that a start brought along have ended."""
        keys = [wait.key for name in self._waiting for wait in self.network.waiting[name]]
        ends = [np.nan_to_num(population.state.clocks(key), nan=-np.inf, posinf=-np.inf).max() for key in keys]
        return float(max(ends, default=-np.inf))
