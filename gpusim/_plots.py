"""Figures. They are drawn without pyplot, so they need no display and leave no global state."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ._errors import ModelError
from ._files import check_writable, replacing

_MOST_PANELS = 12


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a figure that pyplot does not know of only through this."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = _Figure((4.4 * columns, 3.1 * rows), dpi=110, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_plot_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(f"Cannot tell the format of the plot {path}. End its name in .png, .svg or .pdf.")
    check_writable(path)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def plot_spread(times: np.ndarray, lines: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """A panel for each quantity. Each of its lines is (mean, low, high) over time, under a label that may be empty."""
    shown = list(lines.items())[:_MOST_PANELS]
    figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3)
    for ax, (name, curves) in zip(axes, shown, strict=True):
        for label, (mean, low, high) in curves.items():
            (line,) = ax.plot(times, mean, marker="o" * (len(times) < 3), label=_plain(label))
            ax.fill_between(times, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
        ax.set(title=_plain(name), xlabel="time")
        if ax is axes[0] and 1 < len(curves) <= 10:
            ax.legend(frameon=False, fontsize="small")
    figure.suptitle(
        "Mean, with a band of one standard deviation"
        + f" (the first {_MOST_PANELS} quantities)" * (len(lines) > _MOST_PANELS),
        fontsize="medium",
    )
    return figure


def plot_plan(pilot: Mapping[str, Any], method: str, dt: float | None) -> Figure:
    figure, (left, right) = panels(2)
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
    left.set(xlabel="Δt", ylabel=_plain(f"bias of {pilot['observable']}"))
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
