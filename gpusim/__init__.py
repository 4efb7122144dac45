"""Averages over Markov jump processes to a target error, on GPUs and vectorised CPUs."""

import importlib
import typing

from ._version import __version__

if typing.TYPE_CHECKING:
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

# A name is imported when it is first used, so a program that only simulates does not wait for the planner.
_HOMES = {
    "_errors": ("BackendError", "Error", "ModelError", "SimulationError"),
    "_model.model": ("Model",),
    "_model.formats.loading": ("load",),
    "_ensemble.api": ("simulate", "summarize"),
    "_planner.api": ("estimate", "plan"),
    "_planner.plan": ("Estimate", "Plan"),
    "_inference.api": ("likelihood",),
    "_inference.fit": ("Fit",),
    "_plotting": ("plot",),
}


def __getattr__(name: str) -> object:
    if name == "rule":
        return importlib.import_module(".rule", __name__)
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'gpusim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


del typing
