"""What a table's columns and rows mean. None is dropped or spread over others without a word."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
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


@pytest.mark.parametrize("days", [("0", "3"), ("", "3"), ("2024-01-01", "2024-01-04")])
def test_a_day_and_a_date_that_disagree_are_refused(table, days):
    text = "day,date,doses\n{},2024-01-01,5\n{},2024-01-15,9\n".format(*days)
    model = Model(["X -> ; 0"], start_date="2024-01-01", observations={"doses": "Poisson(X + 5)"})
    for read in (doses, lambda source: gpusim.likelihood(model, source, 16)):
        with pytest.raises(ModelError, match="line 3.*'day' disagrees.*time = 'date' or time = 'day'"):
            read(table(text))
    assert doses(table(text, time="date"), [5, 20]) == [5, 9]
    assert gpusim.likelihood(model, table(text, time="date"), 16).reports["time"].values.tolist() == [0, 14]
    if days[0]:
        assert doses(table(text, time="day"), [5, 20]) == [9, 9]


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("day,date,doses\n0,2024-01-01,5\n14,2024-01-15,9\n", 14),
        ("day,date,doses\nMonday,2024-01-01,5\nMonday,2024-01-15,9\n", 14),
        ("date,time,doses\n2024-01-01,00:00,5\n2024-01-01,6:00 PM,9\n", 0.75),
    ],
)
def test_a_day_and_a_date_that_agree_need_no_key(table, text, second):
    assert doses(table(text), [second - 0.01, second]) == [5, 9]


def test_a_day_of_the_month_is_no_time(table):
    with pytest.raises(ModelError, match="day of the month.*time = 'day'"):
        doses(table("month,day,doses\n1,1,5\n2,3,9\n"))


def test_a_point_that_may_part_thousands_is_not_guessed(table):
    with pytest.raises(ModelError, match=r"line 2.*120\.000.*decimal"):
        Model(["X -> ; 0"], {"X": table("town\tpeople\nAyr\t120.000\n")}, patches=["Ayr"])
    text = "date\tdoses\n01.01.2024\t950\n15.01.2024\t1.200\n"
    with pytest.raises(ModelError, match=r"line 3.*1\.200.*decimal"):
        doses(table(text))
    assert doses(table(text, decimal=",")) == [950, 1200]
    assert doses(table(text, decimal=".")) == [950, 1.2]


@pytest.mark.parametrize(("column", "row"), [("All ages", "Grand Total"), ("Together", "Land")])
def test_a_row_or_column_that_sums_the_others_is_refused(table, column, row):
    text = f"town,young,old,{column}\nAyr,1,2,3\nRye,7,11,18\n{row},8,13,21\n"

    def people(**keys):
        axis = table(text, **keys)
        counts = {key: value for key, value in axis.items() if key != "keep"}
        return np.sum(
            spec_of(Model(["X -> ; 0"], {"X": counts}, patches=axis, strata={"age": axis}))["initial"]["X"]["values"]
        )

    with pytest.raises(ModelError, match=rf"line 4.*sum of the others.*ignore = \['{row}'\].*keep = \['{row}'\]"):
        people()
    with pytest.raises(ModelError, match=rf"line 1.*sum of the others.*ignore = \['{column}'\]"):
        people(ignore=row)
    assert people(ignore=[column, row]) == 21
    assert people(keep=[column, row]) == 84
    with pytest.raises(ModelError, match="`keep` names 'Lund'"):
        people(keep=[column, row, "Lund"])


def towns(table, *rows):
    text = "town,people,ill\n" + "".join(f"{name},{row}\n" for name, row in zip("abcde", rows, strict=False))
    return Model(["X -> ; 0"], patches=table(text)).patches


@pytest.mark.parametrize(
    "rows",
    [
        (100, 200, 300),
        (5000, 5000, 10_000),
        (150, 250, 400),
        (0.2, 0.3, 0.5),
        ("100,1", "200,2", "300,3"),
        (7, 7),
        (0, 0, 0),
    ],
    ids=str,
)
def test_a_sum_of_two_round_numbers_is_a_coincidence(table, rows):
    assert len(towns(table, *rows)) == len(rows)


@pytest.mark.parametrize(
    "rows",
    [(5, 7, 9, 21), (21, 10, 11), (100, 200, 300, 600), ("100,30", "200,10", "300,40"), (412_345, 77_001, 489_350)],
    ids=str,
)
def test_other_sums_are_totals_whatever_their_name(table, rows):
    with pytest.raises(ModelError, match="sum of the others"):
        towns(table, *rows)


def test_totals_by_their_name_in_long_tables_and_as_they_are_published(table):
    for text in ("town,people\na,100\nb,200\nBoth towns,300\n", "town,people\na,17\nb,25\nTotal,44\n"):
        with pytest.raises(ModelError, match="line 4.*sum of the others"):
            Model(["X -> ; 0"], patches=table(text))
    long = table("town,age,people\na,y,10\na,o,20\nb,y,25\nb,o,35\nc,y,35\nc,o,55\n")
    with pytest.raises(ModelError, match="line 6: 'c' looks like the sum"):
        Model(["X -> ; 0"], patches=long, strata={"age": long})
    with pytest.raises(ModelError, match="'US' looks like the sum"):  # which leaves out Puerto Rico
        Model(["X -> ; 0"], patches={"file": shared("flu/locations.csv"), "column": "location"})


def test_a_total_is_not_added_to_its_parts(table):
    text = "town,sex,people\na,f,3\na,m,4\na,either,7\nb,f,6\nb,m,5\nb,either,11\n"

    def people(**keys):
        return spec_of(Model(["X -> ; 0"], {"X": table(text, repeats="sum", **keys)}, patches=["a", "b"]))["initial"][
            "X"
        ]

    with pytest.raises(ModelError, match="line 4: 'either' looks like the sum"):
        people()
    assert people(ignore="either") == [7, 11]
    assert people(keep="either") == [14, 22]
    flows = "origin,destination,mode,flow\na,b,car,0.25\na,b,All modes,0.75\na,b,bus,0.5\n"
    with pytest.raises(ModelError, match="line 3: 'All modes' looks like the sum"):
        Model(["X -> ; 0"], patches=["a", "b"], mobility=table(flows, repeats="sum"))


def test_an_order_in_doubt_is_refused(table):
    ages = table('age,people\n<1,1\n"[1,5)",2\n"[5,15)",3\n65+,4\n')
    with pytest.raises(ModelError, match=r"65\+.*<1.*ambiguous"):
        Model(["X -> ; X"], {"X": [1, 2, 3, 4]}, strata={"age": ages})
    ages = table('age,people\n65+,4\n<1,1\n"[1,5)",2\n"[5,15)",3\n')  # as pandas sorts them
    rest = {"reactions": ["X -> ; (M @ X)"], "strata": {"age": ages}}
    labels = ["<1", "[1,5)", "[5,15)", "65+"]
    labelled = {"M": {"matrix": pd.DataFrame(np.eye(4), labels, labels), "over": "age"}}
    for unlabelled in (
        {"matrices": {"M": {"matrix": np.eye(4), "over": "age"}}},
        {"matrices": {"M": {"matrix": "next", "over": "age"}}},
        {"matrices": {"M": table("1,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1\n", over="age")}},
        {"matrices": labelled, "initial": {"X": [1, 2, 3, 4]}},
        {"matrices": labelled, "initial": {"X": xr.DataArray([1, 2, 3, 4], dims="age")}},
    ):
        with pytest.raises(ModelError, match=r"65\+.*<1.*ambiguous.*`strata`"):
            Model(**rest, **unlabelled)
    with pytest.raises(ModelError, match="ambiguous"):
        Model(["X -> ; X"], {"X": [1, 2, 3]}, strata={"age": table("age\n65+\n<65\nunknown\n")})
    Model(["X -> ; X"], {"X": [1, 2]}, patches=table("code\nS12\nW06\n"))  # codes have no order but the table's
    Model(**rest, matrices=labelled, initial={"X": ages})
    Model(["X -> ; X"], {"X": [1, 2, 3, 4]}, strata={"age": labels})


def test_a_column_of_numbers_that_nothing_reads_gets_a_warning(table):
    text = "date,value,boosters\n2024-01-01,5,1\n"
    with pytest.warns(UserWarning, match=r"nothing reads the column 'boosters'.*ignore"):
        doses(table(text))
    assert doses(table(text, ignore=["boosters"])) == [5, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,doses,young,elderly\n2024-01-01,5,2,3\n", r"ignore = \['doses'\].*column = 'doses'"),
        ("date,Age band,doses\n2024-01-01,65+,5\n", "which age stratum.*age = 'Age band'"),
        ("date,who,doses\n2024-01-01,elderly,5\n2024-01-08,old,6\n", "which age stratum.*age = 'who'"),
    ],
)
def test_a_value_that_may_be_for_some_strata_does_not_go_to_all(table, text, message):
    with pytest.raises(ModelError, match=message):
        doses(table(text), strata=AGES)


def test_of_two_usual_columns_neither_is_preferred(table):
    text = "origin,destination,count,rate\na,b,300,0.25\n"
    with pytest.raises(ModelError, match="'count' or of 'rate'.*column ="):
        Model(["X -> ; 0"], patches=["a", "b"], matrices={"M": table(text)})
    model = Model(["X -> ; 0"], patches=["a", "b"], matrices={"M": table(text, column="rate")})
    assert spec_of(model)["matrices"]["M"]["links"] == [["a", "b", 0.25]]


def test_the_days_of_a_table_of_chances_are_not_taken_for_row_numbers(table):
    def chances(text, **keys):
        return Model(["X -> ; after Table(delay)"], parameters={"delay": table(text, **keys)}).parameters["delay"]

    assert chances("2,0.25\n3,0.75\n") == [0, 0, 0.25, 0.75]
    with pytest.raises(ModelError, match="may hold days"):
        chances("1,0.25\n2,0.75\n")
    assert chances("p,note\n0.25,early\n0.75,\n") == chances(",p\n0,0.25\n1,0.75\n") == [0.25, 0.75]
    with pytest.raises(ModelError, match="may hold days.*column = 'p'"):
        chances(",p\n1,0.25\n2,0.75\n")
    assert chances(",p\n1,0.25\n2,0.75\n", column="p") == [0.25, 0.75]


DATED = "date,doses\n2024-01-01,5\n"


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        *((DATED, *pair) for pair in [("week_day", "last"), ("weeks", "mmwr"), ("year", 2024), ("day_first", True)]),
        *((DATED, *pair) for pair in [("sheet", "Data"), ("time_unit", 7), ("default", 0), ("unknown", "ignore")]),
        (DATED, "keep", "Total"),
        ("time,doses\n0,5\n", "day_first", False),
        ("time,doses\n0,5\n", "week_day", "first"),
        (None, "encoding", "utf-8"),
        (None, "decimal", ","),
    ],
)
def test_a_key_that_does_nothing_is_refused(table, text, key, value):
    source = table(text) if text else {"file": pd.DataFrame({"time": [0], "doses": [5.125]})}
    assert doses(source)
    with pytest.raises(ModelError, match=f"`{key}` does nothing"):
        doses(source | {key: value})


def test_a_key_that_does_nothing_for_a_matrix_or_an_axis_is_refused(table):
    square = table("town,a,b\na,0,0.5\nb,1,0\n")
    for keys in (square | {"column": "a"}, square | {"repeats": "sum"}, {"matrix": np.eye(2), "rows": {"town": "a"}}):
        with pytest.raises(ModelError, match=f"`{list(keys)[-1]}` does nothing"):
            Model(["X -> ; 0"], patches=["a", "b"], mobility=keys)
    with pytest.raises(ModelError, match="`unknown` does nothing"):
        Model(["X -> ; 0"], patches=square | {"unknown": "ignore"})


@pytest.mark.parametrize(
    "date",
    [
        *("1/15/24", "15. 1. 2024", "15-Jan-24", "2024/1/15", "2024-Jan-15", "15JAN2024", "2024-W03-1"),
        *("Jan 15th, 2024", "Monday, January 15, 2024", "Mon 15 Jan 2024 00:00:00 GMT"),
        *("2024-01-15T00:00:00Z", "1/15/2024 12:00:00 AM", "2024-01-15 00:00:00+01:00"),
    ],
)
def test_dates_as_programs_write_them(table, date):
    assert doses(table(f'date,doses\n2024-01-01,5\n"{date}",9\n'), [13.99, 14]) == [5, 9]


@pytest.mark.parametrize("date", ["2024-13-01", "2024-02-30", "2024-01", "January", "15 Jun", "1/15/2024", "45306"])
def test_no_date_is_made_of_what_is_not_one(table, date):
    with pytest.raises(ModelError, match="line 4: .* is not a date"):
        doses(table(f"date,doses\n01/01/2024,5\n13/01/2024,6\n{date},9\n", day_first=True))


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
@pytest.mark.slow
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
