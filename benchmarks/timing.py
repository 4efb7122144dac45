"""What the benchmarks share: a clock, the machine's name, and tables in Markdown."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import gpusim
from gpusim._cpu.processor import description
from gpusim._resources import usable_cores

Entry = tuple[Callable[[int], Any], int]  # a run, and the n to give it


def print_machine() -> None:
    print(f"gpusim {gpusim.__version__} on {description()}, {usable_cores()} cores", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def timed(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = call(*args, **options)
    return time.perf_counter() - started, result


def size_for(run: Callable[[int], Any], seconds: float, unit: int = 1) -> int:
    """Return a multiple of `unit` for which `run(n)` takes about so long, once it has compiled."""
    n = unit
    run(n)
    while (took := timed(run, n)[0]) < seconds / 4:
        n *= 4
    return unit * max(1, round(n * seconds / took / unit))


def race(runs: Mapping[str, Entry], rounds: int) -> dict[str, list[float]]:
    """Time each (run, n) in turn, round after round, so that a change in the machine's load hits all alike.

    Return the seconds for each of the n, by round.
    """
    found: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, (run, n) in runs.items():
            found[name].append(timed(run, n)[0] / n)
    return found


def ratio(slow: list[float], fast: list[float]) -> float:
    return statistics.median(a / b for a, b in zip(slow, fast, strict=True))
