"""From the pilot's decision to a plan: the run's first paths, and a report of what was measured."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._ensemble.host import OutOfTimeError
from .. import wording
from ..accuracy.bias import measured_order
from ..accuracy.sample import FEWEST_CONTROLLED, FEWEST_PATHS
from ..control_variates.making import gain_of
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


def _report(pilot: Pilot, offers: dict[Option, Choice]) -> dict[str, Any]:
    """Each method is shown by the first of its options in `offers`."""
    goal, entry, target, sigma = pilot.goal(), 0, math.nan, math.nan
    if goal is not None:
        entry = int(np.argmax(goal.sample.noise(1) / goal.target))
        target, sigma = float(goal.target[entry]), float(goal.sample.sigma[entry])
    shown = {option.method: option for option in reversed(offers)}
    methods: dict[str, dict[str, Any]] = {}
    for option in pilot.options:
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


def _run_head(pilot: Pilot, option: Option, choice: Choice, head: Trial) -> Choice:
    """The run's first paths tell σ and the time at the very step to be used, and the run keeps them."""
    goal, cost, workers = pilot.goal(), option.cost, pilot.runner.engine.workers
    if goal is None or cost is None or choice.seconds * workers <= _WORTH_A_HEAD or choice.n < 4 * cost.saturation:
        return choice
    sample, target = option.sample_for(goal), goal.target
    wave = math.ceil(cost.saturation)
    share = min(_HEAD_SHARE, _HEAD_SECONDS / (choice.seconds * workers))
    unit = 64 * math.ceil(wave / 64) if choice.n >= 256 else wave
    try:
        head.extend(unit * math.ceil(max(share * choice.paths.mean(), sample.fewest if option.controls else 0) / unit))
    except OutOfTimeError:
        return choice
    sample = head.sample(option.searched.tails) if 4 * head.n >= sample.n[0] else sample
    if pilot.question.relative_error is not None:
        target = np.maximum(pilot.question.target(sample.value) * pilot.relaxed, target)
    anew = option.with_least_work(
        without_bias(sample, target - choice.bias, pilot.question.z, cost, choice.steps), sample
    )
    # A few far paths can make σ seem much larger. If it is, the run will find that out from more of them.
    paths = np.minimum(anew.paths, 2 * choice.paths)
    timed = pilot.costs.seconds_taken(head) / cost.seconds(head.n, choice.steps)
    return choice._replace(paths=paths, seconds=cost.seconds(paths.mean(), choice.steps) * (timed or 1))


def make_plan(runner: Runner, costs: Costs, target: Target) -> Plan:
    question, supervisor = runner.question, runner.supervisor
    started = supervisor.clock()
    pilot = Pilot(runner, costs, target)
    option, choice = pilot.decide()
    if costs.outdated and target.max_time is None:  # it has compared new timings with old ones
        pilot = Pilot(Runner(question, runner.engine, supervisor), costs, target)
        option, choice = pilot.decide()
    job = option.job_for(choice.steps)
    head = option.head if isinstance(option, Exact) and option.head else Trial(runner, job)
    offers = pilot.offers()
    timed = _run_head(pilot, option, choice, head)
    paths = np.maximum(timed.paths, head.n)
    timed = timed._replace(paths=in_rounds(paths, goal.sample) if (goal := pilot.goal()) else paths.astype(np.int64))
    # Where the head shows that σ was off, it was off for every method.
    growth = timed.n / choice.n
    others = {
        other: o._replace(paths=np.ceil(o.paths * growth), seconds=o.seconds * growth) for other, o in offers.items()
    }
    report = _report(pilot, {option: timed} | others | {option: timed})
    report["searched_with"] = option.searched.particles
    if isinstance(option, Stepped):
        is_vouched_for = option.levels and option.levels.counts_are_large
        report["checked_against"] = pilot.witnesses or (["the deterministic limit"] if is_vouched_for else [])
    if job.controls is None:
        tried = "they would not pay" if pilot.controlled else "the plain run is short"
        report["no_controls"] = pilot.reduction.why_not or tried
    elif head.n >= FEWEST_CONTROLLED:
        plain = head.sample(pilot.searched.tails, plain=True)
        report["methods"][job.method]["controls"]["gain"] = gain_of(plain, head.sample(option.searched.tails))
    report["seconds"] = supervisor.clock() - started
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
        reason=wording.reason(job.method, report["methods"], forced=forced, unbiased=unbiased, relaxed=pilot.relaxed),
        pilot=report,
        _budget=None if target.max_time is None else max(supervisor.time_left, 0),
        _head=head.collector.state() if head.n else {},
    )
