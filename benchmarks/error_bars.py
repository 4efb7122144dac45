"""Whether 95 % error bars hold on models drawn at random from the families of `families.py`.

python benchmarks/error_bars.py [--seed 1] [--models 20] [--finer] [FAMILY ...]

With --finer each error is set so that a run without control variates would take some seconds.
"""

import functools
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import click
import numpy as np
from families import FAMILIES, Case, draw
from timing import print_header, print_machine, print_row, timed

import gpusim

METHODS = (None, "binomial", "binomial2")
LEAST_OVERALL, LEAST_IN_A_FAMILY, LEAST_REACHED = 0.93, 0.88, 0.95


class Run(NamedTuple):
    held: bool  # at every point of a sweep
    miss: float  # over the error bar
    warned: bool
    reached: bool
    seconds: float
    controlled: bool = False


def run(case: Case, method: str | None, seed: int, max_time: float) -> Run:
    options = {"method": method, "parameters": case.sweep, "seed": seed, "threads": 1, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            seconds, result = timed(
                gpusim.estimate, *case[:3], case.error, confidence=0.95, max_time=max_time, **options
            )
        except gpusim.SimulationError:
            return Run(False, np.inf, True, False, 0)
    off, error = np.abs(np.array(result.value) - case.truth), np.array(result.error)
    held = np.all(off <= error) and np.isfinite(error).all()
    controlled = "no_controls" not in result.plan.pilot
    return Run(bool(held), float(np.max(off / error)), bool(caught), result.complete, seconds, controlled)


def finer(case: Case, method: str | None) -> Case:
    """An error for which a plain run would take half a minute, or else, if controls cannot help, a few seconds."""
    options = {"method": method, "parameters": case.sweep, "seed": 0, "threads": 1, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        plain = gpusim.estimate(*case[:3], confidence=0.95, max_time=0.5, variance_reduction=False, **options)
        error = float(np.fmin(2 * case.error, np.max(np.array(plain.error))))
        plan = gpusim.plan(*case[:3], error / 8, confidence=0.95, max_time=3, **options)
    helps = "no_controls" not in plan.pilot
    return case._replace(error=max(error / 8, plan.pilot["target"]) if helps else error / 2)


def run_family(seed: int, models: int, max_time: float, fine: bool, family: str) -> list[list[Run]]:
    """By method and model. A run that may have been slow from compiling is timed again."""
    runs: list[list[Run]] = [[] for _ in METHODS]
    for (index, case), (column, method) in itertools.product(enumerate(draw(family, seed, models)), enumerate(METHODS)):
        arguments = finer(case, method) if fine else case, method, 1000 * seed + 3 * index + column, max_time
        found = run(*arguments)
        runs[column].append(found._replace(seconds=run(*arguments).seconds) if found.seconds > max_time + 1 else found)
        if not found.held or found.warned:
            click.echo(f"{family} {index}, {method or 'free'}: {found}", err=True)
    return runs


def percent(flags: list[bool]) -> str:
    return f"{100 * np.mean(flags):.1f} %"


def print_family(name: str, runs: list[list[Run]]) -> None:
    together = list(itertools.chain(*runs))
    held = [percent([found.held for found in part]) for part in (*runs, together)]
    controlled = percent([found.controlled for found in together])
    reached = percent([found.reached for found in runs[0]])
    print_row(name, *held, controlled, reached, f"{max(found.seconds for found in together):.1f}")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FAMILIES)))
@click.option("--seed", default=1, help="Of the generator.")
@click.option("--models", default=20, help="In each family.")
@click.option("--max-time", default=10.0)
@click.option("--finer", "fine", is_flag=True)
@click.option("--processes", default=2)
def main(names: tuple[str, ...], seed: int, models: int, max_time: float, fine: bool, processes: int) -> None:
    print_machine()
    families = list(names or FAMILIES)
    methods = [method or "free" for method in METHODS]
    print_header("family", *methods, "together", "with controls", "free runs on target", "longest, s")
    by_method: list[list[Run]] = [[] for _ in METHODS]
    sound = True
    with ProcessPoolExecutor(processes) as pool:
        results = pool.map(functools.partial(run_family, seed, models, max_time, fine), families)
        for family, runs in zip(families, results, strict=True):
            print_family(family, runs)
            sound &= np.mean([found.held for found in itertools.chain(*runs)]) >= LEAST_IN_A_FAMILY
            for so_far, more in zip(by_method, runs, strict=True):
                so_far.extend(more)
    print_family("all", by_method)
    everything = list(itertools.chain(*by_method))
    worst = max(found.miss for found in everything if not found.warned)
    print(f"\n{len(everything)} runs, {sum(found.warned for found in everything)} with a warning.")
    print(f"The worst miss without one was {worst:.2f} times its bar.")
    sound &= all(np.mean([found.held for found in runs]) >= LEAST_OVERALL for runs in by_method) and worst <= 3
    sound &= np.mean([found.reached for found in by_method[0]]) >= LEAST_REACHED
    raise SystemExit(not (sound and max(found.seconds for found in everything) <= 1.5 * max_time + 1))


if __name__ == "__main__":
    main()
