"""The methods of simulation. To add one, write its file and put it in this list."""

from .binomial import BINOMIAL
from .binomial2 import BINOMIAL2
from .gillespie import GILLESPIE

__all__ = ["BINOMIAL", "GILLESPIE", "METHODS"]

METHODS = {method.name: method for method in (GILLESPIE, BINOMIAL, BINOMIAL2)}
