"""Plans and estimates in words."""

import math
from typing import Any

import numpy as np

from .._ensemble.job import Job
from .._ensemble.populations.long_run import LongRun
from .._ensemble.populations.splitting import Splitting
from .._program.methods import GILLESPIE, METHODS
from .formulas.stage import Stage
from .long_run.mixing import DEPTH

SPLITTING = "splitting"


def duration(seconds: float) -> str:
    units = ((3.15e7, "years"), (86400, "days"), (3600, "h"), (60, "min"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def with_error(value: float, error: float) -> str:
    """Show the error to two digits, and the value to the same place."""
    if error in (0, math.inf):
        return f"{value:.12g} ± {error:g}"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 10:
        return f"{value:.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"
    digits = places + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), 16)}e} ± {error:.1e}"


def _times(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,g}" if factor < 1e6 else "over a million"


def runs(job: Job, n: int) -> str:
    return f"{n:,} {job.method} paths" if job.particles == 1 else f"{n:,} replicates of {job.particles:,} exact paths"


def sentence(job: Job, n: int, stage: Stage | None) -> str:
    """What a plan will do."""
    scheme, what = job.scheme, runs(job, n)
    until = "until each is settled" if job.is_open_ended else f"to {job.network.calendar.describe(job.times[-1])}"
    if isinstance(scheme, LongRun):
        burn_in, window = scheme.first * scheme.gap, scheme.readings * scheme.gap
        text = f"Average {what} over a time of {window:.3g}, after a burn-in of {burn_in:.3g}"
        if scheme.particles > 1:
            text += ", copying the living in place of the dead"
    elif isinstance(scheme, Splitting):
        text = f"Run {what} {until}, splitting those that near the outcome at {len(scheme.pauses):,} pauses"
    else:
        text = f"Run {what} {until}"
    if stage and stage.quantiles:
        text += ", and count those below a row of thresholds for each quantile"
    if stage and stage.moments:
        text += ", and put their averages into the formula"
    return f"{text}."


def plan_rows(plan: Any) -> dict[str, str]:
    rows = {
        "plan": sentence(plan._question.job, plan.n, plan._stage),
        "method": f"{plan.method} ({METHODS[plan.method].description})",
    }
    if plan.dt is not None:
        rows["step"] = f"Δt = {plan.dt:.4g}"
    rows |= {
        "paths": f"{plan.n:,}" + (f" × {particles:,}" if (particles := plan._question.job.particles) > 1 else ""),
        "time": f"about {duration(plan.predicted_time)} on {plan.backend} ({plan.pilot['hardware']})",
    }
    if plan._paths.min() < plan.n:
        rows["paths"] = f"{plan._paths.min():,} to {plan.n:,}, by the point of the sweep"
    rows["why"] = plan.reason
    if long_run := plan.pilot.get("long_run"):
        rows["slowest"] = f"the mode in {long_run['mode']} relaxes in a time of {long_run['relaxation']:.3g}"
    if not plan.complete and not plan._final:  # else the estimate says it
        rows["incomplete"] = " ".join(diagnostic.text for diagnostic in plan._diagnostics)
    controls = plan.pilot["methods"].get(plan.method, {}).get("controls", {})
    if controls.get("used"):
        rows["controls"] = (
            f"the variance is {_times(controls['gain'])} times smaller, at {controls['cost']:.1f} times a path's cost"
        )
    elif "no_controls" in plan.pilot:
        rows["controls"] = f"none: {plan.pilot['no_controls']}"
    if "checked_against" in plan.pilot:
        checks = plan.pilot["checked_against"]
        rows["checked"] = f"against {' and '.join(checks)}" if checks else "only against itself"
    for name, found in plan.pilot["methods"].items():
        facts = [f"about {duration(found['seconds'])}", f"ψ = {found['psi']:.2f}"] if "seconds" in found else []
        if found.get("controls", {}).get("used"):
            facts.append("with controls")
        if "bias_slope" in found:
            facts.append(f"bias ≈ ({found['bias_slope']:.3g} ± {found['bias_slope_error']:.2g}) Δt^{found['phi']:g}")
        if "note" in found:
            facts.append(found["note"])
        rows[f"  {name}"] = ", ".join(facts)
    return rows | {"seed": str(plan.seed)}


