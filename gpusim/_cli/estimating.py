"""`gpusim estimate` and `gpusim plan`."""

from pathlib import Path
from typing import Any

import click

from .._ensemble.control import Control
from .._errors import ModelError
from .._files import check_writable
from .._model.loading import load
from .._planner import api
from .._planner.plan import Plan
from . import options

_planning = options.group(
    options.model_options,
    click.option(
        "--observe",
        "observable",
        multiple=True,
        metavar="EXPRESSION",
        help='What to average, as in "I / N". Repeat it for several.',
    ),
    click.option("--time", type=float, help="When to observe."),
    click.option("--error", type=float, help="The target: bias plus one standard error."),
    click.option("--relative-error", type=float, help="The target, as a share of the mean."),
    click.option("--confidence", type=float, help="Make the error a bound at this level, as in 0.95."),
    click.option("--max-time", type=float, metavar="SECONDS", help="Give the best answer within this time."),
    click.option("--method", type=options.METHOD, help="[default: the fastest]"),
    click.option("--save-plan", type=options.FILE, help="Write the plan as JSON. `gpusim estimate PLAN.json` runs it."),
    *(options.hardware_options, options.plot_option, options.json_option, options.quiet_option),
)
_HARDWARE = ("backend", "threads", "team_width", "checkpoint")


def _request(given: dict[str, Any]) -> dict[str, Any]:
    model, observable = load(given["model"]), given["observable"]
    for flag, value in (("--observe", observable or None), ("--time", given["time"])):
        if value is None:
            raise click.UsageError(f"Missing option '{flag}'.")
    if all(given[name] is None for name in ("error", "relative_error", "max_time")):
        raise click.UsageError("Give a target: --error, --relative-error or --max-time.")
    return given | {"model": model, "observable": observable[0] if len(observable) == 1 else observable}


def _check_outputs(plot: Path | None, save_plan: Path | None) -> None:
    options.check_plot(plot)
    if save_plan:
        check_writable(save_plan)


def _show(result: Any, chosen: Plan, as_json: bool, plot: Path | None, save_plan: Path | None) -> None:
    options.print_json(result._summary()) if as_json else click.echo(result)
    if save_plan:
        chosen.save(save_plan)
    options.save_plot(chosen.plot, plot)


@click.command()
@_planning
@options.checkpoint_option
def estimate(
    scheduler: str | None, as_json: bool, quiet: bool, plot: Path | None, save_plan: Path | None, **given: Any
) -> None:
    """Estimate a mean to a target error. MODEL is a model file, or a saved plan."""
    _check_outputs(plot, save_plan)
    control, context = Control(not quiet), click.get_current_context()
    is_plan = given["model"].suffix.lower() == ".json"
    for name in given.keys() - {"model", *_HARDWARE} if is_plan else ():
        if context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE:
            raise ModelError(
                f"A saved plan fixes its {name.replace('_', ' ')}. Drop the option, or give the model's file."
            )
    request = Plan.load(given["model"]) if is_plan else _request(given)
    with options.connected(scheduler) as client:
        if isinstance(request, Plan):
            result = request._run(control, client=client, **{name: given[name] for name in _HARDWARE})
        else:
            result = api.run_estimate(request | {"client": client}, control)
    _show(result, result.plan, as_json, plot, save_plan)
    options.finish(control, result.backend, result.plan._question.job.precision)


@click.command()
@_planning
def plan(
    scheduler: str | None, as_json: bool, quiet: bool, plot: Path | None, save_plan: Path | None, **given: Any
) -> None:
    """Choose the method, step and number of paths for a target error, without the run."""
    _check_outputs(plot, save_plan)
    request = _request(given)
    with options.connected(scheduler) as client:
        chosen = api.plan(**request, client=client, progress=not quiet)
    _show(chosen, chosen, as_json, plot, save_plan)
    options.finish(Control(), chosen.backend, given["precision"])
