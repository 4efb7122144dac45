"""Averages over Markov jump processes to a target error, on GPUs and vectorised CPUs."""

from . import rule
from ._ensemble.api import simulate, summarize
from ._errors import BackendError, Error, ModelError, SimulationError
from ._inference.api import likelihood
from ._inference.fit import Fit
from ._model.formats.loading import load
from ._model.model import Model
from ._planner.api import estimate, plan
from ._planner.plan import Estimate, Plan
from ._plotting import plot
from ._version import __version__

__all__ = [
    "BackendError",
    "Error",
    "Estimate",
    "Fit",
    "Model",
    "ModelError",
    "Plan",
    "SimulationError",
    "__version__",
    "estimate",
    "likelihood",
    "load",
    "plan",
    "plot",
    "rule",
    "simulate",
    "summarize",
]
