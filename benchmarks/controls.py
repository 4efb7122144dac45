"""What control variates and `baseline` save, on one thread with warm caches.

python benchmarks/controls.py [PYTHON] [JOB ...]   the time to a fine error, beside a plan without them
python benchmarks/controls.py --where-they-fail    with and without, where they cannot help
python benchmarks/controls.py --baseline           a difference, beside two independent estimates
python benchmarks/controls.py --plot FILE          error against time, with and without

PYTHON is the interpreter of an environment that has a release, to compare with too.
"""

import json
import math
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from planning import JOBS, OPTIONS
from problems import EXAMPLES
from timing import print_header, print_machine, print_row, timed

import gpusim

FINE = {
    "sis-20": JOBS["sis-20"]._replace(error=1e-5),
    "sir": JOBS["sir"]._replace(error=1e-5),
    "lattice-10": JOBS["lattice-10"]._replace(error=1e-4),
    "lattice": JOBS["lattice"]._replace(error=5e-5),
    "sis-2": JOBS["sis-2"]._replace(error=2e-5),
}
# Each release times itself in a process of its own: the median of five seeds, after a run that compiles.
_TIMING = """
import json, statistics, sys, time, gpusim
model, observable, horizon, error, parameters = json.loads(sys.argv[1])
options, seconds = dict(parameters=parameters, threads=1, backend="cpu", progress=False), []
for seed in range(6):
    began = time.perf_counter()
    gpusim.estimate(gpusim.load(model), observable, horizon, error, seed=seed, **options)
    seconds.append(time.perf_counter() - began)
print(statistics.median(seconds[1:]))
"""


def typical(run: Callable[[int], object], rounds: int = 3) -> float:
    run(0)
    return statistics.median(timed(run, seed)[0] for seed in range(1, rounds + 1))


def seconds_in(python: str, name: str) -> float:
    job = FINE[name]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [python, "-I", "-c", _TIMING, json.dumps([str(EXAMPLES / f"{job.example}.toml"), *job[1:]])]
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def against_plain(python: str | None, names: tuple[str, ...]) -> None:
    """A plain run would take minutes, so its time is what its plan predicts."""
    print_header("job", "error", "plain, s", "with controls, s", "sooner by", *["release, s", "ratio"] * bool(python))
    for name in names or FINE:
        job = FINE[name]
        options = {"parameters": job.parameters, "variance_reduction": False, "seed": 1, **OPTIONS}
        plain = gpusim.plan(gpusim.load(EXAMPLES / f"{job.example}.toml"), *job[1:4], **options).predicted_time
        now = seconds_in(sys.executable, name)
        cells = [f"{plain:.0f}", f"{now:.2f}", f"{plain / now:.0f}"]
        if python:
            before = seconds_in(python, name)
            cells += [f"{before:.2f}", f"{now / before:.2f}"]
        print_row(name, job.error, *cells)


def where_they_fail() -> None:
    reactions = ["S -> I; 2 * S * I / 1000", "I -> S; I"]
    questions = {
        "a probability": (gpusim.load(EXAMPLES / "sis.toml"), "I > 620", 2, 9e-4),
        "an outbreak that may die out": (gpusim.Model(reactions, {"S": 999, "I": 1}), "I / 1000", 12, 9e-4),
    }
    print_header("job", "without, s", "with, s", "ratio")
    for name, question in questions.items():
        runs = [
            lambda seed, on=on, question=question: gpusim.estimate(
                *question, seed=seed, variance_reduction=on, **OPTIONS
            )
            for on in (False, True)
        ]
        plain, tried = (typical(run) for run in runs)
        print_row(name, f"{plain:.2f}", f"{tried:.2f}", f"{tried / plain:.2f}")


def baseline() -> None:
    reactions = ["infection: S -> I; 0.3 * S * I / 10000", "I -> R; 0.1 * I", "S -> V; v * S"]
    model, error = gpusim.Model(reactions, {"S": 9950, "I": 50}, {"v": 0}), 0.1
    question = model, "incidence(infection)", 150

    def apart(seed: int) -> None:
        for v in (0, 0.002):
            options = {"parameters": {"v": v}, "variance_reduction": False, "seed": seed + 100 * bool(v)}
            gpusim.estimate(*question, error / math.sqrt(2), **options, **OPTIONS)

    def together(seed: int) -> None:
        gpusim.estimate(*question, error, parameters={"v": 0.002}, baseline={"v": 0}, seed=seed, **OPTIONS)

    print_header("error", "two plain estimates, s", "with a baseline, s", "sooner by")
    before, now = typical(apart, 1), typical(together)
    print_row(error, f"{before:.1f}", f"{now:.2f}", f"{before / now:.0f}")


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    model, figure = gpusim.load(EXAMPLES / "sir.toml"), Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for label, wanted, finest in (("without control variates", False, 6e-5), ("with them", True, 2e-6)):
        points = []
        for error in np.geomspace(1e-3, finest, 7 if wanted else 4):
            for seed in (0, 1):  # the first compiles
                options = {"variance_reduction": wanted, "seed": seed, **OPTIONS}
                seconds, result = timed(gpusim.estimate, model, "I / N", 45, error, **options)
            points.append((seconds, result.error))
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
    axes.set(xlabel="seconds on one thread, pilot included", ylabel="error", title="SIR: I / N on day 45")
    axes.legend()
    figure.savefig(path, dpi=110)


@click.command(help=__doc__)
@click.argument("python", required=False)
@click.argument("names", nargs=-1, type=click.Choice(list(FINE)))
@click.option("--where-they-fail", "failing", is_flag=True)
@click.option("--baseline", "paired", is_flag=True)
@click.option("--plot", "picture", type=click.Path(path_type=Path))
def main(python: str | None, names: tuple[str, ...], failing: bool, paired: bool, picture: Path | None) -> None:
    print_machine()
    if python or not (failing or paired or picture):
        against_plain(python, names)
    if failing:
        where_they_fail()
    if paired:
        baseline()
    if picture:
        plot(picture)


if __name__ == "__main__":
    main()
