"""Measured times, kept on disk by hardware, model and version.

The planner decides by the first measurement of each kind, and not by later ones. That is why a seed repeats an
estimate although clocks are noisy. A later one that is far off shows that the machine has changed, or was busy the
first time, and starts the model's record afresh. So does `gpusim calibrate`.
"""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path

from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._errors import SimulationError
from .._files import cache_folder, digest, replacing, source_digest

_PACKAGE = Path(__file__).parents[1]
_FAR_OFF = 2.5  # times; a shared machine's load can explain nearly 2


class Timings:
    def __init__(self, engine: Engine, job: Job) -> None:
        sources = [source_digest(_PACKAGE / part) for part in ("_cpu", "_cuda", "_program")]
        model = json.dumps(
            [job.network.written.spec, job.sweep.to_spec(), job.sweep.paired, job.sweep.start and job.sweep.start.key]
        )
        self.path = cache_folder("timings") / f"{digest(engine.hardware(), model, job.precision, sources)}.json"
        self.seconds: dict[str, float] = {}
        self.shapes: dict[str, tuple[float, float]] = {}  # where the hardware is full, and how sharp the bend is
        self.renewed = False
        self._fresh: set[str] = set()
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            self.seconds, self.shapes = dict(stored["seconds"]), dict(stored["shapes"])

    def first(self, key: str, measure: Callable[[], float]) -> float:
        if key not in self.seconds:
            self.seconds[key] = measure()
            self._fresh.add(key)
            self.write()
        return self.seconds[key]

    def compare(self, key: str, measured: float) -> None:
        if (
            key in self.seconds
            and key not in self._fresh
            and not 1 / _FAR_OFF < measured / self.seconds[key] < _FAR_OFF
        ):
            self.seconds = {name: self.seconds[name] for name in self._fresh}
            self.renewed = True

    def write(self) -> None:
        with contextlib.suppress(SimulationError), replacing(self.path) as scratch:
            scratch.write_text(json.dumps({"seconds": self.seconds, "shapes": self.shapes}), encoding="utf-8")
