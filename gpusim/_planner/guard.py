"""Looks for a second outcome that noise could lead to, before a run relies on far fewer paths than usual.

A few hundred paths reach about three standard deviations from their limit. Beyond that there may be an edge: a
threshold that they never cross, the other state of a switch, or the extinction of a population that fluctuates widely.
So the limit is pushed up to twelve deviations along the directions in which real paths scatter. Where its answer
jumps on the way, the jump is the size of an outcome that the run must be large enough to rule out.
"""

import numpy as np

from .limit import Limit
from .question import Evidence, Question
from .scouts import Scout, moves_of, rough_refinement, some, with_outcomes

_PUSHES = np.linspace(-12, 12, 17)  # standard deviations
_PATHS = 32
_MOST_TIMES, _MOST_SPECIES = 5, 4
_MOST_WORK = 2**25  # steps × cells × vectors, over all pushes
_MOST_COUNTS = 2**25
_KEPT = 0.2  # of each species' total. Pushes stop there, since extinction is reckoned apart.
_ALIKE = 0.9  # a correlation
_TRIES = 100  # independent chances that a path has to pass an edge


def _chance(deviations: np.ndarray) -> np.ndarray:
    """The barrier between two states is softer than a normal law's tail: a cubic one has a third of its exponent."""
    return np.minimum(1, _TRIES * np.exp(-(deviations**2) / 6))


def _direction(scatter: np.ndarray, species: int) -> np.ndarray:
    """How all counts go with one deviation of a species' total. `scatter` is (species, cell, lane, path), centred."""
    total = scatter[species].sum(axis=0)
    return np.asarray((scatter * total).mean(axis=-1) / np.maximum(total.std(axis=-1), 1e-300))


def _unsteadiest(counts: np.ndarray, scatter: np.ndarray) -> list[int]:
    """Species by their relative scatter, without those that go with an earlier one and so give the same direction."""
    totals = scatter.sum(axis=1)
    units = totals / np.maximum(np.linalg.norm(totals, axis=-1, keepdims=True), 1e-300)
    kept: list[int] = []
    for species in np.argsort(-(totals.var(axis=-1) / (counts.sum(axis=1) + 1) ** 2).max(axis=1)).tolist():
        if all(np.abs((units[species] * units[other]).sum(axis=-1)).min() < _ALIKE for other in kept):
            kept.append(species)
    return kept


def _pushes(counts: np.ndarray, direction: np.ndarray) -> list[Scout]:
    """They are evenly spaced on either side, as far as the counts allow."""
    totals, scouts = counts.sum(axis=1), []
    for push in _PUSHES:
        loss = -np.sign(push) * _PUSHES[-1] * direction.sum(axis=1)
        allowed = np.where(totals > 1, (1 - _KEPT) * totals / np.maximum(loss, 1e-100), 1).min(axis=0).clip(max=1)
        scouts.append(Scout(push * allowed * direction, _chance(push * allowed)))
    return scouts


def _jumps(moves: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The rises from one push to the next that stand out from those around them. A jump may be spread over two."""
    rises = np.abs(np.diff(moves, axis=1))
    padded = np.pad(rises, ((0, 0), (2, 2), (0, 0)))
    return np.where(rises > 3 * np.maximum(padded[:, :-4], padded[:, 4:]) + sigma, rises, 0)


def _emptyings(counts: np.ndarray, paths: np.ndarray) -> list[Scout]:
    """A species that no longer grows may still die out, however large, if it fluctuates widely."""
    totals, spread = counts.sum(axis=2), paths.sum(axis=1).std(axis=-1)
    deviations = np.where(
        (totals[1] <= 1.1 * totals[0]) & (totals[0] > 1), totals[0] / np.maximum(spread, 1e-100), np.inf
    )
    scouts = []
    for species in some(np.flatnonzero((deviations < _PUSHES[-1]).any(axis=1)), _MOST_SPECIES):
        # The infectious die out only together with the exposed, so all that fluctuate as widely go too.
        for group in (np.arange(len(spread))[:, None] == species, deviations <= 2 * deviations[species]):
            scouts.append(
                Scout(np.where(group[:, None], -2 * counts[0], 0), _chance(deviations[species].clip(max=100) * 1.5))
            )
    return scouts


def look_for_edges(question: Question, limit: Limit, evidence: Evidence) -> Evidence | None:
    """Return the evidence with what was found, or None if there is no way to look."""
    refinement, species = rough_refinement(limit), len(limit.job.network.species)
    rounds = int(_MOST_WORK / (limit.work * limit.base_steps * refinement * len(_PUSHES)))
    too_large = limit.program.settings["counts"] * limit.lanes * len(limit.probes) * _PATHS > _MOST_COUNTS
    sampled = None if too_large or not rounds else limit.scatter(refinement, _PATHS)
    if sampled is None:
        return None
    base = limit.run(refinement)
    counts = base.counts.reshape(len(limit.probes), species, -1, limit.lanes)
    paths = sampled.counts.reshape(*counts.shape, _PATHS)
    sigma = sampled.outputs[-1, : limit.observables].reshape(-1, 1, limit.lanes, _PATHS).std(axis=-1)
    probes = some(np.arange(1, len(limit.probes) - 1), min(_MOST_TIMES, rounds))
    for probe in probes:
        scatter = paths[probe] - paths[probe].mean(axis=-1, keepdims=True)
        for chosen in _unsteadiest(counts[probe], scatter)[: min(_MOST_SPECIES, rounds // len(probes))]:
            pushes = _pushes(counts[probe], _direction(scatter, chosen))
            jumps = _jumps(moves_of(limit, refinement, base, probe, pushes), sigma)
            chances = np.array([push.chance for push in pushes])
            chances = np.maximum(chances[:-1], chances[1:])
            evidence = with_outcomes(question, limit, evidence, jumps, chances)
        if scouts := _emptyings(counts[probe : probe + 2], paths[probe]):
            moves = np.abs(moves_of(limit, refinement, base, probe, scouts))
            chances = np.array([scout.chance for scout in scouts])
            evidence = with_outcomes(question, limit, evidence, moves, chances)
    return evidence
