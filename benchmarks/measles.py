"""The measles likelihood of He, Ionides and King, beside its published value, a NumPy filter and pypomp.

python benchmarks/measles.py

pypomp is timed where it is installed. It takes every core that it may, so for one each use `taskset -c 0`.
"""

import functools
import importlib.util
import statistics
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pandas as pd
import scipy.special
from timing import print_header, print_machine, print_row, race, ratio

import gpusim

MODEL = Path(__file__).resolve().with_name("measles.toml")
DATA = MODEL.parents[2] / "shared" / "data" / "measles"
PUBLISHED = {"London": -3804.9, "Halesworth": -318.6}
VARIANTS = {
    "one thread": {"threads": 1},
    "two threads": {"threads": 2},
    "one thread, single precision": {"threads": 1, "precision": "single"},
}


def model_of(town: str) -> gpusim.Model:
    text = MODEL.read_text(encoding="utf-8").replace("London", town)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / MODEL.name
        path.write_text(text.replace("../../shared/data/measles", DATA.as_posix()), encoding="utf-8")
        return gpusim.load(path)


def reports_of(town: str) -> pd.DataFrame:
    reports = pd.read_csv(DATA / "cases.csv", usecols=["date", "time", town]).rename(columns={town: "cases"})
    if town == "London":  # as in the paper
        reports.loc[reports["date"] == "1955-08-26", "cases"] = 76
    return reports


def numpy_filter(town: str, n: int, seed: int) -> float:
    """Across particles, as a careful user would write it."""
    p = pd.read_csv(DATA / "estimates.csv").set_index("town").loc[town].to_dict()
    covariates, reports = pd.read_csv(DATA / "covariates.csv").query("unit == @town"), reports_of(town)
    rng, h = np.random.default_rng(seed), 1 / 365.25
    times = reports["time"][0] + h * np.arange(-7, 7 * len(reports))
    people, births = (np.interp(times, covariates["time"], covariates[name]) for name in ("pop", "birthrate"))
    whole = p["S_0"] + p["E_0"] + p["I_0"] + p["R_0"]
    S, E, I = (np.full(n, round(people[0] * p[f"{name}_0"] / whole)) for name in "SEI")

    def leave(count: np.ndarray, rate: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        gone = rng.binomial(count, -np.expm1(-(rate + p["mu"]) * h))
        return gone, gone - rng.binomial(gone, p["mu"] / (rate + p["mu"]))

    total = 0.0
    for week, seen in enumerate(reports["cases"]):
        recovered = np.zeros(n)
        for k in range(7 * week, 7 * week + 7):
            day = times[k] % 1 * 365.25
            in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
            season = 1 + p["amplitude"] * 0.2411 / 0.7589 if in_term else 1 - p["amplitude"]
            beta = p["R0"] * season * -np.expm1(-(p["gamma"] + p["mu"]) * h) / h
            noise = rng.gamma(h / p["sigmaSE"] ** 2, p["sigmaSE"] ** 2, n)
            force = beta / (people[k] * h) * (I + p["iota"]) ** p["alpha"] * noise
            born = births[k] * ((1 - p["cohort"]) * h + p["cohort"] * (-0.5 <= day - 251.17 < 0.5))
            (from_S, infected), (from_E, onsets), (from_I, cured) = (
                leave(S, force),
                leave(E, p["sigma"]),
                leave(I, p["gamma"]),
            )
            S, E, I = S + rng.poisson(born, n) - from_S, E + infected - from_E, I + onsets - from_I
            recovered += cured
        mean = p["rho"] * recovered
        sd = np.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18
        below = scipy.special.ndtr((seen - 0.5 - mean) / sd) if seen else 0
        weights = scipy.special.ndtr((seen + 0.5 - mean) / sd) - below + 1e-18
        total += np.log(weights.mean())
        running = np.cumsum(weights)
        ancestors = np.searchsorted(running, (np.arange(n) + rng.random()) / n * running[-1]).clip(max=n - 1)
        S, E, I = S[ancestors], E[ancestors], I[ancestors]
    return total


def pypomp_filter() -> Callable[[int], object]:
    """Its own copy of the model, the reports and the estimates, in its single precision."""
    import jax
    import pypomp

    estimates = pypomp.models.UKMeasles.AK_mles()["London"].to_dict()
    model = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(estimates), model="001b", clean=True)

    def run(n: int) -> object:
        model.pfilter(n, key=jax.random.key(1))
        return model.results()

    return run


def peak_megabytes(model: gpusim.Model, reports: pd.DataFrame, n: int, dt: float) -> float:
    tracemalloc.start()
    gpusim.likelihood(model, reports, n, method="binomial", dt=dt, seed=1, threads=1, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@click.command(help=__doc__)
@click.option("--rounds", default=5, help="Speeds are medians over these.")
def main(rounds: int) -> None:
    warnings.filterwarnings("ignore", "The sample collapsed")
    print_machine()
    options = {"method": "binomial", "dt": 1, "seed": 1, "backend": "cpu", "progress": False}
    print_header("town", "published", "gpusim, 8 × 20,000 particles", "NumPy, 5,000")
    for town, published in PUBLISHED.items():
        fit = gpusim.likelihood(model_of(town), reports_of(town).drop(columns="time"), 20_000, replicates=8, **options)
        print_row(
            town,
            published,
            f"{fit.log_likelihood:.1f} ± {fit.standard_error:.1f}",
            f"{numpy_filter(town, 5000, 1):.1f}",
        )

    model, reports = model_of("London"), reports_of("London").drop(columns="time")
    runs = {"NumPy": (lambda n: numpy_filter("London", n, 1), 5000)}
    for name, own in VARIANTS.items():
        runs[name] = functools.partial(gpusim.likelihood, model, reports, **options, **own), 5000
    if importlib.util.find_spec("pypomp"):
        runs["pypomp"] = pypomp_filter(), 5000
        runs["pypomp"][0](5000)  # which compiles it
    found = race(runs, rounds)
    print_header("London, 5,000 particles", "particle-steps a second", "times NumPy", "times one thread")
    for name, seconds in found.items():
        gains = (f"{ratio(found[other], seconds):.2f}" for other in ("NumPy", "one thread"))
        print_row(name, f"{7 * len(reports) / statistics.median(seconds):.2g}", *gains)

    print_header("particles", "steps a day", "peak MB")
    for n, steps in ((5000, 1), (5000, 8), (20_000, 1)):
        print_row(n, steps, f"{peak_megabytes(model, reports, n, 1 / steps):.1f}")


if __name__ == "__main__":
    main()
