"""The statistical harness must reject what is wrong."""

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean


def test_the_harness_accepts_the_right_law_and_rejects_near_misses():
    rng = np.random.default_rng(1)
    law = scipy.stats.binom(100, 0.2)
    assert_distribution(rng.binomial(100, 0.2, 50_000), law)
    for wrong in (
        rng.poisson(20, 50_000),
        rng.binomial(100, 0.202, 50_000),
        np.rint(rng.normal(20, 4, 50_000)).clip(0),
    ):
        with pytest.raises(AssertionError):
            assert_distribution(wrong, law)
    with pytest.raises(AssertionError):
        assert_mean(rng.normal(0, 1, 10_000), 0.08)
