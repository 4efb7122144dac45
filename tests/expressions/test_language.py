"""The rate language and model files: what they mean, and that any input gives a model or a ModelError."""

import contextlib
import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import example, spec_of

import gpusim
from gpusim import Model, ModelError
from gpusim._expressions import FUNCTIONS

MEANINGS = {
    **{"-X^2": -9, "2^X^2": 512, "X**-1": 1 / 3, "7 / X / 2": 7 / 6, "1 - X - 1": -3, "2 * -X": -6, "X / 2": 1.5},
    **{"7 % X": 1, "mod(-7, X)": 2, "1 < X < 2": 0, "1 < X <= 3": 1, "not X == 3 or X > 2": 1, "X and 0": 0},
    **{"!(X != 3) && true": 1, "if(X > 5, 1, 2)": 2, "min(X, 2, 5) + max(X, 4)": 6, "round(X / 2)": 2, "t * X": 6},
    **{"(X > 1) + (X > 2)": 2, "pow(X, 0.5)": math.sqrt(3), "ln(X * e) * pi": (1 + math.log(3)) * math.pi},
    **{f"{op.value}(X / 4)": getattr(math if hasattr(math, op.value) else np, op.value)(0.75) for op in FUNCTIONS},
}


def test_what_expressions_mean(backend):
    found = gpusim.simulate(Model(["X -> ; 0"], {"X": 3}), [2], observe=list(MEANINGS), backend=backend)
    assert {text: found[text].item() for text in MEANINGS} == pytest.approx(MEANINGS, rel=1e-14)


def test_reductions_and_named_patches(backend):
    model = Model(["X -> ; 0"], {"X": [1, 5, 3]}, patches=["a", "New York", "007"])
    expected = {"sum(X)": 9, "mean(X)": 3, "max(X)": 5, "min(X + 1)": 2, "X['New York']": 5, "X[007]": 3, "X[a]": 1}
    found = gpusim.simulate(model, [0], observe=list(expected), backend=backend)
    assert {text: found[text].item() for text in expected} == expected
    assert found["X"].dims == ("trajectory", "time", "patch") and found["X"].sel(patch="007").item() == 3


def test_a_model_survives_pickling():
    for name in ("regions", "age_seir", "seir_lattice"):
        model = example(name)
        assert spec_of(pickle.loads(pickle.dumps(model))) == spec_of(model)


_WORDS = ["X", "Y", "k", "t", "M", "1", "0", "2.5", "1e999", "1e-400", "(", ")", "[", "]", ",", "'a'", '"', " ", "é"]
_WORDS += ["+", "-", "*", "/", "^", "%", "@", "<", "==", "=", "and", "not", "sum(", "min(", "peak(", "if(", "var("]
_WORDS += ["firings(", "time(", "->", ";", ":", "\0", "\n"]
_TEXT = st.lists(st.sampled_from(_WORDS), max_size=12).map(" ".join) | st.text(max_size=20)
_PATCHES = st.sampled_from([{}, {"patches": ["a", "b"], "matrices": {"M": np.eye(2)}}])


@settings(max_examples=600)
@given(_TEXT, _PATCHES, st.sampled_from(["rate", "reaction", "derived", "initial", "event"]))
def test_any_text_gives_a_model_or_a_model_error(text, patches, place):
    parts = {
        "rate": {"reactions": [f"X -> Y; {text}"]},
        "reaction": {"reactions": [text]},
        "derived": {"derived": {"D": text}},
        "initial": {"initial": {"X": text}},
        "event": {"events": [{"when": text, "set": {"X": text}}]},
    }[place]
    with contextlib.suppress(ModelError):
        assert Model(**{"reactions": ["X -> Y; 1"], "parameters": {"k": 1}} | patches | parts).species


_KEYS = ["X", "k", "a", "0", "file", "lattice", "periodic", "times", "values", "rate", "links", "matrix", "species"]
_KEYS += ["kind", "when", "time", "set", "default", "column", "normalize", "balance", "encoding", "interpolation"]
_LEAVES = st.sampled_from(["X", "k", "a", "X -> ; k", "", "rows", "counts", "t.csv", -1, 0, 1, 2, 0.5, 1e300, 2**62])
_VALUES = st.recursive(
    _LEAVES | st.booleans() | st.just(math.nan),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(_KEYS), inner, max_size=3),
    max_leaves=7,
)
_SECTIONS = ["reactions", "initial", "parameters", "derived", "events", "patches", "mobility", "matrices", "species"]


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value).replace("NaN", "nan")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "t.csv").write_text("patch,k\na,1\nb,2\n")
    return folder


def loads_or_is_refused(path):
    with contextlib.suppress(ModelError):
        assert gpusim.load(path).species


