"""Two questions on real input, each against a far longer or finer plain run.

python benchmarks/new_york.py FOLDER [lockdown] [overflow]

FOLDER holds `population.csv` and `flows.csv`, from scikit-mobility's commuting data for New York State.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import xarray
from timing import print_machine, timed

import gpusim

MODEL = """
reactions = ["S -> E; beta * S * I / N", "E -> I; E / 3", "I -> R; I / 4"]
patches = POPULATION
initial = { S = "people - I", I = { 36061 = 100 } }
parameters = { beta = 0.5, people = { file = POPULATION } }
derived = { N = "S + E + I + R" }
"""
LOCKDOWN = """
mobility = { file = FLOWS, kind = "counts", balance = true }
events = [{ when = "sum(I) > 100000", set = { beta = 0.2 } }]
"""
# In its first weeks only the cases' travel matters, and without the others' hops exact paths are affordable.
FIRST_WEEKS = """
mobility = { file = FLOWS, kind = "counts", balance = true, species = ["E", "I"] }
"""
QUIET = {"seed": 2, "progress": False, "only_observed": True}


def write_model(folder: Path, more: str, scratch: Path) -> Path:
    text = MODEL + more
    for mark, name in (("POPULATION", "population.csv"), ("FLOWS", "flows.csv")):
        text = text.replace(mark, json.dumps(str(folder / name)))
    path = scratch / "new_york.toml"
    path.write_text(text)
    return path


def estimate(path: Path, observable: str, time: float, relative_error: float, *more_flags: str) -> dict[str, float]:
    flags = ["--observe", observable, "--time", str(time), "--relative-error", str(relative_error)]
    flags += ["--confidence", "0.95", "--seed", "1", "--json", "--quiet", *more_flags]
    seconds, printed = timed(subprocess.check_output, [sys.executable, "-m", "gpusim", "estimate", str(path), *flags])
    found = json.loads(printed)
    print(f"{observable}: {found['value']:.5g} ± {found['error']:.2g} in {seconds:.0f} s", end=", ")
    print(f"by {found['n']:,} {found['method']} paths at Δt = {found['dt']}, on {found['backend']}", flush=True)
    return found


def agrees(found: dict[str, float], summary: xarray.DataArray, how: str) -> bool:
    mean, error = summary.sel(statistic=["mean", "sem"]).values.ravel()
    print(f"{how}: {mean:.5g} ± {error:.2g} (one standard error)")
    return bool(abs(mean - found["value"]) <= found["error"] + 2 * error)


def lockdown(path: Path) -> bool:
    """The attack rate, with a lockdown that the cases set off."""
    observe = {"z": "sum(R) / sum(N)"}
    found = estimate(path, observe["z"], 200, 0.01)
    finer = gpusim.summarize(gpusim.load(path), [200], 32, method="binomial2", dt=0.01, observe=observe, **QUIET)
    return agrees(found, finer["z"], "32 paths at Δt = 0.01")


def overflow(path: Path) -> bool:
    """The cases on day 14 above a capacity that one path in 1,000 exceeds."""
    model = gpusim.load(path)
    cases = gpusim.summarize(model, [14], 50_000, quantiles=[0.999], observe="sum(I)", **QUIET)["sum(I)"]
    capacity = round(cases.sel(statistic="99.9%").item())
    observe = {"z": f"max(sum(I) - {capacity}, 0)", "over": f"sum(I) > {capacity}"}
    found = estimate(path, observe["z"], 14, 0.3)
    n = 30 * found["n"]
    longer = gpusim.summarize(model, [14], n, observe=observe, **QUIET | {"seed": 3})
    print(f"The capacity is exceeded by one path in {1 / longer['over'].sel(statistic='mean').item():,.0f}.")
    return agrees(found, longer["z"], f"{n:,} exact paths")


QUESTIONS = {"lockdown": (LOCKDOWN, lockdown), "overflow": (FIRST_WEEKS, overflow)}


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(QUESTIONS)))
def main(folder: Path, names: tuple[str, ...]) -> None:
    print_machine()
    verdicts = []
    for more, check in (QUESTIONS[name] for name in names or QUESTIONS):
        with tempfile.TemporaryDirectory() as scratch:
            verdicts.append(check(write_model(folder, more, Path(scratch))))
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
