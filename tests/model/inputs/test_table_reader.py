"""What a table's columns and rows mean. None is dropped or spread over others without a word."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import command, shared, spec_of

import gpusim
from gpusim import Model, ModelError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AGES = {"age": ["young", "elderly"]}


@pytest.fixture
def table(tmp_path):
    def write(text, **keys):
        path = tmp_path / f"table{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text, encoding="utf-8")
        return {"file": str(path), **keys}

    return write


def doses(source, times=(0, 20), **more):
    model = Model(["X -> ; 0 * doses"], parameters={"doses": source}, start_date="2024-01-01", **more)
    return gpusim.simulate(model, times, observe="doses")["doses"].values[0].tolist()


@pytest.mark.parametrize(
    "text",
    ["date,age,doses\n2024-01-01,elderly,5\n2024-01-15,elderly,9\n", "date,elderly\n2024-01-01,5\n2024-01-15,9\n"],
)
def test_doses_for_the_elderly_go_to_the_elderly(table, text):
    with pytest.raises(ModelError, match=r"no entry for the .*'young'.*`default`"):
        doses(table(text), strata=AGES)
    assert doses(table(text, default=0), strata=AGES) == [[0, 5], [0, 9]]


@pytest.mark.parametrize("rows", ["2024-01-15,9\n", "2024-01-15,9\n2024-03-01,7\n"])
@pytest.mark.parametrize("strata", [None, AGES])
def test_a_schedule_with_one_date_is_read_as_with_two(table, rows, strata):
    with pytest.raises(ModelError, match=r"line 2.*2024-01-15"):
        doses(table("date,doses\n" + rows), strata=strata)


def test_a_day_and_a_date_that_disagree_follow_one_rule(table):
    text = "day,date,doses\n0,2024-01-01,5\n3,2024-01-15,9\n"
    with pytest.warns(UserWarning, match="line 3.*'day' disagrees.*The dates are used"):
        assert doses(table(text), [5, 20]) == [5, 9]
    assert doses(table(text, time="day", ignore="date"), [5, 20]) == [9, 9]
    model = Model(["X -> ; 0"], start_date="2024-01-01", observations={"doses": "Poisson(X + 5)"})
    with pytest.warns(UserWarning, match="line 3.*'day' disagrees.*The dates are used"):
        assert gpusim.likelihood(model, table(text), 16).reports["time"].values.tolist() == [0, 14]


def test_a_point_that_may_part_thousands_is_not_guessed(table):
    with pytest.raises(ModelError, match=r"line 2.*120\.000.*decimal"):
        Model(["X -> ; 0"], {"X": table("town\tpeople\nAyr\t120.000\n")}, patches=["Ayr"])
    text = "date\tdoses\n01.01.2024\t950\n15.01.2024\t1.200\n"
    with pytest.raises(ModelError, match=r"line 3.*1\.200.*decimal"):
        doses(table(text))
    assert doses(table(text, decimal=",")) == [950, 1200]
    assert doses(table(text, decimal=".")) == [950, 1.2]


@pytest.mark.parametrize(("column", "row"), [("All ages", "Grand Total"), ("Zusammen", "Land")])
def test_a_row_or_column_that_sums_the_others_gets_a_warning(table, column, row):
    text = f"town,young,old,{column}\nAyr,10,20,30\nRye,30,40,70\n{row},40,60,100\n"

    def people(**keys):
        axis = table(text, **keys)
        counts = {key: value for key, value in axis.items() if key != "keep"}
        return np.sum(
            spec_of(Model(["X -> ; 0"], {"X": counts}, patches=axis, strata={"age": axis}))["initial"]["X"]["values"]
        )

    with pytest.warns(UserWarning, match="sum of the others") as caught:
        people()
    said = " ".join(str(warning.message) for warning in caught)
    assert column in said and row in said and "ignore" in said and "keep" in said
    assert people(ignore=[column, row]) == 100
    assert people(keep=[column, row]) == 400


def test_an_order_in_doubt_is_shown_and_never_changed(table):
    ages = table('age,people\n<1,1\n"[1,5)",2\n"[5,15)",3\n65+,4\n')
    with pytest.raises(ModelError, match=r"65\+.*<1.*ambiguous"):
        Model(["X -> ; X"], {"X": [1, 2, 3, 4]}, strata={"age": ages})
    ages = table('age,people\n65+,4\n<1,1\n"[1,5)",2\n"[5,15)",3\n')  # as pandas sorts them
    rest = {"reactions": ["X -> ; (M @ X)"], "strata": {"age": ages}}
    with pytest.warns(UserWarning, match=r"65\+.*<1"):
        Model(**rest, matrices={"M": {"matrix": np.eye(4), "over": "age"}})
    labels = ["<1", "[1,5)", "[5,15)", "65+"]
    labelled = {"M": {"matrix": pd.DataFrame(np.eye(4), labels, labels), "over": "age"}}
    with pytest.warns(UserWarning, match=r"65\+.*<1"):
        Model(**rest, matrices=labelled, initial={"X": [1, 2, 3, 4]})
    Model(**rest, matrices=labelled, initial={"X": ages})
    Model(["X -> ; X"], {"X": [1, 2, 3, 4]}, strata={"age": labels})


def test_a_column_that_nothing_reads_gets_a_warning(table):
    text = "date,value,boosters\n2024-01-01,5,1\n"
    with pytest.warns(UserWarning, match=r"nothing reads the column 'boosters'.*ignore"):
        doses(table(text))
    assert doses(table(text, ignore=["boosters"])) == [5, 5]


@pytest.mark.parametrize(
    "date", ["1/15/24", "15-Jan-24", "2024-01-15T00:00:00Z", "1/15/2024 12:00:00 AM", "2024-01-15 00:00:00+01:00"]
)
def test_dates_as_programs_write_them(table, date):
    assert doses(table(f"date,doses\n2024-01-01,5\n{date},9\n"), [13.99, 14]) == [5, 9]


def test_a_week_says_which_calendar_and_day_it_takes(table):
    text = "week,doses\n2024-W01,5\n2024-W03,9\n"
    with pytest.warns(UserWarning, match="ISO calendar, as its first day, 2024-01-01"):
        assert doses(table(text, time="week"), [13.99, 14]) == [5, 9]
    assert doses(table(text, time="week", weeks="mmwr"), [12.99, 13]) == [5, 9]


def test_an_event_each_month():
    monthly = {"time": "2024-01-31", "every": "1 month", "set": {"X": "X + 1"}}
    model = Model(["X -> ; 0"], start_date="2024-01-01", events=[monthly])
    dates = ["2024-02-28", "2024-02-29", "2024-03-30", "2024-03-31", "2025-01-31"]
    assert gpusim.simulate(model, dates)["X"].values.tolist() == [[1, 2, 2, 3, 13]]


def reports(source, **more):
    model = Model(["X -> ; 0"], start_date="2024-05-01", observations={"cases": "Poisson(X + 500)"}, **more)
    return gpusim.likelihood(model, source, 16).reports["cases"].values.tolist()


@pytest.mark.parametrize(
    ("text", "remedy", "keys"),
    [
        ("week_ending,cases\n2024-05-04,7\n", "time = 'week_ending'", {"time": "week_ending"}),
        ("date,cases,total\n2024-05-04,7,7\n", r"ignore = \['total'\]", {"ignore": ["total"]}),
        ("date,cases,Remarks\n2024-05-04,7,late\n", r"ignore = \['Remarks'\]", {"ignore": ["Remarks"]}),
    ],
)
def test_reports_are_read_once_their_columns_are_named(table, text, remedy, keys):
    with pytest.raises(ModelError, match=remedy):
        reports(table(text))
    assert reports(table(text, **keys)) == [7]


def test_reports_by_age_group_and_with_places_that_the_model_lacks(table):
    by_age = "date,age_group,cases\n2024-05-04,young,7\n2024-05-04,elderly,8\n"
    assert reports(table(by_age), strata=AGES) == reports(table(by_age, age="age_group"), strata=AGES) == [[7, 8]]
    by_town = "date,town,cases\n2024-05-04,Ayr,7\n2024-05-04,Rye,8\n2024-05-04,Ely,9\n"
    with pytest.raises(ModelError, match=r"line 4.*'Ely'.*unknown = \"ignore\""):
        reports(table(by_town), patches=["Ayr", "Rye"])
    assert reports(table(by_town, unknown="ignore"), patches=["Ayr", "Rye"]) == [[7, 8]]


@pytest.mark.parametrize(
    "text",
    [
        'date,cases\n2024-05-04,"1,500"\n2024-05-11,n.a.\n',
        "Date,2024-05-01\ndate,cases\n2024-05-04,1500\n2024-05-11,\n",
        '"","date","cases"\n"1","2024-05-04",1500\n"2","2024-05-11",NA\n',
        '"date" "cases"\n"1" "2024-05-04" 1500\n"2" "2024-05-11" NA\n',
    ],
)
def test_reports_as_people_save_them(table, text):
    np.testing.assert_array_equal(reports(table(text)), [1500, np.nan])


FRAMES = {
    "people": pd.DataFrame({"town": ["Ayr", "Rye"], "people": [1500, 20]}),
    "wide": pd.DataFrame({"town": ["Ayr", "Rye"], "young": [0.5, 0.25], "elderly": [1.5, 2]}),
    "beta": pd.DataFrame({"date": pd.to_datetime(["2024-01-01", "2024-01-15"]), "beta": [0.5, 0.25]}),
    "flows": pd.DataFrame({"origin": ["Ayr", "Rye"], "destination": ["Rye", "Ayr"], "flow": [0.25, 1.5]}),
    "contacts": pd.DataFrame({"age": ["young", "elderly"], "young": [1, 0.5], "elderly": [2, 3.25]}),
    "reports": pd.DataFrame(
        {"date": pd.to_datetime(["2024-01-14"] * 2), "town": ["Ayr", "Rye"], "cases": pd.array([1400, None], "Int64")}
    ),
}


def as_r_saves(frame, mark, decimal, corner):
    named = frame.set_axis([str(k + 1) for k in range(len(frame))])
    return named.to_csv(sep=mark, decimal=decimal, quoting=2, na_rep="NA", index_label=corner).replace('"NA"', "NA")


SAVERS = {
    "pandas": lambda frame: frame.to_csv(),
    "pandas with an index": lambda frame: frame.set_index(frame.columns[0]).to_csv(),
    "pandas with tabs": lambda frame: frame.to_csv(sep="\t", index=False),
    "pandas, read and saved again": lambda frame: frame.rename_axis("Unnamed: 0").reset_index().to_csv(),
    "R write.csv": lambda frame: as_r_saves(frame, ",", ".", None),
    "R write.csv2": lambda frame: as_r_saves(frame, ";", ",", None),
    "R write.table": lambda frame: as_r_saves(frame, " ", ".", False),
    "an American spreadsheet": lambda frame: (
        "\ufeff" + frame.to_csv(index=False, date_format="%m/%d/%y", lineterminator="\r\n").replace("1500", '"1,500"')
    ),
    "a German spreadsheet": lambda frame: frame.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
}


def read_all(folder, **texts):
    for name, frame in FRAMES.items():
        (folder / f"{name}.csv").write_text(texts.get(name, frame.to_csv(index=False)), encoding="utf-8", newline="")
    model = Model(
        ["S -> I; 0 * beta * risk * S * (C @ I)"],
        {"S": {"file": "people.csv"}},
        {"beta": {"file": "beta.csv"}, "risk": {"file": "wide.csv"}},
        patches="wide.csv",
        strata=AGES,
        mobility="flows.csv",
        matrices={"C": {"file": "contacts.csv", "over": "age"}},
        observations={"cases": "Poisson(sum(0 * S, age) + 1400)"},
        start_date="2024-01-01",
        folder=folder,
    )
    fit = gpusim.likelihood(model, folder / "reports.csv", 16, method="binomial", dt=0.25, seed=1)
    return spec_of(model), json.dumps(fit.reports["cases"].to_dict()["data"]), fit.log_likelihood


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("name", FRAMES)
def test_a_table_saved_again_gives_the_clean_files_result(tmp_path, name, saver):
    assert read_all(tmp_path, **{name: SAVERS[saver](FRAMES[name])}) == read_all(tmp_path)


@pytest.mark.parametrize("labels", [None, ["Ayr", "Rye"]])
def test_a_matrix_from_pandas(table, labels):
    text = pd.DataFrame([[0, 2], [3, 0]], labels, labels).to_csv()
    model = Model(["X -> ; 0"], patches=["Ayr", "Rye"], mobility=table(text, kind="rates"))
    assert spec_of(model)["mobility"]["links"] == [["Ayr", "Rye", 2], ["Rye", "Ayr", 3]]


def test_a_graph_and_a_boolean_array():
    networkx = pytest.importorskip("networkx")
    graph = networkx.path_graph(["a", "b", "c"])
    graph["b"]["c"]["weight"] = 5
    model = Model(
        ["X -> ; 0"], {"X": np.array([True, False, True])}, patches=list(graph), matrices={"M": graph}, mobility=graph
    )
    assert gpusim.simulate(model, [0], observe="(M @ X)")["(M @ X)"].values.tolist() == [[[0, 6, 0]]]
    assert ["c", "b", 5] in spec_of(model)["mobility"]["links"]


def test_a_large_flow_table_is_read_whole(table):
    origins, destinations = np.divmod(np.arange(40_000), 200)
    flows = pd.DataFrame({"origin": origins, "destination": destinations, "flow": origins + destinations / 1000})
    model = Model(["X -> ; 0"], {"X": 1}, patches=200, matrices={"M": table(flows.to_csv(index=False))})
    found = gpusim.simulate(model, [0], observe="(M @ X)")["(M @ X)"].values.ravel()
    np.testing.assert_allclose(found, flows.groupby("origin")["flow"].sum())


FLU = """
    reactions = ["admission: -> H; 2e-6 * people"]
    start_date = 2022-10-01
    observations = {{ admissions = "NegativeBinomial(incidence(admission) + 1, 0.5)" }}
    """
ONE_STATE = FLU + "parameters.people = {{ file = '{people}', rows = {{ location = '06' }}, column = 'population' }}"
ALL_STATES = (
    FLU
    + """patches = {{ file = '{people}', column = 'location', ignore = ['US'] }}
    parameters.people = {{ file = '{people}', patch = 'location', column = 'population' }}"""
)


@pytest.mark.parametrize("state", ["06", None])
def test_flu_admissions_as_they_are_published(tmp_path, state):
    series, path = shared("flu/time-series.csv"), tmp_path / "flu.toml"
    path.write_text((ONE_STATE if state else ALL_STATES).format(people=shared("flu/locations.csv")))
    rows = {"target": "wk inc flu hosp"} | ({"location": state} if state else {})
    keys = {"time": "target_end_date", "column": "observation", "since": "2022-10-08", "until": "2023-04-29"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The sample collapsed")  # the model is crude
        source = {"file": series, "rows": rows, **keys}
        fit = gpusim.likelihood(gpusim.load(path), source, 64, method="binomial", dt=7, seed=1)

    published = pd.read_csv(series, dtype={"location": str}).query("target == 'wk inc flu hosp' and location != 'US'")
    expected = published.pivot(index="target_end_date", columns="location", values="observation")
    expected = expected.loc["2022-10-08":"2023-04-29"]
    assert expected.shape == (30, 52)
    columns = state or fit.reports["patch"].values
    np.testing.assert_array_equal(fit.reports["admissions"], expected[columns])

    flags = [f"--rows={name}={value}" for name, value in rows.items()]
    flags += ["--column=time=target_end_date", "--column=observation", "--since=2022-10-08", "--until=2023-04-29"]
    done = command("likelihood", path, series, *flags, "-n", 64, "--method=binomial", "--dt=7", "--seed=1", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["log_likelihood"] == pytest.approx(fit.log_likelihood)
