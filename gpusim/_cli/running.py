"""`gpusim run`."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._ensemble.api import check_levels, run_ensemble
from .._ensemble.control import Control
from .._ensemble.results import Results
from .._errors import check_number, check_whole
from .._model.loading import load
from . import options

_BYTES_SHOWN = 100_000_000  # of streamed paths that are read back for the table and the plot


def _curves(results: Results, species: tuple[str, ...]) -> dict[str, dict[str, np.ndarray]]:
    """For each quantity and sweep point, (mean, mean − sd, mean + sd) over time. Patches show as species' totals."""
    found = {}
    for name, (dimensions, values) in results.variables.items():
        axis = dimensions.index("time") - 1
        if "patch" in dimensions:
            if "statistic" in dimensions or name not in species:
                continue
            name, values = f"sum({name})", values.sum(-1)
        with np.errstate(all="ignore"):
            if "trajectory" in dimensions:
                mean, sd = values.mean(axis), values.std(axis, ddof=min(1, values.shape[axis] - 1))
            else:
                mean, sd = np.moveaxis(values, axis, 0)[:2]
            lines = np.stack([mean, mean - sd, mean + sd], axis=-2)
        labels = [[f"{key} = {value:g}" for value in results.coordinates[key][1]] for key in dimensions[:axis]]
        found[name] = {
            ", ".join(labels[k][i] for k, i in enumerate(point)): lines[point]
            for point in np.ndindex(lines.shape[:axis])
        }
    return found


def _read_back(dataset: Any) -> Results:
    paths = dataset.sizes["trajectory"]
    shown = dataset.isel(trajectory=slice(max(1, _BYTES_SHOWN * paths // max(dataset.nbytes, 1))))
    if shown.sizes["trajectory"] < paths:
        click.echo(f"Note: what is shown comes from the first {shown.sizes['trajectory']:,} paths.", err=True)
    variables, coordinates = (
        {name: (v.dims, v.values) for name, v in part.items()} for part in (shown.data_vars, shown.coords)
    )
    return Results(variables, coordinates, dataset.attrs)


@click.command()
@options.model_options
@click.option("--time", "horizon", type=float, required=True, help="When to stop.")
@click.option("-n", "--paths", "n", type=float, default=1000, show_default=True, help="The number of paths.")
@click.option("--points", type=int, default=101, show_default=True, help="Output times, evenly from 0 to --time.")
@click.option("--method", type=options.METHOD, default="gillespie", show_default=True)
@click.option("--dt", type=float, help="The step of a binomial method.")
@click.option(
    "--observe", multiple=True, metavar="EXPRESSION", help='Add a quantity, as in "peak(I)". Repeat it for several.'
)
@click.option("--out", type=options.FILE, help="Write the paths, as .nc, .csv or (streamed) .zarr.")
@click.option("--summary", is_flag=True, help="Write statistics to --out instead of paths.")
@click.option(
    "--quantiles", metavar="LIST", help="Add quantiles to the statistics, as in 0.05,0.5,0.95. Implies --summary."
)
@options.group(
    options.hardware_options, options.checkpoint_option, options.plot_option, options.json_option, options.quiet_option
)
def run(
    model: Path,
    horizon: float,
    points: int,
    observe: tuple[str, ...],
    summary: bool,
    quantiles: str | None,
    scheduler: str | None,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Run an ensemble, and show each quantity's mean and spread."""
    options.check_plot(plot)
    loaded, control = load(model), Control(not quiet)
    check_number("--time", horizon, positive=True)
    times = (
        np.arange(1 if points == 1 else 0, max(check_whole("--points", points, 1, 10**7), 2))
        * horizon
        / max(points - 1, 1)
    )
    times[-1] = horizon
    keeps_paths = given["out"] is not None and not summary and quantiles is None
    levels = None if keeps_paths else check_levels(quantiles and options.numbers(quantiles, "--quantiles"))
    extra = {text: text for text in observe}
    if loaded.patches and not keeps_paths:  # the spread of a total does not follow from each patch's
        extra |= {f"sum({name})": f"sum({name})" for name in loaded.species}
    with options.connected(scheduler) as client:
        results = run_ensemble(
            loaded, levels=levels, control=control, times=times, observe=extra, client=client, **given
        )
    results = results if isinstance(results, Results) else _read_back(results)
    facts = {key: results.attributes[key] for key in ("method", "dt", "n", "backend", "seed", "complete")}
    curves = _curves(results, loaded.species)
    final = {
        f"{name} at {label}" if label else name: {"mean": line[0, -1], "sd": line[2, -1] - line[0, -1]}
        for name, lines in curves.items()
        for label, line in lines.items()
    }
    if as_json:
        options.print_json(
            facts | {"dt": given["dt"], "complete": bool(facts["complete"]), "time": horizon, "quantities": final}
        )
    else:
        click.echo(
            f"{facts['n']:,} {facts['method']} paths on {facts['backend']}, seed {facts['seed']}. At t = {horizon:g}:"
        )
        width = max(map(len, final))
        click.echo(f"{'':<{width}}  {'mean':>13}  {'sd':>11}  {'error':>9}")
        for name, found in final.items():
            mean, sd = found["mean"], found["sd"]
            click.echo(f"{name:<{width}}  {mean:>13.7g}  {sd:>11.5g}  {sd / math.sqrt(facts['n']):>9.2g}")
    if plot:
        from .._plots import plot_spread

        options.save_plot(lambda: plot_spread(times, curves), plot)
    options.finish(control, facts["backend"], given["precision"])
