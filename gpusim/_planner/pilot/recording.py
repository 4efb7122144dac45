"""From the pilot's decision to a plan: the run's first paths, and a record of what was measured."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._ensemble.host import OutOfTimeError
from .. import wording
from ..accuracy.bias import measured_order
from ..accuracy.sample import FEWEST_CONTROLLED, FEWEST_PATHS, Tails
from ..cost.costs import Costs
from ..cost.optimum import Choice, without_bias
from ..plan import Plan
from ..question import Target
from ..running import in_rounds
from .exact import Exact
from .loop import Pilot
from .option import Option
from .stepped import Stepped
from .trials import Runner, Trial

_HEAD_SHARE, _HEAD_SECONDS = 0.1, 20.0  # the most of the final run that `plan` makes, and so makes a user wait for
_WORTH_A_HEAD = 0.5  # seconds of one worker; nobody needs the time of a shorter run foretold
_SCALES = np.logspace(-2, 2, 9)  # of the target, for the plot of α


def _describe(option: Option, choice: Choice, entry: int, target: float) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "seconds": choice.seconds,
        "n": choice.n,
        "dt": option.job_for(choice.steps).dt,
        "psi": choice.psi,
    }
    if option.cost is not None:  # by the rule, the paths go as ε^-2 and the steps as ε^(-1/φ)
        steps = [choice.steps and max(1, choice.steps * scale ** (-1 / max(choice.phi, 0.5))) for scale in _SCALES]
        seconds = map(option.cost.seconds, np.maximum(choice.paths.mean() / _SCALES**2, FEWEST_PATHS), steps)
        facts["by_error"] = np.column_stack([_SCALES * target, list(seconds)]).tolist()
    if isinstance(option, Stepped) and option.levels and option.levels.fit:
        fit, ladder = option.levels.fit, option.levels.ladder
        curve = np.linspace(0, fit.longest, 41)
        biases = ladder.values[:, entry] - fit.coefficients[entry, 0]
        facts["bias_slope"], facts["bias_slope_error"] = fit.slope(entry)
        facts |= {
            "phi": fit.powers[0],
            "bias": choice.bias[entry],
            "measured_phi": measured_order(ladder, entry),
            "checked_up_to": fit.longest,
            "levels": np.column_stack([ladder.steps, biases, ladder.errors[:, entry]]).tolist(),
            "fit": np.column_stack([curve, fit.terms(curve) @ fit.coefficients[entry, 1:]]).tolist(),
        }
    return facts


def _record(pilot: Pilot, offers: dict[Option, Choice]) -> dict[str, Any]:
    """Each method is shown by the first of its options in `offers`."""
    goal, entry, target, sigma = pilot.goal(), 0, math.nan, math.nan
    if goal is not None:
        entry = int(np.argmax(goal.sample.noise(1) / goal.target))
        target, sigma = float(goal.target[entry]), float(goal.sample.sigma[entry])
    shown = {option.name: option for option in reversed(offers)}
    methods: dict[str, dict[str, Any]] = {}
    for option in pilot.options:
        if option is pilot.rare:
            methods |= {option.name: {"note": f"set aside: {pilot.rare.note}"}} if pilot.rare.note else {}
            continue
        note = "set aside: more of its pilot" if option.spent else "not tried: finding its bias"
        methods.setdefault(option.method, {"note": f"{note} would not have paid"})
    methods |= {name: _describe(option, offers[option], entry, target) for name, option in shown.items()}
    for plain, tried in pilot.controlled.items():
        if tried and tried.controls and tried.cost and plain.cost and plain.method in shown:
            offer = offers[shown[plain.method]]
            cost = tried.cost.seconds(offer.n, offer.steps) / plain.cost.seconds(offer.n, offer.steps)
            used = shown[plain.method] is tried
            methods[plain.method]["controls"] = {"used": used, "gain": tried.controls.gain, "cost": cost}
    return {
        "observable": pilot.question.name_of(entry),
        "target": target,
        "sigma": sigma,
        "hardware": pilot.runner.engine.describe(),
        "methods": methods | {name: {"note": note} for name, note in pilot.notes.items()},
    }


def _with_first_paths(pilot: Pilot, option: Option, choice: Choice) -> Choice:
    """The run's first paths tell σ and the time at the very step to be used, and the run keeps them."""
    cost, seconds = option.cost, choice.seconds * pilot.runner.engine.workers
    if cost is None or seconds <= _WORTH_A_HEAD or choice.n < 4 * cost.saturation:
        return choice
    wanted = max(
        min(_HEAD_SHARE, _HEAD_SECONDS / seconds) * choice.paths.mean(), FEWEST_CONTROLLED * bool(option.controls)
    )
    unit = max(math.ceil(cost.saturation), min(FEWEST_PATHS, choice.n // 4))
    head = option.head or Trial(pilot.runner, option.job_for(choice.steps))
    try:
        option.head = head.extend(unit * math.ceil(wanted / unit))
    except OutOfTimeError:
        return choice
    if option.controls:
        nothing = Tails.none(pilot.question.entries)
        option.controls = option.controls._replace(sample=head.sample(nothing), plain=head.sample(nothing, plain=True))
    goal = pilot.goal()
    assert goal is not None
    sample = option.sample_for(goal)
    anew = without_bias(sample, goal.target - choice.bias, pilot.question.z, cost, choice.steps)
    # A few far paths can make σ seem much larger. If it is, the run will find that out from more of them.
    paths = np.minimum(option.with_least_work(anew, sample).paths, 2 * choice.paths)
    timed = pilot.costs.seconds_taken(head) / cost.seconds(head.n, choice.steps)
    return choice._replace(paths=paths, seconds=cost.seconds(paths.mean(), choice.steps) * (timed or 1))


def make_plan(runner: Runner, costs: Costs, target: Target) -> Plan:
    question, supervisor = runner.question, runner.supervisor
    started, pilot = supervisor.clock(), Pilot(runner, costs, target)
    option, choice = pilot.decide()
    job, timed = option.job_for(choice.steps), _with_first_paths(pilot, option, choice)
    paths, goal = np.maximum(timed.paths, option.head.n if option.head else 0), pilot.goal()
    timed = timed._replace(paths=in_rounds(paths, goal.sample) if goal else paths.astype(np.int64))
    record = _record(pilot, {option: timed} | pilot.offers() | {option: timed})
    record["searched_with"] = option.searched.particles
    record["doubts"] = option.doubts
    record["shortfalls"] = option.shortfalls
    if mixing := runner.findings.mixing:
        relaxation = float(mixing.relaxation)
        record["long_run"] = {"mode": mixing.mode.name, "relaxation": relaxation, "is_linear": mixing.is_linear}
    record["relaxed"] = pilot.relaxed
    if isinstance(option, Stepped):
        is_vouched_for = option.levels and option.levels.counts_are_large
        record["checked_against"] = pilot.checked_against or (["the deterministic limit"] if is_vouched_for else [])
    if job.controls is None:
        tried = "they would not pay" if pilot.controlled or job.scheme else "the plain run is short"
        record["no_controls"] = pilot.control_maker.why_not or tried
    record["seconds"] = supervisor.clock() - started
    forced, unbiased = bool(target.method), isinstance(option, Exact)
    return Plan(
        _question=dataclasses.replace(question, job=job),
        _bias=timed.bias,
        _tails=option.searched.tails,
        _floors=pilot.floors,
        _paths=timed.paths,
        n=timed.n,
        backend=runner.engine.name,
        predicted_time=timed.seconds,
        reason=wording.reason(option.name, record["methods"], forced=forced, unbiased=unbiased, relaxed=pilot.relaxed),
        pilot=record,
        _budget=None if target.max_time is None else max(supervisor.time_left, 0),
        _head=option.head.collector.state() if option.head else {},
    )
