"""Splitting: one replicate of a rare outcome's chance, or of any mean that rare paths carry.

It is the weighted ensemble of Huber and Kim (1996). At each pause the paths that are settled hand in their weighted
values. The others are copied or thinned, with weights that keep every mean unbiased, whatever decides their numbers.
The variance is least where those follow weight × promise, the promise being what a path can expect to hand in (Aristoff
and Zuckerman, 2020). The planner learns it from a pilot. A part of the particles goes to the tails of each score
regardless, so that a route which the planner has overlooked is still tried.
"""

import base64
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._expressions import BOOLEAN, TRACKERS, Node, Op, contains, node, truth, walk, where
from ..._model.network import Network
from .population import Population
from .scores import gaps_in, normalised, score_values, splitting_shares, upstream

_EXPLORING = 0.4  # of the particles. With a quarter, a second route was often starved.
_MOST_EXPLORED = 4  # scores
BINS = 40, 24  # along the axes of a grid. A chance of 10⁻¹² then changes by about e from one bin to the next.
LEVELS_A_DOUBLING = 2  # of a stored promise, which is a byte: 255 is a pause's best, and 0 is none at all
_PROMISE_OF = np.append(0, 2.0 ** (np.arange(-254, 1) / LEVELS_A_DOUBLING))


def possible_scores(network: Network, roots: Sequence[Node]) -> list[Node]:
    """A plan names its scores by their places in this list."""
    gaps = [gap for gap in gaps_in(network, roots) if gap.op not in BOOLEAN]
    counts = upstream(network, roots)
    # Where the question is about some cells, the counts in those say more than the totals.
    masks = dict.fromkeys(part for part in walk(*roots) if part.op == Op.MASK)
    there = [node(Op.SUM_OVER, where(truth(mask), count, 0)) for count in counts for mask in masks]
    # Path quantities come last, since where a path is now mostly says more than where it has been.
    return sorted([*gaps, *there, *counts], key=lambda score: contains(score, *TRACKERS))


class Pause(NamedTuple):
    """What a pilot learns from. Arrays are (group, particle), after any first axis."""

    scores: np.ndarray
    weights: np.ndarray  # as the particles came to it
    is_settled: np.ndarray
    outputs: np.ndarray
    ancestors: np.ndarray  # of those that leave it


class Grids(NamedTuple):
    """What states promise. Each array begins with (point, pause)."""

    directions: np.ndarray  # (axis, score)
    edges: np.ndarray  # between the bins of one axis, and then of the other
    levels: np.ndarray  # by cell

    @classmethod
    def empty(cls, points: int, pauses: int, scores: int) -> Self:
        shapes = ((2, scores), np.float64), ((sum(BINS) - 2,), np.float64), ((BINS[0] * BINS[1],), np.uint8)
        return cls(*(np.zeros((points, pauses, *shape), kind) for shape, kind in shapes))

    def cells(self, point: int, pause: int, scores: np.ndarray) -> np.ndarray:
        """`scores` has one score after another along its first axis."""
        directions, edges = self.directions[point, pause], np.split(self.edges[point, pause], [BINS[0] - 1])
        # Not a product of matrices, whose rounding depends on how many paths there are.
        first, second = (
            np.searchsorted(own, sum(map(np.multiply, factors, scores))) if factors.any() else 0
            for factors, own in zip(directions, edges, strict=True)
        )
        return np.asarray(first * BINS[1] + second)


def _as_bytes(scores: np.ndarray) -> np.ndarray:
    """Over each group's own range, since bytes sort several times sooner."""
    low, high = scores.min(axis=-1, keepdims=True), scores.max(axis=-1, keepdims=True)
    return np.asarray((scores - low) * (255 / (high - low).clip(1e-300)), np.uint8)


@dataclass(frozen=True, eq=False)
class Splitting:
    """A `Scheme`."""

    particles: int
    pauses: np.ndarray
    scores: tuple[int, ...]  # among `possible_scores`
    grids: Grids
    usual: np.ndarray  # (column, point). Only the difference from it is weighted, so that most paths add no noise.
    depth: float  # of the tails that are explored
    may_settle: bool  # before the end. To look takes a sixth of the time, and never changes a mean.

    def _shares(
        self, pause: int, points: np.ndarray, scores: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return each particle's share, and an order in which like stands by like."""
        cells = np.empty(weights.shape, np.uint16)
        for point in np.unique(points).tolist():
            groups = slice(*np.searchsorted(points, [point, point + 1]))
            cells[groups] = self.grids.cells(point, pause, scores[:, groups])
        promised = normalised(weights * _PROMISE_OF[self.grids.levels[points[:, None], pause, cells]])
        exploring = splitting_shares(_as_bytes(scores[:_MOST_EXPLORED]), weights, self.depth)
        return (1 - _EXPLORING) * promised + _EXPLORING * exploring, np.argsort(cells, axis=1, kind="stable")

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
            shares, order = self._shares(pause, points, values, weights)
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
            "grids": [base64.b64encode(zlib.compress(part.tobytes())).decode() for part in self.grids],
            "usual": self.usual.tolist(),
            "depth": self.depth,
            "may_settle": self.may_settle,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        pauses, usual = np.array(spec["pauses"], float), np.array(spec["usual"], float)
        scores, grids = tuple(spec["scores"]), Grids.empty(usual.shape[1], len(pauses), len(spec["scores"]))
        for part, text in zip(grids, spec["grids"], strict=True):
            part[...] = np.frombuffer(zlib.decompress(base64.b64decode(text)), part.dtype).reshape(part.shape)
        return cls(spec["particles"], pauses, scores, grids, usual, spec["depth"], spec["may_settle"])
