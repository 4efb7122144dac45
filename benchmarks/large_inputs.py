"""Times the start of models with many events or reactions, and the reading and writing of large tables.

python benchmarks/large_inputs.py [OTHER_PYTHON]

Each job runs in a new process, whose imports count. The driver is in the cache, and a model's own code is compiled
afresh in the first of its two runs. OTHER_PYTHON, with another release installed, loads the flow table too.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

METHODS = {"gillespie": None, "binomial": 0.01, "binomial2": 0.01}


def events(kind: str, method: str) -> None:
    import gpusim

    count = 1000 if kind == "timed" else 300
    causes = [{"time": k / count} if kind == "timed" else {"when": f"Y >= {3 * k}"} for k in range(1, count + 1)]
    listed = [cause | {"set": {"X": f"X + {k % 7 + 1}"}} for k, cause in enumerate(causes)]
    gpusim.simulate(gpusim.Model(["-> Y; 1000", "X -> ; X"], events=listed), [1], 8, method=method, dt=METHODS[method])


def chain(reactions: str, method: str) -> None:
    import gpusim

    lines = [f"X{k} -> X{k + 1}; {1 + k / int(reactions)} * X{k}" for k in range(int(reactions))]
    gpusim.simulate(gpusim.Model(lines, {"X0": 100}), [1], 8, method=method, dt=METHODS[method])


def flows(path: str) -> None:
    import gpusim

    gpusim.Model(["X -> ; X"], patches=[f"p{k}" for k in range(1000)], mobility={"file": path, "kind": "rates"})


def quantiles() -> None:
    import gpusim

    gpusim.summarize(gpusim.Model(["-> X; 10", "X -> ; X"]), range(1, 10_001), 100, quantiles=[0.05, 0.5, 0.95])


def write(path: str) -> None:
    import gpusim

    gpusim.simulate(gpusim.Model(["-> X; 10", "X -> ; X"]), range(1, 51), 200_000, out=path)


def measured(folder: str, *job: object, python: str = sys.executable) -> str:
    """The job prints its own peak memory."""
    started, words = time.perf_counter(), [str(word) for word in job]
    environment = os.environ | {"GPUSIM_CACHE_DIR": f"{folder}/cache"}
    done = subprocess.run(
        [python, __file__, "--job", *words], env=environment, capture_output=True, text=True, check=True
    )
    return f"{time.perf_counter() - started:.1f} s, {done.stdout.strip()} MB"


@click.command(help=__doc__)
@click.argument("other_python", required=False)
def main(other_python: str | None) -> None:
    from timing import print_machine

    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for method in METHODS:
            measured(folder, "chain", 2, method)
        jobs: list[tuple[object, ...]] = [("events", kind, x) for kind in ("timed", "conditional") for x in METHODS]
        jobs += [("chain", 1000, "binomial2"), ("chain", 10_000, "gillespie"), ("quantiles",)]
        for job in jobs:
            print(*job, "first:", measured(folder, *job), "again:", measured(folder, *job), flush=True)
        for name in ("paths.nc", "paths.zarr"):
            print(name, measured(folder, "write", f"{folder}/{name}"), flush=True)
        rows = (f"p{i},p{j},0.{(i * j) % 97 + 1}\n" for i in range(1000) for j in range(1000))
        Path(folder, "flows.csv").write_text("origin,destination,flow\n" + "".join(rows), encoding="utf-8")
        for python in filter(None, (sys.executable, other_python)):
            print("a million flows with", python, measured(folder, "flows", f"{folder}/flows.csv", python=python))


if __name__ == "__main__" and sys.argv[1:2] == ["--job"]:
    globals()[sys.argv[2]](*sys.argv[3:])
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
elif __name__ == "__main__":
    main()
