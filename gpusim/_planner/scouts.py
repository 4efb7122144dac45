"""Sizes the outcomes that a sample may not have shown, by making them happen in the deterministic limit.

Rare outcomes start where counts are small: one individual appears where there is seldom any (a gene switches on, a case
is imported), or the last few die out. They also come from the tails of a model's own draws. A scout is the limit with
one such nudge. How far it moves the answer is the size of an outcome that n paths can hide with a chance of about 3/n.
"""

from typing import NamedTuple

import numpy as np

from .._cpu.limit import Course, Nudge
from .._model import algebra
from .._model.network import Network
from .._program import audit
from .limit import Limit
from .question import Evidence, Question

_SELDOM_BELOW = 3  # a mean count; above it, samples show what one more individual does
_FEW = 200  # individuals of a species; more than this do not die out by chance
_MOST_TIMES, _MOST_OF_A_KIND, _MOST_DRAWS = 6, 7, 32
_MOST_WORK = 2**17  # steps × cells of one scout
_MOST_AMOUNTS = 2**25
_FAINT = 0.15  # of the target
_MISSED_BELOW = 0.02  # a chance; a sample of a few hundred may well not show such an outcome
_COARSE = 0.8  # a power; the limit's long steps count too few deaths
_SOON = 1 / 32  # of the time to the next probe


class Scout(NamedTuple):
    amounts: np.ndarray  # (species, cell, lane)
    chance: np.ndarray  # by lane: at most how likely the outcome is


def some(indices: np.ndarray, most: int) -> list[int]:
    """Spread evenly, with the first and the last."""
    return indices[np.unique(np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int))].tolist()


def _arrivals(before: np.ndarray, after: np.ndarray) -> list[Scout]:
    seldom = (after > 0) & (np.maximum(before, after) < _SELDOM_BELOW)
    scouts = []
    for count in some(np.flatnonzero(seldom.any(axis=2)), _MOST_OF_A_KIND):
        amounts, place = np.zeros(before.shape), np.unravel_index(count, before.shape[:2])
        amounts[place] = seldom[place]
        scouts.append(Scout(amounts, np.ones(before.shape[2])))
    return scouts


class Trend(NamedTuple):
    """How the limit goes on from a probe."""

    totals: np.ndarray  # (species, lane), some time later
    firings: np.ndarray  # by lane, until then

    def line_dies_out(self, group: np.ndarray, size: np.ndarray, brood: int) -> np.ndarray:
        """At most deaths / births, in a population that grows. Firings of other reactions only make it look larger."""
        growth = np.maximum((self.totals * group).sum(axis=0) - size, 0)
        return np.asarray(
            ((brood * self.firings - growth) / (self.firings + growth + 1e-300)).clip(0, 1) ** (growth > 0)
        )


def _cycles(network: Network) -> list[np.ndarray | None]:
    """For each species, the fewest through which it makes more of itself: the exposed and the infectious, say."""
    import scipy.sparse.csgraph

    place = {name: index for index, name in enumerate(network.species)}
    feeds = np.zeros((len(place),) * 2, bool)
    for reaction in network.reactions:
        read = [place[name] for name in algebra.species_in(algebra.without_divisors(reaction.rate))]
        made = [place[name] for name, amount in reaction.change.items() if amount > 0]
        feeds[np.ix_(read, made)] = True
    distances, previous = scipy.sparse.csgraph.shortest_path(feeds, unweighted=True, return_predecessors=True)
    cycles: list[np.ndarray | None] = []
    for first in range(len(place)):
        back = np.where(feeds[:, first], distances[first], np.inf)
        members = [int(back.argmin())]
        while np.isfinite(back.min()) and members[-1] != first:
            members.append(previous[first, members[-1]])
        cycles.append(np.isin(np.arange(len(place)), members) if np.isfinite(back.min()) else None)
    return cycles


