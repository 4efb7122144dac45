"""`gpusim estimate` and `gpusim plan`."""

import dataclasses
from pathlib import Path

import click

from .._ensemble.options import Setup
from .._ensemble.results.checkpoint import Checkpoint
from .._ensemble.supervisor import Supervisor, library_call
from .._errors import ModelError
from .._files import check_writable
from .._planner.api import ask, plan_anywhere, run_estimate
from .._planner.plan import Estimate, Plan
from .._planner.question import Asked, Target
from .._plotting import plot as draw
from . import options

_BESIDE_A_PLAN = (
    "path",
    "backend",
    "threads",
    "team_width",
    "scheduler",
    "checkpoint",
    "as_json",
    "quiet",
    "plot",
    "save_plan",
)


@dataclasses.dataclass
class _Asked:
    observable: tuple[str, ...]
    baseline: tuple[str, ...]
    time: float | str | None
    error: float | None
    relative_error: float | None
    confidence: float | None
    max_time: float | None
    method: str | None
    variance_reduction: bool

    def question(
        self, file: options.ModelFile, setup: Setup, supervisor: Supervisor, *, is_resumed: bool = False
    ) -> tuple[Asked, Target]:
        model, observable = file.load(), self.observable
        if not observable or self.time is None:
            raise click.UsageError(f"Missing option '{'--time' if observable else '--observe'}'.")
        if self.error is None and self.relative_error is None and self.max_time is None:
            raise click.UsageError("Give a target: --error, --relative-error or --max-time.")
        target = Target(
            self.error, self.relative_error, self.confidence, self.max_time, self.method, self.variance_reduction
        )
        setup = dataclasses.replace(setup, baseline=options.overrides(self.baseline, "--baseline") or None)
        observed = observable[0] if len(observable) == 1 else observable
        return ask(model, observed, self.time, target, setup, supervisor, is_resumed=is_resumed), target


_planning = options.group(
    options.model_options,
    options.gathered(
        "asked",
        _Asked,
        click.option(
            "--observe",
            "observable",
            multiple=True,
            metavar="EXPRESSION",
            help='What to estimate, as in "I / N" or "quantile(peak(I), 0.95)". Repeat it for several.',
        ),
        click.option(
            "--baseline",
            multiple=True,
            metavar="NAME=VALUE",
            help="Give the change from a run with this value. Repeat it for several.",
        ),
        click.option("--time", type=options.TIME, help="When to observe: a number, a date, inf or steady."),
        click.option("--error", type=float, help="The target: bias plus one standard error."),
        click.option("--relative-error", type=float, help="The target, as a share of the mean."),
        click.option("--confidence", type=float, help="Make the error a bound at this level, as in 0.95."),
        click.option("--max-time", type=float, metavar="SECONDS", help="Give the best answer within this time."),
        click.option("--method", type=options.METHOD, help="[default: the fastest]"),
        click.option(
            "--variance-reduction/--no-variance-reduction",
            default=True,
            help="Use control variates where they pay. [default: on]",
        ),
    ),
    click.option("--save-plan", type=options.FILE, help="Write the plan as JSON. `gpusim estimate PLAN.json` runs it."),
    *(options.hardware_options, options.plot_option, options.json_option, options.quiet_option),
)


def _saved_plan(path: Path) -> Plan:
    context = click.get_current_context()
    for name in context.params:
        if name not in _BESIDE_A_PLAN and context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE:
            raise ModelError(
                f"A saved plan fixes its {name.replace('_', ' ')}. Drop the option, or give the model's file."
            )
    return Plan.load(path)


def _check_outputs(plot: Path | None, save_plan: Path | None) -> None:
    options.check_plot(plot)
    if save_plan:
        check_writable(save_plan)


def _show(result: Estimate | Plan, chosen: Plan, as_json: bool, plot: Path | None, save_plan: Path | None) -> None:
    if as_json:
        options.print_json(result._summary())
    else:
        click.echo(result)
    if save_plan:
        chosen.save(save_plan)
    # One number makes no picture, so without a sweep an estimate shows how it was planned.
    options.save_plot(lambda: draw(result if chosen._question.job.sweep.shown.grid else chosen), plot)


@click.command(epilog=options.example('estimate examples/sis.toml --observe "I / N" --time 20 --error 1e-4'))
@_planning
@options.checkpoint_option
def estimate(
    model: options.ModelFile,
    setup: Setup,
    asked: _Asked,
    save_plan: Path | None,
    place: options.Place,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
    checkpoint: Path | None,
) -> None:
    """Estimate a mean to a target error. MODEL is a model file, or a saved plan."""
    _check_outputs(plot, save_plan)
    supervisor = Supervisor(not quiet)
    with options.connected(place) as hardware:
        if model.path.suffix.lower() == ".json":
            result = _saved_plan(model.path)._run(hardware, checkpoint, supervisor)
        else:
            saved = Checkpoint(checkpoint)
            question, target = asked.question(model, saved.seeded(setup), supervisor, is_resumed=saved.is_resumed)
            result = run_estimate(question, target, hardware, saved, supervisor)
    _show(result, result.plan, as_json, plot, save_plan)
    options.finish(supervisor, result.backend, result.plan._question.job.precision)


@click.command(
    epilog=options.example('plan examples/sis.toml --observe "I / N" --time 20 --error 1e-4 --save-plan plan.json')
)
@_planning
def plan(
    model: options.ModelFile,
    setup: Setup,
    asked: _Asked,
    save_plan: Path | None,
    place: options.Place,
    plot: Path | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Choose the method, step and number of paths for a target error, without the run."""
    _check_outputs(plot, save_plan)
    with options.connected(place) as hardware, library_call(not quiet, resumable=False) as supervisor:
        question, target = asked.question(model, setup, supervisor)
        chosen = plan_anywhere(question, target, hardware, supervisor)
    _show(chosen, chosen, as_json, plot, save_plan)
    options.finish(supervisor, chosen.backend, setup.precision)
