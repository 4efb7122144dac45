"""Problems with known answers, for the benchmarks and the tests."""

import math
from pathlib import Path
from typing import NamedTuple

import gpusim

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


class Problem(NamedTuple):
    model: gpusim.Model
    observable: str
    time: float
    truth: float
    error: float


def new_york(folder: Path) -> gpusim.Model:
    """SEIR at R0 = 2 over the 62 counties, from scikit-mobility's commuting tables."""
    return gpusim.Model(
        ["S -> E; 0.5 * S * I / N", "E -> I; E / 3", "I -> R; I / 4"],
        {"S": "people - I", "I": {"36061": 100}},
        {"people": {"file": "population.csv"}},
        derived={"N": "S + E + I + R"},
        patches="population.csv",
        mobility={"file": "flows.csv", "kind": "counts", "balance": True},
        folder=folder,
    )


def _two_states(time: float) -> float:
    """The chance of being in B, for rates 2 up and 1 down."""
    return -2 / 3 * math.expm1(-3 * time)


def _extinction(birth: float, death: float, start: int, time: float) -> float:
    growth = math.exp((birth - death) * time)
    return (death * (growth - 1) / (birth * growth - death)) ** start


_SIS = gpusim.load(EXAMPLES / "sis.toml")
_TWO_STATES = gpusim.Model(["A -> B; 2 * A", "B -> A; B"], {"A": 1000})
_BRANCHING = gpusim.Model(["X -> 2 X; 1.5 * X", "X -> ; X"], {"X": 2})

PROBLEMS = {
    "SIS at 2": Problem(_SIS, "I / N", 2, 0.6170804, 2e-3),
    "SIS at 20": Problem(_SIS, "I / N", 20, 0.7496652, 1.2e-3),
    "decay": Problem(gpusim.Model(["X -> ; X"], {"X": 1000}), "X", 2, 1000 * math.exp(-2), 0.1),
    "two states": Problem(_TWO_STATES, "B", 2, 1000 * _two_states(2), 0.3),
    "extinction": Problem(_BRANCHING, "X == 0", 3, _extinction(1.5, 1, 2, 3), 5e-3),
    "variance": Problem(_TWO_STATES, "var(B)", 2, 1000 * _two_states(2) * (1 - _two_states(2)), 4),
}
