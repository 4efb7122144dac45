"""Expressions as graphs: parsing, algebra, bounds and distributions. Nothing here knows of a model."""

from .graph import (
    NUMPY,
    ONE,
    TIME,
    ZERO,
    Node,
    combine,
    contains,
    evaluate,
    few_collections,
    fold,
    node,
    number,
    parameter,
    species,
    truth,
    walk,
    where,
)
from .operations import BOOLEAN, COUNTED, FUNCTIONS, HISTORY, REDUCTIONS, TRACKERS, Op
