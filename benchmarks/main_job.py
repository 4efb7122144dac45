"""`gpusim estimate` through the CUDA back end: the README's job against its exact answer, or New York against the CPU.

python benchmarks/main_job.py [--new-york FOLDER] [--brief]
"""

import math
import tempfile
from pathlib import Path

import click
import new_york
from problems import EXAMPLES

EXACT_SIS = {2: 0.6170804, 20: 0.7496652}  # I / N by time, from the master equation


def readme_job(is_brief: bool) -> bool:
    time, error = (2, 1e-2) if is_brief else (20, 1e-4)
    found = new_york.estimate(EXAMPLES / "sis.toml", "I / N", time, error / EXACT_SIS[time], "--backend", "cuda")
    print(f"The exact answer is {EXACT_SIS[time]}.")
    return abs(found["value"] - EXACT_SIS[time]) <= 2 * found["error"]


def counties(folder: Path, is_brief: bool) -> bool:
    question = ("sum(I)", 1, 0.05) if is_brief else ("sum(R) / sum(N)", 200, 0.01)
    with tempfile.TemporaryDirectory() as scratch:
        path = new_york.write_model(folder, new_york.LOCKDOWN, Path(scratch))
        gpu = new_york.estimate(path, *question, "--backend", "cuda")
        cpu = new_york.estimate(path, *question, "--backend", "cpu", "--seed", "2")
    return abs(gpu["value"] - cpu["value"]) <= math.hypot(gpu["error"], cpu["error"])


@click.command(help=__doc__)
@click.option("--new-york", "folder", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.option("--brief", is_flag=True, help="At a size that the emulator can bear.")
def main(folder: Path | None, brief: bool) -> None:
    agrees = counties(folder, brief) if folder else readme_job(brief)
    print("They agree." if agrees else "FAILED: they differ.")
    raise SystemExit(not agrees)


if __name__ == "__main__":
    main()
