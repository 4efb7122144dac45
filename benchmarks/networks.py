"""Large networks on one thread: beside rebop, and from an empty cache.

python benchmarks/networks.py [NAME ...]
"""

import itertools
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from timing import print_header, print_machine, print_row, race, ratio, size_for

import gpusim
from gpusim._ensemble.dispatch import run_paths
from gpusim._ensemble.engines import choose_engine
from gpusim._ensemble.job import make_job
from gpusim._ensemble.options import Hardware, Setup
from gpusim._ensemble.results.collectors import StatisticsCollector
from gpusim._ensemble.supervisor import Supervisor

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "networks"
TIMES = {"multistate": 10, "multisite2": 10, "egfr_net": 1, "BCR": 10, "fceri_gamma2": 100}
WITH_REBOP = ("multistate", "multisite2", "egfr_net")
_COLD = """
import resource, sys, time, gpusim
started = time.perf_counter()
steps = {"dt": 0.01} if sys.argv[2] == "binomial" else {}
gpusim.simulate(gpusim.load(sys.argv[1]), [1], method=sys.argv[2], backend="cpu", threads=1, **steps)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def with_rebop(path: Path, time: float, watched: str) -> Callable[[int], np.ndarray]:
    """It reads the file for itself, so that agreement also checks our reader."""
    import rebop

    found = re.findall(r"begin (\w+)\n(.*?)\nend", re.sub("#.*", "", path.read_text()), re.DOTALL)
    blocks = {name: [line.split() for line in body.strip().splitlines()] for name, body in found}
    values: dict[str, float] = {}
    for _, name, *formula in blocks["parameters"]:
        values[name] = eval("".join(formula), {}, values)
    system, seeds = rebop.Gillespie(), itertools.count()
    for _, left, right, constant in blocks["reactions"]:
        sides = ([f"S{number}" for number in side.split(",") if number != "0"] for side in (left, right))
        system.add_reaction(float(eval(constant, {}, values)), *sides)
    system.gillespie.set_init({f"S{line[0]}": round(eval(line[2], {}, values)) for line in blocks["species"]})

    def one_path() -> int:
        options = {"params": {}, "seed": next(seeds), "sparse": len(blocks["reactions"]) > 100, "var_names": [watched]}
        return system.gillespie.run(time, 1, **options)[1][watched][-1]

    return lambda n: np.array([one_path() for _ in range(n)])


def with_gpusim(path: Path, time: float, watched: str) -> Callable[[int], StatisticsCollector]:
    """The model is read and lowered once, as rebop's is."""
    job = make_job(gpusim.load(path), {watched: watched}, [time], "gillespie", None, Setup(seed=1))
    engine = choose_engine(Hardware("cpu", 1))

    def run(n: int) -> StatisticsCollector:
        collector = StatisticsCollector(job, engine.program(job))
        run_paths(engine, job, 0, n, collector.mode, collector.take, Supervisor())
        return collector

    return run


def warm(names: tuple[str, ...]) -> None:
    print_header("network", "time", "ns an event", "rebop", "faster by", "z of the means")
    for name in names:
        question = FOLDER / f"{name}.net", TIMES[name], "S2"
        runs = {"ours": with_gpusim(*question)} | ({"rebop": with_rebop(*question)} if name in WITH_REBOP else {})
        sized = {who: (run, max(size_for(run, 1), 4)) for who, run in runs.items()}
        seconds, ours = race(sized, 3), runs["ours"](sized["ours"][1])
        events = ours.events / ours.done
        row = [name, TIMES[name], f"{1e9 * np.median(seconds['ours']) / events:.0f}"]
        if name in WITH_REBOP:
            theirs, (mean, squares) = runs["rebop"](2 * sized["rebop"][1]), ours.moments.total()[:2].ravel()
            z = (theirs.mean() - mean) / math.sqrt(squares / ours.done * (1 / len(theirs) + 1 / ours.done))
            row += [f"{1e9 * np.median(seconds['rebop']) / events:.0f}", f"{ratio(*reversed(seconds.values())):.0f}"]
            row.append(f"{z:.1f}")
        print_row(*row)


def cold(names: tuple[str, ...]) -> None:
    print_header("network", "method", "from load to a first result, s", "peak memory, MB")
    for name, method in itertools.product(names, ("gillespie", "binomial")):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", _COLD, FOLDER / f"{name}.net", method]
            seconds, memory = subprocess.check_output(command, env=os.environ | {"GPUSIM_CACHE_DIR": cache}).split()
        print_row(name, method, f"{float(seconds):.1f}", f"{float(memory):.0f}")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(TIMES)))
@click.option("--only", type=click.Choice(["warm", "cold"]))
def main(names: tuple[str, ...], only: str | None) -> None:
    print_machine()
    if only != "cold":
        warm(names or tuple(TIMES))
    if only != "warm":
        cold(names or ("egfr_net", "fceri_gamma2"))


if __name__ == "__main__":
    main()
