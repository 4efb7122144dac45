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
from other_simulators import with_gillespy2, with_numpy, with_rebop
from timing import print_header, print_machine, print_row, race, ratio, size_for, timed
from workloads import WORKLOADS

from gpusim._plots import panels

# Each maker is one setting, and the fastest counts. The number is the fewest paths at which the tool runs well.
TOOLS: dict[str, tuple[list[Callable[[str], Any]], int]] = {
    "gpusim": ([lambda name: WORKLOADS[name].runner(backend="cpu", threads=1)], 64),
    "plain loop": ([lambda name: lambda n: WORKLOADS[name].plain(n)[0]], 4),
    "NumPy": ([with_numpy], 64),
    "rebop": ([functools.partial(with_rebop, sparse=sparse) for sparse in (True, False)], 1),
    "GillesPy2": ([with_gillespy2], 1),
}


class Entrant:
    """One tool on one workload. It keeps every path that it runs, for the comparison of means."""

    def __init__(self, make: Callable[[str], Any], name: str, unit: int, seconds: float) -> None:
        self.start_up, self.runner = timed(make, name)
        self.results: list[Any] = []
        if self.runner:
            self.start_up += max(timed(self.run, 1)[0] - timed(self.run, 1)[0], 0)
            self.n = size_for(self.run, seconds, unit)
            self.pace = timed(self.run, self.n)[0] / self.n

    def run(self, n: int) -> None:
        self.results.append(self.runner(n))


def compare(name: str, seconds: float, rounds: int) -> dict[str, float]:
    entrants = {}
    for tool, (makers, unit) in TOOLS.items():
        settings = [Entrant(make, name, unit, seconds) for make in makers]
        if settings[0].runner:
            entrants[tool] = min(settings, key=lambda entrant: entrant.pace)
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
