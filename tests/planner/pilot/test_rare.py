"""Splitting: the planner finds it by itself, its answers hold, and it says when they may not."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.stats
from support import Z, assert_holds, assert_mean, job_of, pool, sis, slow_if

import gpusim
from benchmarks import questions
from gpusim import Model, ModelError
from gpusim._ensemble.backends import choose_backend
from gpusim._ensemble.engine import PATHS, run_range
from gpusim._ensemble.populations.splitting import Grids, Splitting
from gpusim._state import Cancel

KNOWN = {
    "a level": (Model(["X -> 2 X; 0.5 * X", "X -> ; X"], {"X": 1}), "peak(X) >= 30", math.inf, 9.313e-10),
    "an extinction": (sis(100, 2, 50), "I == 0", 20, 1.1255e-7),
    "a count at a time": (pool(), "X >= 40", 5, 5.980e-13),
}


def beyond(level, rate=10):
    return scipy.stats.poisson.sf(level - 1, -np.asarray(rate) * math.expm1(-5))


@pytest.mark.parametrize("name", [slow_if(name != "an extinction", name) for name in KNOWN])
def test_a_known_chance(name):
    *question, chance = KNOWN[name]
    found = gpusim.estimate(*question, relative_error=0.05, seed=1)
    assert_holds(found, chance)
    assert found.error <= 0.05 * found.value and "splitting those that near the outcome" in str(found.plan)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["rare by two routes", "rare by another species"])
def test_a_chance_that_needs_more_than_one_score(family):
    case = questions.draw(family, 1, 3)
    assert_holds(gpusim.estimate(*case[:3], relative_error=0.1, seed=1), case.truth)


def with_a_random_scheme(job, usual):
    """Its promises are noise."""
    random, grids = np.random.default_rng(1), Grids.empty(1, 8, 1)
    grids.directions[..., 0, :], grids.edges[:], grids.levels[:] = 1, np.arange(62), random.integers(250, 256, 960)
    return job.but(scheme=Splitting(64, np.linspace(0.2, 1.8, 8), (0,), grids, np.array([[usual]]), 1e-6, True))


def replicates(job, backend, first, count):
    pieces = run_range(choose_backend(backend, 1, None), job, first, count, PATHS, 0, Cancel())
    return np.concatenate([piece.values.ravel() for piece in pieces])


def test_any_scheme_is_unbiased_and_a_replicate_depends_on_its_number_alone(backend):
    job = with_a_random_scheme(job_of(Model(["X -> ; X"], {"X": 30}), {"z": "X == 0"}, [2]), usual=0.3)
    values = replicates(job, backend, 0, 2000 if backend == "cpu" else 100)
    assert_mean(values, (-math.expm1(-2)) ** 30)
    assert replicates(job, backend, 7, 3).tolist() == values[7:10].tolist()


@pytest.mark.slow
def test_a_plan_that_was_made_on_the_cpu_runs_on_a_gpu(cuda):
    plan = gpusim.plan(pool(), "X >= 30", 5, relative_error=0.3, seed=1, backend="cpu")
    job = plan._question.job
    small = job.but(scheme=dataclasses.replace(job.scheme, particles=256))
    assert_mean(replicates(small, cuda, 0, 16), beyond(30))


@pytest.mark.slow
def test_with_an_absolute_error_a_complement_a_sweep_and_a_baseline():
    certain = gpusim.estimate(pool(), "X < 32", 5, 2e-9, seed=1)
    assert_holds(certain, 1 - beyond(32))
    options = {"relative_error": 0.1, "parameters": {"k": [9, 10]}, "baseline": {"k": 8}, "seed": 1}
    assert_holds(gpusim.estimate(pool(), "X >= 30", 5, **options), beyond(30, [9, 10]) - beyond(30, 8))


def test_plain_paths_stay_where_they_are_quicker():
    assert "splitting" not in str(gpusim.plan(pool(), "X >= 20", 5, relative_error=0.05, seed=1))


@pytest.mark.slow
def test_a_route_that_splitting_cannot_take_is_not_left_out(machine):
    """A burst gives 10⁻¹⁰, where the fluctuations that splitting finds give 6 × 10⁻¹³."""
    model = Model(["-> X; 10", "X -> ; X", "-> 50 X; 2e-10"], {"X": 0})
    machine._pace = lambda job: 1e-7  # so that plain paths are soon given up
    with pytest.raises(ModelError, match="Splitting was set aside: the outcome can come of one very rare firing"):
        gpusim.estimate(model, "X >= 40", 5, relative_error=0.1, seed=1)


@pytest.mark.slow
def test_it_does_not_vouch_for_a_model_with_draws_or_for_lopsided_replicates():
    drawn = Model(["-> X; 10", "X -> ; X"], {"X": "Poisson(10)"})
    with pytest.warns(UserWarning, match="cannot vouch.*own draws"):
        found = gpusim.estimate(drawn, "X >= 32", 5, relative_error=0.1, seed=1)
    assert not found.complete and found.error == math.inf
    assert abs(found.value - scipy.stats.poisson.sf(31, 10)) < Z * found.statistical_error

    plan = dataclasses.replace(found.plan, pilot=found.plan.pilot | {"doubts": []})
    job = plan._question.job
    starved = job.but(scheme=dataclasses.replace(job.scheme, particles=4))
    with pytest.warns(UserWarning, match="cannot vouch.*a few replicates"):
        assert not dataclasses.replace(plan, _question=dataclasses.replace(plan._question, job=starved)).run().complete
