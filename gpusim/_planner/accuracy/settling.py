"""A first look at paths with an infinite time: how long they take to settle, and whether their values have a mean.

A time that has no upper limit can fall off as a power, P(X > x) ~ x^−α. For α ≤ 2 it has no variance, and for α ≤ 1 no
mean, while every sample still shows both. Hill's (1975) estimate of α from the largest values tells.
"""

import numpy as np

from ..._ensemble.host import Host
from ..._ensemble.job import Job
from ..._ensemble.populations.population import Population
from ..._errors import SimulationError, brief
from ..._files import digest
from ..cost import work
from ..question import Question
from .sample import FEWEST_PATHS

# Hill's estimate takes the top 1 in 32, where an exponential tail passes for α = 4.5, and 16 to 64 values of it.
_TOP_SHARE, _FEWEST_TOP, _MOST_TOP = 1 / 32, 16, 64
_MOST_LANES = 2**19
_MOST_WORK = 16 * work.LEAST_WORK  # about a second, to see a tail that is heavy at first turn light


def tail_index(values: np.ndarray) -> float:
    """Infinite where too few values stand apart to tell."""
    distances = np.sort(np.abs(values - np.median(values)))[::-1]
    top = min(int(_TOP_SHARE * np.count_nonzero(distances)), _MOST_TOP)
    if top < _FEWEST_TOP or not distances[1] < distances[0] < np.inf:  # two that tie for the top show a cap
        return np.inf
    return float(1 / np.log(distances[:top] / distances[top]).mean())


def _run(population: Population) -> tuple[np.ndarray, float, float]:
    return population.finish(), population.time, population.events


def time_to_settle(question: Question, job: Job, host: Host) -> float:
    """Refuse a quantity whose tail is too heavy for an error bar."""
    program, seed, n = host.program(job), int(digest(job.seed, "settling")[:16], 16), FEWEST_PATHS // 4
    while True:
        outputs, time, events = host.with_population(job, program, job.sweep.table(0, n), seed, _run)
        with np.errstate(invalid="ignore"):
            by_entry = outputs[: len(question.observables)].reshape(question.entries, n)
            indices = np.array([tail_index(values) for values in by_entry]) / (1 + question.of_variance)
        indices[~question.is_wanted] = np.inf
        spent, is_heavy = n * work.path_work(job, program, events / n), indices.min() < 2
        is_enough = n * _TOP_SHARE >= 2 * _MOST_TOP and not is_heavy
        if is_enough or 4 * spent > _MOST_WORK / (1 if is_heavy else 4) or 4 * n * job.points > _MOST_LANES:
            break
        n *= 4
    if is_heavy:
        entry = int(indices.argmin())
        lacks = "a mean" if indices[entry] < 1.2 else "a variance"  # the estimate is good to an eighth
        raise SimulationError(
            f"{brief(question.label_of(entry))} seems to lack {lacks}, so no error bar would hold: its tail falls "
            f"only as the power {indices[entry]:.2g}, as far as {n:,} paths show. Ask for a quantile of it, or cap it, "
            "as in min(first_time(I == 0), 1000)."
        )
    return time - job.sweep.begin
