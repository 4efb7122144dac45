"""What decides a program, beside the model and the quantities."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    horizon: float
    exact: bool  # whether paths jump event by event, and not by steps
    precision: str
    max_events: float
    graph: bool  # which exact engine
    audited: bool  # whether the steps are an estimate's: they report what they met, and can run as the limit
    keeps_state: bool  # whether each output has all that a path needs to go on from it
    controlled: bool = False  # whether paths sum their own noise: see `surprises.py`
    tabled: bool = False  # whether reactions are rows of a table, and not code: see `mass_action.py`
    keeps_firings: bool = False  # whether that includes the firings of each named reaction, also if nothing reads them
    checks_steps: bool = False  # whether steps keep the tallies of `audit.py`, and nothing else of an audit
    tilted: bool = False  # whether a draw can be put far into a tail: see `drawing.py`
    traced: bool = False  # whether the state also counts how often each event has fired
