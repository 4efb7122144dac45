"""`plan` and `estimate`."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from .._ensemble.api import Observables
from .._ensemble.backends import choose_engine
from .._ensemble.checkpoint import Checkpoint
from .._ensemble.dispatch import Control
from .._ensemble.engine import Engine
from .._ensemble.job import MAX_EVENTS, make_job, named_expressions
from .._errors import ModelError, check_choice, check_number
from .._files import PathLike
from .._model.model import Model
from .._program.code import METHODS
from . import wording
from .bench import Bench, Trial
from .bias import measured_order
from .optimum import FEWEST_PATHS, Choice, without_bias
from .options import Stepped
from .pilot import JUST_RUN, Option, Pilot
from .plan import Estimate, Plan, carry_out
from .question import Question, split_variance

_HEAD_SHARE, _HEAD_SECONDS = 0.1, 20.0  # the most of the final run that a plan makes, to time it and to check σ
_SCALES = np.logspace(-2, 2, 9)  # of the target, for the plot of α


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


def _describe(option: Option, choice: Choice | None, entry: int) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if choice:
        facts |= {"seconds": choice.seconds, "n": choice.n, "dt": option.step_for(choice), "psi": choice.psi}
    if isinstance(option, Stepped) and option.fit and choice:
        fit, ladder = option.fit, option.ladder
        slope, slope_error = fit.slope(entry)
        facts |= {
            "phi": fit.powers[0],
            "bias_slope": slope,
            "bias_slope_error": slope_error,
            "bias": choice.bias[entry],
        }
        facts |= {"measured_phi": measured_order(ladder, entry), "checked_up_to": fit.longest}
        curve = np.linspace(0, fit.longest, 41)
        facts["levels"] = np.column_stack(
            [ladder.steps, ladder.values[:, entry] - fit.coefficients[entry, 0], ladder.errors[:, entry]]
        ).tolist()
        facts["fit"] = np.column_stack([curve, fit.terms(curve) @ fit.coefficients[entry, 1:]]).tolist()
    return facts


def _report(pilot: Pilot, entry: int) -> dict[str, Any]:
    choices = pilot.choices()
    methods = {option.method: _describe(option, choices.get(option), entry) for option in pilot.options}
    for name, note in pilot.notes.items():
        methods[name] = methods.get(name, {}) | {"note": note}
    for option, choice in choices.items():  # by the rule, the paths go as ε^-2 and the steps as ε^(-1/φ)
        assert option.cost is not None
        steps = [choice.steps and max(1, choice.steps * scale ** (-1 / max(choice.phi, 0.5))) for scale in _SCALES]
        seconds = map(option.cost.seconds, np.maximum(choice.n / _SCALES**2, FEWEST_PATHS), steps)
        methods[option.method]["by_error"] = np.column_stack([_SCALES * pilot.target[entry], list(seconds)]).tolist()
    return {"observable": pilot.question.name_of(entry), "target": float(pilot.target[entry]), "methods": methods}


def make_plan(question: Question, engine: Engine, method: str | None, control: Control) -> Plan:
    started = time.perf_counter()
    bench = Bench(question, engine, control)
    pilot = Pilot(bench, method, control.deadline)
    option, choice = pilot.decide()
    job = question.job.but(method=option.method, dt=option.step_for(choice))
    sample, n, seconds = option.sample, choice.n, choice.seconds
    assert sample is not None and option.cost is not None
    head = Trial(bench, job)
    wave = math.ceil(option.cost.saturation)
    if seconds * engine.workers > JUST_RUN and n >= 4 * wave:
        # The run's first paths tell σ and the time at the very step to be used, and the run keeps them.
        share = min(_HEAD_SHARE, _HEAD_SECONDS / (seconds * engine.workers))
        unit = 64 * math.ceil(wave / 64) if n >= 256 else wave
        head.extend(unit * math.ceil(share * n / unit))
        sample = max(head.sample, sample, key=lambda found: found.n * (1 + 3 * (found is head.sample)))
        target = (
            pilot.target
            if question.relative_error is None
            else np.maximum(question.target(sample.value) * pilot.relaxed, pilot.target)
        )
        n = max(without_bias(sample, target - choice.bias, question.z, option.cost).n, head.sample.n)
        n = min(n, 4 * choice.n)
        seconds = (
            head.collector.wall
            / engine.workers
            * option.cost.seconds(n, choice.steps)
            / option.cost.seconds(head.sample.n, choice.steps)
        )
    entry = int(np.argmax(sample.sigma / pilot.target.clip(1e-300)))
    report: dict[str, Any] = _report(pilot, entry) | {
        "sigma": float(sample.sigma[entry]),
        "hardware": engine.describe(),
    }
    report["seconds"] = time.perf_counter() - started
    unbiased = not isinstance(option, Stepped)
    reason = wording.reason(
        option.method, report["methods"], forced=method is not None, unbiased=unbiased, relaxed=pilot.relaxed
    )
    budget = None if control.deadline == math.inf else max(control.deadline - time.perf_counter(), 0)
    state = head.collector.state() if head.collector.done else {}
    return Plan(
        dataclasses.replace(question, job=job),
        choice.bias,
        n,
        engine.name,
        seconds,
        reason,
        report,
        budget,
        False,
        state,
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
    saved.claim(
        {
            "call": "estimate",
            **question.job.to_spec(),
            **question.to_spec(),
            **{name: given[name] for name in ("method", "max_time")},
        }
    )
    if "plan" in saved.header:
        return carry_out(Plan._from_spec(saved.header["plan"]), engine, control, saved)
    chosen = make_plan(question, engine, given["method"], control)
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
    control = Control(progress)
    return make_plan(*_start(locals(), seed, control), method, control)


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
    return run_estimate(locals(), Control(progress))
