"""The numbers in which a path can be extreme, and how to share particles among their tails."""

from collections.abc import Sequence

import numpy as np

from ..._expressions import COUNTED, TRACKERS, Node, Op, algebra, contains, parameter, species, walk
from ..._model.network import Network
from .outlook import Known

_LARGEST_SHARE = 3.0  # of one value of a score, in powers of e, so that the outermost path is not copied without end
_COMPARING = (Op.LT, Op.LE, Op.EQ, Op.NE, Op.MIN, Op.MAX)
_BENDING = (Op.ABS, Op.FLOOR, Op.CEIL, *TRACKERS)


def gaps_in(network: Network, roots: Sequence[Node]) -> list[Node]:
    """The quantities, whatever stands inside a threshold or a kink of theirs or the model's, and what events set."""
    found = list(roots)
    for part in walk(*roots):
        if part.op in _COMPARING:
            found.append(part.args[1] - part.args[0])
        elif part.op in _BENDING:
            found.append(part.args[0])
    conditions = [event.level for event in network.events] + [reaction.rate for reaction in network.reactions]
    found += [gap for condition in conditions for gap in algebra.crossings(condition)]
    moving = [root for root in dict.fromkeys(found) if contains(root, *COUNTED) and root.op != Op.SPECIES]
    return [*moving, *map(parameter, network.set_by_events)]


def upstream(network: Network, roots: Sequence[Node]) -> list[Node]:
    """The counts that can sway these quantities, with the nearest first."""
    causes: dict[Node, list[Node]] = {}
    for reaction in network.firing:
        reads = [*map(species, reaction.reactants), *walk(reaction.rate)]
        changed = [*map(species, reaction.change), *(species(burst.species) for burst in reaction.bursts)]
        for leaf in (*changed, *(x for x in network.counted(roots) if x.value in reaction.counters)):
            causes.setdefault(leaf, []).extend(reads)
    for event in network.events:
        for leaf in event.assignments:
            causes.setdefault(leaf, []).extend(walk(*event.roots))
    counted = {leaf.value: leaf for leaf in network.counted(roots) if leaf.op == Op.FIRINGS}
    found = [counted[x.value] if x.op == Op.INCIDENCE else x for x in walk(*roots)]
    seen = set(found)
    for leaf in found:  # which grows as it is read
        new = [cause for cause in dict.fromkeys(causes.get(leaf, ())) if cause not in seen]
        found += new
        seen.update(new)
    return [leaf for leaf in dict.fromkeys(found) if leaf.op in (Op.SPECIES, Op.FIRINGS)]


def score_values(network: Network, scores: Sequence[Node], known: Known, lanes: int) -> np.ndarray:
    """As (score, lane). A count is summed over the cells, and of any other score the largest counts."""
    values = np.empty((len(scores), lanes))
    for row, score, by_cell in zip(values, scores, network.evaluate_all(scores, known), strict=True):
        row[:] = (np.sum if score.op in COUNTED else np.max)(np.atleast_2d(by_cell), axis=1)
    return np.nan_to_num(values, copy=False, posinf=1e100, neginf=-1e100)


def splitting_shares(scores: np.ndarray, weights: np.ndarray, depth: float) -> np.ndarray:
    """Each particle's share of the next generation: as many between chances of 10⁻² and 10⁻³ as 10⁻⁵ and 10⁻⁶.

    That holds for each tail of each score, down to `depth`. Only ranks count, so no score needs a scale or bins.
    `scores` are (score, group, particle).
    """
    groups, n = weights.shape
    order = np.argsort(scores, axis=2, kind="stable" if scores.itemsize == 1 else None)  # bytes have a radix sort
    places = (order + n * np.arange(groups)[:, None]).ravel()
    ordered, ordered_weights = np.take_along_axis(scores, order, axis=2), weights.take(places)
    # Particles with the same score form a run.
    begins_a_run = np.ones(scores.shape, bool)
    begins_a_run[:, :, 1:] = ordered[:, :, 1:] != ordered[:, :, :-1]
    firsts = np.flatnonzero(begins_a_run)
    lengths = np.diff(firsts, append=len(places))
    own = np.add.reduceat(ordered_weights, firsts).clip(1e-300)
    # Each tail is summed from its own end, since 1 less the other would lose all below 10⁻¹⁶.
    rows = ordered_weights.reshape(-1, n)
    below = rows.cumsum(axis=1).ravel()[firsts + lengths - 1] - own
    above = rows[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()[firsts] - own
    of_run = sum(np.minimum(np.log1p(own / (beyond.clip(0) + depth)), _LARGEST_SHARE) for beyond in (below, above))
    of_particle = ordered_weights * np.repeat(of_run / own, lengths)
    return normalised(np.bincount(places, of_particle, weights.size).reshape(groups, n))


def normalised(weights: np.ndarray) -> np.ndarray:
    """Each row adds up to 1, unless it is all 0."""
    return np.asarray(weights / weights.sum(axis=1, keepdims=True).clip(1e-300))
