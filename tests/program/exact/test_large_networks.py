"""BioNetGen's files, and the algorithms that read reactions from tables."""

import contextlib
import re
import warnings
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import (
    EVERYTHING,
    OBSERVED,
    assert_distribution,
    assert_mean,
    assert_same,
    how,
    job_of,
    long_step,
    master_equation,
    random_network,
    shared,
    small_seir,
    spec_of,
)

import gpusim
from gpusim import ModelError
from gpusim._cpu.backend import CpuBackend
from gpusim._cuda.printer import print_model
from gpusim._model.formats.bionetgen import from_net
from gpusim._model.formats.importing import Options
from gpusim._model.formats.loading import _imported_model

DIMERS = """# Created by BioNetGen
begin parameters
    1 A0 12
    2 kf 0.2
    3 kr 2*kf*5  # ConstantExpression
end parameters
begin species
    1 A(x) A0
    2 A(x!1).A(x!1) 0
    3 $Source() 3
end species
begin reactions
    1 1,1 2 0.5*kf #_R1
    2 2 1,1 kr #_R1r
    3 3 3,3 kf
end reactions
begin groups
    1 Total 1,2*2
    2 Dimers 2
end groups
"""
TABLE_METHODS = pytest.mark.parametrize("method", ["gillespie", "binomial"])


def net_model(text):
    """As `load` reads a file with this text."""
    return _imported_model(from_net(text, Options(), ()), Options(), {}, Path())


def dimers_law():
    states, law = master_equation((12, 0), lambda x: [((-2, 1), 0.1 * x[0] * (x[0] - 1)), ((2, -1), 2 * x[1])], 1)
    return np.bincount(states[:, 1], law)


@pytest.mark.parametrize("from_tables", [False, True])
def test_a_net_file_follows_its_master_equation(backend, from_tables, request):
    if from_tables:
        request.getfixturevalue("tabled")
    model = net_model(DIMERS)
    paths = gpusim.simulate(model, [1], 3000, seed=1, backend=backend)
    assert (paths["Total"] == 12).all() and (paths["S3"] == 3).all() and model.labels["S2"] == "A(x!1).A(x!1)"
    assert_distribution(paths["Dimers"], dimers_law())


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("1,1 2 0.5", "1,7 2 0.5", 13),
        ("kr #", "kq #", 14),
        ("A(x) A0", "A(x) -1", 8),
        ("2 kf 0.2", "2 A0 0.2", 4),
        ("end groups", "", 17),
        ("end species", "", 12),
        ("2*2", "x*2", 18),
        ("3 3 3,3 kf", "3 3", 15),
    ],
)
def test_a_damaged_net_names_its_line(old, new, line):
    with pytest.raises(ModelError, match=rf"line {line}:"):
        net_model(DIMERS.replace(old, new))


