"""From the pilot's decision to a plan: the run's first paths, and a report of what was measured."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from .._ensemble.control import Control
from .._ensemble.engine import Engine
from . import wording
from .bench import Bench, Trial
from .bias import measured_order
from .exact import Exact
from .limit import OutOfTimeError
from .optimum import Choice, without_bias
from .pilot import JUST_RUN, Option, Pilot
from .plan import Plan
from .question import FEWEST_CONTROLLED, FEWEST_PATHS, Question, Target
from .reduction import Fit
from .stepped import Stepped

_HEAD_SHARE, _HEAD_SECONDS = 0.1, 20.0  # the most of the final run that a plan makes, to time it and to check σ
_SCALES = np.logspace(-2, 2, 9)  # of the target, for the plot of α


def _describe(option: Option, choice: Choice, entry: int, target: float) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "seconds": choice.seconds,
        "n": choice.n,
        "dt": option.job_for(choice).dt,
        "psi": choice.psi,
    }
    if option.cost is not None:  # by the rule, the paths go as ε^-2 and the steps as ε^(-1/φ)
        steps = [choice.steps and max(1, choice.steps * scale ** (-1 / max(choice.phi, 0.5))) for scale in _SCALES]
        seconds = map(option.cost.seconds, np.maximum(choice.n / _SCALES**2, FEWEST_PATHS), steps)
        facts["by_error"] = np.column_stack([_SCALES * target, list(seconds)]).tolist()
    if isinstance(option, Stepped) and option.fit:
        fit, ladder = option.fit, option.ladder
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


def _report(pilot: Pilot, choices: dict[Option, Choice]) -> dict[str, Any]:
    sample, entry, target, sigma = pilot.sample, 0, math.nan, math.nan
    if sample is not None:
        entry = int(np.argmax(sample.sigma / pilot.target))
        target, sigma = float(pilot.target[entry]), float(sample.sigma[entry])
    methods: dict[str, dict[str, Any]] = {option.method: {} for option in pilot.options}
    methods |= {option.method: _describe(option, choice, entry, target) for option, choice in choices.items()}
    for option in choices:
        if verdict := pilot.verdicts.get(option.method):
            gain = option.controls.gain if option.controls else verdict.gain
            methods[option.method]["controls"] = {"used": verdict.used, "gain": gain, "cost": verdict.cost}
    for name, note in pilot.notes.items():
        methods[name] = methods.get(name, {}) | {"note": note}
    return {
        "observable": pilot.question.name_of(entry),
        "target": target,
        "sigma": sigma,
        "hardware": pilot.bench.engine.describe(),
        "methods": methods,
    }


def _run_head(pilot: Pilot, option: Option, choice: Choice, head: Trial) -> Choice:
    """The run's first paths tell σ and the time at the very step to be used, and the run keeps them."""
    cost, workers = option.cost, pilot.bench.engine.workers
    if pilot.sample is None or cost is None or choice.seconds * workers <= JUST_RUN or choice.n < 4 * cost.saturation:
        return choice
    sample = pilot.sample_for(option)
    wave = math.ceil(cost.saturation)
    share = min(_HEAD_SHARE, _HEAD_SECONDS / (choice.seconds * workers))
    unit = 64 * math.ceil(wave / 64) if choice.n >= 256 else wave
    try:
        head.extend(unit * math.ceil(max(share * choice.n, sample.fewest if option.controls else 0) / unit))
    except OutOfTimeError:
        return choice
    sample = head.sample if 4 * head.n >= sample.n else sample
    target = pilot.target
    if pilot.question.relative_error is not None:
        target = np.maximum(pilot.question.target(sample.value) * pilot.relaxed, target)
    n = min(max(without_bias(sample, target - choice.bias, pilot.question.z, cost).n, head.n), 4 * choice.n)
    timed = head.collector.wall / workers / cost.seconds(head.n, choice.steps)
    return choice._replace(n=n, seconds=cost.seconds(n, choice.steps) * (timed or 1))


def make_plan(question: Question, engine: Engine, control: Control, target: Target) -> Plan:
    method, max_time = target.method, target.max_time
    started = time.perf_counter()
    pilot = Pilot(Bench(question, engine, control, max_time), method, target.variance_reduction)
    option, choice = pilot.decide()
    if pilot.bench.timings.renewed and max_time is None:  # it has compared new timings with outdated ones
        pilot = Pilot(Bench(question, engine, control, max_time), method, target.variance_reduction)
        option, choice = pilot.decide()
    job, bench = option.job_for(choice), pilot.bench
    head = option.trial if isinstance(option, Exact) and option.has_begun and option.trial else Trial(bench, job)
    choices = pilot.choices()
    timed = _run_head(pilot, option, choice, head)
    timed = timed._replace(n=max(timed.n, head.n))
    # Where the head shows that σ was off, it was off for every method.
    growth = timed.n / choice.n
    choices = {other: c._replace(n=math.ceil(c.n * growth), seconds=c.seconds * growth) for other, c in choices.items()}
    report = _report(pilot, choices | {option: timed})
    if isinstance(option, Stepped):
        report["checked_against"] = option.witnesses or (["the deterministic limit"] if option.counts_are_large else [])
    if job.controls is None:
        tried = "they would not pay" if pilot.verdicts.get(job.method) else "the plain run is short"
        report["no_controls"] = pilot.reduction.why_not or tried
    elif head.n >= FEWEST_CONTROLLED:
        report["methods"][job.method]["controls"]["gain"] = Fit(job.controls, head.sample, head.plain_sample).gain
    report["seconds"] = time.perf_counter() - started
    unbiased = isinstance(option, Exact)
    return Plan(
        _question=dataclasses.replace(question, job=job),
        _bias=timed.bias,
        _evidence=bench.evidence,
        n=timed.n,
        backend=engine.name,
        predicted_time=timed.seconds,
        reason=wording.reason(
            job.method, report["methods"], forced=bool(method), unbiased=unbiased, relaxed=pilot.relaxed
        ),
        pilot=report,
        _budget=None if max_time is None else max(control.time_left, 0),
        _head=head.collector.state() if head.n else {},
    )
