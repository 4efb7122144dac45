"""Whether 95 % error bars hold, and whether `estimate` is about as quick as its best forced method.

python benchmarks/error_bars.py --composed 300 [--method NAME]     questions with a tail, from `composed.py`
python benchmarks/error_bars.py [--models 20] [--finer] [FAMILY ...]   models as people write them, from `families.py`
python benchmarks/error_bars.py --kinds [--models 20] [FAMILY ...]   other kinds of question, from `questions.py`

With --finer each error is set so that a run without control variates would take some seconds.
Times leave out compiling.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import click
import composed
import families
import numpy as np
import questions
from timing import print_header, print_machine, print_row

import gpusim
from gpusim._ensemble.options import Hardware, Setup
from gpusim._ensemble.results.checkpoint import Checkpoint
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.api import ask, run_estimate
from gpusim._planner.question import Target

METHODS = (None, "binomial", "binomial2")
LEAST_OVERALL, LEAST_IN_A_GROUP, LEAST_REACHED, MOST_WARNED = 0.93, 0.88, 0.95, 0.1
LEAST_REACHED_OF_A_KIND = 0.9
Case = families.Case | composed.Composed | questions.Question


class Run(NamedTuple):
    held: list[bool]  # at each point of a sweep
    miss: float  # over the error bar
    warned: bool  # or refused
    reached: bool
    seconds: float
    controlled: bool = False
    is_quick: bool = True  # whether it took at most twice the time of its best forced method, plus a second


def run(case: Case, method: str | None, seed: int, max_time: float | None, cut_off: float = 1e6) -> Run:
    """This is `estimate`, but it can be cut off with no budget to plan for, and its clock stops while it compiles."""
    options = {"parameters": case.sweep} if isinstance(case, families.Case) else case.options
    errors = (None, case.error) if isinstance(case, questions.Question) and case.is_relative else (case.error, None)
    target, supervisor = Target(*errors, 0.95, max_time, method), Supervisor()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        question = ask(*case[:3], target, Setup(seed=seed, **options), supervisor)
        allowed = max_time or cut_off
        supervisor.deadline = time.perf_counter() + allowed
        try:
            result = run_estimate(question, target, Hardware("cpu", 1), Checkpoint(None), supervisor)
        except gpusim.Error as refusal:
            if method is None:
                click.echo(refusal, err=True)
            return Run([False], np.inf, True, False, allowed - supervisor.time_left)
    off, error = np.abs(np.ravel(result.value) - case.truth), np.ravel(result.error)
    held, miss = ((off <= error) & np.isfinite(error)).tolist(), float(np.max(off / error))
    controlled = "no_controls" not in result.plan.pilot
    return Run(held, miss, bool(caught), result.complete, allowed - supervisor.time_left, controlled)


def with_rivals(case: Case, seed: int, max_time: float) -> Run:
    """The method is free. Each forced one then gets the time within which it would be over twice as quick."""
    free = run(case, None, seed, max_time)
    to_beat = (free.seconds - 1) / 2
    for method in ("gillespie", "binomial2", "binomial") if to_beat > 0 else ():
        forced = run(case, method, seed, None, to_beat)
        if forced.reached and forced.seconds < to_beat:
            click.echo(f"free: {free.seconds:.1f} s; {method}: {forced.seconds:.1f} s", err=True)
            return free._replace(is_quick=False)
    return free


def finer(case: families.Case, method: str | None) -> families.Case:
    """An error for which a plain run would take half a minute, or else, if controls cannot help, a few seconds."""
    options = {"method": method, "parameters": case.sweep, "seed": 0, "threads": 1, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        plain = gpusim.estimate(*case[:3], confidence=0.95, max_time=0.5, variance_reduction=False, **options)
        error = float(np.fmin(2 * case.error, np.max(np.array(plain.error))))
        plan = gpusim.plan(*case[:3], error / 8, confidence=0.95, max_time=3, **options)
    helps = "no_controls" not in plan.pilot
    return case._replace(error=max(error / 8, plan.pilot["target"]) if helps else error / 2)


def run_and_tell(name: str, case: Case, method: str | None, seed: int, max_time: float) -> Run:
    found = run(case, method, seed, max_time) if method else with_rivals(case, seed, max_time)
    if found.warned or not (all(found.held) and found.is_quick):
        click.echo(f"{name}, {method or 'free'}: {found}", err=True)
    return found


def run_family(seed: int, models: int, max_time: float, fine: bool, family: str) -> list[list[Run]]:
    """By method and model."""
    runs: list[list[Run]] = [[] for _ in METHODS]
    cases = enumerate(families.draw(family, seed, models))
    for (index, case), (column, method) in itertools.product(cases, enumerate(METHODS)):
        asked, own_seed = finer(case, method) if fine else case, 1000 * seed + 3 * index + column
        runs[column].append(run_and_tell(f"{family} {index}", asked, method, own_seed, max_time))
    return runs


def run_composed(seed: int, method: str | None, max_time: float, index: int) -> tuple[tuple[str, ...], Run]:
    case = composed.compose(seed, index)
    name = f"{index} ({', '.join(case.kinds)}, {case.chance:.1e})"
    rarity = f"a chance of 1e{math.floor(math.log10(case.chance))} or more"
    return (*case.kinds, rarity), run_and_tell(name, case, method, 1000 * seed + index, max_time)


def run_kind(seed: int, max_time: float, family: str, index: int) -> Run:
    case = questions.draw(family, seed, index)
    found = run(case, None, 1000 * seed + index, max_time)
    if found.warned or not all(found.held):
        click.echo(f"{family} {index}, {case.observable}: {found}", err=True)
    return found


def percent(flags: Iterable[bool]) -> str:
    return f"{100 * np.mean(list(flags)):.1f} %"


def print_family(name: str, runs: list[list[Run]]) -> None:
    together = list(itertools.chain(*runs))
    held = [percent(all(found.held) for found in part) for part in (*runs, together)]
    controlled = percent(found.controlled for found in together)
    reached, quick = percent(found.reached for found in runs[0]), percent(found.is_quick for found in runs[0])
    print_row(name, *held, controlled, reached, quick, f"{max(found.seconds for found in together):.1f}")


def print_worst(runs: list[Run]) -> float:
    worst = max(found.miss for found in runs if not found.warned)
    print(f"\n{len(runs)} runs, {sum(found.warned for found in runs)} with a warning or a refusal.")
    print(f"The worst miss without one was {worst:.2f} times its bar.")
    return worst


def check_families(names: list[str], results: Iterable[list[list[Run]]], max_time: float) -> bool:
    methods = [method or "free" for method in METHODS]
    print_header("family", *methods, "together", "with controls", "free runs on target", "quick", "longest, s")
    by_method: list[list[Run]] = [[] for _ in METHODS]
    sound = True
    for family, runs in zip(names, results, strict=True):
        print_family(family, runs)
        sound &= np.mean([all(found.held) for found in itertools.chain(*runs)]) >= LEAST_IN_A_GROUP
        for so_far, more in zip(by_method, runs, strict=True):
            so_far.extend(more)
    print_family("all", by_method)
    everything = list(itertools.chain(*by_method))
    sound &= print_worst(everything) <= 3
    sound &= all(np.mean([all(found.held) for found in runs]) >= LEAST_OVERALL for runs in by_method)
    sound &= np.mean([found.reached for found in by_method[0]]) >= LEAST_REACHED
    sound &= all(found.is_quick for found in everything)
    return bool(sound and max(found.seconds for found in everything) <= 1.5 * max_time + 1)


def check_composed(results: list[tuple[tuple[str, ...], Run]]) -> bool:
    """A run on a sweep counts by the share of its bars that hold."""
    print_header("questions", "runs", "bars that hold", "warned or refused", "with controls", "quick", "median, s")
    others = sorted({kind for kinds, _ in results for kind in (kinds[0], kinds[3])})
    sound = True
    for group in (*composed.QUANTITIES, *composed.OPTIONS, *others, "all"):
        runs = [found for kinds, found in results if group in (*kinds, "all")]
        if runs:
            held = [np.mean(found.held) for found in runs]
            shares = [percent(getattr(found, name) for found in runs) for name in ("warned", "controlled", "is_quick")]
            print_row(group, len(runs), percent(held), *shares, f"{np.median([found.seconds for found in runs]):.2f}")
            sound &= group in others or np.mean(held) >= (LEAST_OVERALL if group == "all" else LEAST_IN_A_GROUP)
    print_worst(runs)
    return bool(sound and np.mean([found.warned for found in runs]) <= MOST_WARNED and all(r.is_quick for r in runs))


def check_kinds(results: dict[str, list[Run]]) -> bool:
    print_header("family", "runs", "bars that hold", "on target", "warned or refused", "median, s", "longest, s")
    everything, sound = list(itertools.chain(*results.values())), True
    for family, runs in (results | {"all": everything}).items():
        held, seconds = [np.mean(found.held) for found in runs], [found.seconds for found in runs]
        shares = [percent(getattr(found, name) for found in runs) for name in ("reached", "warned")]
        print_row(family, len(runs), percent(held), *shares, f"{np.median(seconds):.1f}", f"{max(seconds):.1f}")
        sound &= np.mean(held) >= (LEAST_OVERALL if family == "all" else LEAST_IN_A_GROUP)
    sound &= print_worst(everything) <= 3
    return bool(sound and np.mean([found.reached for found in everything]) >= LEAST_REACHED_OF_A_KIND)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*families.FAMILIES, *questions.FAMILIES]))
@click.option("--seed", default=1, help="Of the generator.")
@click.option("--models", default=20, help="In each family.")
@click.option("--composed", "count", default=0, help="Run so many composed questions, and no family.")
@click.option("--kinds", is_flag=True, help="Run the families of other kinds of question.")
@click.option("--method", help="For the composed questions.")
@click.option("--max-time", default=10.0, help="Seconds for a question, and three times that with --kinds.")
@click.option("--finer", "fine", is_flag=True)
@click.option("--processes", default=2)
def main(
    names: tuple[str, ...],
    seed: int,
    models: int,
    count: int,
    kinds: bool,
    method: str | None,
    max_time: float,
    fine: bool,
    processes: int,
) -> None:
    print_machine()
    with ProcessPoolExecutor(processes) as pool:
        if count:
            results = pool.map(functools.partial(run_composed, seed, method, max_time), range(count))
            raise SystemExit(not check_composed(list(results)))
        if kinds:
            by_kind = {
                name: pool.map(functools.partial(run_kind, seed, 3 * max_time, name), range(models))
                for name in names or questions.FAMILIES
            }
            raise SystemExit(not check_kinds({name: list(runs) for name, runs in by_kind.items()}))
        chosen = list(names or families.FAMILIES)
        by_family = pool.map(functools.partial(run_family, seed, models, max_time, fine), chosen)
        raise SystemExit(not check_families(chosen, by_family, max_time))


if __name__ == "__main__":
    main()
