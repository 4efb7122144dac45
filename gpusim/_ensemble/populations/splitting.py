"""Splitting: one replicate of a rare outcome's chance, or of any mean that rare paths carry.

It is the weighted ensemble of Huber and Kim (1996). At each pause the paths that are settled hand in their weighted
values. The others are copied or thinned, with weights that keep every mean unbiased, whatever decides their numbers.
The variance is least where those follow weight × promise, the promise being what a path can expect to hand in (Aristoff
and Zuckerman, 2020). The planner learns it on a grid of scores. A part of the particles goes to the tails of each score
regardless, so that a route which the planner has overlooked is still tried.
"""

import base64
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._expressions import Node
from ..._model.network import Network
from .population import Population
from .scores import gaps_in, normalised, score_values, splitting_shares, upstream

_EXPLORING = 0.25  # of the particles. It costs at most a third more variance where the promise is right.
LEVELS_A_DOUBLING = 2  # of a stored promise, which is a byte: 255 is a pause's best, and 0 is none at all
_PROMISE_OF = np.append(0, 2.0 ** (np.arange(-254, 1) / LEVELS_A_DOUBLING))


def possible_scores(network: Network, roots: Sequence[Node]) -> list[Node]:
    """A plan names its scores by their places in this list."""
    return [*gaps_in(network, roots), *upstream(network, roots)]


class Pause(NamedTuple):
    """What a pilot learns from. Arrays are (group, particle), after any first axis."""

    scores: np.ndarray
    weights: np.ndarray  # as the particles came to it
    is_settled: np.ndarray
    outputs: np.ndarray
    ancestors: np.ndarray  # of those that leave it


@dataclass(frozen=True, eq=False)
class Splitting:
    """A `Scheme`."""

    particles: int
    pauses: np.ndarray
    scores: tuple[int, ...]  # among `possible_scores`
    edges: tuple[np.ndarray, ...]  # of each score's bins
    promises: np.ndarray  # (point, pause, bin of each score ...)
    usual: np.ndarray  # (column, point). Only the difference from it is weighted, so that most paths add no noise.
    depth: float  # of the tails that are explored
    may_settle: bool = True  # before the end. To look takes a sixth of the time, and never changes a mean.

    def bins(self, scores: np.ndarray) -> np.ndarray:
        return np.array([np.searchsorted(*pair) for pair in zip(self.edges, scores, strict=True)], np.uint8)

    def cells(self, bins: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(bins), self.promises.shape[2:]))

    def run(
        self,
        population: Population,
        points: np.ndarray,
        offsets: np.ndarray,
        note: Callable[[Pause], object] | None = None,
    ) -> np.ndarray:
        shape = len(points), self.particles
        possible = possible_scores(population.network, population.outlook.roots)
        scores, usual = [possible[index] for index in self.scores], self.usual[:, points]
        promises = self.promises.reshape(*self.promises.shape[:2], -1)
        weights, totals = np.full(shape, 1 / self.particles), usual.copy()

        def hand_in(outputs: np.ndarray, given: np.ndarray) -> None:
            with np.errstate(invalid="ignore"):
                totals[...] += np.where(given > 0, (outputs - usual[:, :, None]) * given, 0).sum(axis=2)

        for pause, stop in enumerate(population.stops_at(self.pauses)):
            population.advance(stop)
            is_settled = population.settled().reshape(shape) if self.may_settle else np.zeros(shape, bool)
            arrived = weights
            outputs = population.outputs.reshape(-1, *shape)
            if is_settled.any():
                hand_in(outputs, weights * is_settled)
                weights = weights * ~is_settled
            values = score_values(population.network, scores, population.known, weights.size).reshape(-1, *shape)
            bins = self.bins(values)
            cells = self.cells(bins)
            promised = normalised(weights * _PROMISE_OF[promises[points[:, None], pause, cells]])
            shares = (1 - _EXPLORING) * promised + _EXPLORING * splitting_shares(bins, weights, self.depth)
            order = np.argsort(cells.astype(np.uint16), axis=1, kind="stable")
            ancestors, weights = population.resample(weights, shares, offsets[:, pause], order)
            if self.may_settle:
                population.halt(weights.ravel() == 0)
            if note:
                note(Pause(values, arrived, is_settled, outputs.copy(), ancestors))
        outputs = population.finish(weights.ravel() > 0).reshape(-1, *shape)
        hand_in(outputs, weights)
        if note:
            note(Pause(values, weights, np.ones(shape, bool), outputs.copy(), ancestors))
        return totals

    def to_spec(self) -> dict[str, object]:
        return {
            "kind": "splitting",
            "particles": self.particles,
            "pauses": self.pauses.tolist(),
            "scores": list(self.scores),
            "edges": [edges.tolist() for edges in self.edges],
            "promises": base64.b64encode(zlib.compress(self.promises.tobytes())).decode(),
            "usual": self.usual.tolist(),
            "depth": self.depth,
            "may_settle": self.may_settle,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        pauses, usual = np.array(spec["pauses"], float), np.array(spec["usual"], float)
        edges = tuple(np.array(own, float) for own in spec["edges"])
        promises = np.frombuffer(zlib.decompress(base64.b64decode(spec["promises"])), np.uint8)
        promises = promises.reshape(usual.shape[1], len(pauses), *(len(own) + 1 for own in edges))
        scores = tuple(spec["scores"])
        return cls(spec["particles"], pauses, scores, edges, promises, usual, spec["depth"], spec["may_settle"])
