"""`plan` and `estimate`."""

import math
import time
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .._ensemble.checkpoint import Checkpoint
from .._ensemble.control import Control, library_call
from .._ensemble.engines import choose_engine
from .._ensemble.job import make_job
from .._ensemble.options import MAX_EVENTS, Hardware, Observables, Setup, named_expressions
from .._errors import ModelError, brief
from .._files import PathLike
from .._model.checks import is_list
from .._model.model import Model
from .._program.methods import GILLESPIE
from .deciding import make_plan
from .plan import Estimate, Plan, carry_out
from .question import Question, Target, split_variance

if TYPE_CHECKING:
    import distributed


def ask(
    model: Model, observable: Observables, when: object, target: Target, setup: Setup, control: Control
) -> Question:
    """This starts the clock of `max_time`."""
    control.deadline = time.perf_counter() + (target.max_time or math.inf)
    if is_list(when):
        raise ModelError(f"`time` must be one number or date, not {brief(when)}. For several times, use summarize.")
    observables = named_expressions(observable)
    inner = {f"z{index}:{name}": split_variance(text)[0] for index, (name, text) in enumerate(observables.items())}
    job = make_job(model, inner, [when], GILLESPIE.name, None, setup)
    job = job.but(sweep=job.sweep.shuffled(job.seed)) if job.sweep.draws else job
    single = isinstance(observable, str)
    return Question(job, observables, single, target.error, target.relative_error, target.confidence)


def run_estimate(
    question: Question, target: Target, hardware: Hardware, saved: Checkpoint, control: Control
) -> Estimate:
    engine = choose_engine(hardware)
    call = {"call": "estimate", "method": target.method, "max_time": target.max_time, **question.to_spec()}
    saved.claim(question.job, call if target.variance_reduction else call | {"variance_reduction": False})
    if "plan" in saved.header:
        return carry_out(Plan._from_spec(saved.header["plan"]), engine, control, saved)
    chosen = make_plan(question, engine, control, target)
    if saved.path:
        saved.header["plan"] = chosen._to_spec()
        saved.save(lambda: chosen._head)
    return carry_out(chosen, engine, control, saved)


def plan(
    model: Model,
    observable: Observables,
    time: object,
    error: ArrayLike | None = None,
    *,
    relative_error: ArrayLike | None = None,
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
    with library_call(progress, resumable=False) as control:
        question = ask(model, observable, time, target, setup, control)
        return make_plan(question, choose_engine(hardware), control, target)


def estimate(
    model: Model,
    observable: Observables,
    time: object,
    error: ArrayLike | None = None,
    *,
    relative_error: ArrayLike | None = None,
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
        error: The target for the bias plus one standard error: one number, or one for each observable.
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
    with library_call(progress, resumable=checkpoint is not None) as control:
        saved = Checkpoint(checkpoint)
        question = ask(model, observable, time, target, saved.seeded(setup), control)
        return run_estimate(question, target, hardware, saved, control)
