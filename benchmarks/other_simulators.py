"""The workloads in rebop, GillesPy2 and NumPy. Each maker returns a function from n to the observable of n paths."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from plain_loops import HOP, NEIGHBOURS, PATCHES

Runner = Callable[[int], np.ndarray]


class Network(NamedTuple):
    reactions: list[tuple[float | str, list[str], list[str]]]  # a mass-action constant, or a propensity
    initial: dict[str, int]
    time: float
    observed: list[str]  # their sum, over `scale`
    scale: float

    @property
    def species(self) -> list[str]:
        return list(dict.fromkeys(name for _, left, right in self.reactions for name in left + right))


def _lattice() -> Network:
    reactions: list[tuple[float | str, list[str], list[str]]] = []
    for patch in range(PATCHES):
        s, e, i, r = (f"{kind}{patch}" for kind in "SEIR")
        reactions += [(f"4.0 * {s} * {i} / ({s} + {e} + {i} + {r})", [s], [e]), (1, [e], [i]), (1, [i], [r])]
        reactions += [(HOP, [f"{kind}{patch}"], [f"{kind}{other}"]) for kind in "SEIR" for other in NEIGHBOURS[patch]]
    initial = {f"S{patch}": 1000 for patch in range(PATCHES)} | {"S0": 990, "I0": 10}
    return Network(reactions, initial, 7.5, [f"I{patch}" for patch in range(PATCHES)], 1e5)


_VILAR = (
    "Da A>Dpa>1;Dr A>Dpr>1;Dpa>Da A>50;Dpr>Dr A>100;Da>Da Ma>50;Dr>Dr Mr>0.01;Dpa>Dpa Ma>500;Dpr>Dpr Mr>50;"
    "Ma>Ma A>50;Mr>Mr R>5;A R>C>2;C>R>1;Ma>>10;Mr>>0.5;A>>1;R>>0.2"
)
NETWORKS = {
    "sis-exact": Network([(0.004, ["S", "I"], ["I", "I"]), (1, ["I"], ["S"])], {"S": 990, "I": 10}, 20, ["I"], 1000),
    "vilar-exact": Network(
        [(float(k), left.split(), right.split()) for left, right, k in (x.split(">") for x in _VILAR.split(";"))],
        {"Da": 1, "Dr": 1},
        200,
        ["R"],
        1,
    ),
    "lattice-exact": _lattice(),
}


def with_rebop(name: str, sparse: bool) -> Runner | None:
    """Calls the Rust object directly, which saves building an xarray Dataset for each path."""
    import rebop

    if name not in NETWORKS or (name == "lattice-exact" and not sparse):  # dense would take minutes a path
        return None
    network, system, seeds = NETWORKS[name], rebop.Gillespie(), itertools.count()
    for reaction in network.reactions:
        system.add_reaction(*reaction)
    system.gillespie.set_init(network.initial)

    def path() -> float:
        options = {"params": {}, "seed": next(seeds), "sparse": sparse, "var_names": network.observed}
        return sum(counts[-1] for counts in system.gillespie.run(network.time, 1, **options)[1].values())

    return lambda n: np.array([path() for _ in range(n)]) / network.scale


def with_gillespy2(name: str) -> Runner | None:
    """Its C++ solver, built with -O3 -march=native. As shipped it is built with no optimisation."""
    import gillespy2

    if name not in NETWORKS:
        return None
    network, model, seeds = NETWORKS[name], gillespy2.Model(), itertools.count(1)
    model.add_species([gillespy2.Species(name, network.initial.get(name, 0)) for name in network.species])
    for index, (rate, *sides) in enumerate(network.reactions):
        left, right = ({species: side.count(species) for species in side} for side in sides)
        propensity = rate if isinstance(rate, str) else " * ".join([str(float(rate)), *sides[0]])
        model.add_reaction(gillespy2.Reaction(f"r{index}", left, right, propensity_function=propensity))
    model.timespan(np.array([0, network.time], float))
    with tempfile.TemporaryDirectory() as folder:
        (wrapper := Path(folder) / "g++").write_text(f'#!/bin/sh\nexec {shutil.which("g++")} -O3 -march=native "$@"\n')
        wrapper.chmod(0o755)
        with mock.patch.dict(os.environ, PATH=folder + os.pathsep + os.environ["PATH"]):
            solver = gillespy2.SSACSolver(model, variable=False)

    def run(n: int) -> np.ndarray:
        paths = solver.run(number_of_trajectories=n, seed=next(seeds))
        return np.array([sum(path[name][-1] for name in network.observed) for path in paths]) / network.scale

    return run


_rng = np.random.default_rng(1)


def _leaving(counts: np.ndarray, exposure: np.ndarray | float) -> np.ndarray:
    return _rng.binomial(counts, -np.expm1(-exposure))


def _sis_exact(n: int) -> np.ndarray:
    infected, now = np.full(n, 10.0), np.zeros(n)
    while now.min() <= 20:
        up = 0.004 * (1000 - infected) * infected
        total = up + infected + 1e-300
        now += _rng.standard_exponential(n) / total
        infected += (now <= 20) * (2.0 * (_rng.random(n) * total < up) - 1)
    return infected / 1000


def _sis_binomial(n: int) -> np.ndarray:
    infected = np.full(n, 10)
    for _ in range(2000):
        infected += _leaving(1000 - infected, 4e-5 * infected) - _leaving(infected, 0.01)
    return infected / 1000


def _sir_binomial(n: int) -> np.ndarray:
    susceptible, infected = np.full(n, 999_900), np.full(n, 100)
    for _ in range(800):
        new = _leaving(susceptible, 0.075e-6 * infected)
        infected += new - _leaving(infected, 0.025)
        susceptible -= new
    return susceptible / 1e6


def _lattice_binomial(n: int) -> np.ndarray:
    state = np.zeros((4, PATCHES, n), np.int64)
    state[0], state[0, 0], state[2, 0] = 1000, 990, 10
    for _ in range(750):
        movers = _leaving(state, 4 * HOP * 0.01)
        state -= movers
        for link in range(4):
            share = _rng.binomial(movers, 1 / (4 - link)) if link < 3 else movers
            state[:, NEIGHBOURS[:, link]] += share
            movers = movers - share
        fired = _leaving(state[0], 0.04 * state[2] / state.sum(0)), *_leaving(state[1:3], 0.01)
        state[:3] -= fired
        state[1:] += fired
    return state[2].sum(0) / 1e5


def with_numpy(name: str) -> Runner | None:
    """Across paths. An exact path of the other two models has too many events to take one NumPy call at a time."""
    return {
        "sis-exact": _sis_exact,
        "sis-binomial": _sis_binomial,
        "sir-binomial": _sir_binomial,
        "lattice-binomial": _lattice_binomial,
    }.get(name)
