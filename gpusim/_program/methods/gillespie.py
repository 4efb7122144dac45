"""Exact simulation, by the cheapest of a back end's algorithms that can run the model."""

from collections.abc import Sequence

from ..exact.algorithm import ExactAlgorithm, JumpProcess
from ..machinery import Machinery
from ..rates import Rates
from ..time.watching import Watcher
from .method import Method


def _build(rates: Rates, watcher: Watcher, algorithms: Sequence[ExactAlgorithm]) -> Machinery:
    process = JumpProcess(rates, watcher)
    able = [algorithm for algorithm in algorithms if algorithm.can_run(process)]
    return min(able, key=lambda algorithm: algorithm.cost_of_an_event(rates.network)).lower(process)


GILLESPIE = Method("gillespie", "exact", 0, _build, reads_tables=True)
