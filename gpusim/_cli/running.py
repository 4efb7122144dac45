"""`gpusim run`."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from .._display import Block, Grid, as_text
from .._ensemble.api import ensemble_job, run_ensemble
from .._ensemble.options import Output, Setup, check_levels
from .._ensemble.results.labels import Results
from .._ensemble.supervisor import Supervisor
from .._ensemble.times import MAX_TIMES, STEADY
from .._errors import ModelError, check_choice, check_number, check_whole
from .._model.model import Model, resolve_run
from .._model.sweep import Sweep
from .._plotting import plot as draw
from . import options

if TYPE_CHECKING:
    import xarray

_BYTES_SHOWN = 100_000_000  # of streamed paths that are read back for the table and the plot


def _final_statistics(results: Results, totalled: tuple[str, ...], sweep: Sweep) -> dict[str, dict[str, float]]:
    """By quantity and sweep point, at the last time. Cells show as species' totals."""
    found = {}
    for name, (dimensions, values) in results.variables.items():
        axis = dimensions.index("time")
        if dimensions[-1] != "time":
            if "statistic" in dimensions or name not in totalled:
                continue
            name, values = f"sum({name})", values.reshape(*values.shape[: axis + 1], -1).sum(-1)
        for point, last in enumerate(values[..., -1].reshape(sweep.points, -1)):
            if "statistic" in dimensions:
                named = dict(zip(results.coordinates["statistic"][1], last.tolist(), strict=True))
                statistics = {key: value for key, value in named.items() if key not in ("sem", "min", "max")}
            else:
                with np.errstate(all="ignore"):
                    statistics = {"mean": float(last.mean()), "sd": float(last.std(ddof=min(1, len(last) - 1)))}
            found[" at ".join(filter(None, [name, sweep.describe(point)]))] = statistics
    return found


def _table(final: dict[str, dict[str, float]], paths: float) -> Block:
    if not final:
        return 'Each quantity has a value in each cell. To see one here, reduce it: --observe "sum(I)".'
    quantiles = [key for key in next(iter(final.values())) if key.endswith("%")]
    rows = []
    for name, found in final.items():
        moments = [f"{found['mean']:.7g}", f"{found['sd']:.5g}", f"{found['sd'] / math.sqrt(paths):.2g}"]
        rows.append([name, *moments, *(f"{found[key]:.7g}" for key in quantiles)])
    return Grid(rows, ["", "mean", "sd", "error", *quantiles], right_aligned=True)


def _output_times(model: Model, setup: Setup, until: float | str, points: int, every: float | None) -> np.ndarray:
    if str(until).lower() == STEADY:
        raise ModelError("Only `gpusim estimate` and `gpusim plan` take --time steady. Here, give a late time.")
    if until == math.inf:
        if every is not None:
            raise ModelError("--every needs a finite --time. Drop it to see each path once it is settled.")
        return np.array([until])
    with warnings.catch_warnings(action="ignore"):  # the run itself gives them
        network, sweep = resolve_run(model, setup.parameters, setup.start)
    begin, horizon = sweep.latest_start, float(network.calendar.times(until, "--time"))
    if horizon <= begin:
        raise ModelError(f"--time must be above {begin:g}, where the run starts, and is {horizon:g}.")
    if every is not None:
        rounds = (horizon - begin) / check_number("--every", every, positive=True)
        count = check_whole("The number of output times", math.ceil(min(rounds * (1 - 1e-9), 1e18)), 1, MAX_TIMES)
        return np.append(begin + every * np.arange(count), horizon)
    intervals = check_whole("--points", points, 1, MAX_TIMES) - 1
    return np.append(begin + np.arange(intervals) * (horizon - begin) / max(intervals, 1), horizon)


