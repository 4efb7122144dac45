"""The deterministic limit of a folder of BioModels, against libroadrunner's solution and its time.

python benchmarks/limit.py [FILE ...]

The truth is libroadrunner's at a relative tolerance of 10⁻¹⁰, at 101 times up to t = 100. The gap is the largest over
species and times, as a share of that species' largest amount. Both are timed at their defaults, from the file and with
no model compiled yet, and then solving again.
"""

import gzip
import os
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import roadrunner
import xarray
from timing import print_header, print_machine, print_row, timed

import gpusim

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "biomodels"
TIMES = np.linspace(0, 100, 101)
MOLECULES = 1e12  # of the most plentiful species
AGREED = 1e-4
NOISE = 1e-20  # of the most plentiful species. libroadrunner leaves less than that in one that is truly 0.


class Compared(NamedTuple):
    verdict: str
    gap: float = np.nan
    first: float = np.nan  # our time over libroadrunner's
    again: float = np.nan


def peer_of(path: Path) -> roadrunner.RoadRunner:
    return roadrunner.RoadRunner(gzip.decompress(path.read_bytes()).decode())


def peer_solution(peer: roadrunner.RoadRunner) -> np.ndarray:
    peer.resetAll()
    return np.array(peer.simulate(TIMES[0], TIMES[-1], len(TIMES), peer.model.getFloatingSpeciesIds()))


def truth_of(peer: roadrunner.RoadRunner) -> np.ndarray:
    """A first solution tells how small an absolute tolerance its faintest species needs."""
    peer.integrator.relative_tolerance = 1e-10
    peer.integrator.maximum_num_steps = 10**6
    sizes = np.abs(peer_solution(peer)).max(axis=0)
    peer.integrator.absolute_tolerance = 1e-12 * min(1, sizes[sizes > 0].min(initial=1))
    return peer_solution(peer)


def solution(model: gpusim.Model) -> xarray.Dataset:
    return gpusim.simulate(model, TIMES, method="deterministic", progress=False)


def compare(path: Path) -> Compared:
    try:
        loading, peer = timed(peer_of, path)
        solving = timed(peer_solution, peer)[0]
        peer_again = min(timed(peer_solution, peer)[0] for _ in range(3))
        truth = truth_of(peer)
    except RuntimeError:
        return Compared("left out: libroadrunner fails")
    sizes = np.abs(truth).max(axis=0, initial=0)
    sizes = np.maximum(sizes, NOISE * (sizes.max(initial=0) or 1))
    try:
        our_loading, model = timed(gpusim.load, path, scale=MOLECULES / sizes.max(initial=NOISE))
    except gpusim.ModelError:
        return Compared("left out: it does not load")
    is_negative = bool((truth < -AGREED * sizes).any())
    try:
        our_solving, found = timed(solution, model)
    except (gpusim.SimulationError, gpusim.ModelError) as error:
        return Compared(f"{'left out: below 0' if is_negative else 'error'}: {str(error)[:120]}")
    again = min(timed(solution, model)[0] for _ in range(3))
    gaps = [
        np.abs(found[name].values[0] * sizes.max() / MOLECULES - amounts).max() / size
        for name, amounts, size in zip(peer.model.getFloatingSpeciesIds(), truth.T, sizes, strict=True)
        if name in model.species
    ]
    gap = max(gaps, default=0)
    verdict = "agrees" if gap <= AGREED else "DIFFERS"
    return Compared(verdict, gap, (our_loading + our_solving) / (loading + solving), again / peer_again)


@click.command(help=__doc__)
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
def main(files: tuple[Path, ...]) -> None:
    warnings.simplefilter("ignore")
    roadrunner.Logger.disableLogging()
    print_machine()
    print_header("model", "gap", "time from the file", "time again", "verdict")
    results = []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["GPUSIM_CACHE_DIR"] = cache
        solution(gpusim.Model(["X -> ; X"], {"X": 1}))  # imports what all models need
        for path in files or sorted(FOLDER.glob("*.gz")):
            found = compare(path)
            results.append(found)
            print_row(path.name.split(".")[0], *(f"{number:.2g}" for number in found[1:]), found.verdict)
    counted = [found for found in results if not found.verdict.startswith("left out")]
    agreed = [found for found in counted if found.verdict == "agrees"]
    print(f"\n{len(agreed)} of {len(counted)} agree, and {sum(x.verdict == 'DIFFERS' for x in counted)} differ.")
    print(f"Median time over libroadrunner's: {statistics.median(x.first for x in agreed):.2f} from the file,", end=" ")
    print(f"and {statistics.median(x.again for x in agreed):.2f} again.")


if __name__ == "__main__":
    main()
