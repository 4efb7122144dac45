"""No output replaces a file that the same run has read, however its path is spelled."""

import contextlib
import copy
import os
import pickle
import shutil

import pytest
import xarray
from support import ROOT

import gpusim
from gpusim._cli import main

RUN = ["run", "towns_by_age.toml", "--time", "1", "-n", "2"]
PLAN = ["--observe", "I", "--time", "1", "--error", "5"]
FILTER = ["likelihood", "outbreak.toml", "data/outbreak.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    os.symlink("data", "link")
    os.link("data/commuting.csv", "hard.csv")
    os.symlink("sis.toml", "sis.png")
    gpusim.simulate(gpusim.load("sis.toml"), [0.1], 2, out="state.nc")
    (tmp_path / "scheduler.json").write_text("{}")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    yield
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    "arguments",
    [
        *([*RUN, "--out", x] for x in ("data/commuting.csv", "link/commuting.csv", "data/../data/commuting.csv")),
        [*RUN, "--out", "hard.csv"],
        ["plan", "sis.toml", *PLAN, "--save-plan", "sis.toml"],
        ["estimate", "sis.toml", *PLAN, "--save-plan", "./sis.toml"],
        ["estimate", "sis.toml", *PLAN, "--plot", "sis.png"],
        ["run", "sis.toml", "--time", "1", "--start", "state.nc", "--out", "state.nc"],
        [*FILTER, "--out", "link/outbreak.csv"],
        ["posterior", *FILTER[1:], "--prior", "R0=Uniform(1, 2)", "--out", "data/outbreak.csv"],
    ],
)
def test_by_a_command(arguments, capsys):
    with pytest.raises(SystemExit) as caught:
        main(arguments)
    assert caught.value.code == 2 and "would replace the input" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--save-plan", "--checkpoint"])
def test_the_scheduler_file_is_an_input(flag, monkeypatch, capsys):
    monkeypatch.setattr("distributed.Client", lambda **_: contextlib.nullcontext())
    with pytest.raises(SystemExit) as caught:
        main(["estimate", "sis.toml", *PLAN, "--scheduler", "scheduler.json", flag, "scheduler.json"])
    assert caught.value.code == 2 and "would replace the input" in capsys.readouterr().err


def test_by_a_call(tmp_path, monkeypatch):
    towns, sis = gpusim.load("towns_by_age.toml"), gpusim.load("sis.toml")
    monkeypatch.chdir("data")
    calls = [
        lambda: gpusim.simulate(towns, [1], out="commuting.csv"),
        lambda: gpusim.summarize(towns, [1], 2, out=tmp_path / "hard.csv"),
        lambda: gpusim.plan(sis, "I", 1, 5).save("../sis.toml"),
        lambda: gpusim.simulate(sis, [1], start=xarray.load_dataset("../state.nc").isel(time=0), out="../state.nc"),
    ]
    for call in calls:
        with pytest.raises(gpusim.ModelError, match="would replace the input"):
            call()


def test_a_file_that_another_call_has_read_may_be_written():
    model = gpusim.load("sis.toml")
    for _ in range(2):
        gpusim.simulate(model, [0.1], 2, out="again.nc")
        gpusim.simulate(model, [1], start=xarray.load_dataset("again.nc").isel(time=0))


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_of_a_model_knows_its_tables(copied):
    model = copied(gpusim.load("towns_by_age.toml"))
    with pytest.raises(gpusim.ModelError, match="would replace the input"):
        gpusim.simulate(model, [1], out="data/commuting.csv")


def test_a_table_that_an_added_key_replaces_is_kept(tmp_path, capsys):
    (tmp_path / "k.csv").write_text("time,k\n0,2\n10,3\n")
    (tmp_path / "inflow.toml").write_text('reactions = ["-> X; k"]\nparameters = { k = { file = "k.csv" } }')
    (tmp_path / "fixed.toml").write_text("parameters = { k = 1 }")
    with pytest.raises(gpusim.ModelError, match="would replace the input"):
        gpusim.simulate(gpusim.load("inflow.toml", parameters={"k": 1}), [1], out="k.csv")
    with contextlib.suppress(SystemExit):
        main(["run", "inflow.toml", "--add", "fixed.toml", "--time", "1", "--out", "k.csv"])
    assert "would replace the input" in capsys.readouterr().err
    assert (tmp_path / "k.csv").read_text() == "time,k\n0,2\n10,3\n"
