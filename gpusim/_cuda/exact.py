"""The exact algorithms that have a kernel. To add one, write `kernels/<its name>.cu` and put it in this list."""

from collections.abc import Callable

import numpy as np

from .._program.exact.algorithm import ExactAlgorithm, tree_levels
from .._program.exact.direct import DirectMethod
from .._program.exact.factor_tree import RADIX, RejectionTree
from .._program.exact.graph import DependencyGraph
from .._program.program import Program
from .layout import WARP, Layout, a_thread_a_path, in_teams

_MOST_FOR_ONE_LANE = 24  # channels that one lane handles faster than a team could


def _graph_layout(program: Program, team: int | None) -> Layout:
    """Unless told, give each lane about four channels, up to a whole warp."""
    channels = program.settings["channels"] * program.settings["cells"]
    team = team or min(WARP, 1 << (max(channels // 4, 1) - 1).bit_length())
    levels = tree_levels(channels, WARP)
    layout = in_teams(program, team, levels[-1] + 1, program.settings["rates_row"])
    return layout._replace(tables={"tree_levels": np.array(levels, np.int32)})


def _tabled_layout(program: Program, team: int | None) -> Layout:
    real_rows = program.code.size("real", 1)
    return in_teams(program, RADIX, 2 * (program.settings["branches"] + real_rows), real_rows)


# Each with its layout, for any width of team that the user asks for.
EXACT_KERNELS: dict[ExactAlgorithm, Callable[[Program, int | None], Layout]] = {
    DirectMethod(_MOST_FOR_ONE_LANE): a_thread_a_path,
    DependencyGraph(): _graph_layout,
    RejectionTree(): _tabled_layout,
}
