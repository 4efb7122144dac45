"""This checkout beside an earlier release, in turns on one thread with warm caches.

python benchmarks/against_release.py PYTHON [--kind estimates|workloads|large|calls|filters] [NAME ...]

PYTHON is the interpreter of an environment that has the release.
"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import click
import few_paths
import measles
import networks
from planning import JOBS
from problems import EXAMPLES
from timing import print_header, print_machine, print_row
from workloads import WORKLOADS

import gpusim

# It runs under both versions, so it uses released names alone. The first call compiles and stores timings.
_SCRIPT = """
import json, sys, time, warnings, gpusim, pandas
task = json.loads(sys.argv[1])
model = gpusim.load(task["model"]) if isinstance(task["model"], str) else gpusim.Model(**task["model"])
options = dict(task["options"], threads=1, backend="cpu", progress=False)
if "error" in task:
    gpusim.plan(model, task["observable"], task["time"], task["error"], seed=0, **options)
    run = lambda seed: gpusim.estimate(model, task["observable"], task["time"], task["error"], seed=seed, **options)
elif "reports" in task:
    warnings.simplefilter("ignore")
    reports = task["reports"] if isinstance(task["reports"], str) else pandas.DataFrame(task["reports"])
    def run(seed):
        for k in range(task.get("calls", 1)):
            gpusim.likelihood(model, reports, task["n"], seed=seed + k, **options).log_likelihood
    run(0)
elif "call" in task:
    def run(seed):
        for k in range(100):
            changed = {"beta": 0.3 + 1e-4 * (k + seed)} if task["changing"] else None
            getattr(gpusim, task["call"])(model, [task["time"]], 1, seed=k, parameters=changed, **options)
    run(0)
else:
    options |= {"observe": task["observable"], "only_observed": True}
    run = lambda seed: gpusim.summarize(model, [task["time"]], task["n"], seed=seed, **options)
    run(0)
print("ready", flush=True)
for line in sys.stdin:
    started = time.perf_counter()
    run(int(line))
    print(time.perf_counter() - started, flush=True)
"""
_PATHS = {"sis-exact": 4096, "sis-binomial": 16384, "sir-binomial": 16384, "lattice-binomial": 128, "vilar-exact": 64}
_STEP = {"time": 1, "options": {"method": "binomial", "dt": 1}}
_CALLS = {  # a hundred of each, of one path that does almost nothing
    "simulate": {"call": "simulate", "changing": False, **_STEP},
    "simulate, exact": {"call": "simulate", "changing": False, "time": 0.001, "options": {}},
    "simulate, new parameters": {"call": "simulate", "changing": True, **_STEP},
    "summarize, new parameters": {"call": "summarize", "changing": True, **_STEP},
}
_NETWORK_PATHS = {"multistate": 8192, "multisite2": 16, "egfr_net": 16, "BCR": 1, "fceri_gamma2": 4}
_PATCHES = {"reactions": few_paths.REACTIONS, "initial": few_paths.INITIAL, "patches": {"lattice": few_paths.SHAPE}}
_FEW = {"observable": "sum(R)", "time": 100, "options": {"method": "binomial", "dt": few_paths.DT}}
_FILTER = {"model": str(EXAMPLES / "outbreak.toml"), "reports": str(EXAMPLES / "data" / "outbreak.csv")}
_LARGE = {
    **{
        name: {"model": str(networks.FOLDER / f"{name}.net"), "observable": "t", "time": time, "options": {}}
        | {"n": _NETWORK_PATHS[name]}
        for name, time in networks.TIMES.items()
    },
    "one path of 3,000 patches": {"model": _PATCHES, "n": 1, **_FEW},
    "the same, with mobility": {"model": _PATCHES | {"mobility": {"rate": 0.04}}, "n": 1, **_FEW},
    "a filter": {**_FILTER, "n": 10_000, "options": {"method": "binomial2", "dt": 1}},
}
_SIR = {
    "reactions": ["infection: S -> I; beta * S * I / 10000", "I -> R; 0.1 * I"],
    "initial": {"S": 9990, "I": 10},
    "parameters": {"beta": 0.25},
    "observations": {"cases": "Poisson(0.1 + 0.5 * incidence(infection))"},
}
_FILTERS = {  # with the calls that make one turn
    "100 particles": (100, {}, 50),
    "64 replicates of 100": (100, {"replicates": 64}, 2),
    "a sweep of 256 points of 100": (100, {"parameters": {"beta": [0.2 + k / 2560 for k in range(256)]}}, 1),
    "10,000 particles": (10_000, {}, 3),
    "London, 5,000 particles": (5000, {"dt": 1}, 1),
}
_KINDS = {"estimates": JOBS, "workloads": WORKLOADS, "large": _LARGE, "calls": _CALLS, "filters": _FILTERS}


def filter_task(name: str) -> dict[str, object]:
    n, options, calls = _FILTERS[name]
    if name.startswith("London"):
        model, reports = str(measles.MODEL), measles.reports_of("London")[["date", "cases"]]
    else:
        path = gpusim.simulate(gpusim.Model(**_SIR), range(1, 101), seed=1)["cases"][0]
        model, reports = _SIR, path.to_pandas().rename("cases").reset_index()
    options = {"method": "binomial", "dt": 0.25} | options
    return {"model": model, "reports": reports.to_dict("list"), "n": n, "calls": calls, "options": options}


def task_of(kind: str, name: str) -> dict[str, object]:
    if kind == "calls":
        return _CALLS[name] | {"model": str(EXAMPLES / "sir.toml")}
    if kind == "filters":
        return filter_task(name)
    if kind == "large":
        return _LARGE[name]
    if kind == "estimates":
        job = JOBS[name]
        task = {"error": job.error, "options": {"parameters": job.parameters}}
    else:
        job = WORKLOADS[name]
        task = {"n": _PATHS.get(name, 32), "options": {"method": "binomial" if job.dt else "gillespie", "dt": job.dt}}
    return task | {"model": str(EXAMPLES / f"{job.example}.toml"), "observable": job.observable, "time": job.time}


def start(python: str, task: dict[str, object]) -> subprocess.Popen[str]:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [python, "-I", "-c", _SCRIPT, json.dumps(task)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
    assert process.stdout and process.stdout.readline() == "ready\n"
    return process


def seconds(process: subprocess.Popen[str], seed: int) -> float:
    print(seed, file=process.stdin, flush=True)
    assert process.stdout
    return float(process.stdout.readline())


@click.command(help=__doc__)
@click.argument("python", type=click.Path(exists=True, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--kind", type=click.Choice(list(_KINDS)), default="estimates")
@click.option("--rounds", default=3)
def main(python: Path, names: tuple[str, ...], kind: str, rounds: int) -> None:
    print_machine()
    print_header("job", "release, s", "this checkout, s", "over the release")
    for name in names or _KINDS[kind]:
        task = task_of(kind, name)
        with start(str(python), task) as old, start(sys.executable, task) as new:
            turns = [(seconds(old, seed), seconds(new, seed)) for seed in range(1, rounds + 1)]
        before, after = (statistics.median(side) for side in zip(*turns, strict=True))
        print_row(name, f"{before:.2f}", f"{after:.2f}", f"{statistics.median(b / a for a, b in turns):.2f}")


if __name__ == "__main__":
    main()
