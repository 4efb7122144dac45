"""`estimate`, with its pilot, against each method at the settings that are best in hindsight. One thread.

python benchmarks/planning.py [JOB ...]
"""

import math
import os
import statistics
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import numpy as np
from problems import EXAMPLES
from timing import print_header, print_machine, print_row, size_for, timed

import gpusim

METHODS = ("gillespie", "binomial", "binomial2")
OPTIONS: dict[str, Any] = {"threads": 1, "backend": "cpu", "progress": False}
PLAIN = OPTIONS | {"variance_reduction": False}  # the settings in hindsight are those of the plain estimator
_SLOPE_DOUBT = 0.05  # of first-order λ; past this it is measured again


class Job(NamedTuple):
    example: str
    observable: str
    time: float
    error: float
    parameters: dict[str, float] | None = None


JOBS = {
    "sis-20": Job("sis", "I / N", 20, 6e-5),
    "sis-2": Job("sis", "I / N", 2, 5e-5),
    "sir": Job("sir", "I / N", 45, 1e-4),
    "sir-fine": Job("sir", "I / N", 45, 4e-5),
    "lattice": Job("seir_lattice", "sum(I) / 100000", 7.5, 2e-4),
    "lattice-10": Job("seir_lattice", "sum(I) / 100000", 7.5, 3e-4, {"m": 10}),
}


def secant(job: Job, model: gpusim.Model, rough_slope: float, sigma: float) -> float:
    """λ of first-order steps, from two large ensembles. Their best time, and so the gain, is in proportion to it."""
    steps = 2 * math.ceil(job.time * rough_slope / (30 * job.error))
    n = math.ceil(2 * (sigma / (0.7 * _SLOPE_DOUBT * rough_slope * job.time / steps)) ** 2)
    options = {"method": "binomial", "observe": {"z": job.observable}, "parameters": job.parameters, "progress": False}
    fine, coarse = (
        gpusim.summarize(model, [job.time], n, dt=job.time / count, seed=count, **options)["z"].sel(statistic="mean")
        for count in (steps, steps // 2)
    )
    return abs(coarse.item() - fine.item()) * steps / job.time


def best_settings(job: Job, model: gpusim.Model, method: str) -> tuple[float, float, float]:
    """Return the step, the paths and σ. They come from a pilot for a finer error, with nothing added for its doubt."""
    pilot = gpusim.plan(
        model, job.observable, job.time, job.error / 2, method=method, parameters=job.parameters, seed=0, **PLAIN
    ).pilot
    found = pilot["methods"][method]
    steps, biases = np.array(found["fit"]).T
    tried = job.time / np.unique(np.ceil(np.geomspace(job.time / steps[-1], 1e7, 2000)))
    bias = np.interp(tried, steps, np.maximum.accumulate(np.abs(biases)) ** (1 / found["phi"])) ** found["phi"]
    if method == "binomial" and found["bias_slope_error"] > _SLOPE_DOUBT * abs(found["bias_slope"]):
        bias = tried * secant(job, model, abs(found["bias_slope"]), pilot["sigma"])
    paths = (pilot["sigma"] / (job.error - bias).clip(1e-100)) ** 2
    best = np.argmin(paths / tried)
    return tried[best], paths[best], pilot["sigma"]


def part_of_ensemble(job: Job, model: gpusim.Model, method: str, dt: float | None) -> Callable[[], float]:
    """Return a function that times a second's worth of paths, on full lanes, and gives the seconds a path."""

    def run(n: int, time: float = job.time) -> None:
        options = {"method": method, "dt": dt, "observe": job.observable, "parameters": job.parameters}
        gpusim.summarize(model, [time], n, seed=1, **options | OPTIONS)

    run(1, 0)
    n = 16 if model.patches else size_for(run, 1, 128)
    return lambda: timed(run, n)[0] / n


def measure(name: str, job: Job, seeds: int) -> None:
    model = gpusim.load(EXAMPLES / f"{job.example}.toml")
    arguments = model, job.observable, job.time, job.error
    settings: dict[str, Any] = {method: best_settings(job, model, method) for method in ("binomial", "binomial2")}
    settings = {"gillespie": (None, (settings["binomial2"][2] / job.error) ** 2)} | settings
    parts = {method: part_of_ensemble(job, model, method, found[0]) for method, found in settings.items()}
    gpusim.plan(*arguments, parameters=job.parameters, seed=0, **PLAIN)  # compiles what is left
    totals, forecasts, chosen, paces = [], [], set(), {method: list[float]() for method in parts}
    for seed in range(1, seeds + 1):
        for method, part in parts.items():
            paces[method].append(part())
        with tempfile.TemporaryDirectory() as os.environ["GPUSIM_CACHE_DIR"]:  # no timing is known in advance
            total, result = timed(gpusim.estimate, *arguments, parameters=job.parameters, seed=seed, **PLAIN)
        os.environ.pop("GPUSIM_CACHE_DIR")
        totals.append(total)
        forecasts.append((result.plan.pilot["seconds"] + result.plan.predicted_time) / total)
        chosen.add(result.plan.method)
    hindsight = {method: settings[method][1] * statistics.median(paces[method]) for method in METHODS}
    total, best = statistics.median(totals), min(hindsight.values())
    print_row(
        name,
        f"{job.error:g}",
        *(f"{seconds:,.1f}" for seconds in hindsight.values()),
        f"{total:.1f}, {' or '.join(sorted(chosen))}",
        f"{total / best:.2f} ({max(totals) / best:.2f})",
        f"{min(forecasts):.2f} to {max(forecasts):.2f}",
        f"{min(hindsight['gillespie'], hindsight['binomial']) / total:.1f}×",
    )


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(JOBS)))
@click.option("--seeds", default=3)
def main(names: tuple[str, ...], seeds: int) -> None:
    print_machine()
    ratios = "over the best (worst seed)", "predicted over taken", "gain on the paper's two methods"
    print_header("job", "error", *(f"{method}, s" for method in METHODS), "estimate, s", *ratios)
    for name in names or JOBS:
        measure(name, JOBS[name], seeds)


if __name__ == "__main__":
    main()