@hypothesis.given(st.integers(0, len(DIMERS)), st.integers(0, 6), st.text(" \n,*#$()-.019eAk_\\;\"'é", max_size=4))
@hypothesis.settings(max_examples=400)
def test_any_edit_gives_a_model_or_a_model_error(place, cut, text):
    with contextlib.suppress(ModelError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert net_model(DIMERS[:place] + text + DIMERS[place + cut :]).species


@hypothesis.given(st.sampled_from([" ", "\t", "   "]), st.sampled_from(["\n", "\r\n", " # note\n", "\n\n"]))
def test_spacing_and_comments_change_nothing(gap, ending):
    assert spec_of(net_model(DIMERS.replace(" ", gap).replace("\n", ending))) == spec_of(net_model(DIMERS))


@TABLE_METHODS
@pytest.mark.parametrize("from_tables", [False, True])
def test_no_name_reaches_generated_code(method, from_tables, request):
    if from_tables:
        request.getfixturevalue("tabled")
    hostile = DIMERS.replace("A(x) ", '");zqzq();// ').replace("kf", "zqzq_1").replace("Total", "zqzq_2")
    codes = [
        job_of(net_model(text), {"z": name}, [1], **how(method, 0.1)).program(CpuBackend(1)).code
        for text, name in ((hostile, "zqzq_2"), (DIMERS, "Total"))
    ]
    assert codes[0].key == codes[1].key and not re.search("zqzq", print_model(codes[0]))


def test_tables_follow_the_master_equation(tabled, precision):
    model, states, law = small_seir()
    exact = gpusim.simulate(model, [3], 50_000, seed=1, precision=precision)
    fine = gpusim.simulate(model, [3], 5000, seed=1, precision=precision, method="binomial", dt=0.004)
    for paths in (exact, fine):
        assert_distribution(paths["S"], np.bincount(states[:, 0], law))


def test_a_tabled_step_splits_the_exits_of_a_species_exactly(tabled, backend):
    rates = [0.1, 0.9, 0.3, 0.02, 0.5]
    reactions = [f"X -> Y{k}; {rate} * X" for k, rate in enumerate(rates)] + ["-> Z; 7"]
    model = gpusim.Model(reactions, {"X": 200})
    with long_step():  # a table is not searched for the rare case in which any step is exact
        paths = gpusim.simulate(model, [1], 3000, seed=1, backend=backend, **how("binomial", 1))
    for k, rate in enumerate(rates):
        assert_distribution(paths[f"Y{k}"], scipy.stats.binom(200, rate / sum(rates) * -np.expm1(-sum(rates))))
    assert_distribution(paths["Z"], scipy.stats.poisson(7))


@TABLE_METHODS
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The step dt")
def test_tables_and_code_have_one_law(method, monkeypatch):
    """With coarse steps, so that clipping counts too."""
    model, options = gpusim.Model(**EVERYTHING), {"observe": OBSERVED[:3], "parameters": {"mu": [0.5, 1]}}
    runs = [(model, options), (random_network(40, seed=5), {})]
    coded = [gpusim.simulate(model, [2], 10_000, seed=1, **how(method, 0.25), **more) for model, more in runs]
    monkeypatch.setattr("gpusim._program.mass_action.TABLES_ABOVE", 0)
    for before, (model, more) in zip(coded, runs, strict=True):
        after = gpusim.simulate(model, [2], 10_000, seed=2, **how(method, 0.25), **more)
        for name in before:
            assert_mean(after[name] - before[name], 0)
            assert_mean(after[name] ** 2 - before[name] ** 2, 0)


@TABLE_METHODS
def test_the_kernels_read_tables_as_the_cpu_does(tabled, cuda, method):
    options = {"observe": OBSERVED, "parameters": {"mu": [0.5, 1]}, **how(method, 0.1)}
    assert_same(cuda, gpusim.Model(**EVERYTHING), [1, 2], 9, **options)


@TABLE_METHODS
def test_a_larger_network_compiles_nothing_more(method):
    small, large = (gpusim.load(shared(f"networks/{name}.net")) for name in ("multisite2", "egfr_net"))
    sources = [
        print_model(job_of(model, {"z": "S1"}, [1], **how(method, 0.1)).program(CpuBackend(1)).code)
        for model in (small, large)
    ]
    assert len(sources[1]) < 1.3 * len(sources[0])  # for 13 times the reactions; a row has room for the widest rate


@pytest.mark.parametrize(
    ("shape", "method", "message"),
    [({"patches": 2}, "gillespie", "with patches or strata is 20,000"), ({}, "binomial2", "with binomial2 is 20,000")],
)
def test_a_network_too_large_for_code_is_told_what_limits_it(shape, method, message):
    with pytest.raises(gpusim.ModelError, match=message):
        gpusim.simulate(gpusim.Model(["X -> ; X"] * 20_001, **shape), [1], **how(method, 0.1))


def test_a_bad_law_among_the_rows_is_reported(tabled, backend):
    with pytest.raises(gpusim.SimulationError, match=r"rate of '-> X; 3 - 2 \* X' is -1"):
        gpusim.simulate(gpusim.Model(["-> X; 3 - 2 * X", "-> Y; 1"]), [50], seed=1, backend=backend)


def mass_action_ode(path, when):
    """The groups at a time, from the file itself."""
    text = re.sub("#.*", "", path.read_text())
    blocks = {name: [line.split() for line in body.strip().splitlines()] for name, body in re.findall(
        r"begin (\w+)\n(.*?)end", text, re.DOTALL)}  # fmt: skip
    values = {}
    for _, name, *formula in blocks["parameters"]:
        values[name] = eval("".join(formula), {}, values)
    start = [eval(line[2], {}, values) for line in blocks["species"]]
    sides = [[[int(k) - 1 for k in side.split(",")] for side in line[1:3]] for line in blocks["reactions"]]
    constants = np.array([eval(line[3], {}, values) for line in blocks["reactions"]])
    reactants = np.array([(left + [-1])[:2] for left, _ in sides])
    change = np.array([np.bincount(r, minlength=len(start)) - np.bincount(l, minlength=len(start)) for l, r in sides])

    def drift(_, x):
        return (constants * np.append(x, 1)[reactants].prod(axis=1)) @ change

    end = scipy.integrate.solve_ivp(drift, (0, when), start, "LSODA", rtol=1e-7).y[:, -1]
    terms = {line[1]: [term.rpartition("*") for term in line[2].split(",")] for line in blocks["groups"]}
    return {name: sum(float(weight or 1) * end[int(k) - 1] for weight, _, k in found) for name, found in terms.items()}


@TABLE_METHODS
def test_a_published_network_follows_its_ode(method):
    path = shared("networks/multisite2.net")
    found = gpusim.summarize(gpusim.load(path), [0.5], 100, seed=1, **how(method, 1e-4))
    for name, expected in mass_action_ode(path, 0.5).items():
        mean, error = found[name].sel(statistic=["mean", "sem"]).values.ravel()
        assert abs(mean - expected) <= 4 * error + 0.003 * expected, name  # the limit is itself off by about 1 / N
