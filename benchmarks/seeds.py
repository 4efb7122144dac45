"""Over many seeds of six textbook problems, how often the truth lies within the error: 68 %, or 95 % on request.

python benchmarks/seeds.py [--seeds 400]
"""

import itertools
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np
from problems import PROBLEMS
from timing import print_header, print_machine, print_row

import gpusim

LEAST = {None: 0.62, 0.95: 0.92}  # what 400 seeds must show: 2.7 standard errors below the nominal share
METHODS = (None, "binomial", "binomial2")


def trial(name: str, method: str | None, confidence: float | None, seed: int) -> tuple[bool, float]:
    """Return whether the error held, and its size against the one asked for."""
    model, observable, time, truth, error = PROBLEMS[name]
    error *= 2 if confidence else 1
    options = {"method": method, "confidence": confidence, "seed": seed, "threads": 1, "progress": False}
    result = gpusim.estimate(model, observable, time, error, **options)
    return abs(result.value - truth) <= result.error, result.error / error


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(PROBLEMS)))
@click.option("--seeds", default=400)
def main(names: tuple[str, ...], seeds: int) -> None:
    print_machine()
    columns = list(itertools.product(LEAST, METHODS))
    print_header("problem", *(f"{method or 'free'}{', 95 %' * bool(level)}" for level, method in columns))
    largest, short = 0.0, 0
    with ProcessPoolExecutor() as pool:
        for name in names or PROBLEMS:
            shares = []
            for column, (confidence, method) in enumerate(columns):
                fixed = map(itertools.repeat, (name, method, confidence))
                held, sizes = np.array(list(pool.map(trial, *fixed, range(column * seeds, (column + 1) * seeds)))).T
                largest, short = max(largest, sizes.max()), short + (held.mean() < LEAST[confidence])
                shares.append(f"{100 * held.mean():.1f} %")
            print_row(name, *shares)
    print(f"\nCells below their floor: {short}. The largest error was {largest:.5f} of the one asked for.")
    raise SystemExit(bool(short or largest > 1))


if __name__ == "__main__":
    main()
