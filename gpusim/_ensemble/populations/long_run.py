"""One replicate of the long run: the average along paths, after a burn-in.

Without waits, the law is the same at all times after the burn-in, and evenly spaced readings will do. Waits can keep
paths in step like a clock, which such readings would alias. So the quantities are then integrals, and each replicate
begins its window at a time of its own: what a clock leaves in one window becomes noise, which the error shows.

Given survival, a path that has died is replaced by a copy of one that lives. That is the Fleming–Viot process, whose
particles follow the quasi-stationary law however rare survival is, with a bias that falls as they grow in number.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._expressions import Op
from .outlook import Outlook, of_lanes
from .population import Population


class Survival:
    """A path has died once its condition is false and can never again be true."""

    def __init__(self, population: Population, condition: str) -> None:
        self.population, network = population, population.network
        self.root = network.quantity(condition, "the condition").root
        self.outlook = Outlook(network, [self.root])

    def living(self) -> np.ndarray:
        """By lane."""
        population = self.population
        holds = population.network.evaluate(self.root, population.known) != 0
        is_alive = np.broadcast_to(np.atleast_2d(holds).any(axis=1), population.lanes)
        if is_alive.all():
            return is_alive
        is_alive = is_alive.copy()
        failing = np.flatnonzero(~is_alive)
        known = of_lanes(population.known, failing, population.lanes)
        is_alive[failing] = ~self.outlook.settled(known, population.time)
        return is_alive

    def replace_the_dead(self, is_alive: np.ndarray, offsets: np.ndarray) -> None:
        """`is_alive` is (group, particle). A group with nobody left stays as it is."""
        if not is_alive.all():
            self.population.resample(is_alive * 1.0, is_alive * 1.0, offsets)


@dataclass(frozen=True, eq=False)
class LongRun:
    """A `Scheme`."""

    particles: int
    gap: float  # between readings
    first: int  # of the gaps: the burn-in
    readings: int
    begin: float
    survival: str | None  # the condition
    integrates: bool = False  # whether the quantities are integrals. A reading then covers the gap before it.
    spread: int = 0  # the most gaps by which a replicate's window begins later

    @property
    def _ticks(self) -> np.ndarray:
        """The pauses, in gaps."""
        last = self.first + self.spread + self.readings - (not self.integrates)
        if self.particles > 1:
            return np.arange(1, last + 1)
        if not self.integrates:
            return np.arange(self.first, last + 1)
        openings = self.first + np.arange(self.spread + 1)
        return np.union1d(openings, openings + self.readings)

    @property
    def pauses(self) -> np.ndarray:
        return self.begin + self.gap * self._ticks

    def _openings(self, uniforms: np.ndarray) -> np.ndarray:
        """Of the windows, in gaps. Their law is Hann's window, whose smooth ends let little of a clock through."""
        chances = np.sin(np.pi * np.arange(1, self.spread + 2) / (self.spread + 2)) ** 2
        return self.first + np.searchsorted(chances.cumsum()[:-1] / chances.sum(), uniforms)

    def run(self, population: Population, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        shape = len(points), self.particles
        survival = Survival(population, self.survival) if self.survival and self.particles > 1 else None
        totals = np.zeros((population.state.program.width, len(points)))
        is_alive = np.ones(shape, bool)
        first_read = self._openings(offsets[:, 0]) + self.integrates
        for pause, (tick, stop) in enumerate(zip(self._ticks, population.stops_at(self.pauses), strict=True)):
            population.advance(stop)
            if survival:
                is_alive = survival.living().reshape(shape)
            is_read = (first_read <= tick) & (tick < first_read + self.readings)
            if is_read.any():  # the dead give 0, as each quantity is times its condition
                with np.errstate(invalid="ignore"):
                    sums = population.outputs.reshape(-1, *shape).sum(axis=2)
                    shares = self.particles * self.gap if self.integrates else is_alive.sum(axis=1).clip(1)
                    totals += np.where(is_read, sums / shares, 0)
            if self.integrates:
                for part in population.state.program.rows:
                    if part.op == Op.INTEGRAL and part in population.outlook.roots:
                        population.state.write(part, population.state.arrays.zeros(1, float))
            if survival:
                survival.replace_the_dead(is_alive, offsets[:, pause])
        return totals / self.readings

    def to_spec(self) -> dict[str, object]:
        """Checkpoints are matched by it, so it leaves out what is at its default."""
        fields = {name: value for name, value in vars(self).items() if value or name not in ("integrates", "spread")}
        return {"kind": "long run", **fields}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        return cls(**{name: value for name, value in spec.items() if name != "kind"})
