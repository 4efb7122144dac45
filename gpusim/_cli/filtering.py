"""`gpusim likelihood`."""

from pathlib import Path

import click

from .._ensemble.options import Output, Setup, check_levels
from .._ensemble.results import storage
from .._ensemble.supervisor import Supervisor
from .._errors import ModelError
from .._inference.api import Asked, run_likelihood
from .._plotting import plot as draw
from . import options


def pairs(flag: str, texts: tuple[str, ...], example: str) -> list[tuple[str, str]]:
    parts = [text.partition("=") for text in texts]
    for text, (_, equals, _) in zip(texts, parts, strict=True):
        if not equals:
            raise ModelError(f"Cannot use {flag} {text}. Give a name and a value, as in {flag} {example}.")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def _default(texts: tuple[str, ...]) -> object:
    """One for all series, or one for each that is named."""

    def value(text: str) -> object:
        return text if text.isalpha() else options.numbers(text, "--default")

    if len(texts) == 1 and "=" not in texts[0]:
        return value(texts[0])
    return {name: value(text) for name, text in pairs("--default", texts, "cases=0")} or None


def _source(
    reports: Path,
    columns: tuple[str, ...],
    rows: tuple[str, ...],
    ignore: tuple[str, ...],
    unknown: str | None,
    repeats: str | None,
    since: float | str | None,
    until: float | str | None,
    day_first: bool | None,
    weeks: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    keep: tuple[str, ...],
    gaps: tuple[str, ...],
    default: tuple[str, ...],
    every: str | None,
    week_day: str | None,
    year: str | None,
    time_origin: float | None,
    time_unit: float | None,
) -> dict[str, object]:
    values: dict[str, list[str]] = {}
    for name, value in pairs("--rows", rows, "location=06"):
        values.setdefault(name, []).append(value)
    given = {
        "file": reports,
        "column": next((text for text in columns if "=" not in text), None),
        "columns": dict(pairs("--column", tuple(text for text in columns if "=" in text), "cases=London")) or None,
        "rows": {name: found if found[1:] else found[0] for name, found in values.items()},
        "ignore": list(ignore),
        "unknown": unknown,
        "repeats": repeats,
        "since": since,
        "until": until,
        "day_first": day_first,
        "weeks": weeks,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "keep": list(keep) or None,
        "gaps": list(gaps) or None,
        "default": _default(default),
        "every": every if every is None or " " in every else options.numbers(every, "--every"),
        "week_day": week_day,
        "year": year,
        "time_origin": time_origin,
        "time_unit": time_unit,
    }
    return {key: value for key, value in given.items() if value is not None}


def read_blocks(texts: tuple[str, ...]) -> object:
    if not any("=" in text for text in texts):
        return list(texts) or None
    groups = pairs("--blocks", texts, "north=Leeds,Hull")
    return {name: [label.strip() for label in labels.split(",")] for name, labels in groups}


def check_outputs(outputs: list[Path | None], state: Path | None) -> None:
    paths = [storage.check_output(path).resolve() for path in filter(None, (*outputs, state))]
    if state and (state.suffix.lower() == ".csv" or paths.count(state.resolve()) > 1):
        raise ModelError("--save-state needs a .nc or .zarr file of its own.")
    if len(set(paths)) < len(paths):
        raise ModelError("Two outputs have one name. Give each its own.")


blocks_option = click.option(
    "--blocks",
    multiple=True,
    metavar="AXIS | NAME=LABELS",
    help="Resample coupled cells apart, as an approximation: along an axis, or in groups such as north=Leeds,Hull.",
)
report_options = options.gathered(
    "source",
    _source,
    click.argument("reports", type=options.FILE),
    click.option("--sheet", metavar="NAME", help="Of a workbook that has several."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="[NAME=]COLUMN",
        help="Read this observation, or `time`, or this axis, from this column. One observation needs no name.",
    ),
    click.option("--rows", multiple=True, metavar="COLUMN=VALUE", help="Read only the rows that have this value."),
    click.option("--ignore", multiple=True, metavar="NAME", help="Leave out this column, or the rows with this label."),
    click.option("--unknown", type=click.Choice(["refuse", "ignore"]), help="For places that the model lacks."),
    click.option("--repeats", type=click.Choice(["refuse", "sum"]), help="For several reports of one time and place."),
    click.option("--keep", multiple=True, metavar="LABEL", help="Add these rows too, though they look like a total."),
    click.option("--gaps", multiple=True, metavar="MARKER", help="A cell that has this is a gap, as X or -999."),
    click.option("--default", multiple=True, metavar="[NAME=]VALUE", help="What an absent row holds: 0, or `gap`."),
    click.option("--every", metavar="INTERVAL", help='The time between rows, for --default, as 7 or "1 month".'),
    click.option("--since", type=options.TIME, help="Leave out the reports before this time or date."),
    click.option("--until", type=options.TIME, help="Leave out the reports after it."),
    click.option("--weeks", type=click.Choice(["iso", "mmwr"]), help="The calendar of a week such as 2020-W10."),
    click.option(
        "--week-day", type=click.Choice(["first", "last"]), help="The day of a week's report. [default: last]"
    ),
    click.option("--year", metavar="COLUMN | YEAR", help="For weeks that are bare numbers."),
    click.option("--time-origin", type=float, help="The model's time is (the table's - origin) * unit."),
    click.option("--time-unit", type=float, help="See --time-origin."),
    click.option("--encoding", help="Of a text file that is not UTF-8 and has no byte-order mark."),
    click.option("--day-first/--month-first", default=None, help="How to read a date such as 03/04/2020."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if it is in doubt."),
)


@click.command(
    epilog=options.example("likelihood examples/outbreak.toml examples/data/outbreak.csv --replicates 4 --plot fit.png")
)
@options.model_options
@report_options
@click.option("-n", "--particles", "n", type=float, help="Of each filter. [default: the paths of --start, or 1000]")
@click.option("--replicates", type=int, default=1, show_default=True, help="Filters, for a standard error.")
@blocks_option
@click.option("--paths", type=int, help="Draw so many whole histories, given all reports. --out then holds those.")
@options.method_options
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
    blocks: tuple[str, ...],
    paths: int | None,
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
    check_outputs([out], save_state)
    output = Output(list(observe), levels=check_levels(quantiles and options.numbers(quantiles, "--quantiles")))
    supervisor = Supervisor(not quiet)
    with options.connected(place) as hardware:
        fit = run_likelihood(
            model.load(),
            source,
            Asked(n, method, dt, read_blocks(blocks), replicates, paths),
            setup,
            output,
            hardware,
            supervisor,
        )
    if as_json:
        options.print_json(fit._summary())
    else:
        click.echo(fit)
    if out:
        storage.save(fit._stored(), out)
    if save_state:
        storage.save(fit._state(), save_state)
    options.save_plot(lambda: draw(fit), plot)
    options.finish(supervisor, fit.backend, setup.precision)
