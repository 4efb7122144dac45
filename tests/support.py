"""The statistical harness, exact answers, and helpers that the tests share."""

import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import gpusim
from gpusim._ensemble.job import make_job
from gpusim._ensemble.options import Setup
from gpusim._model.model import resolve_run

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
Z = 4.0  # standard errors allowed; a sound test fails on 1 seed in 16,000


def need(condition, reason):
    """Skip where a tool or data is absent, except in CI, which must have them all."""
    if not condition:
        (pytest.fail if os.environ.get("GPUSIM_REQUIRE_ALL") else pytest.skip)(reason)


def slow_if(is_slow, value):
    return pytest.param(value, marks=[pytest.mark.slow] if is_slow else [])


def shared(name):
    need((DATA / name).exists(), f"../shared/data/{name} is absent")
    return DATA / name


def example(name):
    return gpusim.load(ROOT / "examples" / f"{name}.toml")


def spec_of(model):
    return resolve_run(model)[0].written.spec


def job_of(model, quantities, times, method="gillespie", dt=None, **setup):
    return make_job(model, quantities, times, method, dt, Setup(seed=1, **setup))


def how(method, dt):
    return {"method": method} if method == "gillespie" else {"method": method, "dt": dt}


def long_step(is_long=True):
    """Expects the warning of a step that is too long, or else none."""
    return pytest.warns(gpusim.GpusimWarning, match="step dt = .* is too long") if is_long else contextlib.nullcontext()


def command(*args, **options):
    scaled = "import machines, gpusim._cli as cli; machines.scale_measured_costs(); cli.main()"
    program = ["-c", scaled] if "GPUSIM_COST_FACTOR" in os.environ else ["-m", "gpusim"]
    return subprocess.run(
        [sys.executable, *program, *map(str, args)], capture_output=True, text=True, cwd=ROOT, **options
    )


def assert_mean(values, expected, expected_error=0.0):
    values = np.asarray(values, float).ravel()
    error = np.hypot(values.std(ddof=1) / np.sqrt(len(values)), expected_error)
    assert abs(values.mean() - expected) <= Z * error, f"{values.mean()} ± {error} is not {expected}"


