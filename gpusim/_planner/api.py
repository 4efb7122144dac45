"""`plan` and `estimate`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._ensemble.engines import EngineChoice
from .._ensemble.job import Job, make_job
from .._ensemble.meanings import check_meanings
from .._ensemble.options import MAX_EVENTS, Hardware, Observables, Setup, named_expressions
from .._ensemble.results.checkpoint import Checkpoint
from .._ensemble.supervisor import Supervisor, library_call
from .._ensemble.times import STEADY
from .._errors import ModelError, brief
from .._expressions import HISTORY, contains, walk
from .._expressions.averages import read_formula
from .._files import PathLike
from .._model.checks import is_list
from .._model.model import Model
from .._program.methods import GILLESPIE
from .formulas.formulas import Formulas
from .plan import Estimate, Plan, with_warnings
from .question import Asked, Errors, Question, Target, in_order
from .stages import Stages

if TYPE_CHECKING:
    import distributed


def _check_steady(job: Job) -> None:
    network = job.network
    roots = [*(root for reaction in network.firing for root in reaction.roots), *network.channel_rates]
    roots += [*(wait.duration for wait in network.waits), *(root for event in network.events for root in event.roots)]
    if network.at(0).keys() & set(walk(*roots, *job.roots)):
        raise ModelError(
            'time="steady" needs a model and a quantity that do not change with t, by a schedule, a timed event or '
            "t itself. Give a finite time; to average over a season, estimate an integral(...)."
        )
    if any(contains(root, *HISTORY) for root in job.roots):
        raise ModelError(
            'time="steady" averages the present counts, and a peak, an integral, a first time or firings have no '
            "long run. For firings in a unit of time, ask for the reaction's rate."
        )


def ask(
    model: Model,
    observable: Observables,
    when: object,
    target: Target,
    setup: Setup,
    supervisor: Supervisor,
    *,
    is_resumed: bool = False,
) -> Asked:
    """This starts the clock of `max_time`."""
    supervisor.deadline = supervisor.clock() + (target.max_time or math.inf)
    if is_list(when):
        raise ModelError(f"`time` must be one number or date, not {brief(when)}. For several times, use summarize.")
    observables = named_expressions(observable)
    formulas = {name: read_formula(text) for name, text in observables.items()}
    terms = [(name, term) for name, formula in formulas.items() for term in formula.terms]
    inside = [(name, text) for name, term in terms for text in (term.quantity, term.condition) if text]
    quantities = {f"z{index}:{name}": text for index, (name, text) in enumerate(inside)}
    is_steady = isinstance(when, str) and when.strip().lower() == STEADY
    job = make_job(model, quantities, [math.inf if is_steady else when], GILLESPIE.name, None, setup)
    if (is_steady or job.is_open_ended) and target.method not in (None, GILLESPIE.name):
        raise ModelError(
            f"The bias of a step is bounded only up to a finite time. Drop method={target.method!r}, or give a time."
        )
    if is_steady:
        job = job.but(is_steady=True, times=np.array([1 + (job.sweep.start.latest if job.sweep.start else 0)]))
        _check_steady(job)
    if not is_resumed:
        check_meanings(job)
    if job.sweep.draws:  # shuffled, so that a run which the time cuts short has a fair sample of even a sorted table
        job = job.but(sweep=job.sweep.shuffled(job.seed), stratified=job.sweep.draws > 1)
    error = in_order("`error`", target.error, observables)
    relative_error = in_order("`relative_error`", target.relative_error, observables)
    # The moments of independent paths give their variance directly. Those of differences or of averages do not.
    plain = ("expected",) if job.sweep.paired or is_steady else ("expected", "var")
    is_plain = all(x.is_one_term for x in formulas.values()) and all(
        x.kind in plain and not x.condition for _, x in terms
    )
    kind = Question if is_plain else Formulas
    return kind(job, observables, isinstance(observable, str), error, relative_error, target.confidence)


def plan_anywhere(asked: Asked, target: Target, hardware: Hardware, supervisor: Supervisor) -> Plan:
    stages = Stages(asked, target, EngineChoice(hardware, supervisor), supervisor)
    return with_warnings(stages.last_plan(stages.first_plan()))


def run_estimate(
    asked: Asked, target: Target, hardware: Hardware, saved: Checkpoint, supervisor: Supervisor
) -> Estimate:
    call = {"call": "estimate", "method": target.method, "max_time": target.max_time, **asked.to_spec()}
    job = asked.job.but(stratified=False)  # the saved plan says how it samples, and those of format 2 did not
    saved.claim(job, call if target.variance_reduction else call | {"variance_reduction": False})
    stages = Stages(asked, target, EngineChoice(hardware, supervisor), supervisor)
    first = Plan._from_spec(saved.header["plan"]) if "plan" in saved.header else stages.first_plan()
    return with_warnings(stages.estimate(first, saved))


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
        return plan_anywhere(question, target, hardware, supervisor)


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
            gives a probability, however rare. Or a function of averages, such as "var(I) / expected(I)",
            "expected(R | R > 100)" or "quantile(peak(I), 0.95)".
        time: One time or date, `math.inf` to run each path until its answer is settled, or "steady" for the long run.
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
        question = ask(model, observable, time, target, saved.seeded(setup), supervisor, is_resumed=saved.is_resumed)
        return run_estimate(question, target, hardware, saved, supervisor)
