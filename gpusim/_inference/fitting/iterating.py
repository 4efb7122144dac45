"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015), with a filter for each start.

Each particle has parameters of its own, which take a random step at each report and are resampled with it. A pass over
the reports is so a step of Bayes's rule, and as the steps shrink, the swarm gathers at a maximum. The steps are an
event that is added to the model, so the whole pass is one compiled filter. They are taken on a circle, whose
sine runs between the bounds. A logit would flatten toward each bound, and a swarm that strayed there would stay.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ..._ensemble.results.checkpoint import Saved
from ..._errors import ModelError, brief
from ..._expressions import Op, walk
from ..._model.checks import number_array
from ..._model.model import from_spec
from ..._model.parts import schedule_place, with_value_at
from ..._model.value import Value
from ..._model.written import Written
from ..blocks import Blocks
from ..bootstrap import FilterRun, Wanted
from .likelihoods import Likelihoods, Setting, Sweeps
from .unknowns import Unknown, usual_values, varied

EDGE = math.pi  # the place of the upper bound, and minus that of the lower


def place_of(shares: np.ndarray) -> np.ndarray:
    """From a share of the way between the bounds."""
    return np.asarray(2 * np.arcsin(2 * shares - 1))


class Bounds:
    """Where both are positive, the scale between them is logarithmic."""

    def __init__(self, given: Mapping[Unknown, object]) -> None:
        self.unknowns, pairs = list(given), []
        for unknown, pair in given.items():
            what = f"The bounds of {unknown.label!r}"
            if (ends := number_array(what, pair)).shape != (2,):
                raise ModelError(f"{what} must be two numbers, as in (0.1, 5); found {brief(pair)}.")
            if not ends[0] < ends[1]:
                raise ModelError(f"{what} are {brief(pair)}. Put the lower one first, and the higher one second.")
            pairs.append(ends)
        self.ends = np.transpose(pairs)
        self._is_log = self.ends[0] > 0
        self._low, high = np.log(self.ends, out=self.ends.copy(), where=self._is_log)
        self._range = high - self._low

    def values(self, places: np.ndarray) -> np.ndarray:
        scaled = self._low + self._range * (1 + np.sin(places / 2)) / 2
        return np.asarray(np.exp(scaled, out=scaled, where=self._is_log))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Of the way between the bounds."""
        scaled = np.log(values, out=values.astype(float), where=self._is_log)
        return np.asarray((scaled - self._low) / self._range)

    def text(self, index: int, place: str) -> str:
        """As `values`."""
        scaled = f"{float(self._low[index])!r} + {float(self._range[index]) / 2!r} * (1 + sin({place} / 2))"
        return f"exp({scaled})" if self._is_log[index] else scaled


def _weight(written: Written, unknown: Unknown) -> Value:
    """Of a parameter's shape, and 1 where the unknown stands in it."""
    whole = written.parameters[unknown.whole]
    own = np.zeros(written.axes.shape_of(whole.axes))
    own[unknown.position] = 1
    if place := schedule_place(written.parameters, unknown.name):
        return with_value_at(with_value_at(whole, slice(None), 0), place[1], own)
    return Value(whole.axes, own)


