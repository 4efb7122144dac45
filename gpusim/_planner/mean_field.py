"""The deterministic limit of a model. It tells how many events an exact path makes, and how fast the model moves."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._ensemble.job import Job
from .._model.expression import REDUCTIONS, TIME, Node, contains, evaluate, node, walk
from .._model.values import Schedule
from .._program import algebra

_MAX_STEPS = 600
_ALL_TO_ALL_ABOVE = 2000  # patches; past this, one average patch stands for them all (Note 2)


class Outlook(NamedTuple):
    times: np.ndarray
    events: np.ndarray  # made by each of `times`
    pace: float  # the fastest rate at which reactions change anything, for each individual
    hop_rate: float  # the same for mobility


class Equations:
    """Events of the model are left out, and swept parameters take their largest values."""

    def __init__(self, job: Job) -> None:
        model = self.model = job.model
        self.collapsed = model._size > _ALL_TO_ALL_ABOVE
        self.size = 1 if self.collapsed else model._size
        self.leaves = [node("species", value=name) for name in model.species]
        self.swept = {node("parameter", value=name): values.max() for name, values in job.sweep.values.items()}
        self.schedules = {
            node("parameter", value=name): value
            for name, value in model._parameters.items()
            if isinstance(value, Schedule)
        }
        self.rates = [algebra.zero_safe(reaction.rate) for reaction in model._reactions]
        self.start = np.array(
            [self._by_patch(model._constant(model._initial[name], self.swept)) for name in model.species]
        )
        index = {name: row for row, name in enumerate(model.species)}
        self.changes, self.needs = np.zeros((2, len(index), len(self.rates)))
        for column, reaction in enumerate(model._reactions):
            self.changes[[index[name] for name in reaction.change], column] = list(reaction.change.values())
            self.needs[[index[name] for name in reaction.reactants], column] = 1
        self.movers = [index[name] for name in model._mobility]
        self.rate_out = self._by_patch(model._links.row_sums() if model._links else 0.0)
        self.inflow = model._links.transposed() if model._links and not self.collapsed else None

    def _by_patch(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.mean(values) if self.collapsed else values, self.size)

    def _leaf(self, part: Node, args: list[Any]) -> Any:
        value = self.model._leaf(part, args)
        return np.mean(value) if self.collapsed else value

    def _values(self, roots: list[Node], t: Any, counts: np.ndarray) -> np.ndarray:
        known = {leaf: schedule.at(t) for leaf, schedule in self.schedules.items()} | self.swept | {TIME: t}
        known |= dict(zip(self.leaves, counts, strict=True))
        values = [np.broadcast_to(evaluate(root, self._leaf, known), self.size) for root in roots]
        return np.nan_to_num(np.reshape(values, (-1, self.size)), posinf=1e100).clip(0, 1e100)

    def propensities(self, t: float, counts: np.ndarray) -> np.ndarray:
        return np.asarray(self._values(self.rates, t, counts.clip(0)) * (self.needs.T @ (counts <= 0) == 0))

    def hop_scales(self, t: float) -> np.ndarray:
        return self._values(list(self.model._mobility.values()), t, self.start)

    def derivative(self, t: float, state: np.ndarray) -> np.ndarray:
        """The state is the counts, then the events so far."""
        counts = state[:-1].reshape(self.start.shape)
        rates = self.propensities(t, counts)
        change, leaving = self.changes @ rates, self.hop_scales(t) * counts[self.movers]
        if self.inflow is not None:
            change[self.movers] += self.inflow.times(leaving) - leaving * self.rate_out
        return np.append(change, (rates.sum() + (leaving * self.rate_out).sum()) * self.model._size / self.size)

    def pace(self, t: float, counts: np.ndarray) -> float:
        """The largest hazard, or the largest rate of growth or decay (by power iteration), whichever is more."""
        counts = counts.clip(1)
        rates = self.propensities(t, counts)
        hazard = np.max((-self.changes).clip(0) @ rates / counts)
        direction, growth = np.cos(np.arange(1.0, counts.size + 1)).reshape(counts.shape), []
        for _ in range(6):
            direction = self.changes @ (self.propensities(t, counts + 1e-3 * direction) - rates) / 1e-3
            growth.append(np.abs(direction).max())
            direction = direction / max(growth[-1], 1e-300)
        return float(max(hazard, np.sqrt(growth[-1] * growth[-2])))

    def forcing_pace(self, horizon: float) -> float:
        """How fast the parts of rates that depend on t alone can vary. Coarse steps would alias them unnoticed."""
        roots = [*self.rates, *self.model._mobility.values()]
        flips = {
            part: node("number", value=1.0) for part in walk(*roots) if algebra.threshold(part)
        }  # steps land on these
        times = np.sort(np.arange(4096) * 0.6180339887 % 1)[:, None] * horizon
        fastest = 0.0
        for part in walk(*(algebra.substitute(root, flips) for root in roots if contains(root, "time"))):
            if contains(part, "time") and not contains(part, "species", "couple", *REDUCTIONS):
                values = np.nan_to_num(evaluate(part, self._first_patch, {**self.swept, TIME: times}))
                if spread := np.ptp(values):
                    fastest = max(
                        fastest, 2 * np.max(np.abs(np.diff(values, axis=0)) / np.diff(times, axis=0)) / spread
                    )
        return fastest

    def _first_patch(self, part: Node, args: list[Any]) -> Any:
        return np.max(self.model._leaf(part, args))


def look_ahead(job: Job) -> Outlook:
    import scipy.integrate

    equations, horizon = Equations(job), float(job.times[-1])
    method = scipy.integrate.LSODA if equations.start.size <= 40 else scipy.integrate.RK23
    solver = method(
        equations.derivative, 0, np.append(equations.start, 0), horizon, rtol=5e-3, atol=1e-3, max_step=horizon / 24
    )
    times, states = [0.0], [solver.y.copy()]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while solver.status == "running" and len(times) < _MAX_STEPS and np.abs(solver.y).max() < 1e18:
            solver.step()
            if np.isfinite(solver.y).all():
                times.append(solver.t)
                states.append(solver.y.copy())
        chosen = np.unique(np.linspace(0, len(times) - 1, 10).astype(int))
        pace = max(equations.pace(times[k], states[k][:-1].reshape(equations.start.shape)) for k in chosen)
        pace = max(pace, equations.forcing_pace(horizon), 1 / horizon)
    hop_rate = max(np.max(equations.hop_scales(times[k]), initial=0) for k in chosen) * equations.rate_out.max()
    events = [state[-1] for state in states]
    if times[-1] < horizon:  # too stiff to finish: go on at the same average rate
        times, events = [*times, horizon], [*events, events[-1] * horizon / max(times[-1], 1e-9 * horizon)]
    return Outlook(np.array(times), np.array(events), pace, float(hop_rate))
