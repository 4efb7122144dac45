"""Measured times, kept on disk by hardware, model and version.

The planner decides by the first measurement of each kind, and never by a later one. That is why a seed repeats an
estimate although clocks are noisy. `gpusim calibrate` starts a model's record afresh.
"""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._errors import SimulationError
from .._files import cache_folder, digest, replacing, source_digest

_PACKAGE = Path(__file__).parents[1]


class Timings:
    def __init__(self, engine: Engine, job: Job) -> None:
        sources = [source_digest(_PACKAGE / part) for part in ("_cpu", "_cuda", "_program")]
        model = json.dumps([job.model._spec(), job.sweep.to_spec()])
        self.path = cache_folder("timings") / f"{digest(engine.hardware(), model, job.precision, sources)}.json"
        try:
            self.entries: dict[str, Any] = dict(json.loads(self.path.read_text()))
        except (OSError, ValueError, TypeError):
            self.entries = {}

    def first(self, key: str, measure: Callable[[], Any]) -> Any:
        if key not in self.entries:
            self.entries[key] = measure()
            self.write()
        return self.entries[key]

    def write(self) -> None:
        with contextlib.suppress(SimulationError), replacing(self.path) as scratch:
            scratch.write_text(json.dumps(self.entries))
