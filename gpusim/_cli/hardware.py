"""`gpusim calibrate`, `gpusim devices` and `gpusim selftest`."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from .._cpu.processor import description
from .._cuda.backend import CudaBackend
from .._cuda.devices import find_devices, telemetry
from .._ensemble.engines import choose_engine
from .._ensemble.options import Setup
from .._ensemble.selftest import FULL, SHORT, run_cases
from .._errors import BackendError, check_number
from .._planner.cost import calibration
from .._program.methods import METHODS
from .._resources import usable_cores
from .._version import __version__
from . import options


@click.command(epilog=options.example("calibrate examples/sis.toml --time 20 --seconds 0.05 --plot psi.png"))
@options.model_options
@click.option("--time", "horizon", type=options.TIME, required=True, help="When each path ends.")
@click.option("--dt", type=float, help="The step at which to time the binomial methods. [default: time / 1000]")
@click.option("--method", "methods", type=options.METHOD, multiple=True, help="Time only this one. [default: all]")
@click.option(
    "--seconds", type=float, default=0.3, show_default=True, help="Double the paths until a run takes this long."
)
@options.group(options.hardware_options, options.plot_option, options.json_option)
def calibrate(
    model: options.ModelFile,
    setup: Setup,
    horizon: float | str,
    dt: float | None,
    methods: tuple[str, ...],
    seconds: float,
    plot: Path | None,
    as_json: bool,
    place: options.Place,
) -> None:
    """Time each method against the number of paths, to measure ψ. The planner then uses the result."""
    options.check_plot(plot)
    jobs = calibration.calibration_jobs(model.load(), horizon, dt, methods or METHODS, setup)
    with options.connected(place) as hardware:
        found = calibration.calibrate(choose_engine(hardware), jobs, check_number("--seconds", seconds, positive=True))
    options.print_json(found) if as_json else click.echo(calibration_table(found))
    if plot:
        from .._plots.planning import plot_calibration

        options.save_plot(lambda: plot_calibration(found), plot)


def calibration_table(found: dict[str, Any]) -> str:
    lines = [found["hardware"]]
    for name, method in found["methods"].items():
        cost = (
            f"C_U = {method['C_U']:.3g} s a path and unit of time"
            if "C_U" in method
            else f"C_B = {method['C_B']:.3g} s a path and step of {method['dt']:g}"
        )
        low, high = method["psi_interval"]
        logged = {
            entry["paths"]: ", ".join(f"{key} {value}" for key, value in entry.items() if key != "paths")
            for entry in method["telemetry"]
        }
        lines += [
            "",
            f"{name}: {cost}",
            f"ψ = {method['psi']:.2f} (95 %: {low:.2f} to {high:.2f}); saturates at {method['saturation']:,.0f} paths",
            f"{'paths':>12}  {'seconds':>9}  local ψ",
        ]
        for paths, seconds, psi in zip(method["paths"], method["seconds"], method["local_psi"], strict=True):
            lines.append(f"{paths:>12,}  {seconds:>9.4f}  {psi:>7.2f}  {logged.get(paths, '')}".rstrip())
    return "\n".join(lines)


def _survey() -> dict[str, Any]:
    facts: dict[str, Any] = {"cpu": description(), "cores": usable_cores(), "gpus": []}
    try:
        facts["gpus"] = [dataclasses.asdict(device) | {"nvml": telemetry(device)} for device in find_devices()[1]]
    except BackendError as error:
        facts["problem"] = str(error)
    return facts


def _survey_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield f"cpu     {facts['cpu']}, {facts['cores']} cores"
    for gpu in facts["gpus"]:
        yield (
            f"cuda:{gpu['index']}  {gpu['name']}, sm_{gpu['capability'][0]}{gpu['capability'][1]}, "
            f"{gpu['multiprocessors']} multiprocessors, {gpu['memory'] / 2**30:.1f} GiB, "
            f"double precision at 1/{gpu['double_slowdown']}, CUDA driver {gpu['driver']}"
            + ", drives a display" * gpu["watchdog"]
            + "".join(f", {key} {value}" for key, value in gpu["nvml"].items())
        )
    if "problem" in facts:
        yield f"cuda    No GPU is usable. {facts['problem']}"


@click.command(epilog=options.example("devices"))
@options.json_option
def devices(as_json: bool) -> None:
    """List the processors that gpusim can use."""
    if as_json:
        options.print_json(_survey())
    else:
        click.echo("\n".join(_survey_lines(_survey())))


def run_selftest(say: Callable[[str], None], *, is_brief: bool = False) -> int:
    """Return the number of failures."""
    cases = SHORT if is_brief else FULL
    say(f"gpusim {__version__}, Python {platform.python_version()}, {platform.platform()}")
    ours = ("numpy", "numba", "llvmlite", "cupy", "nvidia")
    found = importlib.metadata.distributions()
    say(", ".join(sorted({f"{p.name} {p.version}" for p in found if (p.name or "").startswith(ours)})))
    for line in _survey_lines(survey := _survey()):
        say(line)
    suites = {"cpu": run_cases(None, [case for case in cases if case.mean is not None and not case.team])}
    if survey["gpus"]:
        cupy, gpus = find_devices()
        suites |= {f"cuda:{device.index}": run_cases(CudaBackend(cupy, [device]), cases) for device in gpus}
    failures = 0
    for place, results in suites.items():
        for name, problem in results:
            say(f"{'FAILED' if problem else 'ok':<6}  {place:<6}  {name}{f': {problem}' if problem else ''}")
            failures += bool(problem)
    passed = "All passed." if survey["gpus"] else "The CPU passed. No CUDA kernel was run."
    say(f"{failures} failed." if failures else passed)
    return failures


@click.command(epilog=options.example("selftest"))
def selftest() -> None:
    """Check each back end against known answers, and each GPU against the CPU."""
    raise SystemExit(bool(run_selftest(click.echo)))
