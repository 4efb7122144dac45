"""Few paths of a large model: SEIR on 3,000 patches by binomial steps, beside NumPy across the patches of one path.

python benchmarks/few_paths.py

Times are ns for one step of one patch of one path, the least of several turns that the contenders take in one run.
"""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse
from timing import print_header, print_machine, print_row

import gpusim

SHAPE, DT, STEPS, TURNS = (50, 60), 0.25, 100, 3
PATCHES = SHAPE[0] * SHAPE[1]
REACTIONS = ["S -> E; 0.5 * S * I / (S + E + I + R)", "E -> I; E / 4", "I -> R; I / 5"]
INITIAL = {"S": 9900, "E": 0, "I": 100, "R": 0}
Links = tuple[np.ndarray, np.ndarray]  # the targets and the rates, each as (patch, link)


def lattice_links() -> Links:
    grid = np.arange(PATCHES).reshape(SHAPE)
    targets = np.stack([np.roll(grid, shift, axis).ravel() for axis in (0, 1) for shift in (1, -1)], axis=1)
    return targets, np.full(targets.shape, 0.01)


def uneven_links() -> Links:
    """Eight links a patch, each at a rate of its own."""
    rng = np.random.default_rng(1)
    hops = np.array([rng.choice(PATCHES - 1, 8, replace=False) + 1 for _ in range(PATCHES)])
    return (np.arange(PATCHES)[:, None] + hops) % PATCHES, rng.exponential(0.005, hops.shape)


def model_of(links: Links | None) -> gpusim.Model:
    if links is None:
        return gpusim.Model(REACTIONS, INITIAL, patches=PATCHES)
    targets, rates = links
    origins = np.repeat(np.arange(PATCHES), targets.shape[1])
    matrix = scipy.sparse.csr_array((rates.ravel(), (origins, targets.ravel())), (PATCHES, PATCHES))
    return gpusim.Model(REACTIONS, INITIAL, patches=PATCHES, mobility=matrix)


def numpy_path(links: Links | None) -> float:
    rng = np.random.default_rng(1)
    counts = np.repeat([[count] for count in INITIAL.values()], PATCHES, axis=1)
    if links:
        leaving, shares = -np.expm1(-DT * links[1].sum(axis=1)), links[1] / links[1].sum(axis=1, keepdims=True)
    for _ in range(STEPS):
        for row in counts if links else ():
            movers = rng.binomial(row, leaving)
            arrivals = np.bincount(links[0].ravel(), rng.multinomial(movers, shares).ravel(), PATCHES)
            row += arrivals.astype(int) - movers
        hazards = 0.5 * counts[2] / counts.sum(axis=0), 1 / 4, 1 / 5
        moved = [rng.binomial(row, -np.expm1(-DT * hazard)) for row, hazard in zip(counts, hazards, strict=False)]
        counts[:3] -= moved
        counts[1:] += moved
    return counts[3].sum()


def gpusim_paths(model: gpusim.Model, n: int, threads: int) -> float:
    options = {"observe": {"z": "sum(R)"}, "only_observed": True, "backend": "cpu", "progress": False}
    paths = gpusim.simulate(model, [STEPS * DT], n, method="binomial", dt=DT, seed=1, threads=threads, **options)
    return paths["z"].values[0, 0]


def compare(name: str, links: Links | None) -> None:
    model = model_of(links)
    runs: dict[str, tuple[Callable[[], float], int]] = {
        "one": (lambda: gpusim_paths(model, 1, 1), 1),
        "many": (lambda: gpusim_paths(model, 64, 1), 64),
        "threads": (lambda: gpusim_paths(model, 1, 2), 1),
        "numpy": (lambda: numpy_path(links), 1),
    }
    costs, found = dict.fromkeys(runs, np.inf), {}
    for _ in range(TURNS):
        for label, (run, paths) in runs.items():
            started = time.perf_counter()
            found[label] = run()
            costs[label] = min(costs[label], (time.perf_counter() - started) * 1e9 / (paths * STEPS * PATCHES))
    assert found["one"] == found["many"] == found["threads"] and abs(found["numpy"] / found["one"] - 1) < 0.01
    ratios = costs["one"] / costs["many"], costs["numpy"] / costs["one"], costs["one"] / costs["threads"]
    print_row(name, *(f"{cost:.0f}" for cost in costs.values()), *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    print_machine()
    columns = ["1 path", "64 paths", "1 path, 2 threads", "NumPy", "1 over 64", "NumPy over 1", "gain of 2 threads"]
    print_header("mobility", *columns)
    compare("none", None)
    compare("lattice", lattice_links())
    compare("8 uneven links", uneven_links())
