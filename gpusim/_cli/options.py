"""The options that the commands share."""

import contextlib
import dataclasses
import functools
import inspect
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from .._cuda.devices import find_devices
from .._display import as_text
from .._ensemble.options import BACKENDS, MAX_EVENTS, Hardware, Setup
from .._ensemble.results.storage import open_last_time
from .._ensemble.supervisor import Supervisor
from .._errors import BackendError, ModelError, check_whole, import_extra
from .._files import note_inputs
from .._model.formats.adding import with_added
from .._model.formats.importing import MAX_PENDING, Options
from .._model.formats.loading import read_file, read_toml
from .._model.inputs.dates import looks_like_date
from .._model.model import Model, Origin
from .._model.sweep import DETERMINISTIC
from .._program.code import PRECISIONS
from .._program.methods import METHODS
from .._program.methods.gillespie import GILLESPIE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILE = click.Path(path_type=Path)
METHOD, ANY_METHOD = click.Choice(list(METHODS)), click.Choice([*METHODS, DETERMINISTIC])
_WEAK_DOUBLE = 16  # GeForce cards have 32 or 64; data-centre cards have 2

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def group(*options: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def example(arguments: str) -> str:
    """For the end of a command's help. The backspace keeps click from wrapping the line."""
    return f"\b\nExample:\n  gpusim {arguments}"


def gathered(name: str, build: Callable[..., object], *options: Decorator) -> Decorator:
    """Options that reach a command as one argument, `name`, which `build` makes of them."""

    def apply(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**flags: object) -> None:
            own = {key: flags.pop(key) for key in inspect.signature(build).parameters}
            command(**flags, **{name: build(**own)})

        return group(*options)(gather)

    return apply


class _Time(click.ParamType):
    """A date stays text, for the model's calendar to read."""

    name = "time"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> float | str:
        if looks_like_date(value) or value.lower() == "steady":
            return value
        try:
            return int(value) if value.isdigit() else float(value)  # 20200301 may be a date too
        except ValueError:
            self.fail(f"{value!r} is neither a number nor a date such as 2020-03-01, nor inf or steady.", param, ctx)


TIME = _Time()


def numbers(text: str, flag: str) -> float | list[float]:
    """Read 2, or 1,2,3, or start:stop:count."""
    try:
        if text.count(":") == 2:
            start, stop, count = map(float, text.split(":"))
            return list(np.linspace(start, stop, check_whole("A count", count, 2, 10**7)))
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ModelError(
            f"Cannot read {text!r} in {flag}. Write a number, a list (1,2,3) or start:stop:count."
        ) from None


def overrides(settings: tuple[str, ...], flag: str = "--set") -> dict[str, object]:
    parameters: dict[str, object] = {}
    for setting in settings:
        name, equals, text = map(str.strip, setting.partition("="))
        if not equals or name in parameters:
            raise ModelError(f"Cannot use {flag} {setting}. Set each parameter once, as in {flag} beta=2.")
        parts = text.split(",")
        value = (parts if "," in text else text) if looks_like_date(parts[0]) else numbers(text, f"{flag} {name}")
        parameters[name] = {"along": name, "values": value} if isinstance(value, list) else value
    return parameters


def _setup(
    parameters: tuple[str, ...], start: Path | None, seed: int | None, precision: str, max_events: float
) -> Setup:
    return Setup(overrides(parameters), start and open_last_time(start), seed, precision, max_events)


@dataclasses.dataclass(frozen=True)
class Place:
    """The hardware as flags give it, before any connection is made."""

    backend: str
    threads: int | None
    team_width: int | None
    scheduler: str | None


@dataclasses.dataclass(frozen=True)
class ModelFile:
    path: Path
    scale: float | None
    net_rates: bool
    ignore_constraints: bool
    max_pending: int
    added: Path | None  # a TOML file with more keys
    observations: tuple[str, ...]

    def _added_keys(self) -> dict[str, object]:
        laws: dict[str, str] = {}
        for text in self.observations:
            name, equals, law = map(str.strip, text.partition("="))
            if not equals or name in laws:
                raise ModelError(
                    f'Cannot use --observation {text}. Give each its own name, as in --observation "seen=Poisson(X)".'
                )
            laws[name] = law
        keys = read_toml(self.added) if self.added else {}
        return with_added(keys, {"observations": laws}) if laws else keys

    def load(self) -> Model:
        options = Options(self.scale, self.net_rates, self.ignore_constraints, self.max_pending)
        model = read_file(self.path, options, self._added_keys(), self.added.parent if self.added else Path())
        if model.units != Origin().units:
            click.echo(as_text([f"Units: {model.units}"]), err=True)
        return model


model_options = group(
    gathered(
        "model",
        ModelFile,
        click.argument("path", metavar="MODEL", type=FILE),
        click.option("--scale", type=float, help="Molecules for one unit of substance, in SBML or a .net file."),
        click.option("--net-rates", is_flag=True, help="Accept too little noise from SBML laws that do not split."),
        click.option("--ignore-constraints", is_flag=True, help="Go on where a constraint of an SBML file fails."),
        click.option(
            "--max-pending",
            type=int,
            default=MAX_PENDING,
            show_default=True,
            help="The most firings of one SBML event that wait for their delays.",
        ),
        click.option(
            "--add", "added", type=FILE, help="Add the keys of this TOML file, such as observations and priors."
        ),
        click.option(
            "--observation", "observations", multiple=True, metavar="NAME=LAW", help="Add the law of a reported series."
        ),
    ),
    gathered(
        "setup",
        _setup,
        click.option(
            "--set",
            "parameters",
            multiple=True,
            metavar="NAME=VALUE",
            help="Override a parameter. A list (1,2,3) or start:stop:count sweeps it.",
        ),
        click.option("--start", type=FILE, help="Go on from the last time of these paths (.nc or .zarr)."),
        click.option("--seed", type=int, help="Repeats a run. [default: random, and shown]"),
        click.option("--precision", type=click.Choice(list(PRECISIONS)), default="double", show_default=True),
        click.option(
            "--max-events", type=float, default=MAX_EVENTS, help="The most events of one exact path. [default: 1e9]"
        ),
    ),
)
hardware_options = gathered(
    "place",
    Place,
    click.option("--backend", type=click.Choice(BACKENDS), default="auto", show_default=True),
    click.option("--threads", type=int, help="CPU threads. [default: all cores]"),
    click.option("--team-width", type=int, help="GPU lanes for each exact path, 1 to 32. [default: by model size]"),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address, or in this scheduler file."
    ),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
plot_option = click.option("--plot", type=FILE, help="Also draw a figure, as .png, .svg or .pdf.")
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
method_options = group(
    click.option("--method", type=ANY_METHOD, default=GILLESPIE.name, show_default=True),
    click.option("--dt", type=float, help="The step of a binomial method."),
)
checkpoint_option = click.option("--checkpoint", type=FILE, help="Save progress here; the same command resumes it.")


@contextlib.contextmanager
def connected(place: Place) -> Iterator[Hardware]:
    hardware, scheduler = Hardware(place.backend, place.threads, place.team_width), place.scheduler
    if scheduler is None:
        yield hardware
        return
    distributed = import_extra("distributed", "cluster", "--scheduler")
    is_a_file = Path(scheduler).is_file()
    if is_a_file:
        note_inputs(scheduler)
    try:
        client = distributed.Client(**{"scheduler_file" if is_a_file else "address": scheduler}, timeout=10)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"Cannot reach the scheduler {scheduler}: {error}. Check the address, and that it is running."
        ) from None
    with client:
        yield dataclasses.replace(hardware, client=client)


def check_plot(path: Path | None) -> None:
    if path:
        from .._plots.figures import check_plot_path

        check_plot_path(path)


def save_plot(draw: Callable[[], "Figure"], path: Path | None) -> None:
    if path:
        from .._plots.figures import save_figure

        save_figure(draw(), path)


def print_json(data: object) -> None:
    """JSON has no NaN or infinity, so they become null."""
    click.echo(json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None)))


def finish(supervisor: Supervisor, backend: str, precision: str) -> None:
    if backend == "cuda" and precision == "double":
        with contextlib.suppress(BackendError):
            if (device := find_devices()[1][0]).double_slowdown >= _WEAK_DOUBLE:
                slowdown = f"{device.name} runs double precision at 1/{device.double_slowdown} of its single rate"
                click.echo(f"Note: {slowdown}. Try --precision single.", err=True)
    if supervisor.signals:
        raise SystemExit(128 + supervisor.signals[0])
