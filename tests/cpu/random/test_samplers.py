"""Each draw is one binomial step of a one-reaction model, so these run the samplers as users do."""

import ctypes
import math

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, job_of, long_step

import gpusim
from gpusim._cpu.backend import CpuBackend, loop_of
from gpusim._cpu.calling import Call, compiled_parts
from gpusim._cpu.jit.bridge import register_functions
from gpusim._program import sampling
from gpusim._program.code import PRECISIONS
from gpusim._state import Batch, Cancel

DECAY = gpusim.Model(["X -> Y; k * X"], {"X": "n"}, {"n": 1, "k": 1})
BIRTH = gpusim.Model(["-> Y; k"], parameters={"k": 1})


def draws(model, backend, precision="double", paths=100_000, **parameters):
    options = {"method": "binomial", "dt": 1, "seed": 1, "backend": backend, "precision": precision}
    return gpusim.simulate(model, [1], paths, parameters=parameters, **options)["Y"].values.ravel()


def binomial(trials, p, backend, precision="double", paths=100_000):
    return draws(DECAY, backend, precision, paths, n=trials, k=-math.log1p(-p))


# Either side of: the quick zero, inversion against rejection, the flip at 1/2, and the same after a flip.
BRANCHES = [(1, 0.5), (6, 0.45), (50, 1e-4), (1000, 0.0295), (1000, 0.0296), (43, 0.499), (44, 0.499), (44, 0.501)]
BRANCHES += [(1000, 0.9704), (1000, 0.9705), (20, 0.9999), (10**4, 0.3), (10**7, 1e-7), (2**24 - 1, 0.4)]


@pytest.mark.parametrize(("trials", "p"), BRANCHES)
def test_binomial_fits_on_each_side_of_every_branch(backend, precision, trials, p):
    assert_distribution(binomial(trials, p, backend, precision), scipy.stats.binom(trials, p))


@pytest.mark.parametrize(
    ("trials", "p"), [(2**33, 2.5e-10), (10**8, 1e-8), (10**12, 0.3), (2**53, 1e-15), (2**53, 1e-9)]
)
def test_binomial_fits_at_huge_counts(backend, trials, p):
    values = binomial(trials, p, backend)
    assert_mean(values, trials * p)
    assert_distribution(values, scipy.stats.binom(trials, p) if trials < 2**53 else scipy.stats.poisson(trials * p))


@pytest.mark.parametrize(("trials", "p"), [(70, 0.45), (10**4, 0.01), (10**7, 0.4), (10**12, 1e-4)])
def test_the_cpus_quick_comparison_changes_no_draw(cuda, trials, p):
    assert np.array_equal(binomial(trials, p, "cpu", paths=300_000), binomial(trials, p, cuda, paths=300_000))


@pytest.mark.parametrize("mean", [1e-3, 3, 29.9, 30.1, 1e4, 1e7])
def test_poisson_fits(backend, precision, mean):
    assert_distribution(draws(BIRTH, backend, precision, k=mean), scipy.stats.poisson(mean))


def test_poisson_of_a_hundred_million_has_that_variance(backend):
    assert_mean((draws(BIRTH, backend, k=1e8) - 1e8) ** 2, 1e8)


@pytest.mark.parametrize("links", [[1, 1], [1, 1, 1, 1], [1, 2, 3], [1e-3, 1, 1, 5, 1]])
@pytest.mark.parametrize("movers", [1, 64, 65, 512, 513, 1024, 1025])
@pytest.mark.slow
def test_movers_split_multinomially(backend, links, movers):
    mobility = {"links": [[0, end, 1e3 * weight] for end, weight in enumerate(links, 1)]}
    model = gpusim.Model([], {"X": {0: movers}}, species=["X"], patches=6, mobility=mobility)
    with long_step():  # on purpose, so that everyone moves once
        paths = gpusim.simulate(model, [1], 20_000, method="binomial", dt=1, seed=1, backend=backend)
    arrived = paths["X"].values[:, 0, 1:]
    assert (arrived.sum(axis=1) == movers).all()
    for end, weight in enumerate(links):
        if weight > 0.1:
            assert_distribution(arrived[:, end], scipy.stats.binom(movers, weight / sum(links)))
    if len(links) > 2:
        assert_distribution(arrived[:, 1:3].sum(axis=1), scipy.stats.binom(movers, sum(links[1:3]) / sum(links)))


EXTREMES = [(6, 0.45), (1, 0.5), (1000, 0.029), (43, 0.499), (44, 0.5), (10**6, 0.3), (10**6, 1e-12), (9, 0.999)]


def unmixed(words):
    """The counters at which SplitMix64 gives these words."""

    def unshift(value, bits):
        return value ^ (value >> bits) ^ (value >> 2 * bits)

    counters = []
    for word in words:
        word = unshift(int(word), 31) * pow(sampling.MIX_2, -1, 2**64) % 2**64
        word = unshift(word, 27) * pow(sampling.MIX_1, -1, 2**64) % 2**64
        counters.append((unshift(word, 30) - sampling.GOLDEN_GAMMA) % 2**64)
    return np.array(counters, np.uint64).view(np.int64)