def estimate_lines(estimate: Any) -> list[str]:
    question, parts = estimate.plan._asked, estimate._parts
    sample, lines = estimate._sample, []
    for entry in question.shown_entries.tolist():
        value, error, noise, bias = (parts[name][entry] for name in ("value", "error", "statistical_error", "bias"))
        details = [f"statistical {noise:.2g} + bias {bias:.2g}" if bias else "statistical; no bias"]
        if parts["start_error"][entry] > 0:
            details.append(f"the finite sample of draws adds {parts['start_error'][entry]:.2g}")
        if question.confidence:
            details.append(f"{100 * question.confidence:g} % confidence")
        if estimate.plan._stage is None and sample.sigma[entry] == 0 and noise > 0:
            details.append("all paths agreed, so the error bounds what none showed")
        lines.append(f"{question.label_of(entry)} = {with_error(value, error)}  ({'; '.join(details)})")
    scheme = estimate.plan._question.job.scheme
    if isinstance(scheme, Splitting):
        lines.append(
            "The error is the scatter of the replicates. It leaves out a route that none of the pushed paths took."
        )
    elif isinstance(scheme, LongRun) and estimate.plan.pilot.get("long_run", {}).get("is_linear"):
        lines.append("The model is linear, so it has no second basin.")
    elif isinstance(scheme, LongRun) and not estimate.plan.pilot["doubts"]:
        lines.append(
            f"Paths from the tails, split toward chances of {DEPTH:g} and further, all came back. That cannot rule "
            "out a second basin that lies beyond."
        )
    elif not (scheme or estimate.plan._question.is_certain.all()) and np.isfinite(sample.value).all():
        pushed = estimate.plan.pilot.get("searched_with")
        search = (
            f"The error allows for those that {pushed:,} pushed paths found." if pushed else "None was searched for."
        )
        lines.append(
            f"The paths could have missed an outcome rarer than 1 in {_times(1 / estimate._could_miss)}. {search}"
        )
    if not estimate.complete:
        lines += [diagnostic.text for diagnostic in estimate._diagnostics]
    return lines


def reason(chosen: str, methods: dict[str, dict[str, Any]], *, forced: bool, unbiased: bool, relaxed: float) -> str:
    """It is made from the very times that the plan shows."""
    timed = {name: found["seconds"] for name, found in methods.items() if name != chosen and "seconds" in found}
    if chosen == SPLITTING:
        plain = f"take {duration(min(timed.values()))}" if timed else "not tell the outcome from 0"
        text = f"The outcome is rare: plain paths would {plain}."
    elif list(methods) == [chosen] and not (forced or METHODS[chosen].order):
        text = "Only exact paths can answer this."
    elif forced:
        text = "It was asked for."
    elif unbiased and not METHODS[chosen].is_exact:
        text = "No reaction changes another's hazard, so one binomial step is exact."
    elif not timed and any("finding its bias" in found.get("note", "") for found in methods.values()):
        text = "An exact run is quicker than finding the bias of a step."
    elif not timed:
        text = "The other methods were set aside."
    else:
        other = min(timed, key=lambda name: timed[name])
        seconds = max(methods[chosen]["seconds"], 1e-9)
        ratio = timed[other] / seconds
        if ratio >= 1.05:
            text = f"It is the fastest: {other} would take {ratio:,.1f} times as long."
        elif ratio > 0.95:
            text = f"It is about as fast as {other}."
        else:
            text = f"It led in the pilot, but its first paths were slower: {other} might take {ratio:.2g} of its time."
        if GILLESPIE.name in timed:
            text += f" α = {seconds / timed[GILLESPIE.name]:.2g}."
    return f"{text} The time allowed sets the error." if relaxed > 1 else text
