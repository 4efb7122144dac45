"""What work costs on a machine. The planner is handed its `Costs`, so a test can state a machine of its own.

Measured costs are kept on disk by hardware, model and version. The planner decides by the first measurement of each
kind, and not by later ones. That is why a seed repeats an estimate although clocks are noisy. A later one that is far
off shows that the machine has changed, or was busy the first time, and starts the model's record afresh. So does
`gpusim calibrate`.
"""

import contextlib
import json
import math
from pathlib import Path
from typing import Protocol

from ..._ensemble.engine import Engine, slowdown_when_full
from ..._ensemble.job import Job
from ..._errors import SimulationError
from ..._files import cache_folder, digest, replacing
from ..._state import Cancel
from ..._version import __version__
from ..pilot.trials import Trial
from .optimum import CostCurve
from .timing import time_method

_FAR_OFF = 2.5  # times; a shared machine's load can explain nearly 2
_LONG_ENOUGH = 0.002  # seconds inside an engine; below that, starting a batch shows in the time of a path
_TELLING = 0.005  # seconds inside an engine that can show a stored timing to be out of date
TIMED_TOGETHER = 128  # paths; fewer leave the samplers' vectors partly empty, and so seem slower

Shape = tuple[float, float]  # the paths that fill the hardware, and how sharply time bends there


class Costs(Protocol):
    def pace(self, trial: Trial) -> float:
        """The seconds that one worker takes for a unit of work like this trial's."""

    def shape(self, trial: Trial) -> Shape | None:
        """None if time is flat until the workers' lanes are full, and linear from there."""

    def seconds_taken(self, trial: Trial) -> float:
        """By all workers together. It goes into a plan's predicted time, and into no decision."""


def cost_curve(costs: Costs, trial: Trial, a_path: float, a_step: float = 0) -> CostCurve:
    """`a_path` and `a_step` are seconds of one worker."""
    workers = trial.runner.engine.workers
    shape = costs.shape(trial) or (trial.runner.unit(trial.job) * workers, math.inf)
    return CostCurve(a_path / workers, a_step / workers, *shape)


def _measured_pace(trial: Trial, slowdown: float) -> float:
    """A worker's time is flat up to some number of paths. That is `slowdown` times fewer than it can hold."""
    flat_up_to = trial.runner.unit(trial.job, trial.n) / slowdown
    seconds_per_path = trial.collector.seconds / max(trial.n, flat_up_to)
    return max(seconds_per_path / trial.path_work, 1e-14)


def _time_afresh(trial: Trial, slowdown: float) -> float:
    while trial.collector.seconds < _LONG_ENOUGH and trial.n < 2**20:
        # A coarse clock may have read 0, so grow by no more than a factor at a time.
        factor = min(2 * _LONG_ENOUGH / max(trial.collector.seconds, 1e-9), 8)
        trial = Trial(trial.runner, trial.job).extend(TIMED_TOGETHER * math.ceil(factor * trial.n / TIMED_TOGETHER))
    return _measured_pace(trial, slowdown)


class MeasuredCosts:
    def __init__(self, engine: Engine, job: Job) -> None:
        self.engine, self.job = engine, job
        self.paces: dict[str, float] = {}
        self.shapes: dict[str, Shape] = {}
        self._fresh: set[str] = set()
        self._path: Path | None = None

    def _read(self) -> Path:
        """Not at once, since a cluster knows its hardware only when it has run something."""
        if self._path is None:
            sweep, spec = self.job.sweep, self.job.network.written.spec
            model = json.dumps([spec, sweep.to_spec(), sweep.paired, sweep.start and sweep.start.key])
            name = digest(self.engine.hardware(), model, self.job.precision, __version__)
            self._path = cache_folder("timings") / f"{name}.json"
            with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
                stored = json.loads(self._path.read_text(encoding="utf-8"))
                self.paces, self.shapes = dict(stored["paces"]), dict(stored["shapes"])
        return self._path

    def _write(self) -> None:
        with contextlib.suppress(SimulationError), replacing(self._read()) as scratch:
            scratch.write_text(json.dumps({"paces": self.paces, "shapes": self.shapes}), encoding="utf-8")

    def _slowdown(self, trial: Trial) -> float:
        """On a GPU a few paths are each quicker than many, up to 20 times where double precision is scarce."""
        job = trial.job.but(paths=trial.n)
        if self.engine.name == "cpu" or job.looks.size:  # paths that pause spend their time on the host
            return 1.0
        key = f"slowdown of {self.engine.program(job).code.key}"
        if key not in self.paces:
            with trial.runner.supervisor.compiling():
                self.engine.lane_ranges(job)
            self.paces[key] = self.engine.submit(job, slowdown_when_full, 0, Cancel()).result()
            self._fresh.add(key)
            self._write()
        return self.paces[key]

    def pace(self, trial: Trial) -> float:
        self._read()
        slowdown = self._slowdown(trial)
        job = trial.job
        windows = job.controls and len(job.controls.edges)
        key = digest(job.method, job.dt, job.audited, job.times.tolist(), job.quantities, windows)
        key += f" {job.particles} {len(job.looks)}" if job.scheme else ""
        can_tell = key in self.paces and key not in self._fresh and trial.collector.seconds > _TELLING
        if can_tell and not 1 / _FAR_OFF < _measured_pace(trial, slowdown) / self.paces[key] < _FAR_OFF:
            self.paces = {name: self.paces[name] for name in self._fresh}
        if key not in self.paces:
            self.paces[key] = _time_afresh(trial, slowdown)
            self._fresh.add(key)
            self._write()
        return self.paces[key]

    def _shape_key(self, method: str) -> str:
        return f"shape of {method} on {self.engine.describe()}"

    def shape(self, trial: Trial) -> Shape | None:
        self._read()
        key = self._shape_key(trial.job.method)
        # A cluster's lanes say little: its scheduler and network count too. Timing that cannot be cut short.
        if self.engine.remote and key not in self.shapes and trial.runner.supervisor.deadline == math.inf:
            found = time_method(self.engine, trial.job, 0.2)
            self.shapes[key] = found["saturation"], found["sharpness"]
            self._write()
        if key in self.shapes or (slowdown := self._slowdown(trial)) == 1:
            return self.shapes.get(key)
        return trial.runner.unit(trial.job) * self.engine.workers / slowdown, math.inf

    def seconds_taken(self, trial: Trial) -> float:
        return trial.collector.wall / self.engine.workers

    def calibrate(self, shapes: dict[str, Shape]) -> None:
        """Forget all that was measured, and keep these shapes, by method."""
        self._read()
        self.paces, self.shapes = {}, {self._shape_key(method): shape for method, shape in shapes.items()}
        self._write()
