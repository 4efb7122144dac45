"""Checks the installed gpusim, away from the checkout. Arguments name the checks: job, extras, kernels."""

import importlib.metadata
import json
import runpy
import subprocess
import sys
from pathlib import Path

import gpusim

ROOT = Path(__file__).resolve().parents[1]
SIS = ROOT / "examples" / "sis.toml"


def command(*args: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["gpusim", *map(str, args)], capture_output=True, text=True)


def job() -> None:
    done = command("estimate", SIS, "--observe", "I / N", "--time", 20, "--error", 1e-4, "--seed", 1, "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["error"] <= 1e-4 and abs(found["value"] - 0.7496652) < 4 * found["error"], found


def extras() -> None:
    Path("model.ant").write_text("X => ; X\nX = 1\n")
    for suffix in ("xlsx", "parquet"):  # the package is asked for before the file is read
        Path(f"towns.{suffix}").write_text("not read")
        Path(f"{suffix}.toml").write_text(f'reactions = ["-> X; 1"]\npatches = "towns.{suffix}"\n')
    needs = {
        "excel": ["xlsx.toml"],
        "parquet": ["parquet.toml"],
        "sbml": ["model.ant"],
        "zarr": [SIS, "--out", "paths.zarr"],
        "cluster": [SIS, "--scheduler", "tcp://127.0.0.1:8786"],
        "cuda13": [SIS, "--backend", "cuda"],
    }
    for extra, arguments in needs.items():
        done = command("run", *arguments, "--time", 1)
        assert done.returncode == 2 and f".[{extra}]" in done.stderr, done.stderr


def kernels() -> None:
    from gpusim._cuda.source import KERNELS, moments_source

    assert KERNELS.is_relative_to(Path(gpusim.__file__).parent)
    tools = runpy.run_path(str(ROOT / "benchmarks" / "kernel_resources.py"))
    kinds = [("sis", "gillespie"), ("sis", "binomial"), ("seir_lattice", "gillespie")]
    for source in [moments_source(), *(tools["source_of"](*kind)[0] for kind in kinds)]:
        for architecture in tools["ARCHITECTURES"]:
            assert tools["resources"](source, architecture)["registers"] > 0


if __name__ == "__main__":
    assert not Path(gpusim.__file__).is_relative_to(ROOT), "this is the checkout, not the installed package"
    tops = {file.parts[0] for file in importlib.metadata.files("gpusim") or []}
    assert {top for top in tops if top != ".." and not top.endswith(".dist-info")} == {"gpusim"}, tops
    for name in sys.argv[1:]:
        {"job": job, "extras": extras, "kernels": kernels}[name]()
        print(f"{name}: ok")
