"""What a solver has to know of a program's ODE, beside its routines.

The routine `drift` sets a row for each flux. The slopes of the unknowns are then one sparse matrix times the rows,
which holds the stoichiometry, the links of any mobility, and the integrals. A row in one cell is named by its place in
the path's memory, where the spaces lie end to end in the order of `SPACES`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import scipy.sparse

SPACES = ("real", "wide", "out", "varied")
NEGLIGIBLE = 1e-190  # a count that is no longer followed. There is room left to multiply by a tolerance and a rate.


class Gauge(IntEnum):
    """An event function, which the routine `gauge` works out, by what the solver is to find of it."""

    PEAK = 0  # its maxima
    THRESHOLD = 1  # where it changes sign
    PHASE = 2  # where it passes a whole number


class StepLimits(NamedTuple):
    times: np.ndarray  # rising, from −∞ on
    longest: np.ndarray  # step, from each of them on

    def between(self, begin: float, end: float) -> float:
        """For two times that have none of `times` between them."""
        return float(self.longest[np.searchsorted(self.times, (begin + end) / 2, side="right") - 1])


class Terms(NamedTuple):
    """A sparse matrix, (unknown, place), by rows.

    Entries at one place are kept apart, so that what one unknown loses is to the last bit what the others gain.
    """

    starts: np.ndarray  # of each unknown's entries
    places: np.ndarray
    sizes: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From a value for each entry to a sum for each unknown."""
        unknowns = np.arange(len(self.starts) - 1)
        return np.bincount(unknowns.repeat(np.diff(self.starts)), values, len(unknowns))


class Faults(NamedTuple):
    """The codes of those that the solver finds. Fluxes are numbered in the order of their places."""

    not_finite: list[int]  # by flux
    shortages: Mapping[tuple[int, int], int]  # by flux and species: the one takes the other below 0
    blow_up: int
    no_step: int  # the solver can take none
    too_long: int  # it has taken all that it may


@dataclass(frozen=True, eq=False)
class Equations:
    space_starts: Mapping[str, int]
    size: int  # of a path's memory
    places: np.ndarray  # of the unknowns
    species: int  # so many of the unknowns come first, and are counts. The others only add up: firings and integrals.
    empty_below: np.ndarray  # by unknown: a count is then 0. It is −∞ for the others.
    is_proportional: np.ndarray  # by unknown: whether it is a count whose losses fall with it, so that it stays above 0
    terms: Terms
    reads: tuple[np.ndarray, np.ndarray]  # pairs of a flux's place, and a count of its own cell that it depends on
    gauge_places: np.ndarray
    gauge_kinds: np.ndarray
    gauge_is_in_drift: np.ndarray  # whether the drift jumps or turns there, and not merely a condition
    is_autonomous: bool  # whether the drift depends on the counts alone
    step_limits: StepLimits
    stops_at_outputs: bool  # whether a path can change at any stop, and not only at those of the timeline
    cells: int
    flux_starts: np.ndarray  # the place of each flux in its first cell, rising
    faults: Faults
    most_steps: float

    def jacobian_pattern(self) -> "scipy.sparse.csr_array":
        """It leaves out the couplings of cells by a matrix. A solver needs only a rough Jacobian."""
        from scipy.sparse import csr_array

        terms = self.terms
        unknowns = len(self.places)
        fluxes = csr_array((np.ones(len(terms.places)), terms.places, terms.starts), (unknowns, self.size), copy=True)
        return fluxes @ csr_array((np.ones(len(self.reads[0])), self.reads), (self.size, unknowns))
