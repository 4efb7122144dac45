"""Named axes: values, matrices, mobility, reductions and events over them, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from support import Z, assert_distribution, how, spec_of

import gpusim
from gpusim import Model, ModelError, SimulationError

AXES = {"patches": ["a", "b"], "strata": {"age": ["child", "adult", "old"], "risk": ["low", "high"]}}
COORDS = {"patch": ["a", "b"], "age": ["child", "adult", "old"], "risk": ["low", "high"]}
COUNTS = xr.DataArray(np.arange(1, 13).reshape(2, 3, 2) ** 2 % 17, COORDS)
CONTACTS = np.array([[1, 2, 0], [0, 3, 1], [5, 0, 1]])


def assert_means(found, expected):
    found, expected = xr.broadcast(found, expected)
    error = found.std("trajectory") / np.sqrt(found.sizes["trajectory"])
    assert (abs((found - expected).mean("trajectory")) <= Z * error + 1e-12).all()


def test_reductions_indices_and_matrices_name_their_axes(backend):
    matrices = {"C": {"matrix": CONTACTS, "over": "age"}, "M": [[0, 2], [1, 1]]}
    model = Model(["X -> ; 0"], {"X": COUNTS.transpose("risk", "patch", "age")[::-1]}, matrices=matrices, **AXES)
    contacts = xr.DataArray(CONTACTS, dims=("age", "other"))
    by_age = COUNTS.rename(age="other").drop_vars("other")
    expected = {
        "sum(X)": COUNTS.sum(),
        "sum(X, age)": COUNTS.sum("age"),
        "sum(X, risk, patch)": COUNTS.sum(["risk", "patch"]),
        "sum(sum(X, age))": COUNTS.sum(),
        "mean(X, patch)": COUNTS.mean("patch"),
        "max(X, age)": COUNTS.max("age"),
        "min(sum(X, risk), patch)": COUNTS.sum("risk").min("patch"),
        "X[old]": COUNTS.sel(age="old"),
        "X[high, b]": COUNTS.sel(patch="b", risk="high"),
        "X[age = adult, a, low]": COUNTS.sel(patch="a", age="adult", risk="low"),
        "X / sum(X, age)": COUNTS / COUNTS.sum("age"),
        "C @ X": xr.dot(contacts, by_age, dim="other"),
        "sum(X, risk) @ C": xr.dot(contacts.T.rename(age="other", other="age"), by_age.sum("risk"), dim="other"),
        "(M @ X[old])[a]": 2 * COUNTS.sel(patch="b", age="old"),
    }
    found = gpusim.simulate(model, [0], observe=list(expected), backend=backend).isel(trajectory=0, time=0)
    assert found["X"].dims == ("patch", "age", "risk")
    for text, values in expected.items():
        assert set(found[text].dims) == set(values.dims), text
        assert np.allclose(found[text], values.transpose(*found[text].dims), rtol=1e-14), text


def test_a_rate_reads_other_cells_along_two_axes(backend, method):
    """Y grows at a steady rate k, so Z has the mean 2 M (C k) t² / 2 and more through the sum."""
    rates = {"k": COUNTS.isel(risk=0, drop=True)}
    model = Model(
        ["-> Y; k", "-> Z; (M @ (C @ Y)) + sum(Y, risk)"],
        parameters=rates,
        matrices={"C": {"matrix": CONTACTS, "over": "age"}, "M": [[0, 2], [1, 1]]},
        **AXES,
    )
    k = rates["k"].values
    expected = (np.array([[0, 2], [1, 1]]) @ k @ CONTACTS.T + 2 * k) / 2
    steps = 0.01 if method == "binomial" else 0  # first-order steps read Y at their start
    found = gpusim.simulate(model, [1], 300, seed=1, backend=backend, **how(method, 0.01))["Z"]
    assert_means(found, rates["k"].copy(data=expected * (1 - steps)))


@pytest.mark.slow
def test_ageing_and_commuting_at_rates_by_age(backend, method, precision):
    commuting, by_age = np.array([[0, 1.5], [0.5, 0]]), np.array([0, 1, 0.25])
    model = Model(
        [],
        {"X": {"a": {"child": 40, "adult": 10, "old": 0}}},
        {"travel": by_age},
        species=["X"],
        patches=["a", "b"],
        strata={"age": ["child", "adult", "old"]},
        mobility=[{"matrix": commuting, "rate": "travel"}, {"matrix": "next", "over": "age", "rate": 0.8}],
    )
    rates = np.kron(commuting, np.diag(by_age)) + np.kron(np.eye(2), 0.8 * np.eye(3, k=1))
    chances = scipy.linalg.expm(2 * (rates - np.diag(rates.sum(axis=1))))
    options = how(method, 0.004 if method == "binomial" else 0.05) | {"backend": backend, "precision": precision}
    found = gpusim.simulate(model, [2], 500, seed=1, **options)["X"]
    assert (found.sum(["patch", "age"]) == 50).all()
    assert_means(found, xr.DataArray((40 * chances[0] + 10 * chances[1]).reshape(2, 3), dims=("patch", "age")))


@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_a_value_by_patch_and_by_time(backend, method, interpolation):
    k = {"times": [0, 1], "values": [[10, 1], [0, 5]], "interpolation": interpolation}
    model = Model(["-> X; k"], parameters={"k": k}, patches=["a", "b"])
    found = gpusim.simulate(model, [2], 2000, seed=1, backend=backend, **how(method, 0.3))["X"]
    for patch, mean in zip("ab", [10, 6] if interpolation == "step" else [5, 8], strict=True):
        assert_distribution(found.sel(patch=patch), scipy.stats.poisson(mean))


@pytest.mark.parametrize("along", ["draw", "trajectory"])
def test_a_sweep_of_a_value_by_patch(backend, method, along):
    k = xr.DataArray([[40, 0, 7], [1, 20, 7]], {"patch": ["b", "a"]}, ("patch", along))
    model = Model(["-> X; k"], parameters={"k": [1, 1]}, patches=["a", "b"])
    found = gpusim.simulate(model, [1], 900, parameters={"k": k}, seed=1, backend=backend, **how(method, 1))
    for draw in range(3):
        one = found.isel(draw=draw) if along == "draw" else found.isel(trajectory=slice(draw, None, 3))
        assert (one["k"] == k.isel({along: draw})).all()
        assert_means(one["X"], k.isel({along: draw}))


def test_an_event_sets_one_cell(backend, method):
    events = [{"time": 1, "set": {"I[b]": "I[b] + 5", "I[a, old, low]": 2, "k[child]": 0}}]
    model = Model(["-> X; k"], {"I": 1}, {"k": 3}, events=events, **AXES)
    found = gpusim.simulate(model, [2], 400, seed=1, backend=backend, **how(method, 1))
    expected = xr.ones_like(COUNTS)
    expected.loc[{"patch": "b"}] = 6
    expected.loc[{"patch": "a", "age": "old", "risk": "low"}] = 2
    assert (found["I"] == expected).all()
    assert_means(found["X"], xr.DataArray([3, 6, 6], dims="age"))


@pytest.mark.parametrize("dt", [0.3, 7])
def test_daily_doses_go_to_groups_by_priority(backend, method, dt):
    model = Model(
        [],
        {"S": [20_000, 60_000, 20_000]},
        derived={"doses": "min(S, max(0, 2000 - (ahead @ S)))"},
        species=["S", "V"],
        strata={"group": ["old", "adult", "child"]},
        matrices={"ahead": np.tri(3, k=-1)},
        events=[{"time": 1, "every": 1, "set": {"S": "S - doses", "V": "V + doses"}}],
    )
    found = gpusim.simulate(model, [15], backend=backend, **how(method, dt))["V"]
    assert found.values.ravel().tolist() == [20_000, 10_000, 0]


def test_a_count_may_miss_a_whole_number_by_rounding(backend, method):
    events = [{"time": 1, "set": {"C": "0.175 / 0.007", "D": "0.07 * N"}}]
    model = Model([], {"A": "0.175 / 0.007", "B": "0.07 * N"}, {"N": 100}, species=list("ABCD"), events=events)
    for parameters in (None, {"N": [100]}):
        found = gpusim.simulate(model, [1], parameters=parameters, backend=backend, **how(method, 1))
        assert [found[name].item() for name in "ABCD"] == [25, 7, 25, 7]


def test_only_the_observed_quantities_are_kept(backend, tmp_path):
    model = Model(["X -> ; X"], {"X": COUNTS}, **AXES)
    options = {
        "observe": {"by_age": "sum(X, patch, risk)", "old": "sum(X[old], age, risk)"},
        "seed": 1,
        "backend": backend,
    }
    whole = gpusim.simulate(model, [0, 1], 20, **options)
    kept = gpusim.simulate(model, [0, 1], 20, only_observed=True, out=tmp_path / "kept.csv", **options)
    assert list(kept.data_vars) == ["by_age", "old"]
    assert kept["by_age"].equals(whole["X"].sum(["patch", "risk"]).drop_vars("state.given_parameters"))
    assert len(pd.read_csv(tmp_path / "kept.csv")) == 20 * 2 * 3 * 2
    statistics = gpusim.summarize(model, [0, 1], 20, only_observed=True, **options)["by_age"]
    assert np.allclose(statistics.sel(statistic="mean"), kept["by_age"].mean("trajectory"))


def test_the_planner_answers_a_stratified_sweep(method):
    model = Model(["X -> ; k * X * sum(X, age) / 1e4"], {"X": 2000}, {"k": 1}, patches=2, strata={"age": 5})
    found = gpusim.estimate(
        model, "sum(X[age = 0])", 1, 3, confidence=0.99, parameters={"k": [1, 3]}, method=method, seed=1
    )
    assert (abs(found.value - 4000 / (1 + found.value["k"])) < found.error + 0.2).all()
    with pytest.raises(ModelError, match="in each age stratum. Reduce it"):
        gpusim.estimate(model, "sum(X, patch)", 1, 3)


def test_a_fault_names_its_cell():
    model = Model(["-> X; k"], parameters={"k": {"old": {"high": -1, "low": 1}, "default": 1}}, **AXES)
    with pytest.raises(SimulationError, match="patch 'a', age 'old', risk 'high'"):
        gpusim.simulate(model, [1])


LONG = "patch,age,people\na,child,1\na,old,2\nb,old,4\nb,child,3\n"


def from_table(tmp_path, text, **options):
    (tmp_path / "people.csv").write_text(text)
    axes = {"patches": ["a", "b"], "strata": {"age": ["child", "old"]}}
    return Model(["X -> ; X"], {"X": {"file": "people.csv", **options}}, folder=tmp_path, **axes)


@pytest.mark.parametrize("text", [LONG, "town;old;child;total\nb;4;3;7\na;2;1;3\n", "age,b,a\nold,4,2\nchild,3,1\n"])
def test_long_and_wide_tables_agree(tmp_path, text):
    model = from_table(tmp_path, text)
    assert gpusim.simulate(model, [0])["X"].values.ravel().tolist() == [1, 2, 3, 4]
    assert spec_of(Model(**spec_of(model))) == spec_of(model)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("b,old,4\n", ""), "line 4.*no row.*patch 'b' and the age stratum 'old'"),
        (LONG.replace("b,old", "b,olde"), "line 4.*unknown age stratum 'olde'.*'old'"),
        (LONG.replace("b,old", "a,old"), "line 4.*repeated"),
        (LONG.replace("4", ""), "line 4"),
        ("town,child,old\na,1,2\nb,3,\n", "line 3"),
    ],
)
def test_a_faulty_table_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(ModelError, match=f"people.csv, {message}"):
        from_table(tmp_path, text)


def test_flow_tables_as_other_tools_head_them(tmp_path):
    (tmp_path / "geodata.csv").write_text("subpop, population\n01001, 50\n01003, 70\n")
    (tmp_path / "flows.csv").write_text("ori,dest, amount\n01001,01003, 5\n01003,01001, 7\n")
    model = Model(
        [],
        {"X": {"file": "geodata.csv"}},
        species=["X"],
        patches="geodata.csv",
        matrices={"M": "flows.csv"},
        folder=tmp_path,
    )
    assert gpusim.simulate(model, [0], observe="M @ X")["M @ X"].values.ravel().tolist() == [350, 350]


def test_repeated_pairs_and_outside_codes_wait_for_the_users_word(tmp_path):
    (tmp_path / "flows.csv").write_text("Flow,From,To\n1,a,b\n2,a,b\n9,a,abroad\n")

    def links(**options):
        model = Model(
            ["X -> ; X"], patches=["a", "b"], matrices={"M": {"file": "flows.csv", **options}}, folder=tmp_path
        )
        return spec_of(model)["matrices"]["M"]["links"]

    with pytest.raises(ModelError, match='line 3.*repeats = "sum"'):
        links(unknown="ignore")
    with pytest.raises(ModelError, match='line 4.*unknown = "ignore"'):
        links(repeats="sum")
    assert links(repeats="sum", unknown="ignore") == [["a", "b", 3]]
