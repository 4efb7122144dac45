"""The command line. Results go to standard output; progress, warnings and errors go to standard error."""

import io
import os
import signal
import sys
import warnings

import click

from .._errors import BackendError, Error, ModelError
from .._files import guarding_inputs
from .._version import __version__
from .estimating import estimate, plan
from .filtering import likelihood
from .fitting import maximize, posterior
from .hardware import calibrate, devices, selftest
from .options import example
from .reporting import report
from .running import run


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> object:
        try:
            with guarding_inputs():
                return super().invoke(context)
        except KeyboardInterrupt:  # click would exit with 1, as for a run that failed
            click.echo("Stopped.", err=True)
            sys.exit(128 + signal.SIGINT)


@click.group(
    cls=_Commands,
    commands=[estimate, plan, run, likelihood, posterior, maximize, calibrate, devices, selftest, report],
    epilog=example('estimate examples/sis.toml --observe "I / N" --time 20 --error 1e-4'),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="gpusim")
def gpusim() -> None:
    """Averages over Markov jump processes to a target error."""


def main(args: list[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a run that failed, and 128 + the signal's number for one that was stopped."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # ± and Δ must not crash an ASCII console, nor be lost in a file that Windows would write in a code page.
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        try:
            gpusim.main(args, "gpusim", windows_expand_args=False)  # the * of an expression is no wildcard
        except Error as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2 if isinstance(error, ModelError | BackendError) else 1)
        except MemoryError:
            click.echo("Error: The machine ran out of memory. Ask for fewer paths, times or patches.", err=True)
            sys.exit(1)
