"""gpusim beside other simulators, on one thread. It needs the extra `peers`, and g++ for GillesPy2.

python benchmarks/peers.py [WORKLOAD ...]
"""

import functools
import math
import os
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import plain_loops
from other_simulators import with_gillespy2, with_numpy, with_rebop
from timing import print_header, print_machine, print_row, race, ratio, timed
from workloads import WORKLOADS

from gpusim._plots.figures import panels

# Each maker is one setting, and the fastest counts. The number is the fewest paths at which the tool runs well.
TOOLS: dict[str, tuple[list[Callable[[str], Any]], int]] = {
    "gpusim": ([lambda name: WORKLOADS[name].runner(backend="cpu", threads=1)], 2048),
    "plain loop": ([lambda name: lambda n: WORKLOADS[name].plain(n)[0]], 4),
    "NumPy": ([with_numpy], 4096),
    "rebop": ([functools.partial(with_rebop, sparse=sparse) for sparse in (True, False)], 1),
    "GillesPy2": ([with_gillespy2], 1),
}


class Entrant:
    """One tool on one workload. It keeps every path that it runs, for the comparison of means."""

    def __init__(self, make: Callable[[str], Any], name: str, unit: int, seconds: float) -> None:
        self.start_up, self.runner = timed(make, name)
        self.results: list[Any] = []
        if self.runner:
            first = timed(self.run, 1)[0]
            second = first if unit == 1 and first > 10 else timed(self.run, unit)[0]
            self.start_up += max(first - second, 0) if unit == 1 else first
            self.n, self.pace = unit * max(1, round(seconds / second)), second / unit

    def run(self, n: int) -> None:
        self.results.append(self.runner(n))


def compare(name: str, seconds: float, rounds: int) -> dict[str, float]:
    entrants = {}
    for tool, (makers, unit) in TOOLS.items():
        unit = min(unit, 16) if name.startswith("lattice") else min(unit, 64) if name == "vilar-exact" else unit
        if settings := [entrant for make in makers if (entrant := Entrant(make, name, unit, seconds)).runner]:
            entrants[tool] = min(settings, key=lambda entrant: entrant.pace)
    rounds = 1 if any(entrant.pace > 10 for entrant in entrants.values()) else rounds
    found = race({tool: (entrant.run, entrant.n) for tool, entrant in entrants.items()}, rounds)
    work = WORKLOADS[name].plain(16)[1] / 16
    ours, our_error = entrants["gpusim"].results[-1]
    sigma = our_error * math.sqrt(entrants["gpusim"].n)
    costs = {tool: 1e9 * statistics.median(times) / work for tool, times in found.items()}
    for tool, entrant in entrants.items():
        mean, error, apart = ours, our_error, ""
        if tool != "gpusim":
            values = np.concatenate(entrant.results)
            mean, error = values.mean(), sigma / math.sqrt(len(values))
            apart = f"{abs(mean - ours) / math.hypot(error, our_error):.1f}"
        lead = f"{ratio(found[tool], found['gpusim']):.1f}×"
        print_row(
            name, tool, f"{costs[tool]:,.1f}", lead, f"{entrant.start_up:.1f}", f"{mean:.5g} ± {error:.2g}", apart
        )
    return costs


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(WORKLOADS)))
@click.option("--seconds", default=1.5, help="The length of each timed run.")
@click.option("--rounds", default=3)
@click.option("--out", type=Path, default="figures")
def main(names: tuple[str, ...], seconds: float, rounds: int, out: Path) -> None:
    print_machine()
    plain_loops.seed(1)
    print_header("workload", "tool", "ns", "over gpusim", "start-up, s", "mean", "standard errors from gpusim's")
    figure, axes = panels(len(names or WORKLOADS))
    with tempfile.TemporaryDirectory() as os.environ["GPUSIM_CACHE_DIR"]:  # so that start-up includes compiling
        for ax, name in zip(axes, names or WORKLOADS, strict=True):
            costs = compare(name, seconds, rounds)
            bars = ax.barh(list(costs), list(costs.values()), color=["C0"] + ["0.7"] * (len(costs) - 1))
            ax.bar_label(bars, [f"{cost:,.0f}" if cost > 20 else f"{cost:.1f}" for cost in costs.values()], padding=3)
            ax.set(title=name, xlabel="ns a step" if WORKLOADS[name].dt else "ns an event", xmargin=0.18)
            ax.invert_yaxis()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "peers.png", dpi=80)


if __name__ == "__main__":
    main()
