"""Derivatives over cells, against differences of the plain values."""

import numpy as np
import pytest
from support import job_of

import gpusim
from gpusim._expressions import species
from gpusim._model.gradient import Gradient

MODEL = gpusim.Model(
    ["X -> Y; k * X"],
    {"X": 1},
    {"k": {"age": [0.5, 2]}},
    patches=3,
    strata={"age": ["young", "old"]},
    matrices={"C": {"matrix": [[1, 2, 0], [0, 1, 3], [5, 0, 1]], "over": "patch"}},
)
LEAVES = [species("X"), species("Y")]


def gradient_of(text, counts, seed):
    job = job_of(MODEL, {"z": text}, [1])
    gradient = Gradient(job.network, job.roots, LEAVES, [])
    return job, gradient.pull(gradient.values(dict(zip(LEAVES, counts, strict=True))), [seed])[:, 0]


@pytest.mark.parametrize(
    "text",
    [
        "k * X * Y / (1 + X)",
        "exp(-X / 9) * sqrt(Y) + X^2.5 + log(Y) * sin(X)",
        "X * (C @ (Y / (X + Y)))",
        "X / sum(X + Y, age) + Y * sum(X * X)",
        "X * max(Y) + min(X, 2 * Y) + min(Y, patch) * X",
        "if(X > Y, X * X, -Y) + X[1] * Y",
    ],
)
def test_the_chain_rule_agrees_with_differences(text):
    rng = np.random.default_rng(1)
    counts, seed = rng.uniform(1, 9, (2, 1, 6)), rng.normal(size=(1, 1, 6))
    job, found = gradient_of(text, counts, seed)

    def weighed(values):
        return (job.network.evaluate(job.roots[0], dict(zip(LEAVES, values, strict=True))) * seed).sum()

    for index in np.ndindex(counts.shape):
        step = np.zeros_like(counts)
        step[index] = 1e-5
        assert found[index] == pytest.approx(
            (weighed(counts + step) - weighed(counts - step)) / 2e-5, abs=1e-5, rel=1e-5
        )


def test_a_rounding_counts_as_no_change_and_a_condition_as_constant():
    _, found = gradient_of("3 * floor(X) + 7 * (Y > 2)", np.full((2, 1, 6), 2.5), np.ones((1, 1, 6)))
    assert (found[0] == 3).all() and not found[1].any()