def assert_distribution(values, law):
    """A χ² test against a SciPy distribution of whole numbers, or an array of probabilities from 0 on."""
    values = np.asarray(values).ravel()
    if isinstance(law, np.ndarray):
        law = scipy.stats.rv_discrete(values=(np.arange(len(law)), law.clip(0) / law.clip(0).sum()))
    assert law.support()[0] <= values.min() and values.max() <= law.support()[1]
    tail = 10 / len(values)
    spread = law.mean() + law.std() * np.linspace(-6, 6, 121)
    edges = np.unique(np.floor(spread))
    edges = edges[(law.cdf(edges) > tail) & (law.sf(edges) > tail)]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert len(expected) > 1 and not observed[expected < 1e-9].any()
    kept = expected >= 1e-9
    p_value = scipy.stats.chi2.sf(((observed - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1)
    assert p_value > 1e-4, f"p = {p_value}"


def master_equation(start, jumps, time):
    """Return every reachable state and its exact probability. `jumps(state)` yields (change, rate)."""
    states, index, entries = [tuple(start)], {tuple(start): 0}, []
    for source, state in enumerate(states):
        for change, rate in jumps(state):
            if rate > 0:
                target = tuple(np.add(state, change).tolist())
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(index[target], source, rate), (source, source, -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    generator = scipy.sparse.csc_array((rates, (rows, columns)), (len(states),) * 2, dtype=float)
    return np.array(states), scipy.sparse.linalg.expm_multiply(generator * time, np.eye(1, len(states))[0])


def small_seir():
    """A model, and the exact law of (S, E, I) at t = 3."""
    model = gpusim.Model(["S -> E; 3 * S * I / 20", "E -> I; 2 * E", "I -> R; I"], {"S": 17, "I": 3})

    def jumps(x):
        return [((-1, 1, 0), 3 * x[0] * x[2] / 20), ((0, -1, 1), 2 * x[1]), ((0, 0, -1), x[2])]

    return model, *master_equation((17, 0, 3), jumps, 3)


def small_patches(speed=1.0):
    """SIS on three patches with uneven mobility, and the exact law of (S in each, I in each) at t = 1."""
    rates = speed * np.array([[0, 1, 0.5], [2, 0, 0], [0.3, 1, 0]])
    model = gpusim.Model(
        ["S -> I; beta * S * I", "I -> S; I"],
        {"S": [2, 3, 1], "I": [2, 0, 0]},
        {"beta": [2, 0.3, 1]},
        patches=3,
        mobility=rates,
    )
    unit = np.eye(6, dtype=int)

    def jumps(x):
        for p, beta in enumerate([2, 0.3, 1]):
            yield from [(unit[3 + p] - unit[p], beta * x[p] * x[3 + p]), (unit[p] - unit[3 + p], x[3 + p])]
            yield from [(unit[k + q] - unit[k + p], rates[p, q] * x[k + p]) for k in (0, 3) for q in range(3)]

    return model, *master_equation((2, 3, 1, 2, 0, 0), jumps, 1)


def random_network(reactions, seed, species=6):
    """Mass action of order 0 to 2, with no more products than reactants, so that nothing explodes."""
    rng = np.random.default_rng(seed)
    lines = []
    for _ in range(reactions):
        order = rng.choice(3, p=[0.1, 0.6, 0.3])
        left, right = (
            [f"X{k}" for k in rng.integers(species, size=size)]
            for size in (order, rng.integers(order == 0, max(order, 1) + 1))
        )
        rate = " * ".join([f"{rng.uniform(0.5, 2) * [30, 1, 0.02][order] * min(1, 8 / reactions):.4g}", *left])
        lines.append(f"{' + '.join(left)} -> {' + '.join(right)}; {rate}")
    names = [f"X{k}" for k in range(species)]
    return gpusim.Model(lines, dict(zip(names, rng.integers(5, 300, species).tolist(), strict=True)), species=names)


def assert_same(cuda, model, times, n, team_width=None, **options):
    cpu = gpusim.simulate(model, times, n, seed=7, backend="cpu", **options)
    gpu = gpusim.simulate(model, times, n, seed=7, backend=cuda, team_width=team_width, **options)
    assert gpu.attrs["backend"] == "cuda" and any(cpu[name].any() for name in model.species)
    for name in cpu:
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=0 if name in model.species else 1e-9, err_msg=name)


EVERYTHING = {
    "reactions": ["catch: S -> I; beta * open * (1 + cos(3 * t) / 2) * S * I / 60", "I -> S; mu * I"],
    "initial": {"S": 55, "I": 5},
    "parameters": {
        "beta": {"times": [0, 1, 2], "values": [4, 2, 5], "interpolation": "linear"},
        "mu": 1,
        "open": 1,
        "until": 99,
    },
    "events": [
        {"when": "I > 20", "set": {"open": 0.1, "until": "t + 0.3"}},
        {"when": "t >= until", "set": {"open": 1}},
        {"time": 1.5, "set": {"I": "I + 3"}},
    ],
}
OBSERVED = ["peak(I)", "time_of_peak(I)", "integral(I)", "first_time(I > 15)", "firings(catch)"]


def script(text, folder, **environment):
    prelude = f"import gpusim, os, signal\nsis = gpusim.load({str(ROOT / 'examples' / 'sis.toml')!r})\n"
    command = [sys.executable, "-c", prelude + textwrap.dedent(text)]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=240
    )


def sis(size, beta, infected):
    reactions, numbers = ["S -> I; beta * S * I / N", "I -> S; I"], {"N": size, "beta": beta}
    return gpusim.Model(reactions, {"S": size - infected, "I": infected}, numbers)


def outbreak():
    return gpusim.Model(["infection: S + I -> 2 I; 0.02 * S * I", "I -> R; I"], {"S": 99, "I": 1})


def pool(rate=10):
    """Its count is Poisson, with the mean rate × (1 − e^−t)."""
    return gpusim.Model(["-> X; k", "X -> ; X"], {"X": 0}, {"k": rate})


def assert_holds(found, truth):
    """An estimate met its target, and its bar holds."""
    value, noise, bias = (np.ravel(x) for x in (found.value, found.statistical_error, found.bias))
    assert found.complete and (np.abs(value - np.ravel(truth)) <= Z * noise + bias).all(), f"{found}\nis not {truth}"
