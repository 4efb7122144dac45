"""The paper's figures about time: α, the waiting time between events, and the cost of a draw."""

import math
from typing import Any

import numpy as np
import scipy.integrate
from matplotlib.figure import Figure
from problems import EXAMPLES
from timing import Entry, race, ratio, size_for, timed

import gpusim
from gpusim import rule
from gpusim._ensemble.host import Host
from gpusim._ensemble.options import Setup
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.accuracy.limit import Limit
from gpusim._planner.cost.calibration import calibration_jobs
from gpusim._plots.figures import panels

SIS, LATTICE = (gpusim.load(EXAMPLES / f"{name}.toml") for name in ("sis", "seir_lattice"))


def runner(model: gpusim.Model, time: float, dt: float | None, size: float, **parameters: float) -> Entry:
    """A short run on full lanes, where ψ = 1 as in the paper."""
    options: dict[str, Any] = {"method": "binomial" if dt else "gillespie", "dt": dt, "parameters": parameters}

    def run(n: int) -> None:
        gpusim.summarize(model, [time], n, seed=1, threads=1, backend="cpu", progress=False, **options)

    return run, size_for(run, 0.15 * size, 16 if model.patches or not dt else 128)


def seconds_a_path(model: gpusim.Model, time: float, dt: float, size: float, **parameters: float) -> float:
    return min(race({"run": runner(model, time, dt, size, **parameters)}, 5)["run"])


def slower_by(stepped: Entry, exact: Entry) -> float:
    return ratio(*race({"stepped": stepped, "exact": exact}, 11).values())


def events(model: gpusim.Model, time: float, **parameters: float) -> float:
    """Of one exact path, by the deterministic limit (Note 2)."""
    limit = Limit(
        calibration_jobs(model, time, 1, ["gillespie"], Setup(parameters))[0], Host(Supervisor()), "binomial2"
    )
    return limit.level(32).events


class Costs:
    """A model's constants, measured once. No run that they are compared with goes into them."""

    def __init__(self, model: gpusim.Model, observable: str, time: float, size: float) -> None:
        self.model, self.time, self.size = model, time, size
        pilot = gpusim.plan(
            model, observable, time, 1e-3, method="binomial", variance_reduction=False, seed=1, progress=False
        ).pilot
        self.slope = pilot["methods"]["binomial"]["bias_slope"]
        # Costs are in events of a shorter exact run that is timed alongside, so that the machine's load cancels.
        self.exact = runner(model, time / 2, None, size)
        self.usual = self.a_step(0.01)
        print(f"  λ = {self.slope:.3f}")

    def a_step(self, dt: float, **parameters: float) -> float:
        a_path = slower_by(runner(self.model, self.time, dt, self.size, **parameters), self.exact)
        return a_path * events(self.model, self.time / 2) * dt / self.time

    def predicted(self, error: float, **parameters: float) -> tuple[float, float]:
        """With C_B as the planner times it, at the nearest power of two of steps; and with one C_B for all."""
        near = self.time / 2 ** round(math.log2(self.time / rule.optimal_step(error, self.slope)))
        c_u = rule.exact_cost(events(self.model, self.time, **parameters), 1, self.time)
        local, fixed = (
            rule.time_ratio(error, self.slope, c / c_u) for c in (self.a_step(near, **parameters), self.usual)
        )
        return local, fixed

    def measured(self, error: float, **parameters: float) -> float:
        steps = (rule.optimal_step(error, self.slope), None)
        a_path = slower_by(*(runner(self.model, self.time, dt, self.size, **parameters) for dt in steps))
        return a_path * rule.optimal_paths(error, 1) / rule.exact_paths(error, 1)


def _compare(ax: Any, costs: Costs, label: str, x: np.ndarray, points: list[dict[str, float]]) -> None:
    measured, local, fixed = np.array([(costs.measured(**point), *costs.predicted(**point)) for point in points]).T
    ax.loglog(x, measured, "o", label="measured")
    ax.loglog(x, local, label="the rule, $C_B$ near the step")
    ax.loglog(x, fixed, "--", label="the rule, one $C_B$")
    ax.axhline(1, color="0.7", linewidth=0.8)
    ax.set(xlabel=label, ylabel="α: binomial time over exact")
    ax.legend(frameon=False, fontsize="small")
    worst = [np.exp(np.abs(np.log(np.divide(measured, line))).max()) for line in (local, fixed)]
    print(f"  against {label}: within a factor {worst[0]:.2f} of the rule, and {worst[1]:.2f} with one C_B")


def _against_error(ax: Any, costs: Costs, errors: np.ndarray) -> None:
    _compare(ax, costs, "ε", errors, [{"error": error} for error in errors])


def alpha_sis(size: float) -> Figure:
    figure, (left, right) = panels(2)
    costs = Costs(SIS, "I / N", 20, size)
    _against_error(left, costs, np.geomspace(2e-5, 5e-2, 9))
    crowds = np.round(np.geomspace(100, 1e5, 8))
    _compare(right, costs, "N", crowds, [{"error": 1e-3, "N": n} for n in crowds])
    left.set_title("SIS, N = 1000")
    right.set_title("SIS, ε = 0.001")
    return figure


def alpha_lattice(size: float) -> Figure:
    figure, (ax,) = panels(1)
    _against_error(ax, Costs(LATTICE, "sum(I) / 100000", 7.5, size), np.geomspace(1e-4, 2e-2, 7))
    ax.set_title("SEIR on the lattice, m = 0.25")
    return figure


def waiting_time(size: float) -> Figure:
    figure, (ax,) = panels(1)
    times, total = np.linspace(0.5, 40, 80), "firings(infection) + firings(recovery)"
    made = gpusim.summarize(SIS, times[::4], round(2000 * size), observe=total, parameters={"beta": 2}, seed=1)[total]
    ax.semilogy(times[::4], times[::4] / made.sel(statistic="mean"), "o", markersize=4, label="simulated")
    ax.semilogy(times, [time / events(SIS, time, beta=2) for time in times], label="T / ∫W dt")

    def flow(_: float, state: np.ndarray) -> list[float]:
        up, down = 2 * state[0] * (1 - state[0] / 1000), state[0]
        return [up - down, 1 / (up + down)]

    inverse = scipy.integrate.solve_ivp(flow, (0, 40), [10, 0], t_eval=times, rtol=1e-8, atol=1e-10).y[1]
    ax.semilogy(times, inverse / times, "--", label="time average of 1/W (the paper)")
    ax.set(title="SIS, β = 2", xlabel="T", ylabel="mean waiting time")
    ax.legend(frameon=False, fontsize="small")
    return figure


def draw_cost(size: float) -> Figure:
    figure, (ax,) = panels(1)
    means, trials, rng = np.geomspace(1e-2, 1e5, 15), 10**12, np.random.default_rng(1)
    decay = gpusim.Model(["X -> ; k * X"], {"X": trials}, {"k": 1})
    ax.loglog(
        means, [1e6 * seconds_a_path(decay, 1000, 1, size / 2, k=m / trials) for m in means], "o-", label="gpusim"
    )
    scatter = rng.uniform(0.99, 1.01, 200_000)  # as between paths, so that NumPy cannot keep its set-up
    theirs = [min(timed(rng.binomial, trials, m / trials * scatter)[0] for _ in range(3)) for m in means]
    ax.loglog(means, np.array(theirs) * 1e9 / len(scatter), "s-", label="NumPy")
    ax.set(title="A binomial draw", xlabel="its mean", ylabel="ns")
    ax.legend(frameon=False)
    return figure
