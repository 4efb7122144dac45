"""Weighs a method with and without control variates, by the paths that each needs and their measured cost."""

import math
from typing import NamedTuple

import numpy as np

from .bench import TIMED_TOGETHER, Trial
from .exact import Exact
from .optimum import Choice
from .question import FEWEST_CONTROLLED, FEWEST_PATHS, Sample
from .reduction import WORTH_USING, Fit, Reduction
from .stepped import Stepped

_FITTING_SHARE, _FITTING_SECONDS = 0.003, 0.03  # of the plain run, or else of one worker
_REFITTING_SHARE = 0.25  # of the run with controls
FURTHEST_LEAP = 64  # times finer than the ladder


class Verdict(NamedTuple):
    gain: float  # in variance
    cost: float  # of a path, over a plain one's
    used: bool


def _verdict(reduction: Reduction, fit: Fit, target: np.ndarray, cost: float) -> Verdict:
    z, rare = reduction.question.z, reduction.question.either(reduction.bench.evidence.rare_variance)
    plain = fit.plain._replace(sigma=np.sqrt(fit.plain.sigma**2 + rare))
    paths, fewer = (max(sample.paths_for(target, z), sample.fewest) for sample in (plain, fit.sample))
    return Verdict(fit.gain, cost, paths > WORTH_USING * cost * fewer)


def _fitting_seconds(reduction: Reduction, plain_seconds: float) -> float:
    return max(_FITTING_SHARE * plain_seconds, _FITTING_SECONDS / reduction.bench.engine.workers)


def _fewest_paths(reduction: Reduction, target: np.ndarray) -> float:
    """That a run with controls could hope for, by what they have done for another method."""
    hoped = reduction.latest.sample.paths_for(target, reduction.question.z) if reduction.latest else 0
    return max(hoped / 2, FEWEST_CONTROLLED)


def weigh_steps(
    reduction: Reduction, option: Stepped, sample: Sample, target: np.ndarray, rival: float
) -> Verdict | None:
    """Once the ladder has its first levels. Return None if controls were not worth a try."""
    bench, likely, finest = reduction.bench, option.likely_refinement(target), max(option.trials)
    plain_seconds = option.seconds(sample.paths_for(0.75 * target, bench.question.z), likely)
    to_beat = min(plain_seconds, rival, bench.control.time_left)
    if option.seconds(_fewest_paths(reduction, target), likely) > rival:
        return None
    if not reduction.prepare(sample, target, to_beat):
        return None
    seconds, refinement = _fitting_seconds(reduction, to_beat), finest
    # Coefficients from a step near the final one save a second fit, and the coarsest steps are hardly cheaper.
    allowed = max(seconds / 2, min(3 * option.seconds(FEWEST_CONTROLLED, finest), to_beat / 50))
    while 2 * refinement < likely and option.seconds(FEWEST_CONTROLLED, 2 * refinement) < allowed:
        refinement *= 2
    job = option.job_at(refinement).but(controls=reduction.controls)
    fit = reduction.fit(job, option.seconds(TIMED_TOGETHER, refinement) / TIMED_TOGETHER, seconds)
    timed = bench.trial(option.job_at(finest).but(controls=fit.controls)).extend(FEWEST_PATHS)
    verdict = _verdict(reduction, fit, target, timed.a_path / option.trials[finest].a_path)
    if verdict.used:
        option.use_controls(fit, refinement, timed)
    return verdict


def refit_steps(reduction: Reduction, option: Stepped, choice: Choice) -> bool:
    """Coefficients from a coarse step make up for its bias, and so fit a fine one less well. Return if it was done."""
    # A step far beyond the ladder rests on a loose bound, which more of the pilot will usually take back.
    refinement = min(2 ** int(math.log2(choice.steps)), FURTHEST_LEAP * max(option.trials))
    seconds = _REFITTING_SHARE * choice.seconds
    while option.seconds(FEWEST_CONTROLLED, refinement) > min(seconds, reduction.bench.control.time_left / 3):
        if refinement <= option.controls_at:
            return False
        refinement //= 2
    if option.controls is None or refinement < 4 * option.controls_at:
        return False
    a_path = option.seconds(TIMED_TOGETHER, refinement) / TIMED_TOGETHER
    option.use_controls(reduction.fit(option.job_at(refinement), a_path, seconds / 4), refinement)
    return True


def weigh_exact(
    reduction: Reduction, option: Exact, plain: Choice, sample: Sample, target: np.ndarray, rival: float
) -> Verdict | None:
    bench, cost, best = reduction.bench, option.cost, min(plain.seconds, rival)
    assert cost is not None
    if WORTH_USING * cost.seconds(_fewest_paths(reduction, target) + FEWEST_CONTROLLED) > best:
        return None
    if not reduction.prepare(sample, target, min(best, bench.control.time_left)):
        return None
    assert reduction.controls is not None
    job = option.with_controls(reduction.controls, option.events or option.predicted_events)
    fit = reduction.fit(job, cost.a_path, min(_fitting_seconds(reduction, plain.seconds), best / 10))
    timed: Trial = bench.trial(job.but(controls=fit.controls)).extend(FEWEST_PATHS)
    verdict = _verdict(reduction, fit, target, timed.a_path / cost.a_path)
    if verdict.used:
        option.use_controls(fit, timed)
    return verdict
