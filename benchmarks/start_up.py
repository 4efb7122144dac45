"""How soon a new model gives its first result in a new process, beside any earlier release.

python benchmarks/start_up.py [PYTHON]

PYTHON is the interpreter of an environment that has the release. The two take turns.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile

import click
from timing import print_header, print_machine, print_row

# Each size of burst makes other code, so no model is in the cache. Imports are not counted, but numba's is if needed.
_FIRST_RESULT = """
import sys, time, gpusim, xarray
gpusim.simulate, xarray.Dataset({"a": ("x", [1])})
method, burst = sys.argv[1:]
started = time.perf_counter()
model = gpusim.Model(["S -> I; 2 * S * I / 1000", "I -> R; I", f"R -> {burst} S; R / 9"], {"S": 990, "I": 10})
gpusim.simulate(model, [0.1, 0.2], 100, method=method, dt=None if method == "gillespie" else 0.1, backend="cpu")
print(time.perf_counter() - started)
"""
_IMPORT = "import time; started = time.perf_counter(); import gpusim; {}; print(time.perf_counter() - started)"
_bursts = itertools.count(2)


def seconds(python: str, cache: str, code: str, *arguments: object) -> float:
    command = [python, "-I", "-c", code, *map(str, arguments)]
    return float(subprocess.check_output(command, env=os.environ | {"GPUSIM_CACHE_DIR": cache}))


def show(what: str, turns: list[list[float]]) -> None:
    medians = [f"{statistics.median(side):.3f}" for side in zip(*turns, strict=True)]
    print_row(what, *medians, f"{statistics.median(turn[-1] / turn[0] for turn in turns):.1f}")


@click.command(help=__doc__)
@click.argument("release", required=False)
@click.option("--rounds", default=5)
def main(release: str | None, rounds: int) -> None:
    pythons = [sys.executable, release or sys.executable]
    print_machine()
    print_header("what", "this checkout, s", "release, s", "sooner by")
    with tempfile.TemporaryDirectory() as folder:
        for what, rest in (("`import gpusim`", "pass"), ("with all that `simulate` needs", "gpusim.simulate")):
            show(what, [[seconds(python, folder, _IMPORT.format(rest)) for python in pythons] for _ in range(rounds)])
        for method in ("gillespie", "binomial", "binomial2"):
            empty, new = [], []
            for turn in range(rounds):
                caches = [(python, f"{folder}/{method} {turn} {index}") for index, python in enumerate(pythons)]
                for turns in (empty, new):
                    turns.append([seconds(*cache, _FIRST_RESULT, method, next(_bursts)) for cache in caches])
            show(f"{method}, an empty cache", empty)
            show(f"{method}, a new model", new)


if __name__ == "__main__":
    main()
