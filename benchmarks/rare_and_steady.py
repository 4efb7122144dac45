"""The time to a rare chance, and to a long-run mean, on one thread, with the pilot and without compiling.

python benchmarks/rare_and_steady.py
"""

import math
import statistics
import time

import scipy.stats
from timing import print_header, print_machine, print_row

import gpusim

BRANCHING = gpusim.Model(["X -> 2 X; 0.5 * X", "X -> ; X"], {"X": 1})
SMALL_SIS = gpusim.Model(["S -> I; 2 * S * I / 100", "I -> S; I"], {"S": 50, "I": 50})
POOL = gpusim.Model(["-> X; 10", "X -> ; X"], {"X": 0})
RARE = [
    *((BRANCHING, f"peak(X) >= {level}", math.inf, 1 / (2**level - 1)) for level in (13, 30, 40)),
    (SMALL_SIS, "I == 0", 20, 1.1255e-7),
    *((POOL, f"X >= {level}", 5, scipy.stats.poisson.sf(level - 1, -10 * math.expm1(-5))) for level in (24, 40)),
]


def timed(*question: object, **options: object) -> tuple[float, list[gpusim.Estimate]]:
    """The median of five seeds, after one that compiles."""
    seconds, found = [], []
    for seed in range(6):
        started = time.perf_counter()
        found.append(gpusim.estimate(*question, seed=seed, threads=1, backend="cpu", progress=False, **options))
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:]), found[1:]


def main() -> None:
    print_machine()
    print_header("question", "chance", "s to 5 %", "estimates over the truth")
    for *question, chance in RARE:
        seconds, found = timed(*question, relative_error=0.05)
        print_row(question[1], f"{chance:.1e}", f"{seconds:.1f}", " ".join(f"{x.value / chance:.2f}" for x in found))
    print()
    print_header("error", "steady, s", "at t = 20, s", "exact paths at t = 20, s")
    question = gpusim.load("examples/sis.toml"), "expected(I / N | I > 0)"
    for error in (1e-4, 3e-5):
        ways = ("steady", None), (20, None), (20, "gillespie")
        seconds = [timed(*question, when, error, method=method, variance_reduction=False)[0] for when, method in ways]
        print_row(f"{error:g}", *(f"{x:.2f}" for x in seconds))


if __name__ == "__main__":
    main()
