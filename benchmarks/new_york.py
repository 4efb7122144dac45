"""A question on real input: New York State, with a lockdown that the cases set off, against a far finer run.

python benchmarks/new_york.py FOLDER

FOLDER holds `population.csv` and `flows.csv`, from scikit-mobility's commuting data.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import click
from timing import print_machine, timed

import gpusim

MODEL = """
reactions = ["S -> E; beta * S * I / N", "E -> I; E / 3", "I -> R; I / 4"]
patches = POPULATION
mobility = { file = FLOWS, kind = "counts", balance = true }
initial = { S = "people - I", I = { 36061 = 100 } }
parameters = { beta = 0.5, people = { file = POPULATION } }
derived = { N = "S + E + I + R" }
events = [{ when = "sum(I) > 100000", set = { beta = 0.2 } }]
"""
OBSERVABLE, TIME = "sum(R) / sum(N)", 200


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.option("--fine-step", default=0.01)
def main(folder: Path, fine_step: float) -> None:
    print_machine()
    text = MODEL
    for mark, name in (("POPULATION", "population.csv"), ("FLOWS", "flows.csv")):
        text = text.replace(mark, json.dumps(str(folder / name)))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "new_york.toml"
        path.write_text(text)
        flags = ["--observe", OBSERVABLE, "--time", str(TIME), "--relative-error", "0.01", "--confidence", "0.95"]
        command = [sys.executable, "-m", "gpusim", "estimate", str(path), *flags, "--seed", "1", "--json", "--quiet"]
        seconds, printed = timed(subprocess.check_output, command)
        model = gpusim.load(path)
    found = json.loads(printed)
    print(f"estimate: {found['value']:.5f} ± {found['error']:.5f} in {seconds:.0f} s", end=", ")
    print(f"by {found['n']} {found['method']} paths at Δt = {found['dt']:.3g}", flush=True)
    options = {"method": "binomial2", "dt": fine_step, "observe": {"z": OBSERVABLE}, "seed": 2, "progress": False}
    mean, error = gpusim.summarize(model, [TIME], 32, **options)["z"].sel(statistic=["mean", "sem"]).values.ravel()
    print(f"32 paths at Δt = {fine_step}: {mean:.5f} ± {error:.5f}")
    raise SystemExit(bool(abs(mean - found["value"]) > found["error"] + 2 * error))


if __name__ == "__main__":
    main()
