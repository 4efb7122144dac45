"""Learns how to split: which scores to go by, what each of their values promises, and when to pause.

A pilot notes where each particle was at each pause, and where it was at the next. Going backward from what they handed
in, the promise of a cell of the grid is the mean promise of where its particles went. That is the backward equation of
the chain, on the paths that were seen. A poor promise costs time and never makes a bias.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._ensemble.populations.splitting import LEVELS_A_DOUBLING, Pause, Splitting

_MOST_SCORES = 3
_BINS = {1: 128, 2: 32, 3: 11}  # of each score, by their number. Some thousands of particles fill about so many cells.
_REDUNDANT = 1e-4  # of a score's variance: what the scores before it leave of one that they decide
_FIT_PAUSES = 16  # that scores are chosen on
# The paths' promises spread between two pauses. Where their relative variance is e^λ − 1, the work for a given error
# goes as (e^λ − 1) / λ², which is least at 1.6. It is flat there, and a smaller λ hides fewer far paths.
_SPREAD = 0.7
_EVEN_SHARE = 0.25  # of the pauses, for what the pilot has not seen
FEWEST_PAUSES, MOST_PAUSES = 32, 2048


class Learned(NamedTuple):
    scheme: Splitting
    variance: float  # relative, of a replicate of one particle, at the worst point
    better_pauses: np.ndarray


def choose_scores(pauses: Sequence[Pause], are_plain: Sequence[bool]) -> tuple[int, ...]:
    """The first that say something new of the unsettled particles. Those that are not `plain` jump, and come last."""
    some = pauses[:: -(-len(pauses) // _FIT_PAUSES)]
    by_point = [
        pause.scores[:, point, is_open]
        for pause in some
        for point, is_open in enumerate(~pause.is_settled)
        if is_open.any()
    ]
    values = np.hstack([np.zeros((len(are_plain), 1)), *(x - x.mean(axis=1, keepdims=True) for x in by_point)])
    values = values / np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
    products, chosen = values @ values.T, list[int]()
    for index in np.argsort(np.logical_not(are_plain), kind="stable").tolist():
        known = np.linalg.lstsq(products[np.ix_(chosen, chosen)], products[chosen, index], rcond=None)[0]
        if products[index, index] - known @ products[chosen, index] > _REDUNDANT * products[index, index]:
            chosen.append(index)
    return tuple(chosen[:_MOST_SCORES]) or (0,)


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Half share out the particles, and half the distinct values, so that a far tail has bins too."""
    distinct = np.unique(values)
    if len(distinct) > bins:
        levels = np.linspace(0, 1, bins // 2)
        distinct = np.union1d(*(np.quantile(x, levels, method="lower") for x in (values, distinct)))
    return np.asarray(distinct[:-1])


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


def handed_in(pause: Pause, usual: np.ndarray) -> np.ndarray:
    """As (column, point, particle): how far each settled particle is from the usual."""
    return np.asarray(np.nan_to_num(np.abs(pause.outputs - usual[:, :, None]), posinf=1e100) * pause.is_settled)


def stakes(pauses: Sequence[Pause], usual: np.ndarray) -> np.ndarray:
    """As (column, point): the mean distance from the usual. It is 0 where no particle got anywhere."""
    return np.sum([(handed_in(x, usual) * x.weights).sum(axis=2) for x in pauses if x.is_settled.any()], axis=0)


def _filled(promises: np.ndarray) -> np.ndarray:
    """A cell that no particle was in takes the promise of the nearest one. The first axis is that of the points."""
    import scipy.ndimage  # slow to import

    apart = [1e6, *[1] * (promises.ndim - 1)]
    nearest = scipy.ndimage.distance_transform_edt(np.isnan(promises), apart, False, True)
    return np.nan_to_num(promises[tuple(nearest)])


def _better_pauses(times: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """`times` hold the start and the end too, and there is a spread for each interval."""
    needed = spreads + _EVEN_SHARE * spreads.sum() * np.diff(times) / np.ptp(times) + 1e-12
    count = int(np.clip(needed.sum() / _SPREAD, FEWEST_PAUSES, MOST_PAUSES))
    return np.interp(np.linspace(0, needed.sum(), count + 2)[1:-1], np.append(0, needed.cumsum()), times)


def learn(pauses: Sequence[Pause], times: np.ndarray, scores: tuple[int, ...], usual: np.ndarray) -> Learned:
    """`times` are the start, each pause's, and the end. The last of `pauses` is the end, and has the given scores."""
    points, n = pauses[0].weights.shape
    open_values = np.hstack([x.scores[:, ~x.is_settled] for x in pauses[:: -(-len(pauses) // (4 * _FIT_PAUSES))]])
    edges = tuple(_edges(np.append(row, 0) if not row.size else row, _BINS[len(scores)]) for row in open_values)
    grid, at_stake = tuple(len(own) + 1 for own in edges), stakes(pauses, usual)
    promises = np.full((points, len(pauses) - 1, *grid), np.nan)
    scheme = Splitting(n, times[1:-1], scores, edges, promises, usual, float(at_stake[at_stake > 0].min() / 100))
    size, spreads, variance = math.prod(grid), np.zeros((len(pauses), points)), np.zeros(points)

    def worth(pause: Pause) -> np.ndarray:
        """All columns count alike, and together they are worth 1."""
        return np.asarray((handed_in(pause, usual) / at_stake.clip(1e-300)[:, :, None]).mean(axis=0))

    later = worth(pauses[-1])
    for index in reversed(range(len(pauses) - 1)):
        pause, weights = pauses[index], pauses[index + 1].weights
        cells = scheme.cells(scheme.bins(pause.scores)) + size * np.arange(points)[:, None]
        homes = cells.take(pause.ancestors).ravel()
        mass, first, second = (np.bincount(homes, (weights * later**k).ravel(), points * size) for k in range(3))
        with np.errstate(all="ignore"):
            promise = first / mass
            scatter = np.nan_to_num(second / promise - first).reshape(points, size).sum(axis=1)
        promises[:, index] = promise.reshape(points, *grid)
        promise = _filled(promises[:, index]).ravel()
        in_play = first.reshape(points, size).sum(axis=1)
        spreads[index + 1] = np.minimum(in_play, 1) * np.log1p(scatter.clip(0) / in_play.clip(1e-300))
        variance += in_play * scatter
        promises[:, index] = promise.reshape(points, *grid)
        later = np.where(pause.is_settled, worth(pause) if pause.is_settled.any() else 0, promise.take(cells))
    mean = later.mean(axis=1).clip(1e-300)
    spreads[0] = np.log1p(later.var(axis=1) / mean**2)

    by_pause = promises.reshape(points, -1, size)
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = 255 + LEVELS_A_DOUBLING * np.log2(by_pause / by_pause.max(axis=2, keepdims=True))
    stored = np.nan_to_num(levels, nan=0, neginf=0).round().clip(0).astype(np.uint8).reshape(promises.shape)
    scheme = dataclasses.replace(scheme, promises=stored, may_settle=any(x.is_settled.any() for x in pauses[:-1]))
    return Learned(scheme, float((variance / mean**2).max()), _better_pauses(times, spreads.max(axis=1)))


def at_other_pauses(scheme: Splitting, pauses: np.ndarray) -> Splitting:
    """Each takes the promise of the nearest that was learned."""
    nearest = np.interp(pauses, scheme.pauses, np.arange(len(scheme.pauses))).round().astype(int)
    return dataclasses.replace(scheme, pauses=pauses, promises=scheme.promises[:, nearest])
