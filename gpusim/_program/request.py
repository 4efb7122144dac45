"""What decides a program, beside the model, the method and the quantities."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    horizon: float
    exact: bool  # whether paths jump event by event, and not by steps
    precision: str
    max_events: float
    instruments: tuple[str, ...]  # by their names in `instruments/`
    for_estimate: bool  # whether steps slow down near a threshold
    has_limit: bool  # whether it can run as the deterministic limit
    is_deterministic: bool  # whether it runs only so
    is_ode: bool  # whether a solver runs it then, and not steps
    keeps_state: bool  # whether each output has all that a path needs to go on from it
    keeps_firings: bool  # whether that includes the firings of each named reaction, also if nothing reads them
    tabled: bool  # whether reactions are rows of a table, and not code: see `mass_action.py`
    weighed: bool  # whether its paths are the particles of filters
    tilted: bool  # whether a draw can be put far into a tail: see `drawing.py`
    last_report: float | None = None  # outputs after this time only look, and so begin no new period of incidence
