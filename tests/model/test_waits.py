"""How waits, branches, bursts and tables of chances are read, and what is refused."""

import pickle

import numpy as np
import pytest
import scipy.stats as st
from support import assert_distribution, assert_mean, how

import gpusim
from gpusim import Model, ModelError, SimulationError


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ("X -> Y; after -1", "can be -1. It must be 0 or more"),
        ("X -> Y; after Uniform(-2, 3)", "can be -2"),
        ("X -> Y; after Normal(5, 1)", "can be negative"),
        ("X + Y -> Z; after 1", "exactly one reactant"),
        ("2 X -> Y; after 1", "exactly one reactant"),
        ("-> X; after 1", "exactly one reactant"),
        ("X -> Y (0.7) | Z (0.4) | ; X", "add up to 1.1.*more than 1"),
        ("X -> Y (0.7) | Z (0.2); after 1", "add up to 0.9.*Leave the last one out"),
        ("X -> Y (-0.1) | Z; X", "None may be negative"),
        ("X -> Y | Z; X", "each arm but the last needs a chance"),
        ("X -> Gamma(2, 1) Y; X", "law of whole numbers"),
        ("X -> Y; Gamma(2, 1)", 'write "after Gamma'),
        ("X -> Y; after peak(X)", "history"),
    ],
)
def test_what_is_refused_when_it_is_read(reaction, message):
    with pytest.raises(ModelError, match=message):
        Model([reaction], {"X": 5})


def test_a_sweep_and_stages_are_checked_too():
    model = Model(["a: X -> Y (p) | Z; after tau"], {"X": 5}, {"p": 0.5, "tau": 1})
    for parameters, message in [({"p": [0.5, 1.5]}, "add up to 1.5"), ({"tau": -2}, "can be -2")]:
        with pytest.raises(ModelError, match=message):
            gpusim.simulate(model, [1], parameters=parameters)
    with pytest.raises(ModelError, match="product of 'a'"):
        gpusim.simulate(model, [1], observe="firings(a, W)")
    with pytest.raises(ModelError, match="both stages and the wait"):
        Model(["a: X -> Y; X", "X -> ; after 1"], stages={"a": 2})


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        (["-> X; 50", "X -> Y; after 1 - t"], "wait of .* came out as -"),
        (["X -> Y (t) | Z; X"], "chances in .* add up to"),
        (["X -> Y; after Gamma(-1, 1)"], r"Gamma\(shape, scale\) in the wait"),
        (["X -> Y; after Table(0.5, 0.6)"], "add up to 1.1"),
        (["X -> X; after 0"], "set each other off"),
    ],
)
def test_what_a_path_finds_out(method, reactions, message):
    with pytest.raises(SimulationError, match=message):
        gpusim.simulate(Model(reactions, {"X": 50}), [2], 2, seed=1, **how(method, 0.1))


@pytest.mark.parametrize("rate", ["after * 2", "after + 1", "after", "after - 0"])
def test_a_name_of_the_users_wins_over_the_word(rate):
    model = Model([f"-> X; {rate}", "Y -> ; after after"], {"Y": 1}, {"after": 1})
    found = gpusim.simulate(model, [1], 1000, seed=1)
    assert_mean(found["X"], eval(rate, {"after": 1}))
    assert not found["Y"].any()


FILES = {
    "one column": "0.1\n0\n0.5\n0.4\n",
    "days": "day,probability\n3,0.4\n0,0.1\n2,0.5\n",
    "from a spreadsheet": "\ufeffTag;Anteil\r\n0;0,1\r\n2;0,5\r\n3;0,4\r\n",
    "from pandas": ",delay,pmf\n0,0,0.1\n1,2,0.5\n2,3,0.4\n",
}


@pytest.mark.parametrize("kind", FILES)
def test_a_table_from_a_file(tmp_path, kind):
    (tmp_path / "delays.csv").write_text(FILES[kind], encoding="utf-8")
    model = Model(["X -> Y; after Table(by_day)"], {"X": 9}, {"by_day": {"file": "delays.csv"}}, folder=tmp_path)
    assert pickle.loads(pickle.dumps(model)).parameters == {"by_day": [0.1, 0, 0.5, 0.4]}


def test_a_table_can_be_overridden_and_must_add_up():
    model = Model(["X -> Y; after Table(by_day)"], {"X": 40}, {"by_day": [0.333, 0.333, 0.333]})
    assert_distribution(gpusim.simulate(model, [1], 1000, seed=1)["Y"], st.binom(40, 2 / 3))
    found = gpusim.simulate(model, [0, 1], 3, parameters={"by_day": np.array([0, 1])})
    assert (found["Y"] == [0, 40]).all()
    with pytest.raises(ModelError, match="add up to 100.*percentages"):
        gpusim.simulate(model, [1], parameters={"by_day": [10, 50, 40]})
    with pytest.raises(ModelError, match="is a table of chances"):
        gpusim.simulate(model, [1], observe="2 * by_day")
