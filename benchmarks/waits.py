"""Waits beside plain code, in turns on one thread: exact paths against a numba loop, and steps against NumPy.

python benchmarks/waits.py
"""

import math
import tracemalloc
from collections.abc import Callable

import click
import numba
import numpy as np
import scipy.stats
from timing import print_header, print_machine, print_row, race, ratio, size_for

import gpusim

OPTIONS = {"threads": 1, "backend": "cpu", "progress": False, "only_observed": True, "seed": 1}
INFLOW, DECAY, DELAY, SPREAD, END = 30.0, 0.5, 3.0, 0.4, 50.0
DT, DAYS, BETA = 0.25, 150, 0.5
LATENT, INFECTIOUS = (1.2, 0.4), (1.6, 0.4)


@numba.njit
def plain_loop(paths: int, is_fixed: bool) -> float:
    """The direct method, with a ring for a fixed delay and a binary heap otherwise."""
    due, total = np.empty(4096), 0
    for _ in range(paths):
        now, proteins, first, size = 0.0, 0, 0, 0
        while True:
            rate = INFLOW + DECAY * proteins
            then = now - math.log(np.random.random()) / rate
            if size and due[first] <= min(then, END):
                now, proteins, size = due[first], proteins + 1, size - 1
                if is_fixed:
                    first = (first + 1) & 4095
                    continue
                hole, last = 0, due[size]
                while 2 * hole + 1 < size:
                    child = 2 * hole + 1
                    if child + 1 < size and due[child + 1] < due[child]:
                        child += 1
                    if due[child] >= last:
                        break
                    due[hole], hole = due[child], child
                due[hole] = last
            elif then > END:
                break
            elif np.random.random() * rate >= INFLOW:
                now, proteins = then, proteins - 1
            elif is_fixed:
                now, size = then, size + 1
                due[(first + size - 1) & 4095] = now + DELAY
            else:
                now, hole, size = then, size, size + 1
                time = now + np.random.lognormal(math.log(DELAY), SPREAD)
                while hole and due[(hole - 1) // 2] > time:
                    due[hole], hole = due[(hole - 1) // 2], (hole - 1) // 2
                due[hole] = time
        total += proteins
    return total / paths


def _slot_chances(centre: float, sd: float) -> np.ndarray:
    """Of leaving in each later step, for one who enters evenly within a step. The same tail is kept as in gpusim."""
    law = scipy.stats.lognorm(sd, scale=math.exp(centre))
    edges = np.arange(math.ceil(law.isf(1e-10) / DT) + 1) * DT
    return np.diff(law.cdf(edges[:, None] + DT * (np.arange(16) + 0.5) / 16).mean(axis=1), prepend=0)


def numpy_calendar(paths: int, people: int) -> float:
    """First-order steps, across paths."""
    random, chances = np.random.default_rng(1), [_slot_chances(*law) for law in (LATENT, INFECTIOUS)]
    steps = round(DAYS / DT)
    onsets, recoveries = (np.zeros((steps + len(own), paths), np.int64) for own in chances)
    infectious = np.full(paths, people // 1000)
    susceptible = people - infectious
    recoveries[: len(chances[1])] = random.multinomial(infectious, chances[1]).T
    for step in range(steps):
        infected = random.binomial(susceptible, -np.expm1(-BETA * DT * infectious / people))
        onsets[step : step + len(chances[0])] += random.multinomial(infected, chances[0]).T
        recoveries[step : step + len(chances[1])] += random.multinomial(onsets[step], chances[1]).T
        susceptible, infectious = susceptible - infected, infectious + onsets[step] - recoveries[step]
    return float(susceptible.mean() / people)


def ours(model: gpusim.Model, observable: str, time: float, method: str, dt: float | None) -> Callable[[int], float]:
    def run(paths: int) -> float:
        found = gpusim.summarize(model, [time], paths, observe={"x": observable}, method=method, dt=dt, **OPTIONS)
        return found["x"].sel(statistic="mean").item()

    return run


def exact(seconds: float, rounds: int) -> None:
    print_header("wait", "plain loop, ns", "gpusim, ns", "ratio", "means")
    for wait in (f"{DELAY}", f"LogNormal({math.log(DELAY):.6f}, {SPREAD})"):
        model = gpusim.Model([f"-> M; {INFLOW}", f"M -> P; after {wait}", f"P -> ; {DECAY} * P"])
        runs = {
            "plain": lambda n, wait=wait: plain_loop(n, "Log" not in wait),
            "ours": ours(model, "P", END, "gillespie", None),
        }
        found = race({name: (run, size_for(run, seconds, 96)) for name, run in runs.items()}, rounds)
        events = INFLOW * (3 * END - 2 * DELAY - 1 / DECAY)
        times = [f"{1e9 * np.median(found[name]) / events:.1f}" for name in runs]
        means = ", ".join(f"{run(2000):.1f}" for run in runs.values())
        print_row(wait, *times, f"{ratio(found['plain'], found['ours']):.1f}", means)


def stepped(seconds: float, rounds: int) -> None:
    print_header("people", "NumPy, µs", "binomial, µs", "ratio", "binomial2, µs", "ratio", "MB", "never infected")
    reactions = [
        f"S -> E; {BETA} * S * I / N",
        f"E -> I; after LogNormal{LATENT}",
        f"I -> R; after LogNormal{INFECTIOUS}",
    ]
    for people in (10**4, 10**6, 10**8):
        model = gpusim.Model(reactions, {"S": "N - I", "I": "N / 1000"}, {"N": people})
        runs = {"numpy": lambda n, people=people: numpy_calendar(n, people)}
        runs |= {method: ours(model, "S / N", DAYS, method, DT) for method in ("binomial", "binomial2")}
        found = race({name: (run, max(size_for(run, seconds, 128), 512)) for name, run in runs.items()}, rounds)
        tracemalloc.start()
        means = [runs[name](512) for name in list(runs)[1:]]
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        cells = [f"{1e6 * np.median(found['numpy']) * DT / DAYS:.2f}"]
        for name in ("binomial", "binomial2"):
            cells += [f"{1e6 * np.median(found[name]) * DT / DAYS:.2f}", f"{ratio(found['numpy'], found[name]):.1f}"]
        print_row(f"{people:.0e}", *cells, f"{memory:.1f}", ", ".join(f"{x:.4f}" for x in [runs["numpy"](128), *means]))


@click.command(help=__doc__)
@click.option("--seconds", default=0.5)
@click.option("--rounds", default=3)
@click.option("--only", type=click.Choice(["exact", "stepped"]))
def main(seconds: float, rounds: int, only: str | None) -> None:
    print_machine()
    for part in (exact, stepped):
        if only in (None, part.__name__):
            part(seconds, rounds)


if __name__ == "__main__":
    main()
