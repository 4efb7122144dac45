"""Whether 95 % error bars hold in the long run, on linear networks across scales (`tests/linear.py`).

python benchmarks/long_run.py [--questions 300] [--seed 1] [--disguised]

A question asks for the mean or the variance of one count, to between 5 % and 30 % of its standard deviation, or of
its variance. With --disguised each rate is written so that the planner cannot see that it is linear, and has
to study paths.
"""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import gpusim

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import linear  # noqa: E402

WITHIN_REACH = 1e6  # events of a path in the slowest relaxation time
MAX_EVENTS = 5e7  # so that the questions far beyond that are refused, and cost nothing
MAX_TIME = 5  # seconds, for those in between
MAX_TIME_WITHIN_REACH = 30  # one that needs more counts as not answered
LEAST_HELD, LEAST_ANSWERED, WORST_MISS = 0.93, 0.9, 4


class Question(NamedTuple):
    case: linear.Case
    observable: str
    truth: float
    error: float

    @property
    def events(self) -> float:
        return self.case.events(self.case.begin + self.case.relaxation)


class Run(NamedTuple):
    miss: float  # over the error bar; NaN if it was refused, or no path finished
    is_answered: bool
    note: str


def draw(seed: int, index: int) -> Question:
    case = linear.draw(seed, index)
    rng = np.random.default_rng([seed, index, 1])
    name = str(rng.choice(case.species))
    patch = int(rng.integers(case.patches))
    mean, variance = (float(values[patch]) for values in case.moments(math.inf)[name])
    share = 0.05 * 6 ** rng.random()
    if rng.random() < 0.2:
        return Question(case, f"var({case.count(name, patch)})", variance, 2 * share * max(variance, 0.01))
    return Question(case, case.count(name, patch), mean, share * max(math.sqrt(variance), 0.01))


def ask(question: Question, seed: int, disguised: bool = False) -> Run:
    model = question.case.model(disguised=disguised)
    options = {"confidence": 0.95, "max_events": MAX_EVENTS, "backend": "cpu", "threads": 1, "progress": False}
    options["max_time"] = MAX_TIME if question.events > WITHIN_REACH else MAX_TIME_WITHIN_REACH
    with warnings.catch_warnings(action="ignore"):
        try:
            found = gpusim.estimate(
                model, question.observable, "steady", question.error, seed=seed, **options, **question.case.options
            )
        except gpusim.Error as refusal:
            return Run(math.nan, False, str(refusal))
    off = max(abs(found.value - question.truth) - 1e-7 * question.truth, 0)  # the truth has rounding of its own
    return Run(off / found.error if off else 0, found.complete, str(found).partition("\n")[0])


@click.command(help=__doc__)
@click.option("--questions", default=300)
@click.option("--first", default=0, help="The number of the first question.")
@click.option("--seed", default=1)
@click.option("--disguised", is_flag=True)
@click.option("--most-events", default=math.inf, help="Leave out the questions that relax in more.")
def main(questions: int, first: int, seed: int, disguised: bool, most_events: float) -> None:
    runs, is_near, seconds = [], [], []
    for index in range(first, questions):
        question = draw(seed, index)
        events = question.events
        if events > most_events:
            continue
        started = time.process_time()
        runs.append(run := ask(question, index, disguised))
        seconds.append(time.process_time() - started)
        is_near.append(events <= WITHIN_REACH)
        facts = f"{index:3} {events:8.1e} events {seconds[-1]:5.1f} s {run.miss:5.2f} bars, for {question.truth:.6g}"
        click.echo(f"{facts}: {run.note[:150]}", err=True)
    misses = np.array([run.miss for run in runs])
    is_answered = np.array([run.is_answered for run in runs])
    is_refused = np.isnan(misses)
    held = np.mean(misses[is_answered] <= 1)
    answered = np.mean(is_answered[is_near])
    click.echo(
        f"{len(runs)} questions in {sum(seconds):.0f} s, with compiling; the median took {np.median(seconds):.1f} s"
    )
    click.echo(
        f"{is_answered.sum()} answered, {is_refused.sum()} refused, {(~is_answered & ~is_refused).sum()} incomplete"
    )
    click.echo(f"bars that hold: {held:.1%}; the worst miss: {np.nanmax(misses):.2f} bars")
    click.echo(f"answered, of the {sum(is_near)} that relax within {WITHIN_REACH:g} events: {answered:.1%}")
    click.echo(f"the slowest refusal: {np.array(seconds)[is_refused].max(initial=0):.1f} s")
    sys.exit(int(held < LEAST_HELD or answered < LEAST_ANSWERED or np.nanmax(misses) >= WORST_MISS))


if __name__ == "__main__":
    main()