def rigged_draw(precision, words, trials, p):
    """Call the CPU's sampler so that each lane gets its one of `words`, and return the successes."""
    lanes = len(trials)
    program = job_of(DECAY, {"Y": "Y"}, [1], "binomial", 1, precision=precision).program(CpuBackend(1))
    keys, rows = unmixed(words), np.array([trials, -np.log1p(-p), np.full_like(p, -1)], PRECISIONS[precision])
    loop, batch = loop_of(program.code), Batch(1, 0, lanes, np.empty((0, 1, lanes)), None, Cancel())
    call = Call(loop, program, batch, lanes, {"streams": keys, "results": np.zeros(1), "cancelled": np.zeros(1, "i8")})
    call.record["lanes"] = lanes
    draw = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 3)(compiled_parts(loop, program)["draw"])
    draw(call.record.ctypes.data, *(row.ctypes.data for row in rows), lanes, 0, 0)
    assert ((rows[2] >= 0) & (rows[2] <= trials) & (rows[2] % 1 == 0) & (rows[0] + rows[2] == trials)).all()
    return rows[2]


def test_a_chance_below_two_to_the_minus_32_keeps_its_value_in_single_precision():
    """Every word starts with 32 zero bits, so a chance of 2^−36 comes true once in 16 times."""
    words = np.random.default_rng(1).integers(2**32, size=2**15)
    assert_mean(rigged_draw("single", words, np.ones(2**15), np.full(2**15, 2.0**-36)), 1 / 16)


@pytest.mark.parametrize("word", [0, 2**64 - 1])
def test_cpu_samplers_end_in_range_on_the_smallest_and_largest_uniform(precision, word):
    successes = rigged_draw(precision, [word] * 64, *np.resize(EXTREMES, (64, 2)).T)
    # The smallest uniform lies within rounding of the end of the tail, where a search may start again.
    assert not word or successes[0] == 0


@pytest.mark.parametrize("word", ["0ULL", "~0ULL"])
def test_cuda_samplers_end_in_range_on_the_smallest_and_largest_uniform(emulate, precision, word):
    emulate()
    draws(BIRTH, "cuda", precision, paths=1)  # passes the first-use test before the kernel is rigged
    rigged = emulate(tamper=lambda source: source.replace("mix(counter)", word))
    for trials, p in EXTREMES:
        values = binomial(trials, p, "cuda", precision, paths=2)
        assert 0 <= values[0] == values[1] <= trials
    assert rigged.launches


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_polynomials_are_good_to_a_few_ulp(dtype):
    import numba

    from gpusim._cpu.simd.elementary import any_exp, exp_and_expm1, expm1_over_x, log, log1p

    register_functions()

    @numba.njit
    def apply(positive, signed, small):
        out = np.empty((6, len(positive)), positive.dtype)
        for i in range(len(positive)):
            out[0, i], out[1, i], out[2, i] = log(positive[i]), log1p(positive[i]), any_exp(signed[i])
            out[3, i], out[4, i], out[5, i] = exp_and_expm1(signed[i])[1], expm1_over_x(small[i]), log1p(small[i])
        return out

    rng = np.random.default_rng(1)
    positive = np.exp(rng.uniform(-1, 1, 50_000) ** 3 * 80).astype(dtype)
    signed, small = ((rng.uniform(-1, 1, 50_000) ** 5 * size).astype(dtype) for size in (80, 0.7))
    p, x, s = (values.astype(np.longdouble) for values in (positive, signed, small))
    exact = np.array([np.log(p), np.log1p(p), np.exp(x), np.expm1(x), np.expm1(s) / s, np.log1p(s)])
    ulps = np.abs(apply(positive, signed, small) - exact) / np.spacing(np.abs(exact).astype(dtype))
    assert ulps.max() < 5, ulps.max(axis=1)


def test_erfc_keeps_its_relative_accuracy_in_the_far_tail():
    import numba

    from gpusim._cpu.simd.elementary import any_erfc

    register_functions()
    erfc = numba.njit(lambda x: any_erfc(x))
    points = [*np.linspace(-7, 26, 5001), 30, math.inf, -math.inf, math.nan]
    np.testing.assert_allclose([erfc(x) for x in points], [math.erfc(x) for x in points], rtol=2e-14)


def test_waiting_times_are_good_to_a_few_ulp(emulate):
    """The first jump at rate 1 comes at −log u, which the emulator takes from the C library."""
    emulate()
    model, first = gpusim.Model(["X -> ; X"], {"X": 1}), "first_time(X == 0)"
    ours, exact = (
        gpusim.simulate(model, [99], 50_000, observe=first, seed=1, backend=b)[first] for b in ("cpu", "cuda")
    )
    assert (abs(ours - exact) <= 4 * np.spacing(exact.values)).all()
