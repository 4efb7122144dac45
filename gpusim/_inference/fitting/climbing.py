"""From many starts to one maximum: stages of iterated filtering, after each of which the worse starts drop out."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

from ..._ensemble.dispatch import Bar
from ..._errors import SimulationError
from .iterating import EDGE, Bounds, Swarms, place_of
from .likelihoods import Likelihoods, Setting
from .mixture import log_sum
from .sampling import nothing_explains
from .tuning import Tuner

STARTS, FINALISTS = 16, 4
AGREEING = 1.0  # log-likelihoods that differ by less, beyond their noise, are one top
STANDARD_ERROR = 0.04  # of the winner's log-likelihood
_PASSES, _MOST_STAGES = 12, 16
_FIRST_SPREAD, _LAST_SPREAD = 1.2, 0.1  # of a pass's steps together, where the bounds lie 2π apart
_FEWEST, _MOST = 512, 1024  # particles of a swarm. It has to hold the parameters' spread too.
_REHEATED = 3072  # particles, in a second climb. Small swarms drift along a flat ridge as much as they climb it.
_FIRST_FILTERS = 160  # for the winner
_MOST_FRESH = 2**17  # particles of all those filters, about a quarter of the climb's


class Summit(NamedTuple):
    values: np.ndarray  # (finalist, unknown), with the best first
    heights: np.ndarray  # their log-likelihoods, by which they were ranked
    errors: np.ndarray
    log_likelihood: float  # of the best, from fresh filters, since the best of several noisy values is too high
    standard_error: float
    has_a_valley: bool  # between the best and another that is as good
    has_levelled: bool
    setting: Setting
    bias: float


def pooled(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each row's mean likelihood, and its standard error."""
    count = log_likelihoods.shape[1]
    means = log_sum(log_likelihoods.T) - math.log(count)
    with np.errstate(invalid="ignore"):
        spreads = np.exp(log_likelihoods - means[:, None]).std(axis=1)
    return means, np.nan_to_num(spreads / math.sqrt(max(count - 1, 1)))


