"""Waits and bursts in the adjoint.

One more individual in a species that waits is worth what its products will be worth when the wait ends. A chain of
stages, with about the wait's mean and spread, carries that worth back in time. The species' own row is the first stage,
and so the worth of an entrant. Such weights are rough, which costs some of the gain and adds no bias.
"""

from typing import NamedTuple

import numpy as np

from ..._expressions import Node, Op, fold, node, species
from ..._expressions.distributions import DISTRIBUTIONS
from ..._expressions.reactions import Reaction
from ..._model.network import Network
from .solution import Solution

_MOST_STAGES = 16  # a fixed delay is then blurred by a quarter of itself
_FASTEST = 128  # stages in the whole run; quicker ones would make the adjoint stiff


def changes_of(reaction: Reaction, counted: list[Node]) -> list[float]:
    return [reaction.change.get(x.value, 0) if x.op == Op.SPECIES else x.value in reaction.counters for x in counted]


class _Chain(NamedTuple):
    rows: list[int]  # of the adjoint
    rate: np.ndarray
    products: np.ndarray  # (count, point, cell): what the end of the wait makes, on average


def _far_end(root: Node, side: int) -> Node:
    def visit(part: Node, args: list[Node]) -> Node:
        return DISTRIBUTIONS[part.value.law].tails(*args)[side] if part.op == Op.DRAW else part.with_args(args)

    return fold(root, visit)


class Lags:
    """The adjoint has `rows` in all: the counts, and then the later stages."""

    def __init__(self, network: Network, solution: Solution, shape: tuple[int, int]) -> None:
        counted, duration = solution.counted, solution.times[-1] - solution.times[0]
        known = solution.at(solution.times[0] + duration / 2)

        def value(root: Node) -> np.ndarray:
            return np.nan_to_num(np.broadcast_to(network.evaluate(root, known), shape))

        self.rows, self._chains = len(counted), list[_Chain]()
        for name, waits in network.waiting.items():
            wait = min(waits, key=lambda wait: value(wait.duration).mean())
            mean, first = value(wait.duration), counted.index(species(name))
            spread = np.abs(value(_far_end(wait.duration, 1)) - value(_far_end(wait.duration, 0))).mean() / 10
            wanted = min((mean.mean() / max(spread, 1e-100)) ** 2, _FASTEST * mean.mean() / duration)
            stages = int(np.clip(wanted, 1, _MOST_STAGES))
            products = np.sum(
                [np.multiply.outer(changes_of(arm, counted), value(arm.rate)) for arm in wait.arms], axis=0
            )
            products[first] += 1
            rows = [first, *range(self.rows, self.rows + stages - 1)]
            self._chains.append(_Chain(rows, stages / np.maximum(mean, stages * duration / _FASTEST), products))
            self.rows += stages - 1
        self._bursts = [
            (counted.index(node(Op.FIRINGS, value=counter)), counted.index(species(name)), value(size))
            for name, size, counter in network.bursts
        ]

    def with_bursts(self, adjoint: np.ndarray) -> np.ndarray:
        """A firing that is yet to make its burst is worth the burst's mean."""
        adjoint = adjoint.copy() if self._bursts else adjoint
        for counter, made, mean in self._bursts:
            adjoint[..., counter, :, :, :] = adjoint[..., made, :, :, :] * mean
        return adjoint

    def to_all_stages(self, of_counts: np.ndarray) -> np.ndarray:
        """What holds for a count holds for each of its stages."""
        return np.concatenate(
            [of_counts, *(of_counts[[chain.rows[0]] * len(chain.rows[1:])] for chain in self._chains)]
        )

    def passing(self, adjoint: np.ndarray) -> np.ndarray:
        """The part of −da/dt that comes of passing from stage to stage."""
        slope = np.zeros_like(adjoint)
        for rows, rate, products in self._chains:
            at_the_end = (products[:, None] * adjoint[: len(products)]).sum(axis=0)
            slope[rows] = rate * (np.concatenate([adjoint[rows[1:]], at_the_end[None]]) - adjoint[rows])
        return slope