def _read_back(dataset: "xarray.Dataset") -> Results:
    paths = dataset.sizes["trajectory"]
    shown = dataset.isel(trajectory=slice(max(1, _BYTES_SHOWN * paths // max(dataset.nbytes, 1))))
    if shown.sizes["trajectory"] < paths:
        click.echo(f"Note: what is shown comes from the first {shown.sizes['trajectory']:,} paths.", err=True)
    variables, coordinates = (
        {str(name): (tuple(map(str, v.dims)), v.values) for name, v in part.items()}
        for part in (shown.data_vars, shown.coords)
    )
    return Results(variables, coordinates, dataset.attrs)


@click.command(epilog=options.example("run examples/sis.toml --time 5 --quantiles 0.05,0.5,0.95 --plot sis.png"))
@options.model_options
@click.option("--time", "until", type=options.TIME, required=True, help="When to stop: a number, a date, or inf.")
@click.option(
    "-n",
    "--paths",
    "n",
    type=float,
    help="How many. [default: those of --start, or 1000; 1 for an ODE]",
)
@click.option("--points", type=int, default=101, show_default=True, help="Output times, evenly up to --time.")
@click.option("--every", type=float, help="The time between outputs, in place of --points.")
@options.method_options
@click.option(
    "--observe", multiple=True, metavar="EXPRESSION", help='Add a quantity, as in "peak(I)". Repeat it for several.'
)
@click.option("--only-observed", is_flag=True, help="Keep only the quantities of --observe.")
@click.option("--out", type=options.FILE, help="Write the paths, as .nc, .csv or (streamed) .zarr.")
@click.option("--summary", is_flag=True, help="Write statistics to --out instead of paths.")
@click.option(
    "--quantiles", metavar="LIST", help="Add quantiles to the statistics, as in 0.05,0.5,0.95. Implies --summary."
)
@click.option(
    "--by", multiple=True, metavar="DIMENSION", help="Give the plot a panel for each patch, stratum or point."
)
@options.group(
    options.hardware_options, options.checkpoint_option, options.plot_option, options.json_option, options.quiet_option
)
def run(
    model: options.ModelFile,
    setup: Setup,
    until: float | str,
    n: float | None,
    points: int,
    every: float | None,
    method: str,
    dt: float | None,
    observe: tuple[str, ...],
    only_observed: bool,
    out: Path | None,
    summary: bool,
    quantiles: str | None,
    by: tuple[str, ...],
    place: options.Place,
    checkpoint: Path | None,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Run an ensemble, and show each quantity's mean and spread."""
    options.check_plot(plot)
    loaded, supervisor = model.load(), Supervisor(not quiet)
    times = _output_times(loaded, setup, until, points, every)
    keeps_paths = out is not None and not summary and quantiles is None
    levels = None if keeps_paths else check_levels(quantiles and options.numbers(quantiles, "--quantiles"))
    totals = []
    if (loaded.patches or loaded.strata) and not keeps_paths and not only_observed:
        # The spread of a total does not follow from each cell's.
        totals = [f"sum({name})" for name in loaded.species]
    output = Output({text: text for text in (*observe, *totals)}, only_observed, levels, out, checkpoint)
    job, saved = ensemble_job(loaded, times, method, dt, setup, output)
    for name in by:
        check_choice("dimension in --by", name, [*job.network.axes.names, *job.sweep.grid])
    with options.connected(place) as hardware:
        usual = 1 if job.is_limit else 1000
        results = run_ensemble(job, saved, (job.sweep.draws or usual) if n is None else n, output, hardware, supervisor)
    results = results if isinstance(results, Results) else _read_back(results)
    facts = {key: results.attributes[key] for key in ("method", "dt", "n", "backend", "seed", "complete")}
    final = _final_statistics(results, loaded.species, job.sweep)
    if as_json:
        options.print_json(
            facts | {"dt": dt, "complete": bool(facts["complete"]), "time": times[-1], "quantities": final}
        )
    else:
        title = (
            f"{facts['n']:,} {facts['method']} paths on {facts['backend']}, seed {facts['seed']}. "
            f"At {job.network.calendar.describe(times[-1])}:"
        )
        click.echo(as_text([title, _table(final, float(facts["n"]))]))
    # What was asked for comes first, and the totals that were added for the table are left out.
    drawn = list(dict.fromkeys([*observe, *(name for name in results.variables if name not in totals)]))
    options.save_plot(lambda: draw(results.to_xarray(), drawn, by=by or None), plot)
    options.finish(supervisor, str(facts["backend"]), setup.precision)
