"""What the pilot and a calibration measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .figures import Canvas, panels, plain


def plot_plan(pilot: Mapping[str, Any], method: str, dt: float | None, ax: Canvas = None) -> Figure:
    figure, (left, right) = panels(2, ax=ax)
    methods = pilot["methods"]
    exact = methods.get("gillespie", {}).get("by_error")
    for index, (name, found) in enumerate(methods.items()):
        colour = f"C{index}"
        if "levels" in found:
            steps, biases, errors = np.array(found["levels"]).T
            left.errorbar(steps, biases, errors, fmt="o", color=colour, label=name, markersize=4)
            left.plot(*np.array(found["fit"]).T, color=colour, linewidth=1)
        if "by_error" in found:
            errors, seconds = np.array(found["by_error"]).T
            right.loglog(errors, seconds / (np.array(exact)[:, 1] if exact else 1), color=colour, label=name)
    if left.lines:
        left.axhline(0, color="0.7", linewidth=0.8)
        if dt is not None:
            left.axvline(dt, color="0.3", linestyle=":", label=f"planned Δt ({method})")
        left.legend(frameon=False)
    else:
        left.text(
            0.5, 0.5, "The plan has no bias,\nso none was measured.", ha="center", va="center", transform=left.transAxes
        )
    left.set(xlabel="Δt", ylabel=plain(f"bias of {pilot['observable']}"))
    right.axvline(pilot["target"], color="0.3", linestyle=":", label="target")
    right.set(xlabel="target error ε", ylabel="α: time over Gillespie's" if exact else "time (s)")
    right.legend(frameon=False)
    return figure


def plot_calibration(calibration: Mapping[str, Any]) -> Figure:
    figure, (left, right) = panels(2)
    for name, found in calibration["methods"].items():
        (line,) = left.loglog(
            found["paths"], found["seconds"], "o-", markersize=3, label=f"{name}, ψ = {found['psi']:.2f}"
        )
        left.axvline(found["saturation"], color=line.get_color(), linestyle=":", linewidth=1)
        right.semilogx(found["paths"], found["local_psi"], "o-", markersize=3)
    left.set(xlabel="paths (dotted: saturation)", ylabel="time (s)")
    left.legend(frameon=False)
    right.axhline(1, color="0.7", linewidth=0.8)
    right.set(xlabel="paths", ylabel="local ψ")
    figure.suptitle(calibration["hardware"], fontsize="medium")
    return figure
