"""Imports point one way, arguments travel in types, and the public names stay few."""

import ast
import graphlib
import math
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from support import ROOT, assert_distribution, job_of, long_step, small_seir

import gpusim
from gpusim._cpu.exact import EXACT_LOOPS
from gpusim._cpu.exact.common import EXACT_FIELDS, ExactLoop
from gpusim._cpu.jit.frame import declared
from gpusim._cpu.jit.parts import Part
from gpusim._cpu.jit.printer import Printer
from gpusim._cpu.random.generator import next_jump
from gpusim._cpu.simd import vectors
from gpusim._cpu.simd.flow import repeat
from gpusim._cpu.simd.vectors import minimum
from gpusim._ensemble.backends import choose_backend
from gpusim._ensemble.engine import PATHS, run_range
from gpusim._program.code import NOW, TARGET
from gpusim._program.exact.direct import DirectMethod, propensity_rows
from gpusim._program.hooks import Expected, Instrument
from gpusim._program.instruments import INSTRUMENTS
from gpusim._program.methods import METHODS
from gpusim._program.methods.method import Method
from gpusim._program.steps.stepping import Stepper
from gpusim._state import Cancel

LAYERS = [
    {
        "_version",
        "_errors",
        "_files",
        "_moments",
        "_resampling",
        "_resources",
        "_notices",
        "_threads",
        "_display",
        "rule",
        "reference",
    },
    {"_plots"},
    {"_expressions"},
    {"_model"},
    {"_program"},
    {"_state", "_filtering"},
    {"_backend"},
    {"_cpu", "_cuda"},
    {"_ensemble"},
    {"_planner", "_inference"},
    {"_plotting"},
    {"_cli"},
    {"__init__", "__main__"},
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in (ROOT / "gpusim").rglob("*.py")
}


def imports_of(module, sources):
    """The package's own modules that one imports, in any form and at any depth."""
    names = []
    for line in ast.walk(ast.parse(sources[module])):
        if isinstance(line, ast.Import):
            names += [name.name for name in line.names]
        elif isinstance(line, ast.ImportFrom):
            base = [*(module.split(".")[: -line.level] if line.level else []), *filter(None, [line.module])]
            for name in line.names:
                inner = ".".join([*base, name.name])
                names.append(inner if inner in sources or f"{inner}.__init__" in sources else ".".join(base))
    return {found for name in names for found in (name, f"{name}.__init__") if found in sources}


def check_imports(sources):
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    graph = {module: imports_of(module, sources) for module in sources}
    for module, targets in graph.items():
        for target in targets:
            own, other = module.split(".")[1], target.split(".")[1]
            assert own == other or level[other] < level[own] or level[other] == 0, f"{module} imports {target}"
    graphlib.TopologicalSorter(graph).prepare()


def test_a_layer_imports_only_from_those_below_it_and_in_no_circle():
    check_imports(SOURCES)


@pytest.mark.parametrize(
    "planted",
    ["import gpusim._planner.api", "from gpusim import simulate", "from .._cpu import lanes", "from . import parser"],
)
def test_the_check_sees_each_kind_of_bad_import(planted):
    module = "gpusim._expressions.graph"
    with pytest.raises((AssertionError, graphlib.CycleError)):
        check_imports(SOURCES | {module: f"{SOURCES[module]}\ndef late():\n    {planted}"})


def test_no_private_field_of_a_model_is_read_outside_and_no_argument_travels_untyped():
    for module, text in SOURCES.items():
        assert not re.search(r"locals\(\)|\*\*(settings|given|options|kwargs|hardware)\b", text), module
        assert "._model." in module or not re.search(r"\b(model|network|written|sweep|loaded)\._", text), module


def test_a_new_method_needs_one_object_and_one_list(monkeypatch, backend):
    def build(rates, watcher, algorithms):
        stepper = Stepper(rates, watcher)
        in_turn = [statement for group in stepper.groups for statement in stepper.fire([group], stepper.dt)]
        return stepper.machinery(in_turn, [])

    monkeypatch.setitem(METHODS, "sequential", Method("sequential", "one group at a time", 1, build))
    model = gpusim.Model(["A -> B; A", "B -> ; B"], {"A": 1000})
    with long_step():
        found = gpusim.simulate(model, [1], 2000, method="sequential", dt=1, seed=1, backend=backend)["B"]
    assert_distribution(found, scipy.stats.binom(1000, 0.6321206 * 0.3678794))
    result = gpusim.estimate(model, "B", 1, 2, confidence=0.99, method="sequential", seed=1)
    assert abs(result.value - 367.879) < result.error and "one group at a time" in str(result)


