"""`gpusim posterior` and `gpusim maximize`."""

from collections.abc import Callable
from pathlib import Path

import click

from .._ensemble.options import Output, Setup
from .._ensemble.results import storage
from .._ensemble.supervisor import Supervisor
from .._errors import ModelError
from .._inference.api import Asked
from .._plotting import plot as draw
from . import options
from .filtering import blocks_option, check_outputs, pairs, read_blocks, report_options


def _asked(n: float | None, method: str | None, dt: float | None, blocks: tuple[str, ...]) -> Asked:
    return Asked(n, method, dt, read_blocks(blocks))


def _named(flag: str, texts: tuple[str, ...], example: str, read: Callable[[str], object]) -> dict[str, object]:
    found = {name: read(text) for name, text in pairs(flag, texts, example)}
    if len(found) < len(texts):
        raise ModelError(f"{flag} has a name twice. Keep one.")
    return found


_fit_options = options.group(
    options.gathered(
        "asked",
        _asked,
        click.option("-n", "--particles", "n", type=float, help="Of each filter. [default: chosen]"),
        click.option("--method", type=options.ANY_METHOD, help="[default: chosen]"),
        click.option("--dt", type=float, help="The step of a binomial method. [default: chosen]"),
        blocks_option,
    ),
    options.checkpoint_option,
    options.hardware_options,
    options.plot_option,
    options.json_option,
    options.quiet_option,
)


@click.command(
    epilog=options.example(
        'posterior examples/outbreak.toml examples/data/outbreak.csv --prior "R0=LogNormal(0.5, 0.3)"'
    )
)
@options.model_options
@report_options
@click.option("--prior", "priors", multiple=True, metavar="NAME=LAW", help="[default: the file's own]")
@click.option("--ess", type=int, default=400, show_default=True, help="The effective draws to reach.")
@click.option("--max-time", type=float, help="Give the best answer within about so many seconds.")
@click.option("--observe", multiple=True, metavar="EXPRESSION", help="Keep this quantity in the histories too.")
@click.option("--out", type=options.FILE, help="Write the draws, as .nc, .csv or .zarr.")
@click.option("--save-paths", type=options.FILE, help="Write the histories.")
@click.option("--save-state", type=options.FILE, help="Write their ends (.nc or .zarr), for `run --start`.")
@_fit_options
def posterior(
    model: options.ModelFile,
    setup: Setup,
    source: dict[str, object],
    priors: tuple[str, ...],
    ess: int,
    max_time: float | None,
    observe: tuple[str, ...],
    out: Path | None,
    save_paths: Path | None,
    save_state: Path | None,
    asked: Asked,
    checkpoint: Path | None,
    place: options.Place,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Draw from the posterior of parameters, given a table of REPORTS."""
    from .._inference.fitting.api import run_posterior  # SciPy's statistics are slow to import
    from .._inference.fitting.likelihoods import Problem

    options.check_plot(plot)
    check_outputs([out, save_paths], save_state)
    given = _named("--prior", priors, '"beta=LogNormal(0, 0.5)"', str) or None
    output, supervisor = Output(list(observe), checkpoint=checkpoint), Supervisor(not quiet)
    with options.connected(place) as hardware:
        problem = Problem(model.load(), source, asked.blocks, setup, output, hardware, supervisor)
        post = run_posterior(problem, given, asked, ess, max_time)
    if as_json:
        options.print_json(post._summary())
    else:
        click.echo(post)
    for path, results in ((out, post._draws), (save_paths, post._paths), (save_state, post._state)):
        if path:
            storage.save(results(), path)
    options.save_plot(lambda: draw(post), plot)
    options.finish(supervisor, post.backend, setup.precision)


@click.command(epilog=options.example("maximize examples/outbreak.toml examples/data/outbreak.csv --bounds R0=1,5"))
@options.model_options
@report_options
@click.option("--bounds", multiple=True, required=True, metavar="NAME=LOW,HIGH", help="Fit this number.")
@_fit_options
def maximize(
    model: options.ModelFile,
    setup: Setup,
    source: dict[str, object],
    bounds: tuple[str, ...],
    asked: Asked,
    checkpoint: Path | None,
    place: options.Place,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Find the values that best explain a table of REPORTS. A sweep in --set gives a profile."""
    from .._inference.fitting.api import run_maximize
    from .._inference.fitting.likelihoods import Problem

    options.check_plot(plot)
    given = _named("--bounds", bounds, "beta=0.1,5", lambda text: options.numbers(text, "--bounds"))
    output, supervisor = Output(checkpoint=checkpoint), Supervisor(not quiet)
    with options.connected(place) as hardware:
        best = run_maximize(
            Problem(model.load(), source, asked.blocks, setup, output, hardware, supervisor), given, asked
        )
    if as_json:
        options.print_json(best._summary())
    else:
        click.echo(best)
    options.save_plot(lambda: draw(best), plot)
    options.finish(supervisor, best.backend, setup.precision)
