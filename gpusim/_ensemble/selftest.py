"""Checks a GPU's kernels against the CPU back end and against known answers."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _cuda
from .._backend import Backend
from .._cpu.backend import CpuBackend
from .._cuda.backend import CudaBackend
from .._cuda.layout import Layout
from .._cuda.source import KERNELS
from .._errors import BackendError, Error, SimulationError
from .._files import cache_folder, digest, replacing
from .._filtering import Resampling, Weighed
from .._model.model import Model
from .._moments import reduce_paths
from .._program.methods import METHODS
from .._program.program import Program
from .._program.variants import with_reports
from .._state import Batch, Cancel
from .engine import MOMENTS, PATHS, run_range
from .job import LOG_WEIGHT, Job, make_job
from .options import Setup


class Case(NamedTuple):
    """It runs `kernel` with its rows in `memory`, as `Layout` names them."""

    name: str
    model: dict[str, Any]
    method: str
    kernel: str
    memory: str
    mean: float | None = None  # of X at t = 1, if known
    team: int | None = None
    precision: str = "double"
    paths: int = 67  # two warps and a bit
    is_a_filter: bool = False  # with so many particles


_DECAY = {"reactions": ["X -> Y; k * X", "X -> ; k * X", "-> Y; 40"], "initial": {"X": 400}, "parameters": {"k": 0.5}}
_FORCED = {"reactions": ["-> X; 20 * t", "-> Y; 9"], "events": [{"when": "Y > 3", "set": {"Y": 0}}]}
_PATCHES = {
    "reactions": ["X -> Y; X * (C @ Y) / 100", "Y -> X; Y"],
    "initial": {"X": 30, "Y": {0: 5}},
    "patches": {"lattice": [3, 4], "periodic": False},
    "mobility": {"rate": 0.5},
    "matrices": {"C": {}},
}
_STRATA = {
    "reactions": ["X -> Y; k * X * (C @ Y) / (20 + max(Y, age))", "Y -> X; Y"],
    "initial": {"X": 9, "Y": 2},
    "patches": 2,
    "strata": {"age": ["a", "b", "c"]},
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
_CHAIN = {  # too many rows for registers, and few enough reactions for one lane
    "reactions": [f"X + A{k} + B{k} -> Y + C{k} + D{k}; X * A{k} / 900" for k in range(16)],
    "initial": {"X": 60, **{f"{name}{k}": 9 + k for name in "AB" for k in range(16)}},
}
_REGION = {  # several warps, one of them part empty, with all that one cell can need from others
    "reactions": ["X -> Y; X * (C @ Y) / (9 + max(Y)) * (1 + sum(Y / (1 + X)) / 99)", "Y -> X; Y"],
    "initial": {"X": 30, "Y": {0: 5, 69: 3}},
    "patches": {"lattice": [7, 10], "periodic": False},
    "mobility": {"rate": 0.5},
    "matrices": {"C": {}},
    "events": [{"when": "sum(Y) > 20", "set": {"X": "X + 1"}}],
}
_WIDE_LATTICE = {  # four paths of it take 50 to 64 KB, which every GPU since the V100 can give a block
    "reactions": ["X -> Y; X", "Y -> X; Y * (1 + (C @ X))"],
    "matrices": {"C": {}},
    "initial": {"X": {0: 9, 250: 9}},
    "patches": {"lattice": [15, 17]},
    "mobility": {"rate": 1},
}
_RANDOM = {  # each of the samplers behind a model's own draws
    "reactions": ["X -> Y; k * X"],
    "initial": {"X": "NegativeBinomial(90, 0.7)", "Y": "DiscreteNormal(20, 9)"},
    "parameters": {"k": 1},
    "events": [{"time": 0, "every": 0.25, "set": {"k": "Gamma(3, 0.4)", "Y": "Binomial(Y, Uniform(0, 1))"}}],
}
_WAITS = {  # a sorted queue and a heap, a race, a branch, a burst, and a law whose tail is a series
    "reactions": [
        "-> X; 30",
        "X -> Y; after 0.4",
        "Y -> Z (0.3) | Geometric(2) W; after Gamma(2.5, 0.1)",
        "Y -> ; after LogNormal(-1, 0.5)",
        "Y -> ; Y",
    ],
    "initial": {"X": 20},
}
_WAITS_IN_PATCHES = {
    "reactions": ["-> X; 9", "X -> Y; after Weibull(2, 0.5)"],
    "patches": 2,
    "mobility": {"matrix": [[0, 1], [2, 0]]},
}
_OBSERVED = {"reactions": ["-> X; 9", "X -> Y; X"], "observations": {"seen": "Poisson(1 + X)"}}
_LEFT = 400 / math.e
SHORT = [
    Case("binomial steps", _DECAY, "binomial", "steps", "registers", _LEFT),
    Case("Gillespie, one lane", _DECAY, "gillespie", "direct", "registers", _LEFT),
    Case("Gillespie, a warp", _DECAY, "gillespie", "graph", "shared", _LEFT, 32, paths=9),
]
_IN_DOUBLE = [
    *SHORT,
    *(
        Case(f"Gillespie, {team} lanes", _DECAY, "gillespie", "graph", "shared", _LEFT, team, paths=19)
        for team in (4, 16)
    ),
    Case("second-order steps", _DECAY, "binomial2", "steps", "registers", _LEFT),
    Case("time and events, gillespie", _FORCED, "gillespie", "direct", "registers", 10.0),
    Case("time and events, binomial", _FORCED, "binomial", "steps", "registers", 10.0),
    Case("random draws, gillespie", _RANDOM, "gillespie", "direct", "registers"),
    Case("random draws, binomial", _RANDOM, "binomial", "steps", "registers"),
    Case("waits, gillespie", _WAITS, "gillespie", "direct", "global", 12.0),
    Case("waits, binomial2", _WAITS, "binomial2", "steps", "global", 12.0),
    Case("waits in patches, gillespie", _WAITS_IN_PATCHES, "gillespie", "graph", "global", paths=9),
    Case("waits in patches, binomial", _WAITS_IN_PATCHES, "binomial", "steps", "global"),
    Case("a small filter, binomial", _OBSERVED, "binomial", "steps", "registers", is_a_filter=True),
    Case("a small filter, gillespie", _OBSERVED, "gillespie", "direct", "registers", is_a_filter=True),
    Case("a large filter", _OBSERVED, "binomial", "steps", "registers", paths=1100, is_a_filter=True),
    Case("many species", _CHAIN, "gillespie", "direct", "global"),
    Case("patches, gillespie", _PATCHES, "gillespie", "graph", "shared", paths=9),
    Case("patches, binomial", _PATCHES, "binomial", "steps", "global"),
    Case("strata, gillespie", _STRATA, "gillespie", "graph", "global", paths=19),
    Case("strata, binomial2", _STRATA, "binomial2", "steps", "global"),
    Case("over 48 KB of shared memory", _WIDE_LATTICE, "gillespie", "graph", "large shared", paths=5),
    Case("split paths, binomial", _REGION, "binomial", "split", "global", paths=3),
    Case("split paths, binomial2", _REGION, "binomial2", "split", "global", paths=2),
    Case("tables, binomial", _NETWORK, "binomial", "steps", "global"),
    Case("tables, shared memory", _NETWORK, "gillespie", "tabled", "shared", paths=9),
    Case("tables, global memory", _NETWORK, "gillespie", "tabled", "global", paths=9),
]


def _in_single(case: Case) -> Case:
    """Floats take less room, so it takes more cells to pass 48 KB."""
    model = case.model | {"patches": {"lattice": [17, 18]}} if case.model is _WIDE_LATTICE else case.model
    return case._replace(name=f"{case.name}, single", model=model, precision="single")


FULL = [*_IN_DOUBLE, *map(_in_single, _IN_DOUBLE)]
_SINGLE_MAY_DIFFER = 0.25  # of the paths; the two round differently, and one changed draw changes all that follows


def job_and_backend(case: Case, gpu: CudaBackend | None) -> tuple[Job, Backend]:
    dt = None if METHODS[case.method].is_exact else 0.125
    setup = Setup(seed=1, precision=case.precision)
    job = make_job(Model(**case.model), {"X": "X", "Y": "Y"}, [0.5, 1], case.method, dt, setup).but(paths=case.paths)
    if gpu is None:
        return job, CpuBackend(1)
    return job, CudaBackend(gpu.cupy, gpu.devices, case.team, "shared" in case.memory, case.kernel == "split")


def _filter_problem(case: Case, job: Job, tested: Backend) -> str | None:
    job = job.but(weighed=True)

    def filtered(backend: Backend) -> Weighed:
        reports = len(job.times)
        program = with_reports(job.program(backend), np.full((reports, 1, 1), 6.0))
        batch = Batch(1, 0, 2 * case.paths, job.varied(0, 2 * case.paths), None, Cancel())
        zero = np.zeros(1, int)
        resampling = Resampling(
            particles=case.paths,
            block_of_cell=zero,
            weight_columns=program.columns_of(LOG_WEIGHT),
            shown=zero,
            block_of_shown=zero,
            slots=reports,
            block_of_column=np.zeros(program.width, int),
            traced=np.array([1, case.paths - 1]),
        )
        with backend.filters(program, batch, resampling, reports, 0, 1) as filters:
            return filters.run(range(reports), with_particles=True)

    found = filtered(tested)
    if case.precision == "single":  # one draw that rounds otherwise changes all that follows
        return None if np.isfinite(found.records).all() else "its weights are not finite."
    expected = filtered(CpuBackend(1))
    assert found.ancestors is not None and expected.ancestors is not None
    if not np.array_equal(found.ancestors, expected.ancestors):
        return "its particles have other ancestors than the CPU's."
    if not np.allclose(found.histories, expected.histories, rtol=1e-9):
        return "its histories differ from the CPU's."
    return None


def _problem(case: Case, gpu: CudaBackend | None) -> str | None:
    job, tested = job_and_backend(case, gpu)
    if case.is_a_filter:
        return _filter_problem(case, job, tested)

    def run(backend: Backend, mode: str) -> np.ndarray:
        return run_range(backend, job, 0, case.paths, mode, 0, Cancel())[0].values

    paths = run(tested, PATHS)
    final = paths[-1, 0, 0]
    if case.mean is not None and not abs(final.mean() - case.mean) < 4.5 * math.sqrt(case.mean / case.paths):
        return f"the mean is {final.mean():.4g} and should be {case.mean:.4g}."
    differing = (paths != run(CpuBackend(1), PATHS)).any(axis=(0, 1, 2)).sum()
    if differing > (0 if case.precision == "double" else math.ceil(_SINGLE_MAY_DIFFER * case.paths)):
        return f"{differing} of {case.paths} paths differ from the CPU's."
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


@functools.cache
def _sources() -> str:
    files = [*KERNELS.glob("*.cu*"), *Path(_cuda.__file__).parent.glob("*.py")]
    return digest(*map(Path.read_bytes, sorted(files)))


_verdicts: dict[tuple[object, str], str | None] = {}


def first_use_problem(gpu: CudaBackend, cases: list[Case] = SHORT) -> str | None:
    """Run the cases on the back end's one device, unless it has passed them before with this driver and code."""
    device, names = gpu.devices[0], [(case.name, case.team) for case in cases]
    key = digest(device.name, device.bus, device.driver, gpu.cupy.__version__, _sources(), names)
    if (gpu.cupy, key) not in _verdicts:
        mark = cache_folder("selftest") / key
        failures = (f"{name}: {found}" for name, found in run_cases(gpu, cases) if found)
        failure = None if mark.exists() else next(failures, None)
        if failure is None and not mark.exists():
            with contextlib.suppress(SimulationError), replacing(mark) as scratch:
                scratch.write_text("passed\n", encoding="utf-8")
        _verdicts[gpu.cupy, key] = failure and f"it failed its self-test ({failure}) See `gpusim selftest`."
    return _verdicts[gpu.cupy, key]


