"""Names, slips and limits in a model."""

import warnings

import numpy as np
import pytest
from support import how, job_of

from gpusim import Model, ModelError


@pytest.mark.slow
def test_names_do_not_matter(run):
    def paths(names):
        a, b, c, d, e, f, g, h, i, j = names
        reactions = [
            f"{f} -> {c}; {a} * {f} * {d} / {e}",
            f"{c} -> {d}; {b} * {c}",
            f"{d} -> {g} + {h}; {i} * {j} * {d}",
        ]
        return run(Model(reactions, {f: 90, d: 10}, {a: 3, b: 1, e: 100, i: 1, j: 0.5}), [2], 50).to_array().values

    awkward = ["lambda", "gamma", "E", "I", "N", "S", "Sa", "S1", "β", "int"]
    assert np.array_equal(paths(awkward), paths([f"q{k}" for k in range(10)]))
    assert np.array_equal(
        paths(awkward), paths(["t", "pi", "e", "exp", "sum", "patch_", "real", "v0", "batch", "path"])
    )


@pytest.mark.parametrize(
    ("initial", "rate", "message"),
    [
        ({"Infectd": 10}, "Infected", "'Infectd'.*Did you mean 'Infected'"),
        ({"Infected": 0.3}, "Infected", "'Infected' is 0.3"),
        ({"Infected": -1}, "Infected", "'Infected' is -1"),
        ({"Infected": 2**53 + 1}, "Infected", "'Infected' is 9007199254740993"),
        ({"Infected": 1}, "gama * Infected", "'gama'.*Did you mean 'gamma'"),
    ],
)
def test_a_slip_is_named(initial, rate, message):
    with pytest.raises(ModelError, match=message):
        Model([f"Infected -> R; {rate}"], initial, {"gamma": 1})


@pytest.mark.parametrize(
    "rate", ['__import__("os").system("true")', "1; } evil() {", "X.real", "'a'", "X if X else 1", "`x`"]
)
def test_code_is_not_a_rate(rate):
    with pytest.raises(ModelError, match="Cannot read"):
        Model([f"X -> ; {rate}"])


def test_no_text_of_the_user_reaches_generated_code(method):
    from gpusim._cpu.backend import CpuBackend
    from gpusim._cuda.printer import print_model

    model = Model(
        ["zqr: zqs -> ; zqp * zqs * (zqm @ zqd)"],
        {"zqs": 1},
        {"zqp": 1},
        derived={"zqd": "zqs"},
        patches=["zq*/"],
        matrices={"zqm": [[1]]},
    )
    code = job_of(model, {"zqo": "firings(zqr)['zq*/']"}, [1], **how(method, 1)).program(CpuBackend(1)).code
    assert "zq" not in print_model(code)


def test_a_near_miss_is_named():
    reactions = ["S -> E; S * I / 100", "E -> i; E / 3", "I -> R; I"]
    with pytest.warns(UserWarning, match="'i'.*Did you mean 'I'"):
        Model(reactions, {"S": 99, "I": 1})
    with pytest.warns(UserWarning, match="'Infectd'.*Did you mean 'Infected'"):
        Model(["S -> Infectd; S * Infected", "Infected -> R; Infected"], {"S": 99})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Model(reactions, {"S": 99, "I": 1}, species=["i"])
        Model(["Stage1 -> Stage2; Stage1", "Stage1 -> R; Stage1"], {"Stage1": 5})
