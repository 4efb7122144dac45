"""Each method against exact answers. The SIS values come from the master equation and the step's transition matrix."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from support import (
    Z,
    assert_distribution,
    assert_mean,
    example,
    how,
    long_step,
    master_equation,
    slow_if,
    small_patches,
    small_seir,
)

import gpusim


def final(model, observable, time, n, **options):
    return gpusim.simulate(model, [time], n, observe={"z": observable}, **{"seed": 1} | options)["z"].values


@pytest.mark.parametrize(
    ("dt", "time", "expected"),
    [(None, 20, 0.7496652), (None, 2, 0.6170804), (0.5, 20, 0.6485921), (0.5, 2, 0.3107107), (0.1, 20, 0.7255897)]
    + [(0.1, 2, 0.5481455), (0.01, 20, 0.7471776), (0.01, 2, 0.6102219)],
)
def test_sis(backend, precision, dt, time, expected):
    n = (20_000 if backend == "cpu" else 4000) * 2 // time
    options = how("binomial" if dt else "gillespie", dt)
    with long_step(dt == 0.5):
        found = final(example("sis"), "I / N", time, n, backend=backend, precision=precision, **options)
    assert_mean(found, expected)


def test_sir(precision):
    assert_mean(final(example("sir"), "I / N", 45, 256, precision=precision), 0.264368, 0.000024)
    assert_mean(
        final(example("sir"), "I / N", 45, 20_000, method="binomial2", dt=0.05, precision=precision), 0.264368, 0.00005
    )


@pytest.mark.parametrize(
    ("m", "dt", "expected", "error"),
    [(0.25, 0.25, 0.02872, 8e-5), (0.25, 0.1, 0.03939, 9e-5), (0.25, 0.05, 0.04377, 1e-4)]
    + [(10, 0.25, 0.03154, 9e-5), (10, 0.1, 0.05173, 1.4e-4), (10, 0.05, 0.05881, 1.6e-4)],
)
@pytest.mark.slow
def test_lattice_binomial(precision, m, dt, expected, error):
    options = {"method": "binomial", "dt": dt, "parameters": {"m": m}, "precision": precision}
    with long_step(dt == 0.25 or m == 10):
        found = final(example("seir_lattice"), "sum(I) / 100000", 7.5, 1024, **options)
    assert_mean(found, expected, error)


@pytest.mark.parametrize(("method", "n"), [("gillespie", 192), ("binomial2", 1024)])
@pytest.mark.slow
def test_lattice_exact_value(method, n):
    assert_mean(final(example("seir_lattice"), "sum(I) / 100000", 7.5, n, **how(method, 0.05)), 0.04811, 0.00011)


@pytest.mark.parametrize("dt", [0.1, 1, 5])
def test_decay_is_exact_at_any_step(backend, method, dt):
    model = gpusim.Model(["X -> ; X"], {"X": 1000})
    assert_distribution(
        final(model, "X", 5, 5000, backend=backend, **how(method, dt)), scipy.stats.binom(1000, math.exp(-5))
    )


@pytest.mark.parametrize(("dt", "expected"), [(1, 435.112), (0.5, 616.348), (None, 665.014)])
def test_two_states(backend, dt, expected):
    model = gpusim.Model(["A -> B; 2 * A", "B -> A; B"], {"A": 1000})
    with long_step(dt is not None):
        found = final(model, "B", 2, 2000, backend=backend, **how("binomial" if dt else "gillespie", dt))
    assert_mean(found, expected)


def test_the_whole_law_of_a_small_model(backend, method, precision):
    model, states, law = small_seir()
    dt = 0.002 if method == "binomial" else 0.05
    found = final(
        model,
        "21 * S + I",
        3,
        20_000 if backend == "cpu" else 4000,
        backend=backend,
        precision=precision,
        **how(method, dt),
    )
    code = np.unique(21 * states[:, 0] + states[:, 2], return_inverse=True)
    assert_distribution(np.searchsorted(code[0], found), np.bincount(code[1], law))


def test_patches_follow_their_master_equation(backend, method, precision):
    model, states, law = small_patches()
    options = {
        "backend": backend,
        "precision": precision,
        "seed": 1,
        **how(method, 0.002 if method == "binomial" else 0.05),
    }
    infected = gpusim.simulate(model, [1], 20_000 if backend == "cpu" else 2000, **options)["I"].values[:, 0]
    for patch in range(3):
        assert_distribution(infected[:, patch], np.bincount(states[:, 3 + patch], law))


def test_a_whole_warp_follows_the_master_equation_of_patches(cuda):
    model, states, law = small_patches()
    infected = gpusim.simulate(model, [1], 1500, backend=cuda, team_width=32, seed=1)["I"].sum("patch")
    assert_distribution(infected, np.bincount(states[:, 3:].sum(axis=1), law))


def test_a_rare_reaction_beside_a_fast_one_keeps_its_rate(precision):
    """The slow rate is lost in a single-precision sum with the fast one, and its chance is below a float's spacing."""
    model = gpusim.Model(["X -> X; 2^25 * X", "-> Y; 1"], {"X": 1})
    assert_mean(final(model, "Y", 1 / 64, 1024, precision=precision), 1 / 64)
    many = gpusim.Model(["X -> Y; 1e-9 * X", "X -> Z; 1e-3 * X"], {"X": 10**7})
    assert_mean(final(many, "Y", 100, 20_000, precision=precision, method="binomial", dt=1), 10 * -math.expm1(-0.1))


