"""Sizes the outcomes that a sample may not have shown, by making them happen in the deterministic limit.

Rare outcomes start where counts are small: one individual appears where there is seldom any (a gene switches on, a case
is imported), or the last few die out. A scout is the limit with one such nudge. How far it moves the answer is the size
of an outcome that n paths can hide with a chance of about 3 / n.
"""

from typing import NamedTuple

import numpy as np

from .._cpu.limit import Course, Nudge
from .._model import algebra
from .._program import audit
from .limit import Limit
from .question import Evidence, Question

_SELDOM_BELOW = 3  # a mean count; above it, samples show what one more individual does
_FEW = 200  # individuals of a species; more than this do not die out by chance
_MOST_TIMES, _MOST_OF_A_KIND = 6, 7
_MOST_WORK = 2**17  # steps × cells of one scout
_MOST_AMOUNTS = 2**25
_NEGLIGIBLE = 0.1  # of the target


class Scout(NamedTuple):
    amounts: np.ndarray  # (species, cell, lane)
    chance: np.ndarray  # by lane: at most how likely the outcome is


def _some(indices: np.ndarray, most: int) -> list[int]:
    """Spread evenly, with the first and the last."""
    return indices[np.unique(np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int))].tolist()


def _arrivals(before: np.ndarray, after: np.ndarray) -> list[Scout]:
    seldom = (after > 0) & (np.maximum(before, after) < _SELDOM_BELOW)
    scouts = []
    for count in _some(np.flatnonzero(seldom.any(axis=2)), _MOST_OF_A_KIND):
        amounts, place = np.zeros(before.shape), np.unravel_index(count, before.shape[:2])
        amounts[place] = seldom[place]
        scouts.append(Scout(amounts, np.ones(before.shape[2])))
    return scouts


def _extinctions(before: np.ndarray, after: np.ndarray, firings: np.ndarray) -> list[Scout]:
    """Each small species dies out alone, and then all together, as the exposed and the infectious would have to."""
    totals = before.sum(axis=1)
    few = (totals > 0) & (totals <= _FEW)
    present = np.flatnonzero((few & (totals > 0.5)).any(axis=1))
    groups = [few & (np.arange(len(few)) == species)[:, None] for species in _some(present, _MOST_OF_A_KIND)]
    scouts = []
    for group in groups + ([few] if len(groups) > 1 else []):
        size, later = (totals * group).sum(axis=0), (after.sum(axis=1) * group).sum(axis=0)
        # Each line of a growing population dies out with the chance deaths / births. Firings of other reactions can
        # only make that look larger. A steady population is empty as often as a Poisson one.
        growth = np.maximum(later - size, 0)
        one_line = np.maximum(firings - growth, 0) / (firings + growth + 1e-300)
        chance = np.where(later > 1.1 * size, one_line**size, np.exp(-size))
        scouts.append(Scout(np.where(group[:, None], -before, 0) * 2, chance))
    return scouts


def _surges(limit: Limit, counts: np.ndarray) -> list[Scout]:
    """Take each species that a threshold reads far beyond its course."""
    network = limit.job.network
    roots = [*(event.level for event in network.events), *(reaction.rate for reaction in network.reactions)]
    names = algebra.species_in(*(gap for root in roots for gap in audit.crossings(root)))
    scouts = []
    for species in _some(np.flatnonzero([name in names for name in network.species]), _MOST_OF_A_KIND):
        amounts = np.zeros(counts.shape[1:])
        amounts[species] = np.maximum(10 * counts[:, species].max(axis=0), 1000)
        scouts.append(Scout(amounts, np.ones(limit.lanes)))
    return scouts


def _moves(limit: Limit, refinement: int, base: Course, probe: int, scouts: list[Scout]) -> np.ndarray:
    """How far each scout moves each observable, as (observable, scout, lane)."""
    amounts = np.stack([scout.amounts for scout in scouts], axis=2).reshape(-1, len(scouts) * limit.lanes)
    stop = int(np.searchsorted(limit.program.stops, limit.probes[probe]))
    found = limit.run(refinement, np.tile(limit.varied, (1, len(scouts), 1)), Nudge(stop, amounts)).outputs
    nudged, plain = (
        x[-1, : limit.observables].reshape(limit.observables, -1, limit.lanes) for x in (found, base.outputs)
    )
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(nudged - plain), nan=0, posinf=0)


def _by_entry(limit: Limit, moves: np.ndarray) -> np.ndarray:
    return moves.max(axis=1).reshape(-1, limit.varied.shape[2]).max(axis=1)


def send_scouts(question: Question, limit: Limit) -> Evidence:
    most_steps = _MOST_WORK / limit.work
    refinement = limit.settle(most_steps, thorough=False) or max(limit.levels, default=1)
    base = limit.run(refinement)
    limit.level(refinement)
    limit.deepen(2 * refinement)
    value = limit.value(limit.order)[: limit.observables].ravel()
    with np.errstate(invalid="ignore"):
        doubt = np.abs(limit.finest.values[: limit.observables].ravel() - value)
    if not limit.settled or question.job.sweep.draws:  # a few draws are no fair sample
        doubt[:] = np.inf
    evidence = Evidence.none(len(value))._replace(limit=value, limit_doubt=doubt)
    if base.counts[0].size * (2 * _MOST_OF_A_KIND + 1) > _MOST_AMOUNTS:
        return evidence

    counts = base.counts.reshape(len(limit.probes), len(limit.job.network.species), -1, limit.lanes)
    firings = np.diff(base.outputs[:, limit.observables + audit.FIRINGS].reshape(-1, limit.lanes), axis=0)
    small = ((counts[:-1] <= _FEW) & (counts[1:] > 0)).any(axis=(1, 2, 3))
    target = np.repeat(np.nan_to_num(question.target(value)), limit.varied.shape[2]).reshape(-1, 1, limit.lanes)
    target = np.where(question.of_variance.reshape(limit.observables, -1)[:, :1, None], np.sqrt(target), target)
    unseen = evidence.unseen
    for probe in sorted({*np.flatnonzero(small)[:3].tolist(), *_some(np.flatnonzero(small), _MOST_TIMES)}):
        before, after = counts[probe], counts[probe + 1]
        if scouts := _arrivals(before, after) + _extinctions(before, after, firings[probe]):
            moves = _moves(limit, refinement, base, probe, scouts)
            matters = moves * np.array([scout.chance for scout in scouts]) > _NEGLIGIBLE * target
            unseen = np.maximum(unseen, _by_entry(limit, moves * matters))
    if surges := _surges(limit, counts):
        evidence = evidence._replace(far=_by_entry(limit, _moves(limit, refinement, base, 0, surges)))
    return evidence._replace(unseen=unseen)
