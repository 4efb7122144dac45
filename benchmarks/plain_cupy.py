"""gpusim's kernels beside what a capable user writes in CuPy: arrays of paths, and a Python loop over the steps.

python benchmarks/plain_cupy.py
"""

import functools
import math
from collections.abc import Callable

import click
import cupy
from timing import print_header, print_machine, print_row, timed

from gpusim._cli.workloads import PATHS, Answer, Trial
from gpusim._ensemble.engines import choose_engine
from gpusim._ensemble.options import Hardware

PLAIN_PATHS = 2**20  # so that each of CuPy's kernels lasts far longer than its launch
CHECKED_EVERY = 64  # events; to ask whether all paths have ended makes the host wait


def answer(values: cupy.ndarray) -> Answer:
    on_host = values.get()
    return Answer(on_host.mean(), on_host.std() / math.sqrt(len(on_host)))


def sis_binomial(n: int, time: float) -> Answer:
    random = cupy.random.default_rng(1)
    infected = cupy.full(n, 10)
    for _ in range(round(time / 0.01)):
        new = random.binomial(1000 - infected, -cupy.expm1(-0.004 * 0.01 * infected))
        infected = infected + new - random.binomial(infected, -math.expm1(-0.01))
    return answer(infected / 1000)


def sir_binomial(n: int, time: float) -> Answer:
    random = cupy.random.default_rng(1)
    susceptible = cupy.full(n, 999_900)
    infected = cupy.full(n, 100)
    for _ in range(round(time / 0.25)):
        new = random.binomial(susceptible, -cupy.expm1(-0.3e-6 * 0.25 * infected))
        infected = infected + new - random.binomial(infected, -math.expm1(-0.1 * 0.25))
        susceptible = susceptible - new
    return answer(susceptible / 1e6)


def sis_exact(n: int, time: float) -> Answer:
    random = cupy.random.default_rng(1)
    infected = cupy.full(n, 10.0)
    now = cupy.full(n, 0.0)
    while now.min().get() < time:
        for _ in range(CHECKED_EVERY):
            infection = 0.004 * (1000 - infected) * infected
            total = infection + infected
            now = now + random.standard_exponential(n) / total
            change = cupy.where(random.random(n) * total < infection, 1, -1)
            infected = cupy.where(now < time, infected + change, infected)
    return answer(infected / 1000)


# Each with its paths. An exact path takes fourteen times as many turns of the loop as a stepped one.
PLAIN: dict[str, tuple[Callable[[int, float], Answer], int]] = {
    "sis-binomial": (sis_binomial, PLAIN_PATHS),
    "sir-binomial": (sir_binomial, PLAIN_PATHS),
    "sis-exact": (sis_exact, PLAIN_PATHS // 4),
}


@click.command(help=__doc__)
@click.option("--brief", is_flag=True, help="At a size that the emulator can bear. The times then mean nothing.")
def main(brief: bool) -> None:
    print_machine()
    print(choose_engine(Hardware("cuda")).describe())
    print_header("workload", "paths", "plain CuPy, s", "gpusim, s", "ratio", "answers")
    trial = Trial("cuda", "double", brief)
    all_agree = True
    for name, (plain, paths) in PLAIN.items():
        workload = PATHS[name]
        n = 200 if brief else paths
        end = workload.times(trial)[-1]
        ours = functools.partial(workload.run, n, trial)
        plain(n, end / 20)  # both compile on their first run
        ours()
        plain_seconds, expected = timed(plain, n, end)
        seconds, found = timed(ours)
        agrees = found.agrees_with(expected)
        all_agree &= agrees
        ratio = f"{plain_seconds / seconds:.1f}×"
        print_row(name, f"{n:,}", f"{plain_seconds:.3f}", f"{seconds:.3f}", ratio, "agree" if agrees else "FAILED")
    raise SystemExit(not all_agree)


if __name__ == "__main__":
    main()
