"""The CPU's random words, at resolutions that no ensemble of a test's size could show."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest

from gpusim._cpu.bridge import traced
from gpusim._cpu.generator import next_bits, unit_exponential
from gpusim._cpu.lanes import FLOAT, INT, INT32, local


@pytest.mark.parametrize(
    ("element", "published"),
    [
        (INT, [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]),
        (INT32, [641, 1573767, 3222811527, 3517856514, 836907274]),
    ],
    ids=["xoshiro256++", "xoshiro128++"],
)
def test_streams_give_the_reference_generators_words(element, published):
    @traced
    def first_words(one) -> tuple:
        state = local(one.builder, element, 1, 4)
        for part in range(4):
            state[part] = one + part
        return tuple(next_bits(state, 0, 1, one > 0) for _ in published)

    assert [word % 2**element.width for word in numba.njit(lambda one: first_words(one))(1)] == published


def test_a_short_wait_keeps_its_chance_in_single_precision():
    """Go through every 32 bits that can give a wait below 1e-5. A float's 23 bits alone would be off by up to 6e-8."""

    @traced
    def wait(word) -> float:
        return unit_exponential(SimpleNamespace(real_element=FLOAT), word)

    words = (np.arange(512)[:, None] << 23 | np.arange(2**23 - 128, 2**23)).ravel()
    waits = numba.njit(lambda words: [wait(word) for word in words])(words)
    limits = np.geomspace(1e-9, 1e-5, 200)
    chances = np.searchsorted(np.sort(waits), limits) / 2**32
    assert min(waits) >= 0 and np.abs(chances + np.expm1(-limits)).max() < 2**-31
