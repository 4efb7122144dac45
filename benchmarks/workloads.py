"""The six workloads on which speed is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import plain_loops
from problems import EXAMPLES

import gpusim


class Workload(NamedTuple):
    example: str
    observable: str
    time: float
    dt: float | None
    plain: Callable[[int], plain_loops.Result]
    target: float  # over the plain loop, on one thread with AVX-512; half of it with AVX2

    def runner(self, **options: Any) -> Callable[[int], tuple[float, float]]:
        """Return a function that runs n paths through `summarize`, and gives their mean and its error."""
        model = gpusim.load(EXAMPLES / f"{self.example}.toml")
        options |= {"method": "binomial" if self.dt else "gillespie", "dt": self.dt, "observe": {"z": self.observable}}

        def run(n: int) -> tuple[float, float]:
            found = gpusim.summarize(model, [self.time], n, seed=1, progress=False, **options)["z"]
            return found.sel(statistic="mean").item(), found.sel(statistic="sem").item()

        return run


WORKLOADS = {
    "sis-exact": Workload("sis", "I / N", 20, None, plain_loops.sis_exact, 20),
    "sis-binomial": Workload("sis", "I / N", 20, 0.01, plain_loops.sis_binomial, 15),
    "sir-binomial": Workload("sir", "S / N", 200, 0.25, plain_loops.sir_binomial, 8),
    "lattice-binomial": Workload("seir_lattice", "sum(I) / 100000", 7.5, 0.01, plain_loops.lattice_binomial, 12),
    "vilar-exact": Workload("vilar", "R", 200, None, plain_loops.vilar_exact, 10),
    "lattice-exact": Workload("seir_lattice", "sum(I) / 100000", 7.5, None, plain_loops.lattice_exact, 3),
}