def _replicates(tuner: Tuner, fewest: int) -> int:
    """More where filters are small, and so cheap beside a swarm's passes."""
    return 1 if tuner.is_limit else fewest * max(1, min(8, _FEWEST // tuner.setting.particles))


def _first_places(likelihoods: Likelihoods, bounds: Bounds, tuner: Tuner, random: np.random.Generator) -> np.ndarray:
    """The best of many points that fill the bounds. A swarm cannot climb where every filter fails."""
    places = place_of(scipy.stats.qmc.LatinHypercube(len(bounds.unknowns), seed=random).random(8 * STARTS))
    tuner.find_a_sound_step(bounds.values(places))
    tuner.more_particles(4)
    heights = likelihoods.log_likelihoods(bounds.values(places), tuner.setting)[:, 0]
    # Half are taken as they come, so that they do not all lie on the slopes of one hill.
    best = np.argsort(-heights, kind="stable")[: STARTS // 2]
    others = [k for k in np.argsort(~np.isfinite(heights), kind="stable") if k not in best]
    return np.asarray(places[[*best, *others[: STARTS // 2]]])


class _Swarmed(NamedTuple):
    """Arrays are by start, with the best first."""

    places: np.ndarray  # (start, particle, unknown)
    heights: np.ndarray
    errors: np.ndarray
    has_levelled: bool

    @property
    def agree(self) -> bool:
        return bool(agreeing(self.heights, self.errors).all())


def agreeing(heights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which starts are as high as the first."""
    return np.asarray(heights[0] - heights <= AGREEING + 3 * np.hypot(errors, errors[0]))


def _cooled(swarms: Swarms, tuner: Tuner, bar: Bar, places: np.ndarray, spread: float, fewest: int) -> _Swarmed:
    """Climb with ever smaller steps, until the best start gains no more."""
    likelihoods, bounds, draws = swarms.likelihoods, swarms.bounds, swarms.likelihoods.sweeps.draws
    record, quiet = -np.inf, 0
    for stage in range(_MOST_STAGES):
        particles = draws * math.ceil(max(min(tuner.setting.particles, _MOST), fewest) / draws)
        places = places[:, np.linspace(0, places.shape[1] - 1, particles).round().astype(int)]
        spreads = spread * 0.5 ** np.linspace(0, 1, _PASSES)
        places = swarms.iterate(places, spreads, tuner.setting._replace(particles=particles))
        values = bounds.values(np.median(places, axis=1))
        replicates = likelihoods.log_likelihoods(values, tuner.setting, _replicates(tuner, 4))
        heights, errors = pooled(replicates)
        order = np.argsort(-heights, kind="stable")[: max(FINALISTS, len(places) * 2 // 3)]
        places, best, noise = places[order], heights[order[0]], errors[order[0]]
        if best == -np.inf and stage >= 3:
            raise SimulationError(nothing_explains(likelihoods, "within the bounds", "Widen the bounds"))
        at_the_best = values[order[:1]].repeat(128, axis=0)
        tuner.fit_particles(replicates[order[:2]], most=_MOST)
        if tuner.shorten_a_misleading_step(at_the_best, 1):
            record = -np.inf
            continue
        if spread < _FIRST_SPREAD / 3 and not tuner.is_settled:
            tuner.settle(at_the_best)
            record = -np.inf
        else:
            tuner.find_a_sound_step(at_the_best)
        # Steps shrink only as the climb slows, since small ones would leave a swarm stuck on a long ridge.
        gain = best - record if best > -np.inf else 0
        record = max(record, best)
        quiet = quiet + 1 if gain < 0.1 + 2 * noise else 0
        bar.show(stage + 1)
        if quiet >= 2 and spread <= _LAST_SPREAD:
            return _Swarmed(places, heights[order], errors[order], True)
        spread *= 0.8 if stage and 2 + 3 * noise < gain < np.inf else 0.6
    return _Swarmed(places, heights[order], errors[order], False)


def _by_swarms(likelihoods: Likelihoods, bounds: Bounds, tuner: Tuner, bar: Bar) -> tuple[np.ndarray, bool]:
    """Finalists that end at different heights may have frozen on a ridge, so they climb again, in larger swarms."""
    random, swarms = np.random.default_rng(likelihoods.seed), Swarms(likelihoods, bounds)
    first = _first_places(likelihoods, bounds, tuner, random)
    climbs = [_cooled(swarms, tuner, bar, first[:, None], _FIRST_SPREAD, _FEWEST)]
    if not climbs[0].agree:
        climbs.append(_cooled(swarms, tuner, bar, climbs[0].places, _FIRST_SPREAD / 2, _REHEATED))
    best = max(climbs, key=lambda climbed: climbed.heights[0])
    return np.median(best.places, axis=1), best.has_levelled


def _by_evolution(likelihoods: Likelihoods, bounds: Bounds, tuner: Tuner, bar: Bar) -> tuple[np.ndarray, bool]:
    """The deterministic method has no random steps to take, and no noise to fear."""
    random = np.random.default_rng(likelihoods.seed)
    edges = [(-EDGE, EDGE)] * len(bounds.unknowns)

    def depths(places: np.ndarray) -> np.ndarray:
        return np.minimum(-likelihoods.log_likelihoods(bounds.values(places.T), tuner.setting)[:, 0], 1e100)

    def evolved(tolerance: float) -> scipy.optimize.OptimizeResult:
        result = scipy.optimize.differential_evolution(
            depths,
            edges,
            init=place_of(random.random((max(64, 15 * len(edges)), len(edges)))),
            tol=0,
            atol=tolerance,
            polish=False,
            updating="deferred",
            vectorized=True,
            seed=random,
        )
        if result.fun >= 1e100:
            raise SimulationError(nothing_explains(likelihoods, "within the bounds", "Widen the bounds"))
        return result

    # The first climbs only show where to choose the step.
    tuner.find_a_sound_step(bounds.values(place_of(random.random((STARTS, len(edges))))))
    top = bounds.values(evolved(0.3).x[None])
    while tuner.shorten_a_misleading_step(top, 1):
        top = bounds.values(evolved(0.3).x[None])
    found = []
    for start in range(FINALISTS):
        tuner.settle(top)
        bar.show(start * _MOST_STAGES // FINALISTS)
        found.append(evolved(0.003))
        top = bounds.values(found[-1].x[None])
    return np.array([one.x for one in found]), all(one.success for one in found)


def climb(likelihoods: Likelihoods, bounds: Bounds, tuner: Tuner, label: str) -> Summit:
    bar = Bar(likelihoods.problem.supervisor.progress, _MOST_STAGES, label, " stages")
    try:
        places, has_levelled = (_by_evolution if tuner.is_limit else _by_swarms)(likelihoods, bounds, tuner, bar)
    finally:
        bar.close()
    values, replicates = bounds.values(places), _replicates(tuner, 12)
    tuner.settle(values[:1].repeat(128, axis=0))
    heights, errors = pooled(found := likelihoods.log_likelihoods(values, tuner.setting, replicates))
    order = np.argsort(-heights, kind="stable")
    values, heights, errors, places = values[order], heights[order], errors[order], places[order]
    between = bounds.values((places[0] + places[1:]) / 2)
    dips = heights[1:] - pooled(likelihoods.log_likelihoods(between, tuner.setting, -(-replicates // 4)))[0]

    if not tuner.is_limit:
        tuner.fit_particles(found[order[:2]])
    most = np.clip(_MOST_FRESH // tuner.setting.particles, 32, None)
    fresh, more = np.empty((1, 0)), 1 if tuner.is_limit else min(most, _FIRST_FILTERS)
    while more > 0:
        fresh = np.hstack([fresh, likelihoods.log_likelihoods(values[:1], tuner.setting, more)])
        height, error = (float(x[0]) for x in pooled(fresh))
        wanted = min(fresh.size * min(1.1 * (error / STANDARD_ERROR) ** 2, 4), most)
        more = math.ceil(wanted) - fresh.size if error > STANDARD_ERROR else 0
    return Summit(
        values, heights, errors, height, error, bool((dips > 2).any()), has_levelled, tuner.setting, tuner.bias
    )
