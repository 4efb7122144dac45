import itertools
import json
import os
import shlex
import subprocess
import sys
import types

import pytest
import xarray as xr
from support import ROOT, Z, command

from gpusim._cli import main
from gpusim._cli.workloads import Paths
from gpusim._ensemble.selftest import SHORT

SIS = ROOT / "examples" / "sis.toml"
ESTIMATE = ["estimate", SIS, "--observe", "I / N", "--time", 2, "--error", 2e-3, "--seed", 1]


@pytest.fixture
def call(capsys):
    def run(*args, status=0):
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, args)))
        captured = capsys.readouterr()
        assert caught.value.code == status, captured.err
        return captured

    return run


def test_the_main_job_prints_one_json_object():
    done = command(
        "estimate", "examples/sis.toml", "--observe", "I / N", "--time", 20, "--error", 1e-4, "--json", "--seed", 1
    )
    found = json.loads(done.stdout)
    assert done.returncode == 0 and {"value", "error", "method", "dt", "n", "backend"} <= found.keys()
    assert found["error"] <= 1e-4 and abs(found["value"] - 0.7496652) < found["bias"] + Z * found["statistical_error"]


def test_an_estimate_is_told_in_words(call):
    text = call(*ESTIMATE, "--method", "binomial").out
    assert text.startswith("I / N = 0.61") and all(word in text for word in ("±", "method", "Δt", "paths", "why"))


@pytest.mark.slow
def test_other_kinds_of_question(call):
    asked = ["--observe", "expected(I | I > 0) / 1000", "--error", 1e-3, "--seed", 1]
    steady = json.loads(call("estimate", SIS, *asked, "--time", "steady", "--json").out)
    assert steady["complete"] and abs(steady["value"] - 0.7496652) < steady["bias"] + Z * steady["statistical_error"]
    assert "Average " in call("plan", SIS, *asked, "--time", "steady").out
    first = ["--observe", "first_time(I >= 500)", "--only-observed", "--seed", 1]
    assert "first_time(I >= 500)" in call("run", SIS, *first, "--time", "inf").out
    assert "Only `gpusim estimate`" in call("run", SIS, "--time", "steady", status=2).err


def test_a_saved_plan_runs(call, tmp_path):
    call(
        "plan", *ESTIMATE[1:], "--method", "binomial", "--save-plan", tmp_path / "p.json", "--plot", tmp_path / "p.png"
    )
    direct = json.loads(call(*ESTIMATE, "--method", "binomial", "--json").out)
    assert json.loads(call("estimate", tmp_path / "p.json", "--json").out)["value"] == direct["value"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "fixes its error" in call("estimate", tmp_path / "p.json", "--error", 1, status=2).err


@pytest.mark.parametrize("out", ["paths.nc", "paths.zarr"])
def test_run_writes_paths_and_a_plot(call, tmp_path, out):
    files = ["--out", tmp_path / out, "--plot", tmp_path / "paths.svg"]
    found = json.loads(call("run", SIS, "--time", 2, "-n", 50, "--set", "beta=2,4", "--json", *files).out)
    stored = xr.load_dataset(tmp_path / out, **({"engine": "zarr", "consolidated": False} if "zarr" in out else {}))
    assert stored["I"].shape == (2, 50, 101) and "<svg" in (tmp_path / "paths.svg").read_text()
    assert found["quantities"]["I at beta = 4"]["mean"] == pytest.approx(stored["I"].sel(beta=4, time=2).mean())


@pytest.mark.parametrize("name", ["age_seir", "regions", "gene_circuit"])
@pytest.mark.slow
def test_the_commands_in_an_example_work(call, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "examples" / f"{name}.toml").read_text()
    commands = [shlex.split(line)[2:] for line in text.splitlines() if line.startswith("#   gpusim")]
    printed = [call(kind, ROOT / path, *rest, "--seed", 1).out for kind, path, *rest in commands]
    assert "mean" in printed[0] and "±" in printed[1] and len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.slow
def test_calibrate_measures_psi(call, tmp_path, backend):
    arguments = ["calibrate", SIS, "--time", 1, "--dt", 0.1, "--seconds", 0.02, "--backend", backend, "--set", "mu=2"]
    found = json.loads(call(*arguments, "--json", "--plot", tmp_path / "psi.png").out)["methods"]
    assert found["gillespie"]["C_U"] > 0 and found["binomial"]["C_B"] > 0 and (tmp_path / "psi.png").exists()
    for curve in found.values():
        assert curve["psi_interval"][0] < curve["psi"] < curve["psi_interval"][1] and curve["saturation"] > 0
        assert len(curve["local_psi"]) == len(curve["paths"]) == len(curve["seconds"]) >= 4
    assert "saturates at" in call(*arguments, "--method", "binomial").out


@pytest.mark.slow
def test_the_report_grows_a_run_from_the_size_that_fills_the_device(call, emulate, monkeypatch, tmp_path):
    emulate()
    ticks = itertools.count()
    monkeypatch.setattr("gpusim._cli.reporting.time", types.SimpleNamespace(perf_counter=lambda: next(ticks) / 8))
    monkeypatch.setattr("gpusim._cli.reporting.WORKLOADS", {"few": Paths("sis", "I", 0.2, 0.1, most_paths=1000)})
    call("report", "--out", tmp_path / "report.txt", "--only", "speed")
    rows = [
        line.split() for line in (tmp_path / "report.txt").read_text("utf-8").splitlines() if line.startswith("few")
    ]
    assert [row[1:4] for row in rows] == [[x, y, "1,000"] for x in ("cpu", "cuda") for y in ("double", "single")]
    assert float(rows[2][6]) == 1000 * 2 * 8 and rows[2][7] == "path-steps"


@pytest.mark.slow
def test_devices_selftest_and_the_hint_for_a_weak_gpu(call, emulate, monkeypatch):
    emulate()
    monkeypatch.setattr("gpusim._cli.hardware.FULL", SHORT[:2])
    assert "cuda:0  Emulated GPU, sm_86" in call("devices").out
    assert json.loads(call("devices", "--json").out)["gpus"][0]["double_slowdown"] == 64
    assert call("selftest").out.endswith("All passed.\n")
    assert "--precision single" in call("run", SIS, "--time", 1, "-n", 3, "--backend", "cuda").err
    emulate(tamper=lambda source: source.replace("clock = -log(", "clock = -2 * log("))
    assert "FAILED" in call("selftest", status=1).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml", "--time", 1], "Cannot read absent.toml"),
        (["run", ROOT / "pyproject.toml", "--time", 1], "Unknown key"),
        (["run", SIS, "--time", -1], "--time"),
        (["run", SIS, "--time", 1, "--set", "beta"], "--set beta=2"),
        (["run", SIS, "--time", 1, "--set", "bta=2"], "Did you mean 'beta'"),
        (["run", SIS, "--time", 1, "--out", "paths.txt"], ".nc, .csv or .zarr"),
        (["run", SIS, "--time", 1, "--plot", "paths.doc"], ".png"),
        (["run", SIS, "--time", 1, "--quantiles", "5,95"], "between 0 and 1"),
        (["estimate", SIS, "--time", 1, "--error", 1], "--observe"),
        (["estimate", SIS, "--time", 1, "--observe", "I"], "Give a target"),
        (["estimate", SIS, "--time", 1, "--observe", "I +", "--error", 1], "Cannot read"),
    ],
)
def test_bad_input_exits_with_two_and_one_message(call, arguments, message):
    captured = call(*arguments, status=2)
    assert message in captured.err and captured.err.count("Error") == 1 and not captured.out


