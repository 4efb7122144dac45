"""Checks a GPU's kernels against the CPU back end and against known answers."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Backend
from .._cpu.backend import CpuBackend
from .._cuda.backend import CudaBackend
from .._cuda.source import KERNELS
from .._errors import Error, SimulationError
from .._files import cache_folder, digest, replacing, source_digest
from .._model.model import Model
from .._moments import reduce_paths
from .._program.methods import METHODS
from .engine import MOMENTS, PATHS, run_range
from .job import make_job
from .options import Setup


class Case(NamedTuple):
    name: str
    model: dict[str, Any]
    method: str
    mean: float | None = None  # of X at t = 1, if known
    team: int | None = None
    precision: str = "double"


_DECAY = {"reactions": ["X -> Y; k * X", "X -> ; k * X", "-> Y; 40"], "initial": {"X": 400}, "parameters": {"k": 0.5}}
_FORCED = {"reactions": ["-> X; 20 * t", "-> Y; 9"], "events": [{"when": "Y > 3", "set": {"Y": 0}}]}
_PATCHES = {
    "reactions": ["X -> Y; X * (C @ Y) / 100", "Y -> X; Y"],
    **{"initial": {"X": 30, "Y": {0: 5}}, "patches": {"lattice": [3, 4], "periodic": False}},
    **{"mobility": {"rate": 0.5}, "matrices": {"C": {}}},
}
_STRATA = {
    "reactions": ["X -> Y; k * X * (C @ Y) / (20 + max(Y, age))", "Y -> X; Y"],
    **{"initial": {"X": 9, "Y": 2}, "patches": 2, "strata": {"age": ["a", "b", "c"]}},
    "parameters": {"k": {"times": [0, 0.5], "values": [[1, 2, 3], [2, 0, 1]]}, "m": [1, 0, 2]},
    "matrices": {"C": {"matrix": [[1, 2, 0], [0, 1, 1], [3, 0, 1]], "over": "age"}},
    "mobility": [{"matrix": [[0, 1], [2, 0]], "rate": "m"}, {"matrix": "next", "over": "age"}],
}
_NETWORK = {  # large enough for tables, with one law among the rows
    "reactions": [
        *(f"Z{k} + X -> Z{(k + 1) % 33} + Y; Z{k} * X / 900" for k in range(33)),
        *(f"Z{k} -> Z{(5 * k + 2) % 33}; Z{k} / 9" for k in range(33)),
        "Y -> X; 30 * Y / (9 + Y)",
    ],
    "initial": {"X": 60, **{f"Z{k}": k for k in range(33)}},
}
_LEFT = 400 / math.e
SHORT = [
    Case("binomial steps", _DECAY, "binomial", _LEFT),
    Case("Gillespie, one lane", _DECAY, "gillespie", _LEFT),
    Case("Gillespie, a warp", _DECAY, "gillespie", _LEFT, 32),
]
FULL = [
    *SHORT,
    *(Case(f"Gillespie, {team} lanes", _DECAY, "gillespie", _LEFT, team) for team in (2, 4, 8, 16)),
    *(case._replace(name=f"{case.name}, single", precision="single") for case in SHORT),
    Case("second-order steps", _DECAY, "binomial2", _LEFT),
    *(Case(f"time and events, {method}", _FORCED, method, 10.0) for method in ("gillespie", "binomial")),
    *(Case(f"patches, {method}", _PATCHES, method) for method in METHODS),
    *(Case(f"strata, {method}", _STRATA, method) for method in METHODS),
    *(Case(f"tables, {method}", _NETWORK, method) for method in ("gillespie", "binomial")),
]
_PATHS = 67  # two warps and a bit


def _problem(case: Case, gpu: CudaBackend | None) -> str | None:
    dt = None if METHODS[case.method].is_exact else 0.125
    setup = Setup(seed=1, precision=case.precision)
    job = make_job(Model(**case.model), {"X": "X", "Y": "Y"}, [0.5, 1], case.method, dt, setup)

    def run(backend: Backend, mode: str) -> np.ndarray:
        return run_range(backend, job, 0, _PATHS, mode, 0, threading.Event())[0].values

    tested: Backend = CudaBackend(gpu.cupy, gpu.devices, case.team) if gpu else CpuBackend(1)
    paths = run(tested, PATHS)
    final = paths[-1, 0, 0]
    if case.mean is not None and not abs(final.mean() - case.mean) < 4.5 * math.sqrt(case.mean / _PATHS):
        return f"the mean is {final.mean():.4g} and should be {case.mean:.4g}."
    if case.precision == "double" and (differing := (paths != run(CpuBackend(1), PATHS)).any(axis=(0, 1, 2)).sum()):
        return f"{differing} of {_PATHS} paths differ from the CPU's."
    if not np.array_equal(run(tested, MOMENTS), reduce_paths(paths, 0)):
        return "the statistics reduced on the device differ from the host's."
    return None


def run_cases(gpu: CudaBackend | None, cases: list[Case]) -> Iterator[tuple[str, str | None]]:
    """Yield each case's name, and what is wrong or None. With no GPU, the CPU is tested."""
    for case in cases:
        try:
            yield case.name, _problem(case, gpu)
        except Error as error:
            yield case.name, str(error)


_verdicts: dict[Any, str | None] = {}


def first_use_problem(gpu: CudaBackend) -> str | None:
    """Run the short test, unless this device, driver and set of kernels has passed it before."""
    device = gpu.devices[0]
    if (gpu.cupy, device) not in _verdicts:
        mark = cache_folder("selftest") / digest(
            device.name, device.bus, device.driver, gpu.cupy.__version__, source_digest(KERNELS)
        )
        problem = (
            None
            if mark.exists()
            else next((f"{name}: {found}" for name, found in run_cases(gpu, SHORT) if found), None)
        )
        if problem is None and not mark.exists():
            with contextlib.suppress(SimulationError), replacing(mark) as scratch:
                scratch.write_text("passed\n")
        _verdicts[gpu.cupy, device] = problem
    return _verdicts[gpu.cupy, device]
