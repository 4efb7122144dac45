"""The twenty towns of He, Ionides and King as one model, beside the published table, and the cost of more towns.

python benchmarks/towns.py
"""

import tempfile
import tomllib
import tracemalloc
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from timing import print_header, print_machine, print_row, timed

import gpusim

MODEL = Path(__file__).resolve().with_name("towns.toml")
DATA = MODEL.parents[2] / "shared" / "data"
STEPS = {"method": "binomial", "dt": 1, "backend": "cpu", "progress": False}
_KNOWN_ERRORS = [
    ("London", "1955-08-26"),
    ("Liverpool", "1955-11-18"),
    ("Liverpool", "1959-05-01"),
    ("Nottingham", "1961-09-01"),
    ("Sheffield", "1961-05-19"),
    ("Hull", "1956-07-06"),
]


def reports() -> pd.DataFrame:
    cases = pd.read_csv(DATA / "measles-towns" / "cases.csv", index_col="date").astype(float)
    for town, date in _KNOWN_ERRORS:
        cases.loc[date, town] = np.nan
    return cases.reset_index()


def published() -> pd.Series:
    return pd.read_csv(DATA / "measles" / "estimates.csv", index_col="town")["loglik"]


def with_towns(copies: dict[str, str]) -> tuple[gpusim.Model, pd.DataFrame]:
    """The model and the reports for these names, each a copy of a town."""
    text = MODEL.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for source in {entry["file"] for entry in tomllib.loads(text)["parameters"].values() if type(entry) is dict}:
            table, path = pd.read_csv(MODEL.parent / source), Path(folder) / Path(source).name
            own = [table[table["town"] == town].assign(town=name) for name, town in copies.items()]
            pd.concat(own).to_csv(path, index=False)
            text = text.replace(source, path.name)
        (Path(folder) / MODEL.name).write_text(text, encoding="utf-8")
        model = gpusim.load(Path(folder) / MODEL.name)
    cases = reports()
    return model, pd.DataFrame({"date": cases["date"]} | {name: cases[town] for name, town in copies.items()})


@click.command(help=__doc__)
@click.option("--particles", default=3000)
@click.option("--replicates", default=4)
def main(particles: int, replicates: int) -> None:
    warnings.filterwarnings("ignore", "The sample collapsed|The step dt")
    print_machine()
    fit = gpusim.likelihood(gpusim.load(MODEL), reports(), particles, replicates=replicates, seed=1, **STEPS)
    print_header("town", "published", "in one call", "on its own")
    for town, value in published().items():
        alone = gpusim.likelihood(*with_towns({town: town}), particles, replicates=replicates, seed=2, **STEPS)
        together = fit.by_cell.sel(patch=town).item()
        print_row(town, value, f"{together:.1f}", f"{alone.log_likelihood:.1f} ± {alone.standard_error:.1f}")

    print_header("towns, 200 particles, one thread", "s a town", "peak MB a town")
    for times in (1, 3, 10):
        model, cases = with_towns({f"{town}{k}": town for k in range(times) for town in published().index})
        gpusim.likelihood(model, cases[:2], 1, **STEPS)
        tracemalloc.start()
        seconds = timed(gpusim.likelihood, model, cases, 200, seed=1, threads=1, **STEPS)[0]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(20 * times, f"{seconds / (20 * times):.3f}", f"{peak / 1e6 / (20 * times):.2f}")


if __name__ == "__main__":
    main()
