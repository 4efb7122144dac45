"""Measure C_U, C_B and ψ for the paper's two models, as a table, and as JSON and a plot in `figures/`.

python benchmarks/measure_psi.py [--backend cuda]
"""

import json
from pathlib import Path

import click
from problems import EXAMPLES

import gpusim
from gpusim._cli.hardware import calibration_table
from gpusim._ensemble.engines import choose_engine
from gpusim._ensemble.options import BACKENDS, Hardware, Setup
from gpusim._planner.cost.calibration import calibrate, calibration_jobs
from gpusim._plots.planning import plot_calibration
from gpusim._program.methods import METHODS


@click.command(help=__doc__)
@click.option("--backend", type=click.Choice(BACKENDS), default="auto")
@click.option("--out", type=Path, default="figures")
def main(backend: str, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    engine = choose_engine(Hardware(backend))
    for name, time in (("sis", 20), ("seir_lattice", 7.5)):
        found = calibrate(
            engine, calibration_jobs(gpusim.load(EXAMPLES / f"{name}.toml"), time, 0.01, METHODS, Setup()), 1.0
        )
        print(f"\n{name}, on {calibration_table(found)}")
        (out / f"psi_{name}.json").write_text(json.dumps(found, indent=1))
        plot_calibration(found).savefig(out / f"psi_{name}.png")


if __name__ == "__main__":
    main()
