"""What a method or an exact algorithm adds to the routines and tables that all programs share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .code import Algorithm, Routine, Row
from .ode.equations import Equations
from .program import Data


@dataclass(frozen=True)
class Machinery:
    algorithm: Algorithm
    routines: dict[str, Routine]
    data: Callable[[], Data]  # called last, when the rows have their places
    cases: dict[str, tuple[Routine, ...]] = field(default_factory=dict)  # families of routines, chosen by number
    exact_steps: bool = False  # whether a step of any length has no bias
    thinned: bool = False  # whether some propensity stands at a bound over the segment
    first_rate: Row | None = None  # where the propensities lie, if they are updated one at a time
    stops: np.ndarray = field(default_factory=lambda: np.empty(0))  # of its own
    equations: Callable[[], Equations] | None = None  # called last too
