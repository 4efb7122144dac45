"""Learns how to split: what each state promises, and when to pause.

A pilot notes where each particle was at each pause, and what became of it. Going backward from what they handed in, the
promise of a state is the mean promise of where the particles near it went. That is the chain's backward equation, on
the paths that were seen. A poor promise costs time, and never makes a bias.

Promises span many powers of ten, so "near" has to be fine, and a fine grid over all scores would be nearly empty. So
each pause has a grid of its own, with two axes. The first is the direction in which the logarithm of the promise
rises, from a regression on the scores: a forecast of the outcome. The second is the direction in which it bends most
(Li, 1992), which tells two routes apart.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._ensemble.populations.scores import normalised
from ..._ensemble.populations.splitting import BINS, LEVELS_A_DOUBLING, Grids, Pause, Splitting

_MOST_SCORES = 8
_REDUNDANT = 1e-4  # of a score's variance: what the scores before it leave of one that they decide
_FIT_PAUSES = 16  # that scores are chosen on
_FEWEST_TO_FIT = 64  # particles with a promise, for a regression on its logarithm
# The paths' promises spread between two pauses. Where their relative variance is e^λ − 1, the work for a given error
# goes as (e^λ − 1) / λ², which is least at 1.6. But the pilot sees too little of λ: on the families of
# benchmarks/questions.py, 0.7 left some answers a quarter too low.
_SPREAD = 0.4
_FEWEST_PAUSES, _MOST_PAUSES = 32, 2048


class Learned(NamedTuple):
    scheme: Splitting
    variance: float  # relative, of a replicate of one particle, at the worst point
    better_pauses: np.ndarray


def choose_scores(pauses: Sequence[Pause]) -> tuple[int, ...]:
    """Those that say something new of the unsettled particles."""
    by_point = [
        pause.scores[:, point, is_open]
        for pause in pauses[:: -(-len(pauses) // _FIT_PAUSES)]
        for point, is_open in enumerate(~pause.is_settled)
        if is_open.any()
    ]
    values = np.hstack([np.zeros((len(pauses[0].scores), 1)), *(x - x.mean(axis=1, keepdims=True) for x in by_point)])
    values = values / np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
    products, chosen = values @ values.T, list[int]()
    for index in range(len(values)):
        known = np.linalg.lstsq(products[np.ix_(chosen, chosen)], products[chosen, index], rcond=None)[0]
        if products[index, index] - known @ products[chosen, index] > _REDUNDANT * products[index, index]:
            chosen.append(index)
    return tuple(chosen[:_MOST_SCORES]) or (0,)


def usual_values(pauses: Sequence[Pause]) -> np.ndarray:
    """As (column, point): the weighted median of what was handed in."""
    usual = np.zeros(pauses[0].outputs.shape[:2])
    for point in range(len(pauses[0].weights)):
        given = [pause.is_settled[point] & (pause.weights[point] > 1e-9) for pause in pauses]
        weights = np.concatenate([pause.weights[point, own] for pause, own in zip(pauses, given, strict=True)])
        values = np.hstack([pause.outputs[:, point, own] for pause, own in zip(pauses, given, strict=True)])
        for column, order in enumerate(np.argsort(values, axis=1)):
            usual[column, point] = values[column, order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]]
    return np.nan_to_num(usual, posinf=0, neginf=0)


def _handed_in(pause: Pause, usual: np.ndarray) -> np.ndarray:
    """As (column, point, particle): how far each settled particle is from the usual."""
    return np.asarray(np.nan_to_num(np.abs(pause.outputs - usual[:, :, None]), posinf=1e100) * pause.is_settled)


def stakes(pauses: Sequence[Pause], usual: np.ndarray) -> np.ndarray:
    """As (column, point): the mean distance from the usual. It is 0 where no particle got anywhere."""
    parts = [(_handed_in(pause, usual) * pause.weights).sum(axis=2) for pause in pauses if pause.is_settled.any()]
    return np.asarray(np.sum(parts, axis=0))


def _directions(scores: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`scores` is (score, particle). Return the factors of the scores along the two axes."""
    is_promising = later > 0
    if is_promising.sum() >= _FEWEST_TO_FIT and np.ptp(later[is_promising]) > 0:
        scores, heights = scores[:, is_promising], np.log(later[is_promising])
    else:
        heights = is_promising * 1.0
    centred = scores - scores.mean(axis=1, keepdims=True)
    sizes = np.abs(centred).max(axis=1, keepdims=True).clip(1e-300)
    variances, axes = np.linalg.eigh((centred / sizes) @ (centred / sizes).T / len(heights))
    whitening = (axes / sizes)[:, variances > 1e-9].T / np.sqrt(variances[variances > 1e-9, None])
    white, heights = whitening @ centred, heights - heights.mean()
    slope = white @ heights / len(heights)
    if len(slope) < 2 or not slope.any():
        return np.eye(2, len(scores)) if not slope.any() else np.outer([1, 0], slope @ whitening)
    across = np.linalg.svd(slope[None])[2][1:]
    bends, turns = np.linalg.eigh((across @ white * (heights - slope @ white)) @ (across @ white).T)
    return np.asarray(np.array([slope, turns[:, np.abs(bends).argmax()] @ across]) @ whitening)


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Half of them share out the particles, and half the range, so that a far tail has bins too."""
    ordered, even = np.sort(values), bins // 2
    by_rank = ordered[np.linspace(0, len(ordered) - 1, bins - even + 1)[1:-1].astype(int)]
    edges = np.sort(np.append(by_rank, np.linspace(ordered[0], ordered[-1], even + 2)[1:-1]))
    return np.asarray(edges + 1e-6 * (ordered[-1] - ordered[0]))  # so that rounding cannot part equal values


def _cell_means(cells: np.ndarray, weights: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's promise, and for each particle that of its cell without it.

    The mean along the whole second axis counts as one more particle in each cell.
    """
    counts, mass, sums = (np.bincount(cells, x, BINS[0] * BINS[1]) for x in (None, weights, weights * later))
    row_mass, row_sums = mass.reshape(BINS).sum(axis=1), sums.reshape(BINS).sum(axis=1)
    filled = np.flatnonzero(row_mass)
    if not row_sums.any():
        return sums, later
    along = np.exp(np.interp(np.arange(BINS[0]), filled, np.log(row_sums[filled] / row_mass[filled] + 1e-300)))
    along = (along * (along > 1e-299)).repeat(BINS[1])
    others = (sums[cells] - weights * later).clip(0) / np.maximum(mass[cells] - weights, 1e-9 * mass[cells] + 1e-300)
    without = ((counts[cells] - 1) * others + along[cells]) / counts[cells]
    return (counts * sums / mass.clip(1e-300) + along) / (counts + 1), without


