"""Compares generated models in law with the tests' independent simulator. Methods and back ends take turns.

python benchmarks/generated_models.py [--models 1000] [--seed 1]

One model in twenty runs as CUDA kernels under the tests' emulator, which needs g++.
"""

import collections
import contextlib
import json
import multiprocessing
import sys
from pathlib import Path

import click
from timing import print_machine

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import emulator
import generated

import gpusim


def compare(numbered: tuple[int, generated.Case]) -> tuple[str, str, bool]:
    index, case = numbered
    method, backend = list(generated.STEPS)[index % 3], "cuda" if index % 20 == 9 else "cpu"
    with emulator.installed(emulator.Cupy()) if backend == "cuda" else contextlib.nullcontext():
        try:
            found: object = generated.disagreements(case, method, backend, index)
        except (gpusim.Error, AssertionError) as error:
            found = repr(error)
    if found:
        print(f"{index}, {method} on {backend}: {found}\n{json.dumps(case)}", flush=True)
    return method, backend, bool(found)


@click.command(help=__doc__)
@click.option("--models", default=1000)
@click.option("--seed", default=1)
@click.option("--processes", default=2)
@click.option("--waits", is_flag=True, help="Draw models with waits, branches and bursts.")
@click.option("--late", is_flag=True, help="Draw models that go on from late starts, with windows. Some have waits.")
def main(models: int, seed: int, processes: int, waits: bool, late: bool) -> None:
    print_machine()
    strategy = generated.cases_with_waits if waits else generated.cases
    cases = generated.draw_cases(models, seed, generated.cases_from_late_starts if late else strategy)
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for outcome in pool.imap(compare, enumerate(cases)):
            outcomes.append(outcome)
            if len(outcomes) % 25 == 0:
                print(f"{len(outcomes)} done", flush=True)
    for (method, backend), count in sorted(collections.Counter(outcome[:2] for outcome in outcomes).items()):
        print(f"{count} models by {method} on {backend}")
    failures = sum(outcome[2] for outcome in outcomes)
    print(f"{failures} of {len(outcomes)} disagree.")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
