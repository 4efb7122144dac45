"""Cost against the number of patches, a real geography, and a cluster against threads.

python benchmarks/scaling.py [--new-york FOLDER]
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from problems import EXAMPLES, new_york
from timing import print_header, print_machine, print_row, race, ratio, size_for, timed
from workloads import WORKLOADS

import gpusim

SIDES = (10, 100)
METHODS = ("gillespie", "binomial", "binomial2")


def lattice_run(side: int, method: str) -> Callable[..., Any]:
    """Every patch starts alike, so each has the same work at any size."""
    model = gpusim.Model(
        ["S -> E; 4 * S * I / N", "E -> I; E", "I -> R; I"],
        {"S": 990, "I": 10},
        derived={"N": "S + E + I + R"},
        patches={"lattice": [side, side]},
        mobility={"rate": 0.25},
    )
    options: dict[str, Any] = {"method": method, "dt": None if method == "gillespie" else 0.01, "threads": 1}
    return lambda n, time=1: gpusim.summarize(model, [time], n, seed=1, backend="cpu", progress=False, **options)


def cold_costs(side: int, method: str) -> list[float]:
    """Seconds to compile, and peak MB. Call it in a new process with an empty cache."""
    run = lattice_run(side, method)
    compiling = timed(run, 1, 1e-4)[0]
    size_for(run, 1, 16)
    return [compiling, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6]


def _in_a_new_process(side: int, method: str) -> list[float]:
    code = f"import scaling; print(scaling.cold_costs({side}, {method!r}))"
    with tempfile.TemporaryDirectory() as cache:
        options: dict[str, Any] = {"cwd": Path(__file__).parent, "env": os.environ | {"GPUSIM_CACHE_DIR": cache}}
        return list(json.loads(subprocess.check_output([sys.executable, "-c", code], **options)))


def patches() -> None:
    print_header("method", "patches", "first call, s", "peak MB", "µs a patch and path", "over 100 patches")
    # All of these come first, since a child's peak memory starts from its parent's.
    cold = {(side, method): _in_a_new_process(side, method) for method in METHODS for side in SIDES}
    for method in METHODS:
        runs = {str(side): (run := lattice_run(side, method), size_for(run, 2, 16)) for side in SIDES}
        each = {side: [seconds / int(side) ** 2 for seconds in found] for side, found in race(runs, 5).items()}
        for side in SIDES:
            (first, peak), times = cold[side, method], each[str(side)]
            growth = f"{ratio(times, each[str(SIDES[0])]):.2f}×" if side != SIDES[0] else ""
            print_row(
                method, f"{side**2:,}", f"{first:.1f}", f"{peak:.0f}", f"{1e6 * statistics.median(times):.1f}", growth
            )


def geography(folder: Path) -> None:
    model = new_york(folder)
    options: dict[str, Any] = {"method": "binomial", "dt": 0.25, "seed": 1, "progress": False}
    gpusim.simulate(model, [1], 1, **options)
    seconds = timed(gpusim.simulate, model, range(201), 1000, **options)[0]
    print(f"\nNew York: 1,000 binomial paths of 200 days at Δt = 0.25 take {seconds:.1f} s.")
    seconds, attack = timed(gpusim.estimate, model, "1 - sum(S) / sum(N)", 300, relative_error=0.01, progress=False)
    print(f"Its attack rate is {attack.value:.4f} ± {attack.error:.4f}, in {seconds:.1f} s with compiling.")


def cluster() -> None:
    from distributed import Client, LocalCluster

    layout: dict[str, Any] = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**layout) as workers, Client(workers) as client:
        threads, dask = (
            WORKLOADS["sis-exact"].runner(backend="cpu", **at) for at in ({"threads": 2}, {"client": client})
        )
        n = size_for(threads, 10, 64)
        dask(64)
        found = race({"threads": (threads, n), "dask": (dask, n)}, 5)
    print(f"\nTwo Dask workers reach {ratio(found['threads'], found['dask']):.0%} of two threads.")


@click.command(help=__doc__)
@click.option("--new-york", "folder", type=Path, default=EXAMPLES.parents[1] / "shared" / "data" / "new-york")
def main(folder: Path) -> None:
    print_machine()
    patches()
    geography(folder) if folder.exists() else print(f"\nNew York is left out: {folder} is absent.")
    cluster()


if __name__ == "__main__":
    main()
