"""The harness must reject what is wrong, and the paper's plain algorithms must be right, to serve as oracles."""

import numpy as np
from support import assert_distribution, assert_mean, small_seir

import gpusim
from gpusim import reference


def _seir_rates(x):
    return np.column_stack([3 * x[:, 0] * x[:, 2] / 20, 2 * x[:, 1], x[:, 2]])


def test_first_reaction_is_exact_and_agrees_with_gillespie():
    model, states, law = small_seir()
    changes = [[-1, 1, 0], [0, -1, 1], [0, 0, -1]]
    counts = reference.first_reaction(
        _seir_rates, changes, np.tile([17, 0, 3], (20_000, 1)), 3, np.random.default_rng(1)
    )
    assert_distribution(counts[:, 0], np.bincount(states[:, 0], law))
    ours = gpusim.simulate(model, [3], 20_000, seed=1)["I"].values.ravel()
    assert_mean(ours - counts[:, 2], 0)


def test_the_agent_level_step_has_the_law_of_the_binomial_step():
    def rates(states):
        return np.where(states, 1, 4 * states.mean(axis=1, keepdims=True))

    start = np.tile(np.arange(50) < 5, (20_000, 1))
    agents = reference.synchronous_agents(rates, start, 1, 0.25, np.random.default_rng(1)).sum(axis=1)
    model = gpusim.Model(["S -> I; 4 * S * I / 50", "I -> S; I"], {"S": 45, "I": 5})
    ours = gpusim.simulate(model, [1], 20_000, method="binomial", dt=0.25, seed=1)["I"].values.ravel()
    assert_mean(ours - agents, 0)
    assert_mean(ours**2 - agents**2, 0)


def test_agents_keep_their_own_rates():
    own = np.array([0.1, 1, 3])
    states = reference.synchronous_agents(lambda s: s * own, np.ones((20_000, 3)), 1, 0.3, np.random.default_rng(1))
    for survivors, rate in zip(states.T, own, strict=True):
        assert_mean(survivors, np.exp(-rate))


def test_tau_leaping_follows_euler_and_can_go_negative():
    rng, start = np.random.default_rng(1), np.full((20_000, 1), 1000)
    assert_mean(reference.tau_leaping(lambda x: x, [[-1]], start, 1, 0.25, rng), 1000 * 0.75**4)
    assert reference.tau_leaping(lambda x: x, [[-1]], start, 1, 1, rng).min() < 0
