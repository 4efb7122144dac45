"""Imports point one way, and the public names stay few."""

import ast
import subprocess
import sys

from support import ROOT

import gpusim

LAYERS = [
    {"_version", "_errors", "_files", "_moments", "rule", "reference"},
    {"_plots"},
    {"_model"},
    {"_program"},
    {"_backend"},
    {"_cpu", "_cuda"},
    {"_ensemble"},
    {"_planner"},
    {"_cli"},
    {"__init__", "__main__"},
]


def test_a_layer_imports_only_from_those_below_it():
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "gpusim").rglob("*.py"):
        parts = path.relative_to(ROOT / "gpusim").with_suffix("").parts
        for line in ast.walk(ast.parse(path.read_text())):
            if isinstance(line, ast.ImportFrom) and line.level == len(parts):
                for target in [line.module.split(".")[0]] if line.module else [name.name for name in line.names]:
                    assert level[target] < level[parts[0]] or level[target] == 0, f"{path.name} imports {target}"


def test_the_public_names():
    assert {name for name in vars(gpusim) if not name.startswith("_")} - {"reference"} == {
        *("Model", "load", "simulate", "summarize", "estimate", "plan", "Plan", "Estimate", "rule"),
        *("Error", "ModelError", "SimulationError", "BackendError"),
    }


def test_heavy_packages_are_imported_late():
    code = "import sys, gpusim._cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "scipy", "pandas", "xarray", "matplotlib", "cupy", "distributed", "zarr", "libsbml"}