@pytest.mark.slow
def test_two_processes_fill_one_cache_and_a_damaged_entry_is_rebuilt(tmp_path):
    arguments = [sys.executable, "-X", "importtime", "-m", "gpusim", "run", SIS, "--time", "1", "--seed", "1"]
    options = {"env": os.environ | {"GPUSIM_CACHE_DIR": str(tmp_path)}, "stdout": subprocess.PIPE, "text": True}
    together = [subprocess.Popen(arguments, stderr=subprocess.DEVNULL, **options) for _ in range(2)]
    first, second = (process.communicate()[0] for process in together)
    warm = subprocess.run(arguments, stderr=subprocess.PIPE, **options)
    assert first == second == warm.stdout != "" and "| numba" not in warm.stderr
    entry = next(tmp_path.rglob("*.o"))
    entry.write_bytes(entry.read_bytes()[:100])
    assert subprocess.run(arguments, stderr=subprocess.DEVNULL, **options).stdout == first


def test_quantiles_show_in_the_table(call):
    header, _, infected = call("run", SIS, "--time", 9, "--quantiles", "0.05,0.5", "--seed", 1).out.splitlines()[1:]
    assert header.split() == ["mean", "sd", "error", "5%", "50%"]
    assert 700 < float(infected.split()[-2]) < float(infected.split()[-1]) < 760


def test_a_fit_is_saved_and_a_forecast_goes_on_from_it(call, tmp_path):
    model, steps = ROOT / "examples" / "outbreak.toml", ["--method", "binomial2", "--dt", 1, "--seed", 1]
    fit = ["likelihood", model, ROOT / "examples" / "data" / "outbreak.csv", "-n", 300, *steps]
    files = ["--out", tmp_path / "fit.nc", "--save-state", tmp_path / "state.nc", "--plot", tmp_path / "fit.png"]
    found = json.loads(call(*fit, "--replicates", 3, "--json", *files).out)
    assert found["log_likelihood"] == pytest.approx(xr.load_dataset(tmp_path / "fit.nc")["filter.share"].sum())
    assert found["standard_error"] > 0 and (tmp_path / "fit.png").exists()
    assert (
        "300 binomial2 paths"
        in call("run", model, "--start", tmp_path / "state.nc", "--time", "2024-05-01", *steps).out
    )
    assert "R0 = 1.6" in call(*fit, "--set", "R0=1.6,1.7", "--plot", tmp_path / "profile.png").out
    assert "no column 'London'" in call(*fit, "--column", "cases=London", status=2).err
