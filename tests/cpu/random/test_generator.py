"""The CPU's random words, at resolutions that no ensemble of a test's size could show."""

from types import SimpleNamespace

import numba
import numpy as np
from support import example

from gpusim._cpu.jit.bridge import register_functions
from gpusim._cpu.random.generator import counter_of, mix, next_word, unit_exponential
from gpusim._cpu.simd.flow import local, traced
from gpusim._cpu.simd.lanes import FLOAT, INT


def test_an_exact_path_has_the_words_of_xoshiro256():
    published = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]

    @traced
    def first_words(one) -> tuple:
        state = local(one.builder, INT, 1, 4)
        for part in range(4):
            state[part] = one + part
        return tuple(next_word(state, 0, 1, one > 0) for _ in published)

    register_functions()
    assert [word % 2**64 for word in numba.njit(lambda one: first_words(one))(1)] == published


def test_the_rows_of_a_draw_have_the_words_of_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    register_functions()
    word = numba.njit(lambda seed, row: mix(counter_of(seed, row)))
    assert [word(1234567, row) % 2**64 for row in range(4)] == published


def test_a_short_wait_keeps_its_chance_in_single_precision():
    """Go through every 32 bits that can give a wait below 1e-5. A float's 23 bits alone would be off by up to 6e-8."""

    @traced
    def wait(word) -> float:
        return unit_exponential(SimpleNamespace(real_element=FLOAT), word)

    words = (np.arange(512)[:, None] << 23 | np.arange(2**23 - 128, 2**23)).ravel()
    register_functions()
    waits = numba.njit(lambda words: [wait(word) for word in words])(words)
    limits = np.geomspace(1e-9, 1e-5, 200)
    chances = np.searchsorted(np.sort(waits), limits) / 2**32
    assert min(waits) >= 0 and np.abs(chances + np.expm1(-limits)).max() < 2**-31


def test_paths_differ_and_depend_on_their_number_alone(run):
    def paths(n, threads):
        return run(example("sis"), np.linspace(0.5, 2, 8), n, threads=threads)["I"].values

    first = paths(1000, 1)
    assert len(np.unique(first, axis=0)) == 1000
    assert np.array_equal(first, paths(1000, 2)) and np.array_equal(first, paths(1777, 3)[:1000])
    assert np.array_equal(first[:5], paths(5, 1))
