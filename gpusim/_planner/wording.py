"""Plans and estimates in words."""

import math
from typing import Any

_METHODS = {"gillespie": "exact", "binomial": "first-order steps", "binomial2": "second-order steps"}


def duration(seconds: float) -> str:
    units = ((3.15e7, "years"), (86400, "days"), (3600, "h"), (60, "min"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def with_error(value: float, error: float) -> str:
    """Show the error to two digits, and the value to the same place."""
    if error == 0:
        return f"{value:.12g} ± 0"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 10:
        return f"{value:.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"
    digits = places + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), 16)}e} ± {error:.1e}"


def plan_rows(plan: Any) -> dict[str, str]:
    rows = {"method": f"{plan.method} ({_METHODS[plan.method]})"}
    if plan.dt is not None:
        rows["step"] = f"Δt = {plan.dt:.4g}"
    rows |= {
        "paths": f"{plan.n:,}",
        "time": f"about {duration(plan.predicted_time)} on {plan.backend} ({plan.pilot['hardware']})",
    }
    rows["why"] = plan.reason
    for name, found in plan.pilot["methods"].items():
        facts = [f"about {duration(found['seconds'])}", f"ψ = {found['psi']:.2f}"] if "seconds" in found else []
        if "bias_slope" in found:
            facts.append(f"bias ≈ ({found['bias_slope']:.3g} ± {found['bias_slope_error']:.2g}) Δt^{found['phi']:g}")
        rows[f"  {name}"] = ", ".join([*facts, *[found.get("note", "")] * ("note" in found)])
    return rows | {"seed": str(plan.seed)}


def estimate_lines(estimate: Any) -> list[str]:
    question, parts = estimate.plan._question, estimate._parts
    sweep = question.job.sweep
    settings = sweep.table(0, 1)[:, :, 0]
    lines = []
    for entry in range(len(parts["value"])):
        at = [
            f"{name} = {values[entry % sweep.points]:g}"
            for name, values in zip(sweep.values, settings, strict=True)
            if sweep.dimension[name] in sweep.grid
        ]
        value, error, noise, bias = (parts[name][entry] for name in ("value", "error", "statistical_error", "bias"))
        detail = f"statistical {noise:.2g} + bias {bias:.2g}" if bias else "statistical; no bias"
        detail += f"; {100 * question.confidence:g} % confidence" if question.confidence else ""
        detail += "; all paths agreed, so the error bounds what none showed" * bool(estimate._sample.unseen[entry])
        name = question.name_of(entry) + f" at {', '.join(at)}" * bool(at)
        lines.append(f"{name} = {with_error(value, error)}  ({detail})")
    if not estimate.complete:
        lines.append("The run ended early, so the error is larger than the one asked for.")
    return lines


def reason(chosen: str, methods: dict[str, dict[str, Any]], *, forced: bool, unbiased: bool, relaxed: float) -> str:
    timed = {name: found["seconds"] for name, found in methods.items() if name != chosen and "seconds" in found}
    if forced:
        text = "It was asked for."
    elif unbiased and chosen != "gillespie":
        text = "No reaction changes another's hazard, so one binomial step is exact."
    elif not timed:
        text = (
            "An exact run is quicker than finding the bias of a step."
            if chosen == "gillespie"
            else "No other method fits."
        )
    else:
        other = min(timed, key=lambda name: timed[name])
        text = f"It is the fastest: {other} would take {timed[other] / methods[chosen]['seconds']:,.1f} times as long."
        if "gillespie" in timed:
            text += f" α = {methods[chosen]['seconds'] / timed['gillespie']:.2g}."
    return text + " The time allowed sets the error." * (relaxed > 1)
