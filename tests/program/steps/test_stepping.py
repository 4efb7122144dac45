"""How a binomial step shares out what there is."""

import math

from support import assert_mean, long_step

from gpusim import Model


def test_a_reaction_that_lacks_its_reactants_does_not_fire(run):
    counts = run(Model(["X -> ; 1"], {"X": 5}), [1, 100], 200)["X"]
    assert counts.min() == 0 and (counts[:, 1] == 0).all() and counts[:, 0].max() == 5


def test_competing_exits_share_one_draw(run):
    paths = run(Model(["I -> R; 3*I", "I -> D; I"], {"I": 1000}), [1], 2000, dt=1)
    for name, mean in {"I": 18.3156, "R": 736.263, "D": 245.421}.items():
        assert_mean(paths[name], mean)
    assert (paths["I"] + paths["R"] + paths["D"] == 1000).all()


def test_a_pair_reaction_needs_a_pair(run):
    model = Model(["2 A -> B; A*(A-1)"], {"A": "start"}, {"start": 0})
    left = run(model, [1], parameters={"start": [0, 1, 2]})["A"].values
    assert (left[0] == 0).all() and (left[1] == 1).all()
    assert_mean(left[2] == 2, math.exp(-2))


def test_large_steps_take_no_more_than_there_is(run, method):
    with long_step(method != "gillespie"):
        paths = run(Model(["A + B -> C; A*B", "A -> ; A"], {"A": 30, "B": 20}), [5, 10], 1000, dt=5)
    assert paths.to_array().min() >= 0 and (paths["B"] + paths["C"] == 20).all() and paths["C"].max() > 0
