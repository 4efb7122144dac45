"""A national model, `uk_seir.toml`, against SciPy's solution of its equations.

python benchmarks/uk.py FOLDER

FOLDER holds c2019modagepop.csv and mergedflows.csv, from chrism0dwk/covid19uk. The contacts are invented.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd
import scipy.integrate
from timing import print_machine, timed

import gpusim

_FIRST_CALL = """
import sys, time, gpusim
model = gpusim.load(sys.argv[1])
started = time.perf_counter()
gpusim.simulate(model, [0], method="binomial2", dt=1, observe="sum(incidence(onset))", only_observed=True)
print(time.perf_counter() - started)
"""


def stage(people: pd.DataFrame, flows: pd.DataFrame, folder: Path) -> Path:
    """Write a model's files. Contacts are mostly with one's own age, and a generation apart."""
    folder.mkdir()
    gaps = np.abs(np.subtract.outer(*[np.arange(people.shape[1])] * 2))
    contacts = 0.2 + 3 * np.exp(-gaps) + 0.6 * np.exp(-((gaps - 6.0) ** 2) / 2)
    contacts *= np.linspace(1.2, 0.5, people.shape[1])[:, None]
    pd.DataFrame(contacts, people.columns, people.columns).to_csv(folder / "contacts.csv")
    people.to_csv(folder / "c2019modagepop.csv")
    flows.to_csv(folder / "mergedflows.csv", index=False)
    return Path(shutil.copy(Path(__file__).with_name("uk_seir.toml"), folder))


def weekly_onsets(people: pd.DataFrame, flows: pd.DataFrame, contacts: np.ndarray, days: np.ndarray) -> np.ndarray:
    table = flows.pivot_table("Flow", "From", "To", "sum").reindex(index=people.index, columns=people.index).fillna(0)
    commuting, size = table.div(table.sum(axis=1), axis=0).to_numpy(), people.to_numpy(float)

    def slopes(_: float, flat: np.ndarray) -> np.ndarray:
        s, first, second, third, i, _ = flat.reshape(6, *size.shape)
        daytime = (commuting.T @ i) / (commuting.T @ size)
        new = 0.04 * s * ((i / size + commuting @ daytime) @ contacts.T) / 2
        onward = 0.75 * np.array([first, second, third])
        return np.ravel([-new, new - onward[0], *-np.diff(onward, axis=0), onward[2] - i / 5, onward[2]])

    start = np.zeros((6, *size.shape))
    start[4] = np.floor(size / 2000 + 0.5)
    start[0] = size - start[4]
    course = scipy.integrate.solve_ivp(slopes, (0, days[-1]), start.ravel(), t_eval=days, rtol=1e-8, atol=1e-6).y
    return np.diff(course.reshape(6, -1, len(days))[5].sum(axis=0), prepend=0)


def first_call(model: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _FIRST_CALL, str(model)]
        return float(subprocess.check_output(command, env=os.environ | {"GPUSIM_CACHE_DIR": cache}))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    print_machine()
    people, flows = pd.read_csv(folder / "c2019modagepop.csv", index_col=0), pd.read_csv(folder / "mergedflows.csv")
    with tempfile.TemporaryDirectory() as scratch:
        whole = stage(people, flows, Path(scratch, "whole"))
        for name in ("c2019modagepop.csv", "mergedflows.csv"):  # as they are
            shutil.copyfile(folder / name, whole.with_name(name))
        small = stage(people.iloc[:2, :2], flows, Path(scratch, "small"))
        print(f"First call: {first_call(whole):.1f} s, and {first_call(small):.1f} s with 2 districts × 2 ages.")
        loading, model = timed(gpusim.load, whole)
        contacts = pd.read_csv(whole.with_name("contacts.csv"), index_col=0).to_numpy()
    weeks, observe = (
        pd.date_range("2020-03-08", periods=26, freq="7D"),
        {"new": "sum(incidence(onset))", "all": "sum(N)"},
    )
    seconds, paths = timed(
        gpusim.simulate, model, weeks, 16, method="binomial2", dt=0.5, observe=observe, only_observed=True, seed=1
    )
    print(f"{model} loads in {loading:.1f} s. 16 paths of 26 weeks at Δt = 0.5 take {seconds:.0f} s.")
    print(f"People: {paths['all'].min().item():,.0f} to {paths['all'].max().item():,.0f}.")
    expected, found = weekly_onsets(people, flows, contacts, paths["time"].values), paths["new"].mean("trajectory")
    peak = expected.argmax()
    print(
        f"The week to {weeks[peak]:%Y-%m-%d}: {found[peak].item():,.0f} onsets, and {expected[peak]:,.0f} by the ODE."
    )
    seconds, limit = timed(gpusim.simulate, model, weeks, method="deterministic", observe=observe, only_observed=True)
    gap = np.abs(limit["new"].values[0] / expected - 1).max()
    print(f"The deterministic limit takes {seconds:.1f} s, and its weekly onsets are within {gap:.1g} of SciPy's.")
    raise SystemExit(bool(abs(found[peak] / expected[peak] - 1) > 0.02 or (paths["all"] != 66_435_550).any()))


if __name__ == "__main__":
    main()
