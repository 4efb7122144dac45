"""Imports point one way, arguments travel in types, and the public names stay few."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest
import scipy.stats
from support import ROOT, assert_distribution

import gpusim
from gpusim._program.machinery import Machinery
from gpusim._program.methods import METHODS
from gpusim._program.methods.method import Method
from gpusim._program.steps.stepping import Stepper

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
    {"_state"},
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
    def build(rates, watcher, tallies):
        stepper = Stepper(rates, watcher, tallies)
        in_turn = [statement for group in stepper.groups for statement in stepper.fire([group], stepper.dt)]
        return Machinery("steps", {"step": stepper.routine(in_turn)}, [])

    monkeypatch.setitem(METHODS, "sequential", Method("sequential", "one group at a time", 1, build))
    model = gpusim.Model(["A -> B; A", "B -> ; B"], {"A": 1000})
    found = gpusim.simulate(model, [1], 2000, method="sequential", dt=1, seed=1, backend=backend)["B"]
    assert_distribution(found, scipy.stats.binom(1000, 0.6321206 * 0.3678794))
    result = gpusim.estimate(model, "B", 1, 2, confidence=0.99, method="sequential", seed=1)
    assert abs(result.value - 367.879) < result.error and "one group at a time" in str(result)


def test_the_public_names():
    assert {name for name in vars(gpusim) if not name.startswith("_")} - {"reference"} == {
        *("Model", "load", "simulate", "summarize", "estimate", "plan", "Plan", "Estimate", "rule"),
        *("likelihood", "Fit", "plot"),
        *("Error", "ModelError", "SimulationError", "BackendError"),
    }


def test_heavy_packages_are_imported_late():
    code = "import sys, gpusim._cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "scipy", "pandas", "xarray", "matplotlib", "cupy", "distributed", "zarr", "libsbml"}