def cases_for(layout: Layout, precision: str) -> list[Case]:
    """Those that run the same kernel, with its rows in the same memory, in the same precision and teams."""
    alike = [case for case in FULL if (case.kernel, case.precision) == (layout.kernel, precision)]
    alike = [case for case in alike if not (case.team or case.is_a_filter)]
    chosen = [case for case in alike if case.memory == layout.memory]
    if not chosen:  # more shared memory changes the launch and not the code, so any kernel's test of that will do
        chosen = [case for case in alike if case.memory == "shared"]
        chosen += [case for case in FULL if (case.memory, case.precision) == (layout.memory, precision)]
    if layout.kernel == "graph":
        # With narrow teams a block has many paths, and only the smallest model's fit its shared memory.
        small = [case for case in FULL if (case.team, case.precision) == (32, precision)]
        chosen += [case._replace(team=layout.team, memory=layout.memory.removeprefix("large ")) for case in small]
    return chosen


class SelfTestingBackend(CudaBackend):
    """Tests each kind of kernel on a device before it first runs a user's model with it."""

    def prepare(self, program: Program) -> None:
        for device in self.devices:
            cases = cases_for(self.layout(program, device), program.code.precision)
            cases += [case for case in _IN_DOUBLE if case.is_a_filter and program.code.is_weighed]
            if problem := first_use_problem(CudaBackend(self.cupy, [device]), cases):
                raise BackendError(f"{device.name} cannot run this model: {problem} Meanwhile use backend='cpu'.")
        super().prepare(program)
