"""The one argument of every compiled function: a record of 8-byte fields that describes a batch in progress.

A block of `lanes` paths runs at a time. Row r of a space holds lane l at r × lanes + l.
"""

import numpy as np

from ..._program.code import SETTINGS, TABLES, Code

ROUTINES = ("start", "arrive", "output", "depart", "step", "watch")
QUEUE = 1024  # draws that the samplers sort and pack at a time
QUEUE_STRIDE = QUEUE + 80  # room for a last, partial vector; also keeps the queues off each other's cache sets
LANE_RADIX = 8  # children of a node where each lane has its own selection tree: they fit one cache line
LINE = 16  # words between counters that different threads write, so that they share no cache line
RECORD_PART = 4  # values of a cell's record that are moved at a time

FIELDS = {
    **{name: f"table {kind}" for name, kind in TABLES.items()},
    **SETTINGS,
    # The batch.
    **dict.fromkeys(["seed", "start", "count", "batch_lanes", "parameters", "columns", "exact"], "int"),
    **dict.fromkeys(["equal_links", "looks_ahead"], "int"),
    **dict.fromkeys(["batch_varied", "results"], "table double"),
    "cancelled": "table long",
    # The deterministic limit's counts at each output, by lane.
    "trace": "table double",
    # The compiled parts, by address.
    **dict.fromkeys(["routine", "advance", "draw", "spread"], "int"),
    # The block in progress. Only lanes below `live` still matter.
    **dict.fromkeys(["lanes", "live", "segment", "salt"], "int"),
    **dict.fromkeys(["dt", "middle", "after", "first", "last"], "double"),
    **dict.fromkeys(["wide", "out", "varied"], "lanes double"),
    **dict.fromkeys(["real", "queues", "splitting"], "lanes real"),
    **dict.fromkeys(["streams", "words", "pending"], "lanes long"),
    **dict.fromkeys(["masks", "chosen_splits", "tree_levels", "misses"], "table long"),
    **dict.fromkeys(["ceilings", "prefixes", "sums", "inverses", "row_ceilings"], "table double"),
    **{"floats": "lanes float", "reciprocals": "table float", "records": "lanes real"},
    # The part of the batch to run: lanes, and stops. Between two calls, particles rest in `kept`, as [row][lane].
    **dict.fromkeys(["first_lane", "end_lane", "first_stop", "last_stop", "kept_reals", "kept_wides"], "int"),
    **{"kept": "table double", "kept_before": "table double", "kept_streams": "table long"},
    **{"ancestors": "table long", "inherited": "table long"},
    # A split path: see `split.py` and `crew.py`. `crew` is 0 where lanes are paths.
    **dict.fromkeys(["crew", "member", "turn", "key", "first_cell", "own_cells", "pitch", "board_cells"], "int"),
    **{"turns": "table long", "boards": "table double", "arrivals": "lanes real"},
    **{"waiting_splits": "table long", "waiting_counts": "table double"},
    # What comes back.
    **dict.fromkeys(["fault_lane", "fault_code", "fault_cell"], "int"),
    **dict.fromkeys(["fault_value", "fault_time", "events"], "double"),
}
DTYPE = np.dtype([(name, np.float64 if kind == "double" else np.int64) for name, kind in FIELDS.items()])


def record_size(code: Code) -> int:
    """Room for a cell's counts, which are the rows before its rates, and then for its ceiling."""
    counts: int = code.routines["rates"][0].pairs[0][0].position  # type: ignore[union-attr]
    return RECORD_PART * (counts // RECORD_PART + 1)
