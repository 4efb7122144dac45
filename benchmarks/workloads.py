"""The six workloads on which speed is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import plain_loops
from problems import EXAMPLES

import gpusim
from gpusim._cli.workloads import PATHS


class Workload(NamedTuple):
    example: str
    observable: str
    time: float
    dt: float | None
    plain: Callable[[int], plain_loops.Result]

    def runner(self, **options: Any) -> Callable[[int], tuple[float, float]]:
        """Return a function that runs n paths through `summarize`, and gives their mean and its error."""
        model = gpusim.load(EXAMPLES / f"{self.example}.toml")
        options |= {"method": "binomial" if self.dt else "gillespie", "dt": self.dt, "observe": {"z": self.observable}}

        def run(n: int) -> tuple[float, float]:
            found = gpusim.summarize(model, [self.time], n, seed=1, progress=False, **options)["z"]
            return found.sel(statistic="mean").item(), found.sel(statistic="sem").item()

        return run


_PLAIN = {
    "sis-exact": plain_loops.sis_exact,
    "sis-binomial": plain_loops.sis_binomial,
    "sir-binomial": plain_loops.sir_binomial,
    "lattice-binomial": plain_loops.lattice_binomial,
    "vilar-exact": plain_loops.vilar_exact,
    "lattice-exact": plain_loops.lattice_exact,
}
WORKLOADS = {
    name: Workload(PATHS[name].example, PATHS[name].observable, PATHS[name].time, PATHS[name].dt, plain)
    for name, plain in _PLAIN.items()
}
