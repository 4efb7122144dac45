"""`gpusim report`: all that a first run on a machine can tell, in one file that is written as it grows."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click

from .._cuda.backend import CudaBackend
from .._cuda.devices import find_devices
from .._ensemble.engines import choose_engine
from .._ensemble.options import Hardware, Setup
from .._errors import BackendError, Error, check_number
from .._files import check_writable, replacing, shipped_folder
from .._planner.cost import calibration
from .._program.code import PRECISIONS
from .._program.methods import METHODS
from . import options
from .hardware import calibration_table, run_selftest
from .workloads import WORKLOADS, Answer, Trial, Workload, model_named

_ROW = "{:<18} {:<5} {:<7} {:>11} {:>8} {:>9} {:>22} {:>9}  {}"
_MOST_GROWTH = 16  # of a size from one timed run to the next, since a short run's time is mostly overhead


class Speed(NamedTuple):
    size: int
    seconds: float
    kernel_seconds: float
    units_per_second: float
    answer: Answer


class Report:
    def __init__(self, path: Path, seconds: float, *, is_brief: bool) -> None:
        self.path = path
        self.seconds = seconds
        self.is_brief = is_brief
        self.failures = 0
        self._lines: list[str] = []
        try:
            self._gpu: CudaBackend | None = CudaBackend(*find_devices())
        except BackendError:  # the self-test says why
            self._gpu = None
        self.backends = ["cpu", "cuda"] if self._gpu else ["cpu"]

    def say(self, text: str) -> None:
        """Even a crash in the driver leaves all that came before."""
        click.echo(text)
        self._lines.append(text)
        with replacing(self.path) as scratch:
            scratch.write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    def fail(self, text: str) -> None:
        self.failures += 1
        self.say(f"FAILED  {text}")

    def selftest(self) -> None:
        self.say("== Self-test")
        self.failures += run_selftest(self.say, is_brief=self.is_brief)

    def _kernel_seconds(self) -> float:
        return self._gpu.busy_seconds() if self._gpu else 0.0

    def _measure(self, workload: Workload, trial: Trial) -> Speed:
        """From the size that fills the hardware, grow until a run lasts long enough."""
        size, largest = workload.sizes(choose_engine(Hardware(trial.backend)), trial)
        if not trial.is_brief:
            workload.run(size, trial)  # it compiles, and learns how long a launch may be
        while True:
            kernels_before = self._kernel_seconds()
            began = time.perf_counter()
            answer = workload.run(size, trial)
            seconds = time.perf_counter() - began
            if seconds >= self.seconds or size >= largest or trial.is_brief:
                kernel_seconds = self._kernel_seconds() - kernels_before
                return Speed(size, seconds, kernel_seconds, workload.units(size, trial) / seconds, answer)
            size = min(largest, size * min(_MOST_GROWTH, math.ceil(1.2 * self.seconds / seconds)))

    def _time_workload(self, name: str, workload: Workload) -> None:
        on_cpu: dict[str, Speed] = {}
        for backend in self.backends:
            for precision in PRECISIONS:
                try:
                    found = self._measure(workload, Trial(backend, precision, self.is_brief))
                except Exception as error:  # whatever it is, the other rows are worth having
                    self.fail(f"{name} on {backend} in {precision} precision: {error!r}")
                    continue
                if backend == "cpu":
                    on_cpu[precision] = found
                baseline = on_cpu.get(precision)
                self.say(
                    _ROW.format(
                        name,
                        backend,
                        precision,
                        f"{found.size:,}",
                        f"{found.seconds:.3f}",
                        f"{found.kernel_seconds:.3f}" if backend == "cuda" else "",
                        f"{found.units_per_second:.3g} {workload.unit}",
                        f"{found.units_per_second / baseline.units_per_second:.3g}" if baseline else "",
                        f"{found.answer.value:.6g} ± {found.answer.error:.2g}",
                    )
                )
                if baseline and not found.answer.agrees_with(baseline.answer):
                    self.fail("That answer differs from the CPU's.")

    def speed(self) -> None:
        self.say(f"== Speed, beside {choose_engine(Hardware('cpu')).describe()}")
        headings = "workload", "on", "", "size", "wall, s", "kernel, s", "a second", "times CPU", "answer"
        self.say(_ROW.format(*headings))
        for name, workload in WORKLOADS.items():
            self._time_workload(name, workload)

    def start(self) -> None:
        self.say("== A whole process that runs 1,000 short paths")
        command = [sys.executable, "-m", "gpusim", "run", str(shipped_folder("examples") / "sis.toml")]
        command += ["--time", "0.1", "-n", "1000", "--backend"]
        for backend in self.backends:
            with tempfile.TemporaryDirectory() as folder:
                caches = dict.fromkeys(["GPUSIM_CACHE_DIR", "CUPY_CACHE_DIR", "CUDA_CACHE_PATH"], folder)
                environment = os.environ if self.is_brief else os.environ | caches
                for state in ("usual caches",) if self.is_brief else ("empty caches", "filled caches"):
                    began = time.perf_counter()
                    done = subprocess.run([*command, backend], env=environment, capture_output=True, encoding="utf-8")
                    if done.returncode:
                        self.fail(f"{backend}, {state}: {done.stderr.strip()}")
                    else:
                        self.say(f"{backend:<5} {state:<14} {time.perf_counter() - began:.2f} s")

    def psi(self) -> None:
        horizon = 0.02 if self.is_brief else 20
        jobs = calibration.calibration_jobs(model_named("sis"), horizon, 0.01, METHODS, Setup())
        for backend in reversed(self.backends):
            self.say(f"== ψ for SIS on {backend}")
            for job in jobs:
                try:
                    found = calibration.measure(choose_engine(Hardware(backend)), [job], self.seconds)
                except Error as error:
                    self.fail(str(error))
                else:
                    self.say(calibration_table(found) + "\n")


PARTS = {"selftest": Report.selftest, "speed": Report.speed, "start": Report.start, "psi": Report.psi}


@click.command(epilog=options.example("report --out gpusim-report.txt"))
@click.option("--out", type=options.FILE, default="gpusim-report.txt", show_default=True, help="The file to write.")
@click.option("--seconds", type=float, default=0.5, show_default=True, help="The least length of each timed run.")
@click.option("--only", type=click.Choice(list(PARTS)), multiple=True, help="Run this part. [default: all]")
@click.option("--brief", is_flag=True, help="Run each thing at a tiny size. Its times then mean nothing.")
def report(out: Path, seconds: float, only: tuple[str, ...], brief: bool) -> None:
    """Test each back end, time it on each kind of work, and write one report to send us."""
    check_writable(out)
    written = Report(out, check_number("--seconds", seconds, positive=True), is_brief=brief)
    for name in only or PARTS:
        PARTS[name](written)
        written.say("")
    click.echo(f"The report is in {out}.")
    raise SystemExit(bool(written.failures))
