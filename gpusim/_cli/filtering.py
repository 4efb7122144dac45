"""`gpusim likelihood`."""

from pathlib import Path

import click

from .._ensemble import storage
from .._ensemble.control import Control
from .._ensemble.options import Output, Setup, check_levels
from .._errors import ModelError
from .._filter.api import run_likelihood
from .._plotting import plot as draw
from .._program.methods import GILLESPIE
from . import options


def _source(reports: Path, columns: tuple[str, ...], day_first: bool | None, decimal: str | None) -> dict[str, object]:
    pairs = [text.partition("=") for text in columns]
    for text, (_, equals, _) in zip(columns, pairs, strict=True):
        if not equals:
            raise ModelError(f"Cannot use --column {text}. Name an observation and its column: --column cases=London.")
    chosen = {name.strip(): column.strip() for name, _, column in pairs} or None
    given = {"file": reports, "columns": chosen, "day_first": day_first, "decimal": decimal}
    return {key: value for key, value in given.items() if value is not None}


@click.command(
    epilog=options.example("likelihood examples/outbreak.toml examples/data/outbreak.csv --replicates 4 --plot fit.png")
)
@options.model_options
@options.gathered(
    "source",
    _source,
    click.argument("reports", type=options.FILE),
    click.option(
        "--column", "columns", multiple=True, metavar="NAME=COLUMN", help="Read this observation from this column."
    ),
    click.option("--day-first/--month-first", default=None, help="How to read a date such as 03/04/2020."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if it is in doubt."),
)
@click.option("-n", "--particles", "n", type=float, help="Of each filter. [default: the paths of --start, or 1000]")
@click.option("--replicates", type=int, default=1, show_default=True, help="Filters, for a standard error.")
@click.option("--method", type=options.METHOD, default=GILLESPIE.name, show_default=True)
@click.option("--dt", type=float, help="The step of a binomial method.")
@click.option("--observe", multiple=True, metavar="EXPRESSION", help="Filter this quantity too.")
@click.option("--quantiles", metavar="LIST", help="Add quantiles to the filtered statistics, as in 0.05,0.5,0.95.")
@click.option("--out", type=options.FILE, help="Write the filtered statistics, as .nc, .csv or .zarr.")
@click.option("--save-state", type=options.FILE, help="Write the last particles (.nc or .zarr), for `run --start`.")
@options.group(options.hardware_options, options.plot_option, options.json_option, options.quiet_option)
def likelihood(
    model: options.ModelFile,
    setup: Setup,
    source: dict[str, object],
    n: float | None,
    replicates: int,
    method: str,
    dt: float | None,
    observe: tuple[str, ...],
    quantiles: str | None,
    out: Path | None,
    save_state: Path | None,
    place: options.Place,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Find the log-likelihood of a table of REPORTS, by a particle filter."""
    options.check_plot(plot)
    for path in filter(None, (out, save_state)):
        storage.check_output(path)
    if save_state and (save_state.suffix.lower() == ".csv" or (out and out.resolve() == save_state.resolve())):
        raise ModelError("--save-state needs a .nc or .zarr file of its own.")
    if out and out.resolve() == Path(str(source["file"])).resolve():
        raise ModelError(f"--out would replace the reports in {out}. Choose another name.")
    output = Output(list(observe), levels=check_levels(quantiles and options.numbers(quantiles, "--quantiles")))
    control = Control(not quiet)
    with options.connected(place) as hardware:
        fit = run_likelihood(model.load(), source, n, replicates, method, dt, setup, output, hardware, control)
    if as_json:
        options.print_json(fit._summary())
    else:
        click.echo(fit)
    if out:
        storage.save(fit._stored(), out)
    if save_state:
        storage.save(fit._state(), save_state)
    options.save_plot(lambda: draw(fit), plot)
    options.finish(control, fit.backend, setup.precision)
