"""One seed gives the same paths on the CPU and in the kernels: always in double precision, and mostly in single."""

import numpy as np
import pytest
from support import EVERYTHING, OBSERVED, assert_same, example, how, random_network, slow_if

import gpusim


@pytest.mark.filterwarnings("ignore:The step dt")  # long steps try the samplers hardest
@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
@pytest.mark.parametrize(
    ("name", "time", "dt", "m"),
    [("sis", 5, 0.01, 0), ("sir", 100, 0.25, 0), ("seir_lattice", 4, 0.1, 0.25), ("seir_lattice", 1, 0.25, 10)],
)
def test_binomial_examples(cuda, steps, name, time, dt, m):
    assert_same(cuda, example(name), [time / 3, time], 33, method=steps, dt=dt, parameters={"m": m} if m else None)


@pytest.mark.parametrize("n", [1, 31, 33, 1000])
def test_sizes_of_ensemble(cuda, method, n):
    assert_same(cuda, example("sis"), [0, 1], n, **how(method, 0.05))
    if method == "gillespie":
        assert_same(cuda, example("sis"), [0, 0.3], n, team_width=4)


@pytest.mark.parametrize("reactions", [1, 8, 31, 33, 1000])
@pytest.mark.parametrize("kind", ["gillespie", "binomial"])
@pytest.mark.slow
def test_random_networks(cuda, kind, reactions):
    assert_same(
        cuda, random_network(reactions, seed=reactions, species=6 + reactions // 20), [0.1, 0.3], 5, **how(kind, 0.05)
    )


def test_a_random_network_at_second_order(cuda):
    assert_same(cuda, random_network(10, seed=3), [0.5, 1], 40, method="binomial2", dt=0.2)


@pytest.mark.parametrize("width", [slow_if(width not in (2, 32), width) for width in (1, 2, 4, 8, 16, 32)])
def test_every_team_width(cuda, width):
    assert_same(cuda, example("vilar"), [0.2, 0.5], 35, team_width=width)
    assert_same(cuda, random_network(70, seed=1), [0.2], 3, team_width=width)


@pytest.mark.parametrize("width", [None, 8])
def test_time_events_path_quantities_and_sweeps(cuda, method, width):
    options = {"observe": OBSERVED, "parameters": {"mu": [0.5, 1]}, **how(method, 0.1)}
    assert_same(cuda, gpusim.Model(**EVERYTHING), [1, 2], 9, team_width=width, **options)


def test_all_of_that_in_coupled_patches(cuda, method):
    reactions = [*EVERYTHING["reactions"], "S -> I; S * (C @ ((I @ C) / max(sum(S), 1))) * (1 + t) / 9"]
    geography = {
        "patches": 5,
        "mobility": {"matrix": np.arange(25).reshape(5, 5) % 3, "rate": "0.1 * mu"},
        "matrices": {"C": np.eye(5, k=1)},
    }
    model = gpusim.Model(**EVERYTHING | geography | {"reactions": reactions})
    assert_same(cuda, model, [0.5, 1.6], 3, observe=[*OBSERVED, "peak(sum(I))"], **how(method, 0.1))


@pytest.mark.parametrize("width", [None, 8])
def test_a_launch_resumes_in_mid_path(cuda, method, width, monkeypatch):
    monkeypatch.setattr("gpusim._cuda.budget.first_budget", lambda *_: 1)
    monkeypatch.setattr("gpusim._cuda.budget.next_budget", lambda *_: 7)
    options = {"observe": OBSERVED, "parameters": {"mu": [0.5, 1]}, **how(method, 0.1)}
    assert_same(cuda, gpusim.Model(**EVERYTHING), [1, 2], 3, team_width=width, **options)


@pytest.mark.parametrize(("name", "time"), [("sis", 0.4), ("sir", 10)])
@pytest.mark.slow
def test_single_precision_differs_only_by_rounding(cuda, method, name, time):
    """A back end that drew its bits otherwise would share next to no path."""
    options = {"precision": "single", "seed": 7, **how(method, time / 40)}
    cpu, gpu = (gpusim.simulate(example(name), [time], 2000, backend=b, **options)["I"] for b in ("cpu", cuda))
    assert (cpu == gpu).mean() > 0.99 and cpu.std() > 5


def test_statistics_agree_to_the_last_bit(cuda, method):
    found = [
        gpusim.summarize(example("sis"), [0.5, 1], 1237, seed=1, backend=name, **how(method, 0.1))
        for name in ("cpu", cuda)
    ]
    assert found[0].equals(found[1])


def test_outputs_do_not_change_an_exact_path(backend):
    few, many = (
        gpusim.simulate(example("sis"), np.linspace(0, 2, k), 40, seed=1, backend=backend)["I"] for k in (2, 41)
    )
    assert np.array_equal(few[:, -1], many[:, -1])
