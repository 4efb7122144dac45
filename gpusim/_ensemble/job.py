"""An ensemble as plain data: everything that decides its paths, and nothing about where they run."""

import dataclasses
import json
import secrets
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend import Backend
from .._errors import ModelError, SimulationError, brief, check_choice, check_number, check_whole
from .._files import digest
from .._model.expression import Node
from .._model.model import Model, from_spec
from .._model.sweep import DRAWS, Sweep, apply_overrides
from .._model.values import number_array
from .._program.build import build_program, explain, with_step
from .._program.code import METHODS, PRECISIONS, Fault, Program
from .._program.lowering import Request

MAX_EVENTS = 1e9
MAX_TIMES = 10**7
MAX_PATHS = 2**53
VARIANTS = ("method", "dt", "refinement", "audited", "seed", "max_events")  # what differs among runs of one problem


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    sweep: Sweep
    quantities: dict[str, str]  # by name, in the rate language
    times: np.ndarray
    method: str
    dt: float | None
    seed: int
    precision: str
    max_events: float
    refinement: int = 1  # each segment's steps are a multiple of this
    audited: bool = False  # see `Request`
    _built: dict[Any, Any] = field(default_factory=dict, repr=False)  # shared with the jobs made by `but`

    def but(self, **changes: Any) -> "Job":
        shared = changes.keys() <= set(VARIANTS)
        return dataclasses.replace(self, **changes, _built=self._built if shared else {})

    @property
    def roots(self) -> dict[str, Node]:
        if "roots" not in self._built:
            parse = self.model._expression
            self._built["roots"] = {
                name: parse(text, f"the observable {brief(text)}") for name, text in self.quantities.items()
            }
        return dict(self._built["roots"])

    def program(self, backend: Backend) -> Program:
        model = self.model
        graph = backend.wants_graph(len(model._reactions) + len(model._mobility), len(model.patches or ()))
        request = Request(float(self.times[-1]), self.method, self.precision, self.max_events, graph, self.audited)
        if request not in self._built:
            self._built[request] = build_program(model, self.sweep, self.roots, self.times, request)
        program: Program = self._built[request]
        return program if self.dt is None else with_step(program, self.dt, self.refinement)

    def error(self, program: Program, fault: Fault, start: int, count: int) -> SimulationError:
        point, path = divmod(fault.lane, count)
        values = self.sweep.table(start + path, 1)[:, point, 0]
        settings = ", ".join(f"{name} = {value:g}" for name, value in zip(self.sweep.values, values, strict=True))
        return explain(program, fault, f"path {start + path}" + f" ({settings})" * bool(settings), self.model.patches)

    def to_spec(self) -> dict[str, Any]:
        plain = {
            name: getattr(self, name) for name in ("quantities", "method", "dt", "seed", "precision", "max_events")
        }
        if self.audited:
            plain |= {"refinement": self.refinement, "audited": True}
        return {"model": self.model._spec(), "sweep": self.sweep.to_spec(), "times": self.times.tolist(), **plain}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Job":
        settings = {name: spec[name] for name in ("times", "method", "dt", "seed", "precision", "max_events")}
        job = make_job(from_spec(spec["model"]), spec["quantities"], parameters=spec["sweep"], **settings)
        return job.but(refinement=spec.get("refinement", 1), audited=spec.get("audited", False))

    @property
    def problem_key(self) -> str:
        """Names the model, its parameters and what is asked of it."""
        if "key" not in self._built:
            spec = self.to_spec()
            self._built["key"] = digest(json.dumps([spec[name] for name in ("model", "sweep", "times", "quantities")]))
        return str(self._built["key"])


def check_times(times: Any) -> np.ndarray:
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        check_whole("The number of output times", len(times), 1, MAX_TIMES)
    values = np.atleast_1d(number_array("`times`", times))
    if values.ndim != 1 or values[0] < 0 or (np.diff(values) <= 0).any():
        raise ModelError(f"`times` must start at 0 or later and rise, with none repeated; found {brief(times)}.")
    return values


def check_seed(seed: Any) -> int:
    return secrets.randbits(52) if seed is None else check_whole("`seed`", seed, 0, 2**64 - 1)


def named_expressions(observe: Any) -> dict[str, str]:
    """One expression, a list of them, or a mapping from names to them."""
    if isinstance(observe, Mapping):
        return {str(name): text for name, text in observe.items()}
    texts = [] if observe is None else list(observe) if isinstance(observe, list | tuple) else [observe]
    named = {str(text): text for text in texts}
    if len(named) < len(texts):
        raise ModelError("An observable is listed twice. Keep one.")
    return named


def make_job(
    model: Model,
    quantities: Mapping[str, str],
    *,
    times: Any,
    method: Any,
    dt: Any,
    seed: Any,
    precision: Any,
    parameters: Any,
    max_events: Any,
) -> Job:
    model, sweep = apply_overrides(model, parameters)
    if check_choice("method", method, METHODS) == "gillespie":
        if dt is not None:
            raise ModelError("Gillespie's method is exact and takes no dt. Drop it, or choose method='binomial'.")
    elif dt is None:
        raise ModelError(f"The method {method!r} needs a step dt. gpusim.plan finds one for a target error.")
    job = Job(
        model,
        sweep,
        dict(quantities),
        check_times(times),
        method,
        dt if dt is None else check_number("`dt`", dt, positive=True),
        check_seed(seed),
        check_choice("precision", precision, PRECISIONS),
        min(check_number("`max_events`", max_events, positive=True), 2.0**52),
    )
    for name in {*job.roots} & {*sweep.values, *sweep.grid, DRAWS, "time", "patch", "statistic"}:
        if quantities[name] != name or name not in sweep.values:
            raise ModelError(f"The results use the name {name!r} for a coordinate. Give the observable another.")
    return job