def test_the_public_names():
    assert {name for name in dir(gpusim) if not name.startswith("_")} == {
        *("Model", "load", "simulate", "summarize", "estimate", "plan", "Plan", "Estimate", "rule"),
        *("likelihood", "Fit", "posterior", "Posterior", "maximize", "Maximum", "plot"),
        *("Error", "ModelError", "SimulationError", "BackendError", "GpusimWarning"),
    }


def test_heavy_packages_are_imported_late():
    code = "import sys, gpusim; assert 'numpy' not in sys.modules; import gpusim._cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "scipy", "pandas", "xarray", "matplotlib", "cupy", "distributed", "zarr", "libsbml"}


class FirstReaction(DirectMethod):
    """Gillespie's other method of 1976: each channel draws a wait, and the shortest wins."""

    name = "first reaction"

    def cost_of_an_event(self, network):
        return 0


def first_reaction(f):
    paths, end = Printer(f, {"real": f.real, "wide": f.wide}, 1), f.times[f.segment + 1]
    now, target, rows = paths.place(NOW), paths.place(TARGET), propensity_rows(f.code)
    with repeat(f.builder) as leave_if:
        paths.run_routines("rates")
        soonest, below, target[0] = end, 0, math.inf
        for propensity in (paths.place(row)[0] for row in rows):
            when = now[0] + next_jump(f, f.streams, 0, 1, f.width > 0)[1] / propensity
            target[0] = vectors.where(when < soonest, propensity * 0.5 + below, target[0])
            soonest, below = minimum(when, soonest), propensity + below
        now[0] = soonest
        leave_if(soonest == end)
        paths.run_routines("fire")


class FirstReactionLoop(ExactLoop):
    algorithm, fields, is_vectorised = FirstReaction(9), EXACT_FIELDS, False
    advance = Part(first_reaction, fields, prints=("rates", "fire"))


@pytest.fixture
def listed():
    """Call this to put a loop in the CPU's list until the test ends."""
    yield EXACT_LOOPS.append
    EXACT_LOOPS.pop()


def test_a_new_exact_algorithm_needs_its_own_objects_and_one_list(listed):
    model, states, law = small_seir()
    usual = gpusim.simulate(model, [1, 3], 20_000, seed=1)
    listed(FirstReactionLoop())
    found = gpusim.simulate(model, [1, 3], 20_000, seed=1)
    assert not found.equals(usual)
    assert_distribution(found["S"].sel(time=3), np.bincount(states[:, 0], law))


def test_a_field_that_nothing_sets_is_an_error(listed):
    class Forgetful(FirstReactionLoop):
        fields = EXACT_FIELDS | declared("table double waits")

    listed(Forgetful())
    with pytest.raises(TypeError, match="Nothing sets the frame's field 'waits'"):
        gpusim.simulate(small_seir()[0], [1])


def test_a_new_instrument_needs_one_object_and_one_list(monkeypatch, backend):
    class Compensator(Instrument):
        """The firings that were expected of the first reaction."""

        def __init__(self, rates, quantities):
            self.row = rates.lowering.kept_row()
            self.columns = [self.row.value]

        def observe(self, seen):
            return (
                [(self.row, self.row.value + seen.firings)] if isinstance(seen, Expected) and not seen.channel else []
            )

    monkeypatch.setitem(INSTRUMENTS, "compensator", Compensator)
    job = job_of(gpusim.Model(["-> X; 7", "X -> ; X"]), {"X": "X"}, [3], "binomial", 0.5)
    chosen = choose_backend(backend, 1, None)
    plain, measured = (
        run_range(chosen, job.but(instruments=names), 0, 50, PATHS, 0, Cancel())[0].values
        for names in ((), ("compensator",))
    )
    assert np.array_equal(plain[:, 0], measured[:, 0]) and np.allclose(measured[0, 1], 21)