def _extinctions(
    before: np.ndarray, cycles: list[np.ndarray | None], soon: Trend, later: Trend, brood: int
) -> list[Scout]:
    """Each small species dies out with those that could bring it back, and then all together."""
    totals = before.sum(axis=1)
    few = (totals > 0) & (totals <= _FEW)
    present = some(np.flatnonzero((few & (totals > 0.5)).any(axis=1)), _MOST_OF_A_KIND)
    groups = [(few, True)] if len(present) > 1 else []
    for species in present:
        cycle = cycles[species]
        members = np.arange(len(few)) == species if cycle is None else cycle
        groups.append((members[:, None] & (few | (totals == 0)), cycle is not None))
    scouts = []
    for group, breeds in groups:
        size = (totals * group).sum(axis=0)
        one_line = soon.line_dies_out(group, size, brood) ** (_COARSE if soon is later else 1)
        grows = breeds & ((later.totals * group).sum(axis=0) > 1.1 * size)
        # A steady population, or one that others feed, is empty as often as a Poisson one.
        chance = np.where(grows, one_line**size, np.exp(-size))
        scouts.append(Scout(np.where(group[:, None], -before, 0) * 2, chance))
    return scouts


def _surges(limit: Limit, counts: np.ndarray) -> list[Scout]:
    """Take each species that a threshold reads far beyond its course."""
    network = limit.job.network
    roots = [*(event.level for event in network.events), *(reaction.rate for reaction in network.reactions)]
    names = algebra.species_in(*(gap for root in roots for gap in audit.crossings(root)))
    scouts = []
    for species in some(np.flatnonzero([name in names for name in network.species]), _MOST_OF_A_KIND):
        amounts = np.zeros(counts.shape[1:])
        amounts[species] = np.maximum(10 * counts[:, species].max(axis=0), 1000)
        scouts.append(Scout(amounts, np.ones(limit.lanes)))
    return scouts


def moves_of(limit: Limit, refinement: int, base: Course, probe: int, scouts: list[Scout]) -> np.ndarray:
    """How far each scout moves each observable, as (observable, scout, lane)."""
    amounts = np.stack([scout.amounts for scout in scouts], axis=2).reshape(-1, len(scouts) * limit.lanes)
    stop = int(np.searchsorted(limit.program.stops, limit.probes[probe]))
    found = limit.run(refinement, np.tile(limit.varied, (1, len(scouts), 1)), Nudge(stop, amounts)).outputs
    nudged, plain = (
        x[-1, : limit.observables].reshape(limit.observables, -1, limit.lanes) for x in (found, base.outputs)
    )
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(nudged - plain, nan=0, posinf=0, neginf=0)


def _moves_by_draws(limit: Limit, refinement: int, base: Course) -> np.ndarray:
    """Like `moves_of`, for a rare value of each of the model's draws: early, midway and late."""
    draws = some(np.arange(len(limit.job.network.draws)) + 1, _MOST_DRAWS)
    times = limit.probes[some(np.arange(len(limit.probes) - 1), 3)].tolist()
    courses = [limit.run_tilted(refinement, side * k, time) for k in draws for side in (-1, 1) for time in times]
    with np.errstate(invalid="ignore"):
        moves = [(x.outputs[-1] - base.outputs[-1])[: limit.observables].reshape(-1, limit.lanes) for x in courses]
    return np.nan_to_num(np.stack(moves, axis=1), nan=0, posinf=0, neginf=0)


def by_entry(limit: Limit, moves: np.ndarray) -> np.ndarray:
    return np.abs(moves).max(axis=1).reshape(-1, limit.varied.shape[2]).max(axis=1)


def rough_refinement(limit: Limit) -> int:
    return limit.settle(_MOST_WORK / limit.work, thorough=False) or max(limit.levels, default=1)


