"""`gpusim report`: all that a first run on a machine can tell, in one file."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click

from .._display import Grid, as_text
from .._ensemble.api import summarize
from .._ensemble.engines import choose_engine
from .._ensemble.options import Hardware, Setup
from .._errors import Error, check_number
from .._files import check_writable, replacing, shipped_folder
from .._inference.api import likelihood
from .._model.formats.loading import load
from .._model.model import Model
from .._planner.cost import calibration
from .._program.methods import BINOMIAL, GILLESPIE, METHODS
from . import options
from .hardware import calibration_table, run_selftest


class Workload(NamedTuple):
    example: str
    observable: str
    time: float
    dt: float | None
    most_paths: int = 2**40


WORKLOADS = {
    "sis-exact": Workload("sis", "I / N", 20, None),
    "sis-binomial": Workload("sis", "I / N", 20, 0.01),
    "sir-binomial": Workload("sir", "S / N", 200, 0.25),
    "lattice-binomial": Workload("seir_lattice", "sum(I) / 100000", 7.5, 0.01),
    "vilar-exact": Workload("vilar", "R", 200, None),
    "lattice-exact": Workload("seir_lattice", "sum(I) / 100000", 7.5, None),
    "lattice-few-paths": Workload("seir_lattice", "sum(I) / 100000", 7.5, 0.01, most_paths=64),
}
_PSI_TIME = 20  # the length of the SIS paths on which ψ is measured


class Speed(NamedTuple):
    paths_a_second: float
    mean: float
    error: float


def _example(name: str) -> Model:
    return load(shipped_folder("examples") / f"{name}.toml")


def _measure(workload: Workload, backend: str, precision: str, seconds: float) -> Speed:
    """Take four times the paths until a run lasts `seconds`. A size's first run may compile, and is not timed."""
    method = GILLESPIE if workload.dt is None else BINOMIAL
    run = functools.partial(
        summarize,
        _example(workload.example),
        [workload.time],
        method=method.name,
        dt=workload.dt,
        observe={"z": workload.observable},
        only_observed=True,
        seed=1,
        backend=backend,
        precision=precision,
        progress=False,
    )
    n = 16
    while True:
        took = math.inf
        for _ in range(2):
            began, found = time.perf_counter(), run(n)["z"]
            took = min(took, time.perf_counter() - began)
        if took >= seconds or n >= workload.most_paths:
            return Speed(n / took, found.sel(statistic="mean").item(), found.sel(statistic="sem").item())
        n *= 4


def _workloads(backends: list[str], seconds: float, say: Callable[[str], None]) -> int:
    """Return the number of failures. One failure does not keep the others from being tried."""
    rows, failures = [], 0
    for name, workload in WORKLOADS.items():
        on_cpu = _measure(workload, "cpu", "double", seconds)
        rows.append(
            [name, "cpu", "double", f"{on_cpu.paths_a_second:.3g}", "1", f"{on_cpu.mean:.6g} ± {on_cpu.error:.2g}"]
        )
        for backend, precision in [
            (backend, precision) for backend in backends[1:] for precision in ("double", "single")
        ]:
            try:
                found = _measure(workload, backend, precision, seconds)
            except Error as error:
                say(f"FAILED  {name} on {backend} in {precision} precision: {error}")
                failures += 1
                continue
            agrees = abs(found.mean - on_cpu.mean) <= 5 * math.hypot(found.error, on_cpu.error)
            mean = f"{found.mean:.6g} ± {found.error:.2g}" + "  FAILED: it differs from the CPU's" * (not agrees)
            gain = f"{found.paths_a_second / on_cpu.paths_a_second:.3g}"
            rows.append([name, backend, precision, f"{found.paths_a_second:.3g}", gain, mean])
            failures += not agrees
    say(as_text([Grid(rows, ["workload", "on", "precision", "paths a second", "times the CPU", "mean"])]))
    return failures


def _filter_on_gpu(say: Callable[[str], None]) -> int:
    """Resampling on a GPU is CuPy's work, which no kernel's self-test covers. Return the number of failures."""
    reports, fits = shipped_folder("examples") / "data" / "outbreak.csv", []
    for backend in ("cpu", "cuda"):
        try:
            fit = likelihood(
                _example("outbreak"), reports, 500, replicates=8, method=BINOMIAL.name, dt=1, seed=1, backend=backend
            )
        except Exception as error:  # CuPy's errors derive from nothing narrower
            say(f"FAILED  on {backend}: {error!r}")
            return 1
        fits.append((float(fit.log_likelihood), float(fit.standard_error)))
        say(f"{backend:<4}  log-likelihood {fits[-1][0]:.4f} ± {fits[-1][1]:.4f}")
    (first, error_1), (second, error_2) = fits
    agrees = abs(first - second) <= 5 * math.hypot(error_1, error_2)
    say("They agree." if agrees else "FAILED: they differ.")
    return int(not agrees)


@click.command(epilog=options.example("report --out gpusim-report.txt"))
@click.option("--out", type=options.FILE, default="gpusim-report.txt", show_default=True, help="The file to write.")
@click.option("--seconds", type=float, default=0.5, show_default=True, help="The least length of each timed run.")
def report(out: Path, seconds: float) -> None:
    """Run the self-test, the workloads on each back end, and ψ, and write one report to send us."""
    check_writable(out)
    seconds, lines = check_number("--seconds", seconds, positive=True), []

    def say(text: str) -> None:
        """The file is written as it grows, so that even a crash in the driver leaves all that came before."""
        click.echo(text)
        lines.append(text)
        with replacing(out) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")

    say("== Self-test")
    failures, has_gpu = run_selftest(say)
    backends = ["cpu", "cuda"] if has_gpu else ["cpu"]
    say("\n== Workloads")
    failures += _workloads(backends, seconds, say)
    if has_gpu:
        say("\n== Particle filter")
        failures += _filter_on_gpu(say)
    jobs = calibration.calibration_jobs(_example("sis"), _PSI_TIME, 0.01, METHODS, Setup())
    for backend in backends:
        say(f"\n== ψ for SIS on {backend}")
        try:
            say(calibration_table(calibration.calibrate(choose_engine(Hardware(backend)), jobs, seconds)))
        except Error as error:
            say(f"FAILED  {error}")
            failures += 1
    click.echo(f"\nThe report is in {out}.")
    raise SystemExit(bool(failures))
