"""`plan` and `estimate`."""

import math
import time
from typing import Any

from .._ensemble.api import Observables
from .._ensemble.backends import choose_engine
from .._ensemble.checkpoint import Checkpoint
from .._ensemble.control import Control, library_call
from .._ensemble.engine import Engine
from .._ensemble.job import MAX_EVENTS, make_job, named_expressions
from .._errors import ModelError, check_choice, check_number
from .._files import PathLike
from .._model.model import Model
from .._program.code import METHODS
from .deciding import make_plan
from .plan import Estimate, Plan, carry_out
from .question import Question, split_variance


def _ask(model: Model, observable: Any, when: Any, seed: Any, given: dict[str, Any]) -> Question:
    if given["error"] is None and given["relative_error"] is None and given["max_time"] is None:
        raise ModelError("Give a target: `error`, `relative_error` or `max_time`.")
    if given["method"] is not None:
        check_choice("method", given["method"], METHODS)
    if given["max_time"] is not None:
        check_number("`max_time`", given["max_time"], positive=True)
    if check_number("`time`", when) < 0:
        raise ModelError(f"`time` cannot be negative, and is {when}.")
    observables = named_expressions(observable)
    inner = {f"z{index}:{name}": split_variance(text)[0] for index, (name, text) in enumerate(observables.items())}
    settings = {name: given[name] for name in ("precision", "parameters", "max_events")}
    job = make_job(model, inner, times=[when], method="gillespie", dt=None, seed=seed, **settings)
    job = job.but(sweep=job.sweep.shuffled(job.seed)) if job.sweep.draws else job
    return Question(
        job, observables, isinstance(observable, str), given["error"], given["relative_error"], given["confidence"]
    )


def _start(given: dict[str, Any], seed: Any, control: Control) -> tuple[Question, Engine]:
    started = time.perf_counter()
    question = _ask(given["model"], given["observable"], given["time"], seed, given)
    control.deadline = started + (given["max_time"] or math.inf)
    return question, choose_engine(*(given[name] for name in ("backend", "threads", "team_width", "client")))


def run_estimate(given: dict[str, Any], control: Control) -> Estimate:
    """`given` holds the arguments of `estimate`."""
    saved = Checkpoint(given["checkpoint"])
    question, engine = _start(given, saved.seed(given["seed"]), control)
    settings = {"call": "estimate", "method": given["method"], "max_time": given["max_time"]}
    saved.claim(question.job, settings | question.to_spec())
    if "plan" in saved.header:
        return carry_out(Plan._from_spec(saved.header["plan"]), engine, control, saved)
    chosen = make_plan(question, engine, control, given["method"], given["max_time"])
    if saved.path:
        saved.header["plan"] = chosen._to_spec()
        saved.save(lambda: chosen._head)
    return carry_out(chosen, engine, control, saved)


def plan(
    model: Model,
    observable: Observables,
    time: float,
    error: Any = None,
    *,
    relative_error: Any = None,
    confidence: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    parameters: Any = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Plan:
    """Run the pilot of `estimate`, and return its decision without carrying it out."""
    given = dict(locals())
    with library_call(progress, resumable=False) as control:
        return make_plan(*_start(given, seed, control), control, method, max_time)


def estimate(
    model: Model,
    observable: Observables,
    time: float,
    error: Any = None,
    *,
    relative_error: Any = None,
    confidence: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    parameters: Any = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Estimate:
    """Return the mean of `observable` at `time` to within `error`, by the fastest method, step and number of paths.

    `error` bounds the bias plus one standard error; with `confidence=0.95` it is a 95 % bound. A condition, such as
    "I == 0", gives a probability, and "var(I)" a variance. `max_time` gives the best answer in so many seconds.
    `docs/api.md` describes the other arguments.
    """
    given = dict(locals())
    with library_call(progress, resumable=checkpoint is not None) as control:
        return run_estimate(given, control)
