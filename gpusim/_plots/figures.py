"""Figures and their panels."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._errors import ModelError, brief
from .._files import check_writable, replacing

Canvas = Axes | Sequence[Axes] | np.ndarray | None  # what a user gives as `ax`


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a figure that pyplot does not know of only through this."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(count: int, columns: int = 3, ax: Canvas = None) -> tuple[Figure, list[Axes]]:
    """New ones, or else those of `ax`."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if not all(isinstance(one, Axes) for one in given):
            raise ModelError(f"`ax` must be a matplotlib Axes, or a list of them; found {brief(ax)}.")
        if len(given) < count:
            raise ModelError(f"The plot has {count} panels, and `ax` has {len(given)}. Give more, or plot less.")
        return cast("Figure", given[0].figure.figure), given[:count]
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width, height = (6.6, 4.0) if count == 1 else (4.4, 3.1) if columns <= 3 and rows <= 2 else (3.4, 2.3)
    figure = _Figure((width * columns, height * rows), dpi=110, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_plot_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(f"Cannot tell the format of the plot {path}. End its name in .png, .svg or .pdf.")
    check_writable(path)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch)


def plain(text: object) -> str:
    """matplotlib would read dollar signs as mathematics, and leave a label that starts with _ out of a legend."""
    shown = str(text) if len(str(text)) <= 60 else str(text)[:59] + "…"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")
