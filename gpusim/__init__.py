"""Averages over Markov jump processes to a target error, on GPUs and vectorised CPUs."""

import importlib
import typing

from ._version import __version__

if typing.TYPE_CHECKING:
    from . import rule
    from ._ensemble.api import simulate, summarize
    from ._errors import BackendError, Error, GpusimWarning, ModelError, SimulationError
    from ._inference.api import likelihood
    from ._inference.fit import Fit
    from ._inference.fitting.api import maximize, posterior
    from ._inference.fitting.maximum import Maximum
    from ._inference.fitting.posterior import Posterior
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
    "GpusimWarning",
    "Maximum",
    "Model",
    "ModelError",
    "Plan",
    "Posterior",
    "SimulationError",
    "__version__",
    "estimate",
    "likelihood",
    "load",
    "maximize",
    "plan",
    "plot",
    "posterior",
    "rule",
    "simulate",
    "summarize",
]

# A name is imported when it is first used, so a program that only simulates does not wait for the planner.
_HOMES = "_errors _model.model _model.formats.loading _ensemble.api _planner.api _inference.api"
_HOMES += " _plotting _inference.fitting.api"


def __getattr__(name: str) -> object:
    if name == "rule":
        return importlib.import_module(".rule", __name__)
    if name not in __all__:
        raise AttributeError(f"module 'gpusim' has no attribute {name!r}")
    modules = (importlib.import_module(f".{home}", __name__) for home in _HOMES.split())
    globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


del typing
