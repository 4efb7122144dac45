"""One replicate of the long run: the average along paths, after a burn-in.

Given survival, a path that has died is replaced by a copy of one that lives. That is the Fleming–Viot process, whose
particles follow the quasi-stationary law however rare survival is, with a bias of order 1 / particles (Villemonais,
2014).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .outlook import Outlook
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
        return np.asarray(is_alive | ~self.outlook.settled(population.known, population.time))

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

    @property
    def pauses(self) -> np.ndarray:
        skipped = 1 if self.particles > 1 else self.first  # with nobody to copy, a burn-in needs no pause
        return self.begin + self.gap * np.arange(skipped, self.first + self.readings)

    def run(self, population: Population, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        shape = len(points), self.particles
        survival = Survival(population, self.survival) if self.survival and self.particles > 1 else None
        totals, is_alive = np.zeros((population.state.program.width, len(points))), np.ones(shape, bool)
        stops = population.stops_at(self.pauses)
        for pause, stop in enumerate(stops):
            population.advance(stop)
            if survival:
                is_alive = survival.living().reshape(shape)
            if pause >= len(stops) - self.readings:  # the dead give 0, as each quantity is times its condition
                with np.errstate(invalid="ignore"):
                    totals += population.outputs.reshape(-1, *shape).sum(axis=2) / is_alive.sum(axis=1).clip(1)
            if survival:
                survival.replace_the_dead(is_alive, offsets[:, pause])
        return totals / self.readings

    def to_spec(self) -> dict[str, object]:
        return {"kind": "long run", **vars(self)}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        return cls(**{name: value for name, value in spec.items() if name != "kind"})
