"""gpusim beside the plain numba loop, in nanoseconds an event (exact) or a step of a path (binomial).

python benchmarks/throughput.py [--backend cuda] [WORKLOAD ...]
"""

import statistics

import click
from timing import print_header, print_machine, print_row, race, ratio, size_for
from workloads import WORKLOADS

from gpusim import BackendError
from gpusim._ensemble.engines import choose_engine
from gpusim._ensemble.options import Hardware


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(WORKLOADS)))
@click.option("--backend", type=click.Choice(["cpu", "cuda"]), default="cpu")
@click.option("--seconds", default=1.5, help="The length of each timed run.")
@click.option("--rounds", default=7, help="Figures are medians over these.")
def main(names: tuple[str, ...], backend: str, seconds: float, rounds: int) -> None:
    print_machine()
    variants: dict[str, dict] = {"double": {}, "single": {"precision": "single"}}
    if backend == "cpu":
        variants["two threads"] = {"threads": 2}
    else:
        try:
            print(choose_engine(Hardware(backend)).describe())
        except BackendError as error:
            raise click.ClickException(str(error)) from None
    others = [f"{name}, gain" for name in list(variants)[1:]]
    print_header("workload", "plain loop, ns", "gpusim, ns", "ratio", *others)
    for name in names or WORKLOADS:
        workload = WORKLOADS[name]
        runs = {"plain": (workload.plain, size_for(workload.plain, seconds))}
        for variant, options in variants.items():
            run = workload.runner(**{"backend": backend, "threads": 1} | options)
            runs[variant] = run, size_for(run, seconds, 64)
        work = workload.plain(runs["plain"][1])[1] / runs["plain"][1]
        found = race(runs, rounds)
        print_row(
            name,
            *(f"{1e9 * statistics.median(found[side]) / work:,.1f}" for side in ("plain", "double")),
            f"{ratio(found['plain'], found['double']):.1f}×",
            *(f"{ratio(found['double'], found[variant]):.2f}×" for variant in list(variants)[1:]),
        )


if __name__ == "__main__":
    main()
