"""Redraw the figures of Aguilar, Ramasco and Toral (arXiv:2305.02902) with gpusim.

python benchmarks/paper_figures.py [--full] [--out docs/images]
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure
from paper_costs import LATTICE, SIS, alpha_lattice, alpha_sis, draw_cost, seconds_a_path, waiting_time
from timing import print_machine, timed

import gpusim
from gpusim._plots.figures import panels


def mean(model: gpusim.Model, observable: str, times: Any, n: float, dt: float | None, **options: Any) -> Any:
    """Return the mean and its standard error."""
    options = {"method": "binomial" if dt else "gillespie", "dt": dt, "seed": 1, "progress": False} | options
    found = gpusim.summarize(model, times, round(n), observe={"z": observable}, **options)["z"].squeeze()
    return found.sel(statistic="mean").values, found.sel(statistic="sem").values


def decay(_: float) -> Figure:
    figure, axes = panels(2)
    model, fine = gpusim.Model(["X -> ; X"], {"X": 100}), np.linspace(0, 5, 100)
    alive = np.exp(-fine)
    spread = np.sqrt(100 * alive * (1 - alive) / 20)
    for ax, dt in zip(axes, (1, 0.5), strict=True):
        times = np.arange(0, 5.1, dt)
        ax.errorbar(times, *mean(model, "X", times, 20, dt), fmt="o", markersize=4, label="20 binomial paths")
        ax.plot(fine, 100 * alive, "k", linewidth=1, label="exact")
        ax.fill_between(fine, 100 * alive - spread, 100 * alive + spread, color="0.8")
        ax.set(title=f"Decay, Δt = {dt}", xlabel="time", ylabel="survivors")
    axes[0].legend(frameon=False)
    return figure


def two_states(_: float) -> Figure:
    figure, (ax,) = panels(1)
    model, fine = gpusim.Model(["A -> B; A", "B -> A; B"], {"A": 1000}), np.linspace(0, 60, 400)
    for dt, style in ((10, "^:"), (3, "x:"), (1, "s"), (0.1, ".")):
        times = np.arange(0, 60.1, max(dt, 0.5))
        path = gpusim.simulate(model, times, 1, method="binomial", dt=dt, seed=1)["B"][0]
        ax.plot(times, path, style, markersize=3, linewidth=0.8, label=f"Δt = {dt}")
    ax.plot(fine, -500 * np.expm1(-2 * fine), "k", linewidth=1)
    ax.set(title="Two states", xlabel="time", ylabel="count", ylim=(-30, 1280))
    ax.legend(frameon=False, fontsize="x-small", ncols=4, loc="upper center", columnspacing=1)
    return figure


def bias(size: float) -> Figure:
    figure, axes = panels(2)
    cases = [
        ("SIS", SIS, "I / N", 20, [0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1], 0.25, 4000),
        (
            "SEIR on the lattice",
            LATTICE,
            "sum(I) / 100000",
            7.5,
            [0.0125, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75],
            0.1,
            2000,
        ),
    ]
    for ax, (title, model, observable, time, steps, coarse, n) in zip(axes, cases, strict=True):
        steps = np.array(steps)
        first, second = (
            np.array([mean(model, observable, [time], n * size, dt, method=method) for dt in steps]).T
            for method in ("binomial", "binomial2")
        )
        near, far = steps <= 0.25, steps >= coarse
        slope, start = np.polyfit(steps[near], first[0, near], 2)[1:]
        chord = np.polyfit(steps[far], first[0, far], 1)
        ax.errorbar(steps, *first, fmt="o", markersize=4, label="binomial")
        ax.errorbar(steps, *second, fmt="s", markersize=3, label="binomial2")
        ax.plot([0, steps[-1] / 2], [start, start + slope * steps[-1] / 2], "C0", label=f"slope at 0: {slope:.3f}")
        ax.plot([0, steps[-1]], np.polyval(chord, [0, steps[-1]]), "C0--", label=f"large steps: {chord[0]:.3f}")
        ax.axhline(mean(model, observable, [time], n * size / 4, None)[0], color="k", linewidth=0.8, label="Gillespie")
        ax.set(title=title, xlabel="Δt", ylabel=f"{observable} at t = {time}")
        ax.legend(frameon=False, fontsize="x-small")
        print(f"  {title}: slope {slope:.3f} at 0, and {chord[0]:.3f} through the large steps")
    return figure


def r0_sweep(size: float) -> Figure:
    figure, (left, right) = panels(2)
    ratios, steps = np.linspace(0.5, 6, 23), [1, 0.1, 0.01, 0.001]
    for dt in steps:
        found = mean(SIS, "I / N", [20], 100 * size, dt, parameters={"beta": ratios})
        left.errorbar(ratios, *found, fmt=".", label=f"Δt = {dt}")
    left.plot(ratios, (1 - 1 / ratios).clip(0), "k", linewidth=0.8, label="1 − 1/$R_0$")
    left.set(title="SIS", xlabel="$R_0$", ylabel="I / N at t = 20")
    left.legend(frameon=False, fontsize="small")
    right.loglog(steps, [seconds_a_path(SIS, 20, dt, size) for dt in steps], "o-")
    right.set(title="$R_0$ = 4", xlabel="Δt", ylabel="seconds a path")
    return figure


FIGURES = {
    f.__name__: f for f in (decay, two_states, bias, r0_sweep, alpha_sis, alpha_lattice, waiting_time, draw_cost)
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FIGURES)))
@click.option("--full", is_flag=True, help="Ten times the paths, and timings ten times as long.")
@click.option("--out", type=Path, default="figures")
def main(names: tuple[str, ...], full: bool, out: Path) -> None:
    print_machine()
    out.mkdir(parents=True, exist_ok=True)
    for name in names or FIGURES:
        seconds, figure = timed(FIGURES[name], 10 if full else 1)
        figure.savefig(out / f"{name}.png", dpi=90)
        print(f"{out / name}.png, in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
