"""Loads a folder of BioModels, and compares each mean at a large scale with libroadrunner's ODE solution.

python benchmarks/biomodels.py [FILE ...]

The scale gives the most plentiful species a million molecules, or fewer where that would take too many events. The
gap is the largest over species and times, as a share of that species' own largest amount, after four standard errors
and one molecule are allowed for.
"""

import gzip
import warnings
from pathlib import Path

import click
import numpy as np
import roadrunner
import scipy.integrate
from timing import print_header, print_machine, print_row

import gpusim
from gpusim._expressions import TIME, Op, evaluate, node, species
from gpusim._expressions.algebra import zero_safe
from gpusim._model.model import resolve_run

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "biomodels"
PATHS, EVENTS, MOLECULES, AGREED = 16, 2e6, 1e6, 0.02


def solve(path: Path, horizon: float) -> tuple[list[str], np.ndarray, np.ndarray, float]:
    """Return the species, the times, their amounts, and the reactions' whole turnover."""
    solver = roadrunner.RoadRunner(gzip.decompress(path.read_bytes()).decode())
    solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = 1e-9, 1e-14
    names = solver.model.getFloatingSpeciesIds()
    table = np.array(solver.simulate(0, horizon, 201, ["time", *names, *solver.model.getReactionIds()]))
    turnover = np.abs(table[:, 1 + len(names) :]).mean(axis=0).sum() * horizon
    return names, table[40::40, 0], table[40::40, 1 : 1 + len(names)], turnover


def cause(path: Path, horizon: float, scale: float) -> str:
    """Tell a misread file from the effect of whole molecules: solve the model's own rates at a far larger scale."""
    names, times, amounts, _ = solve(path, horizon)
    if amounts.min() < -1e-6 * amounts.max():
        return "the ODE goes below 0"
    vast = 1e14 / np.abs(amounts).max()
    network = resolve_run(gpusim.load(path, scale=vast))[0]
    if network.events:
        return "it has events, so the cause is not looked into"
    leaves, rates = [species(name) for name in network.species], [zero_safe(r.rate) for r in network.reactions]
    changes = np.array([[reaction.change.get(name, 0) for reaction in network.reactions] for name in network.species])
    every_rate = node(Op.ALL, *rates)

    def drift(time: float, counts: np.ndarray) -> np.ndarray:
        known = {TIME: np.array(time), **dict(zip(leaves, counts.clip(0), strict=True))}
        evaluate(every_rate, lambda part, _: 0 if part is every_rate else network.evaluate(part), known)
        return changes @ np.array([known[rate] + 0 * counts[0] for rate in rates])

    first = [float(network.evaluate(network.initial[name])) for name in network.species]
    solved = scipy.integrate.solve_ivp(drift, (0, horizon), first, "BDF", times, vectorized=True, rtol=1e-7, atol=1e-2)
    ours = dict(zip(network.species, solved.y / vast, strict=True))
    pairs = [(ours[name], expected) for name, expected in zip(names, amounts.T, strict=True) if name in ours]
    gap = max(np.abs(a - b).max() / max(np.abs(b).max(), 100 / scale) for a, b in pairs)
    return "its rates give the same ODE, so this is noise" if gap < AGREED else f"ITS RATES DIFFER by {gap:.2g}"


def compare(path: Path) -> tuple[str, ...]:
    """The horizon is the longest for which a scale with plentiful molecules is affordable."""
    problem = "too many events"
    for horizon in (100, 10, 1, 0.1, 0.01, 1e-3):
        try:
            names, times, amounts, turnover = solve(path, horizon)
        except RuntimeError as error:
            problem = f"libroadrunner failed: {str(error)[:60]}"
            continue
        if not names or not np.abs(amounts).max() > 0:
            return "", "", "", "nothing changes"
        scale = min(MOLECULES / np.abs(amounts).max(), EVENTS / (turnover or 1e-300))
        if scale * np.abs(amounts).max() < MOLECULES / 10:
            continue
        model = gpusim.load(path, scale=scale, net_rates=True)  # only means are compared
        try:
            found = gpusim.summarize(model, times, PATHS, seed=1, max_events=5 * EVENTS, progress=False)
        except (gpusim.SimulationError, gpusim.ModelError) as error:
            problem = str(error)[:110]
            if "max_events" in str(error):  # a reversible reaction turns over more than its net rate
                continue
            break
        gaps = {}
        for name, expected in zip(names, amounts.T * scale, strict=True):
            if name in resolve_run(model)[0].written.species:
                mean, sem = found[name].sel(statistic=["mean", "sem"]).values
                gaps[name] = (np.abs(mean - expected) - 4 * sem - 1).max() / max(np.abs(expected).max(), 100)
        worst = max(gaps, key=gaps.__getitem__, default="")
        gap = max(gaps.get(worst, 0), 0)
        verdict = "agrees" if gap < AGREED else f"differs in {worst}: {cause(path, horizon, scale)}"
        return f"{horizon:g}", f"{scale:.3g}", f"{gap:.3f}", verdict
    return "", "", "", problem


def loads(path: Path) -> str | None:
    """Return why a file is refused, even with a scale."""
    for scale in (None, 1):
        try:
            gpusim.load(path, scale=scale)
        except gpusim.ModelError as error:
            problem = str(error).removeprefix(f"{path}: ").splitlines()[0][:110]
        else:
            return None
    return problem


@click.command(help=__doc__)
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
def main(files: tuple[Path, ...]) -> None:
    warnings.simplefilter("ignore")
    roadrunner.Logger.disableLogging()
    print_machine()
    print_header("model", "time", "scale", "gap", "verdict")
    for path in files or sorted(FOLDER.glob("*.gz")):
        refusal = loads(path)
        print_row(path.name.split(".")[0], *(("", "", "", f"refused: {refusal}") if refusal else compare(path)))


if __name__ == "__main__":
    main()