def _targets(question: Question, limit: Limit, value: np.ndarray) -> np.ndarray:
    """For the limit's `value`, in the shape of `moves_of`, and on the scale of the observable itself."""
    with np.errstate(invalid="ignore"):
        target = np.nan_to_num(question.target(question.contrast(value)))
    target = np.where(question.of_variance, np.sqrt(target), target)
    return np.repeat(target, limit.varied.shape[2]).reshape(-1, 1, limit.lanes)


def with_outcomes(
    question: Question, limit: Limit, evidence: Evidence, moves: np.ndarray, chances: np.ndarray
) -> Evidence:
    """An outcome too unlikely to matter to the target need not be searched for. The error bar still allows for it."""
    shifts = moves * chances
    faint = shifts <= _FAINT * _targets(question, limit, evidence.limit)
    return evidence._replace(
        unseen=np.maximum(evidence.unseen, by_entry(limit, moves * ~faint)),
        faint_size=np.maximum(evidence.faint_size, by_entry(limit, moves * faint)),
        faint_shift=np.maximum(evidence.faint_shift, by_entry(limit, shifts * faint)),
    )


def _trends(limit: Limit, course: Course) -> list[Trend]:
    """From each output to the next."""
    totals = course.counts.reshape(len(course.counts), len(limit.job.network.species), -1, limit.lanes).sum(axis=2)
    firings = np.diff(course.outputs[:, limit.observables + audit.FIRINGS].reshape(-1, limit.lanes), axis=0)
    return list(map(Trend, totals[1:], firings))


def send_scouts(question: Question, limit: Limit) -> Evidence:
    refinement = rough_refinement(limit)
    base = limit.run(refinement)
    limit.level(refinement)
    limit.deepen(2 * refinement)
    value = limit.value(limit.order)[: limit.observables].ravel()
    with np.errstate(invalid="ignore"):
        doubt = np.abs(limit.finest.values[: limit.observables].ravel() - value)
    if not limit.settled or question.job.sweep.draws:  # a few draws are no fair sample
        doubt[:] = np.inf
    evidence = Evidence.none(len(value))._replace(limit=value, limit_doubt=doubt)
    if limit.job.network.draws:
        evidence = evidence._replace(unseen=by_entry(limit, _moves_by_draws(limit, refinement, base)))
    if base.counts[0].size * (2 * _MOST_OF_A_KIND + 1) > _MOST_AMOUNTS:
        return evidence

    counts = base.counts.reshape(len(limit.probes), len(limit.job.network.species), -1, limit.lanes)
    small = ((counts[:-1] <= _FEW) & (counts[1:] > 0)).any(axis=(1, 2, 3))
    rare_variance = evidence.rare_variance
    brood = max([1, *(amount for reaction in limit.job.network.reactions for amount in reaction.change.values())])
    trends, cycles = _trends(limit, base), _cycles(limit.job.network)
    # A first few cases are most at risk at once, before their growth has slowed.
    at_once = np.array([limit.probes[0], limit.probes[0] + _SOON * (limit.probes[1] - limit.probes[0])])
    first_trend = _trends(limit, limit.run_to(at_once, refinement))[0]
    for probe in sorted({*np.flatnonzero(small)[:3].tolist(), *some(np.flatnonzero(small), _MOST_TIMES)}):
        soon = trends[probe] if probe else first_trend
        scouts = _arrivals(counts[probe], counts[probe + 1])
        scouts += _extinctions(counts[probe], cycles, soon, trends[probe], brood)
        if scouts:
            moves = np.abs(moves_of(limit, refinement, base, probe, scouts))
            chances = np.array([scout.chance for scout in scouts])
            evidence = with_outcomes(question, limit, evidence, moves, chances)
            rare_variance = np.maximum(rare_variance, by_entry(limit, moves**2 * chances * (chances < _MISSED_BELOW)))
    if surges := _surges(limit, counts):
        evidence = evidence._replace(far=by_entry(limit, moves_of(limit, refinement, base, 0, surges)))
    return evidence._replace(rare_variance=rare_variance)