def _better_pauses(times: np.ndarray, spreads: np.ndarray, may_settle: bool) -> np.ndarray:
    """`times` hold the start and the end too, and there is a spread for each interval.

    Where pauses are too few, the pilot sees no outcome, and so no need for more. So no stretch loses more than half of
    its pauses. And where an outcome can come at any time, it is looked for at twice the delay too.
    """
    needed = np.append(0, np.maximum(spreads / _SPREAD, 0.5).cumsum())
    if may_settle:
        later = np.interp((times + times[0]) / 2, times, needed)
        needed = np.append(0, np.maximum(np.diff(needed), np.diff(later)).cumsum())
    count = int(np.clip(needed[-1], _FEWEST_PAUSES, _MOST_PAUSES))
    return np.interp(np.linspace(0, needed[-1], count + 2)[1:-1], needed, times)


def _learn_a_point(pauses: Sequence[Pause], worths: Sequence[np.ndarray], point: int, grids: Grids) -> np.ndarray:
    """Fill in its grids. For each interval, return the relative variance that the promise gains in it."""
    found, later = np.zeros(len(pauses)), worths[-1][point]
    for index in reversed(range(len(pauses) - 1)):
        pause, weights = pauses[index], pauses[index + 1].weights[point]
        scores, ancestors = pause.scores[:, point], pause.ancestors[point] % len(weights)
        grids.directions[point, index] = directions = _directions(scores[:, ancestors], later)
        edges = [_edges(along, bins) for along, bins in zip(directions @ scores[:, ancestors], BINS, strict=True)]
        grids.edges[point, index] = np.concatenate(edges)
        cells = grids.cells(point, index, scores)
        promises, without = _cell_means(cells[ancestors], weights, later)
        if promises.any():
            levels = 255 + LEVELS_A_DOUBLING * np.log2(promises / promises.max() + 1e-300)
            grids.levels[point, index] = levels.round().clip(0)
            expected = np.maximum(without, promises[cells[ancestors]] / 8).clip(1e-300)
            found[index + 1] = weights @ (expected * (later / expected - 1) ** 2) / max(weights @ expected, 1e-300)
        later = np.where(pause.is_settled[point], worths[index][point], promises[cells])
    # After the last outcome that the pilot saw, states keep the promise that they had.
    for index in np.flatnonzero(~grids.levels[point, 1:].any(axis=1)).tolist():
        for part in grids:
            part[point, index + 1] = part[point, index]
    found[0] = later.var() / max(later.mean() ** 2, 1e-300)
    return found


def learn(
    pauses: Sequence[Pause], times: np.ndarray, scores: tuple[int, ...], usual: np.ndarray, units: np.ndarray
) -> Learned:
    """`times` are the start, each pause's, and the end. The last of `pauses` is the end.

    Each column counts in its own `units`, which like `usual` are (column, point).
    """
    (points, n), at_stake = pauses[0].weights.shape, stakes(pauses, usual)
    worths = [
        (_handed_in(pause, usual) / units[:, :, None]).mean(axis=0) if pause.is_settled.any() else np.zeros((points, 1))
        for pause in pauses
    ]
    grids = Grids.empty(points, len(pauses) - 1, len(scores))
    variances = np.array([_learn_a_point(pauses, worths, point, grids) for point in range(points)])
    given = np.array([(worth * pause.weights).sum(axis=1) for worth, pause in zip(worths, pauses, strict=True)]).T
    in_play = normalised(given)[:, ::-1].cumsum(axis=1)[:, ::-1]  # the share of the answer that is yet to be handed in
    depth, may_settle = (
        float(np.maximum(at_stake, units)[at_stake > 0].min().clip(max=1) / 100),
        any(x.is_settled.any() for x in pauses[:-1]),
    )
    scheme = Splitting(n, times[1:-1], scores, grids, usual, depth, may_settle)
    better = _better_pauses(times, (in_play * np.log1p(variances)).max(axis=0), may_settle)
    return Learned(scheme, float((in_play**2 * variances).sum(axis=1).max()), better)


def at_other_pauses(scheme: Splitting, pauses: np.ndarray) -> Splitting:
    """Each takes the grid of the nearest that was learned."""
    nearest = np.interp(pauses, scheme.pauses, np.arange(len(scheme.pauses))).round().astype(int)
    return dataclasses.replace(scheme, pauses=pauses, grids=Grids(*(part[:, nearest] for part in scheme.grids)))
