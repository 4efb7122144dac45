"""`plan` and `estimate`."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from .._ensemble.backends import may_use_a_gpu
from .._ensemble.cautions import warn_of_quantities
from .._ensemble.engine import Engine
from .._ensemble.engines import SMALL_SECONDS, choose_engine
from .._ensemble.job import make_job
from .._ensemble.options import MAX_EVENTS, Hardware, Observables, Setup, named_expressions
from .._ensemble.results.checkpoint import Checkpoint
from .._ensemble.supervisor import Supervisor, library_call
from .._errors import ModelError, brief
from .._files import PathLike
from .._model.checks import is_list
from .._model.model import Model
from .._program.methods import GILLESPIE
from .cost.costs import MeasuredCosts
from .pilot.recording import make_plan
from .pilot.trials import Runner
from .plan import Estimate, Plan, carry_out
from .question import Errors, Question, Target, in_order, split_variance

if TYPE_CHECKING:
    import distributed


def ask(
    model: Model, observable: Observables, when: object, target: Target, setup: Setup, supervisor: Supervisor
) -> Question:
    """This starts the clock of `max_time`."""
    supervisor.deadline = supervisor.clock() + (target.max_time or math.inf)
    if is_list(when):
        raise ModelError(f"`time` must be one number or date, not {brief(when)}. For several times, use summarize.")
    observables = named_expressions(observable)
    inner = {f"z{index}:{name}": split_variance(text)[0] for index, (name, text) in enumerate(observables.items())}
    job = make_job(model, inner, [when], GILLESPIE.name, None, setup)
    warn_of_quantities(job)
    if job.sweep.draws:  # shuffled, so that a run which the time cuts short has a fair sample of even a sorted table
        job = job.but(sweep=job.sweep.shuffled(job.seed), stratified=job.sweep.draws > 1)
    error = in_order("`error`", target.error, observables)
    relative_error = in_order("`relative_error`", target.relative_error, observables)
    return Question(job, observables, isinstance(observable, str), error, relative_error, target.confidence)


def plan_here(question: Question, target: Target, engine: Engine, supervisor: Supervisor) -> Plan:
    """By the costs that are measured on this engine."""
    return make_plan(Runner(question, engine, supervisor), MeasuredCosts(engine, question.job), target)


def plan_anywhere(
    question: Question, target: Target, hardware: Hardware, supervisor: Supervisor
) -> tuple[Plan, Engine]:
    """Where "auto" could take a GPU, the CPU gets as long as its start would take, to show that the job is small."""
    if hardware.backend == "auto" and hardware.client is None and target.max_time is None and may_use_a_gpu():
        engine, deadline = choose_engine(dataclasses.replace(hardware, backend="cpu")), supervisor.deadline
        supervisor.deadline = supervisor.clock() + SMALL_SECONDS
        try:
            found = plan_here(question, target, engine, supervisor)
            if not supervisor.stopped and found.predicted_time < SMALL_SECONDS and np.isfinite(found._bias).all():
                return found, engine
        finally:
            supervisor.deadline = deadline
    engine = choose_engine(hardware)
    return plan_here(question, target, engine, supervisor), engine


def run_estimate(
    question: Question, target: Target, hardware: Hardware, saved: Checkpoint, supervisor: Supervisor
) -> Estimate:
    call = {"call": "estimate", "method": target.method, "max_time": target.max_time, **question.to_spec()}
    asked = question.job.but(stratified=False)  # the saved plan says how it samples, and those of format 2 did not
    saved.claim(asked, call if target.variance_reduction else call | {"variance_reduction": False})
    if "plan" in saved.header:
        return carry_out(Plan._from_spec(saved.header["plan"]), choose_engine(hardware), supervisor, saved)
    chosen, engine = plan_anywhere(question, target, hardware, supervisor)
    if saved.path:
        saved.header["plan"] = chosen._to_spec()
        saved.save(lambda: chosen._head)
    return carry_out(chosen, engine, supervisor, saved)


def plan(
    model: Model,
    observable: Observables,
    time: object,
    error: Errors | None = None,
    *,
    relative_error: Errors | None = None,
    confidence: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    parameters: object = None,
    start: object = None,
    baseline: object = None,
    variance_reduction: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: "distributed.Client | None" = None,
    progress: bool = True,
) -> Plan:
    """Run the pilot of `estimate`, and return its decision without carrying it out.

    Args:
        model, observable, time, error, relative_error, confidence, max_time, method: As in `estimate`.
        parameters, start, baseline, variance_reduction, seed: Likewise.
        backend, threads, precision, max_events, team_width, client, progress: As in `simulate`.

    Example:
        >>> gpusim.plan(gpusim.Model(["X -> ; X"], {"X": 1000}), "X", 2, 0.01).method
        'binomial'
    """
    target = Target(error, relative_error, confidence, max_time, method, variance_reduction)
    setup = Setup(parameters, start, seed, precision, max_events, baseline)
    hardware = Hardware(backend, threads, team_width, client)
    with library_call(progress, resumable=False) as supervisor:
        question = ask(model, observable, time, target, setup, supervisor)
        return plan_anywhere(question, target, hardware, supervisor)[0]


def estimate(
    model: Model,
    observable: Observables,
    time: object,
    error: Errors | None = None,
    *,
    relative_error: Errors | None = None,
    confidence: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    parameters: object = None,
    start: object = None,
    baseline: object = None,
    variance_reduction: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: "distributed.Client | None" = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Estimate:
    """Return the mean of `observable` at `time` to within `error`, by the fastest method, step and number of paths.

    Args:
        model: From `Model` or `load`.
        observable: An expression, a list of them, or a mapping from names to them. A condition, such as "I == 0",
            gives a probability, and "var(I)" a variance.
        time: One time or date.
        error: The target for the bias plus one standard error: one number, or one for each observable, in a list
            or by name.
        relative_error: The same, as a share of the mean.
        confidence: Make the error a bound at this level, as in 0.95.
        max_time: Give the best answer within so many seconds, compiling aside.
        method: "gillespie", "binomial" or "binomial2". The default is the fastest.
        baseline: Values of parameters. The answer is then the mean under `parameters` less the mean under these.
        variance_reduction: Use control variates where they pay.
        parameters, start, seed, backend, threads, precision, max_events, team_width: As in `simulate`.
        client, checkpoint, progress: Likewise.

    Example:
        >>> round(gpusim.estimate(gpusim.load("examples/sis.toml"), "I / N", 20, 1e-4).value, 2)
        0.75
    """
    target = Target(error, relative_error, confidence, max_time, method, variance_reduction)
    setup = Setup(parameters, start, seed, precision, max_events, baseline)
    hardware = Hardware(backend, threads, team_width, client)
    with library_call(progress, resumable=checkpoint is not None) as supervisor:
        saved = Checkpoint(checkpoint)
        question = ask(model, observable, time, target, saved.seeded(setup), supervisor)
        return run_estimate(question, target, hardware, saved, supervisor)