def test_time_does_not_stall_in_single_precision(backend):
    """At t = 10^8 a float moves in steps of 8, and these waits are 0.001."""
    model = gpusim.Model(["-> X; k"], parameters={"k": {"times": [0, 1e8], "values": [0, 1000]}})
    assert_distribution(
        final(model, "X", 1e8 + 0.1, 2000, backend=backend, precision="single"), scipy.stats.poisson(100)
    )


def _dimerisation():
    model = gpusim.Model(["2 P -> D; 0.05 * P * (P - 1)", "D -> 2 P; D"], {"P": 30})
    states, law = master_equation((30, 0), lambda x: [((-2, 1), 0.05 * x[0] * (x[0] - 1)), ((2, -1), x[1])], 1)
    return model, "D", 1, states[:, 1] @ law, 0.25, 2**21


def _seir():
    model, states, law = small_seir()
    return model, "S", 3, states[:, 0] @ law, 0.5, 2**22


def _fast_patches():
    model, states, law = small_patches(speed=4)
    return model, "sum(I)", 1, states[:, 3:].sum(axis=1) @ law, 0.125, 2**21


def _forced():
    model = gpusim.Model(["-> X; 200 * t", "X -> ; X * (1 + sin(2 * t))"], {"X": 50})
    exact = scipy.integrate.solve_ivp(
        lambda t, x: 200 * t - x * (1 + np.sin(2 * t)), (0, 2), [50], rtol=1e-11, atol=1e-11
    )
    return model, "X", 2, exact.y[0, -1], 0.25, 2**20


ORDER_PROBLEMS = {
    "SIS at 2": lambda: (example("sis"), "I / N", 2, 0.6170804, 0.08, 2**19),
    "SIS at 20": lambda: (example("sis"), "I / N", 20, 0.7496652, 0.2, 2**17),
    **{"SEIR": _seir, "dimerisation": _dimerisation, "fast mobility": _fast_patches, "time-dependent": _forced},
}


@pytest.mark.parametrize("problem", [slow_if(name == "fast mobility", name) for name in ORDER_PROBLEMS])
def test_binomial2_is_of_order_two(problem):
    model, observable, time, exact, dt, n = ORDER_PROBLEMS[problem]()
    biases, errors = [], []
    for step, paths in ((dt, n // 2), (dt / 2, n)):
        found = gpusim.summarize(model, [time], paths, observe={"z": observable}, method="binomial2", dt=step, seed=1)[
            "z"
        ]
        biases.append(found.sel(statistic="mean").item() - exact)
        errors.append(found.sel(statistic="sem").item())
    order, doubt = math.log2(biases[0] / biases[1]), np.hypot(*np.divide(errors, biases)) / math.log(2)
    print(f"{problem}: order {order:.2f} ± {doubt:.2f}")
    assert Z * doubt < 0.5, "too few paths to tell order 2 from order 1"
    assert abs(order - 2) < 0.2


@pytest.mark.slow
def test_reactions_take_four_steps_for_each_of_mobility(backend):
    def run(dt, **patches):
        start = 10**6 // patches.get("patches", 1)
        model = gpusim.Model(["A -> B; A", "B -> C; 2 * B"], {"A": start}, **patches)
        options = {"observe": {"z": "sum(B)" if patches else "B"}, "method": "binomial2", "backend": backend}
        with long_step(dt == 1 and not patches):
            return gpusim.simulate(model, [2], 64, dt=dt, seed=1, **options)["z"].values.ravel()

    # The rates are the same everywhere, so mobility adds no bias of its own.
    moving, fine, coarse = run(1, patches=2, mobility=[[0, 1], [1, 0]]), run(0.25), run(1)
    error = math.sqrt((moving.var() + fine.var()) / 64)
    assert abs(moving.mean() - fine.mean()) < Z * error < abs(coarse.mean() - fine.mean()) / 20


def test_binomial2_moves_individuals_exactly_at_any_step(backend):
    rates = np.array([[0, 30, 1], [2, 0, 0], [0.3, 1, 0]])
    model = gpusim.Model([], {"X": [500, 0, 0]}, species=["X"], patches=3, mobility=rates)
    shares = scipy.linalg.expm(rates - np.diag(rates.sum(axis=1)))[0]
    found = gpusim.simulate(model, [1], 3000, method="binomial2", dt=1, seed=1, backend=backend)["X"].values[:, 0]
    for patch, share in enumerate(shares):
        assert_distribution(found[:, patch], scipy.stats.binom(500, share))