@settings(max_examples=1500)
@given(st.dictionaries(st.sampled_from([*_SECTIONS, "format"]), _VALUES, min_size=1, max_size=2))
@pytest.mark.slow
def test_any_toml_gives_a_model_or_a_model_error(folder, sections):
    base = {"reactions": ["X -> ; k"], "parameters": {"k": 1}, "patches": ["a", "b"]}
    (folder / "m.toml").write_text("\n".join(f"{key} = {as_toml(value)}" for key, value in (base | sections).items()))
    loads_or_is_refused(folder / "m.toml")


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@given(st.binary(max_size=60), st.sampled_from([".toml", ".xml", ".ant"]))
def test_any_bytes_give_a_model_or_a_model_error(folder, data, suffix):
    (folder / f"b{suffix}").write_bytes(data)
    loads_or_is_refused(folder / f"b{suffix}")


_CELLS = ["a", "b", "patch", "k", "origin", "destination", "time", "1", "0", "2,5", "1.000", "-1", ""]
_CELLS += [",", ",", ";", "\t", " ", "\n", "\n", '"', "\0", "sep=", "# "]
_USES = ['mobility = "u.csv"', 'parameters = {k = {file = "u.csv"}}', 'matrices = {M = "u.csv"}']


@settings(max_examples=500)
@given(st.lists(st.sampled_from(_CELLS), max_size=25).map("".join), st.sampled_from([*_USES, ""]))
def test_any_table_gives_a_model_or_a_model_error(folder, table, use):
    (folder / "u.csv").write_text(table)
    patches = '["a", "b"]' if use else '"u.csv"'
    (folder / "u.toml").write_text(f'reactions = ["X -> ; 1"]\npatches = {patches}\n{use}')
    loads_or_is_refused(folder / "u.toml")


@pytest.mark.parametrize(
    "arguments",
    [
        {"reactions": ["X -> ; " + "(" * 101 + "X" + ")" * 101]},
        {"reactions": ["X -> ; " + "-" * 5000 + "X"]},
        {"reactions": ["X -> ; " + "X + " * 300_000 + "X"]},
        {"reactions": ["X -> ; X"] * 1_000_001},
        {"reactions": ["X -> ; X"] * 100, "patches": 10**6},
    ],
)
def test_input_past_a_limit_is_refused(arguments):
    with pytest.raises(ModelError, match="limit"):
        Model(**arguments)


def test_long_and_deeply_shared_expressions_run():
    derived = {"d0": "X"} | {f"d{k}": f"(d{k - 1} + d{k - 1}) / 2" for k in range(1, 80)}
    model = Model(["X -> ; 0 * d79"], {"X": 3}, derived=derived | {"long": " + ".join(["X"] * 3000)})
    found = gpusim.simulate(model, [1])
    assert found["d79"].item() == 3 and found["long"].item() == 9000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reactions": "X -> ; X"}, "must be a list"),
        ({"reactions": ["X <-> Y; X"]}, "reversible"),
        ({"reactions": ["X -> Y"]}, "reactants -> products; rate"),
        ({"reactions": ["0.5 X -> ; X"]}, "whole number"),
        ({"reactions": ["X -> ; 2 X"]}, r"write \* to multiply"),
        ({"reactions": ["X -> ; sqr(X)"]}, "Did you mean 'sqrt'"),
        ({"parameters": {"X": 1}}, "used twice"),
        ({"derived": {"a": "b", "b": "a"}}, "circle"),
        ({"parameters": {"k": [1, 2]}}, "no `patches`"),
        ({"parameters": {"k": math.nan}}, "finite"),
        ({"parameters": {"k": {"times": [1], "values": [1]}}}, "value at t = 0"),
        ({"patches": 2, "initial": {"X": [1, 2, 3]}}, "2 patches"),
        ({"patches": 2, "mobility": [[0, -1], [0, 0]]}, "negative"),
    ],
)
def test_a_bad_model_names_its_cause(arguments, message):
    with pytest.raises(ModelError, match=message):
        Model(**{"reactions": ["X -> ; X"]} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "rise"),
        ({"times": []}, "output times"),
        ({"times": [math.inf, math.inf]}, "finite"),
        ({"n": 0}, "`n`"),
        ({"n": 2.5}, "`n`"),
        ({"method": "binomal", "dt": 1}, "Did you mean 'binomial'"),
        ({"method": "binomial"}, "needs a step"),
        ({"method": "binomial", "dt": 1e-300}, "limit"),
        ({"dt": 0.1}, "takes no dt"),
        ({"parameters": {"bta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"N": 5}}, "'S' is -5"),
        ({"seed": -1}, "`seed`"),
        ({"threads": 0}, "`threads`"),
        ({"backend": "gpu"}, "backend"),
    ],
)
def test_a_bad_argument_names_its_cause(arguments, message):
    with pytest.raises(ModelError, match=message):
        gpusim.simulate(example("sis"), **{"times": [1]} | arguments)


def test_a_request_that_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(gpusim.SimulationError, match="GB of memory.*summarize"):
        gpusim.simulate(example("sis"), range(1000), 10**12)