class Swarms:
    def __init__(self, likelihoods: Likelihoods, bounds: Bounds) -> None:
        self.likelihoods, self.bounds, network = likelihoods, bounds, likelihoods.plain.network
        written, unknowns, prefix = network.written, bounds.unknowns, "fitted_"
        while prefix in written.spec_as_json:
            prefix += "_"
        self._places, spread = [f"{prefix}place{k}" for k in range(len(unknowns))], f"{prefix}spread"
        # What only starts a path takes no steps on the way: nothing would hold it back. Nor does a time of an event.
        roots = [root for reaction in network.firing for root in reaction.roots] + [network.log_weight]
        roots += [wait.duration for wait in network.waits] + [
            x for one in network.mobility for x in one.scales.values()
        ]
        roots += [x for one in network.events for x in (*one.assignments.values(), *filter(None, [one.condition]))]
        timed = walk(*(root for event in network.events if event.timing for root in event.timing.roots))
        walking = {part.value for part in walk(*roots) if part.op == Op.PARAMETER} - {part.value for part in timed}

        zeroed = varied(written, unknowns, np.zeros((1, len(unknowns))), "point")
        rests = written.with_parameters({x: Value(v.axes, v.array[0]).to_spec(written.axes) for x, v in zeroed.items()})
        parameters: dict[str, object] = written.parameter_specs | dict.fromkeys([*self._places, spread], 0)
        derived, steps, settings, self._hidden = dict[str, str](), {}, {}, []
        for index, (unknown, usual) in enumerate(zip(unknowns, usual_values(network, unknowns), strict=True)):
            place, value, whole = self._places[index], f"{prefix}value{index}", unknown.whole
            settings[place] = place  # what an event sets follows a particle's ancestors
            if unknown.is_count or whole in network.set_by_events:
                self._hidden.append(unknown)
                continue
            self._hidden.append(Unknown(value, value, (), value))
            parameters[value], settings[value] = usual, value
            parameters.pop(whole, None)
            if unknown.label == whole:
                derived[whole] = value
            else:
                rest, weight = f"{prefix}rest_{whole}", f"{prefix}weight{index}"
                parameters[rest] = rests.parameter_specs[whole]
                parameters[weight] = _weight(written, unknown).to_spec(written.axes)
                derived[whole] = f"{derived.get(whole, rest)} + {value} * {weight}"
            if whole in walking:
                steps[f"{prefix}next{index}"] = f"{place} + {spread} * Normal(0, 1)"
                settings |= {place: f"{prefix}next{index}", value: bounds.text(index, f"{prefix}next{index}")}

        times = likelihoods.plain.times
        every = max(np.median(np.diff(times)) if len(times) > 1 else 1, np.ptp(times) / len(times) / 2)
        self._steps = 1 + np.ptp(times) // every
        event = {"time": float(times[0]), "every": float(every), "let": steps, "set": settings}
        changes = {"parameters": parameters, "derived": derived | written.derived, "priors": {}}
        model = from_spec(written.spec | changes | {"events": [*written.event_specs, event]})
        problem, start = likelihoods.problem, likelihoods.plain.sweep.start
        drawn = {x: part for x, part in likelihoods.plain.sweep.to_spec().items() if x not in derived}
        setup = dataclasses.replace(problem.setup, parameters=drawn, start=start)
        self._hidden += [Unknown(name, name, (), name) for name in (*self._places, spread)]
        self._sweeps = Sweeps(
            dataclasses.replace(problem, model=model, setup=setup, source=likelihoods.sweeps.reports),
            self._hidden,
            {f"{name}_now": name for name in self._places},
        )

    def _pass(self, places: np.ndarray, spread: float, setting: Setting, seed: int) -> Saved:
        starts, particles, dimensions = places.shape
        flat = places.reshape(-1, dimensions)
        values = np.column_stack([self.bounds.values(flat), flat, np.full(len(flat), spread / np.sqrt(self._steps))])
        valid = np.flatnonzero(self._sweeps.are_valid(values))
        if not len(valid):
            return {"places": places, "totals": np.full(starts, np.nan)}
        job = self._sweeps.job(values[valid[np.searchsorted(valid, np.arange(len(flat))) % len(valid)]], setting)
        table = job.sweep.table(np.arange(len(flat))[:, None], 1).reshape(-1, 1, starts, particles)
        together = Blocks(np.zeros(job.network.cells, int), (), {}, is_exact=True)
        run = FilterRun(self.likelihoods.table, together, particles, seed, 0, table, Wanted(final=particles))
        found, totals = self.likelihoods.filtered(job, run)
        columns = [self.likelihoods.engine.program(job).columns[f"{name}_now"].column for name in self._places]
        moved = 2 * np.arcsin(np.sin(found.final[:, columns].swapaxes(1, 2) / 2))  # back between the edges
        return {"places": np.where(np.isnan(totals)[:, None, None], places, moved), "totals": totals}

    def iterate(self, places: np.ndarray, spreads: np.ndarray, setting: Setting) -> np.ndarray:
        """`places` is (start, particle, unknown). A spread is that of all the steps of one pass together."""

        def work(seed: int) -> Saved:
            random, found = np.random.default_rng(seed), [{"places": places}]
            for spread in spreads.tolist():
                kicked = found[-1].pop("places") + random.normal(0, spread / 2, places.shape)
                found.append(self._pass(kicked, spread, setting, int(random.integers(2**63))))
            return {"places": found[-1]["places"], "totals": np.concatenate([one["totals"] for one in found[1:]])}

        return self.likelihoods.remembered(places, [*setting, *spreads.tolist()], work)["places"]
