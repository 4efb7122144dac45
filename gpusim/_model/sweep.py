"""Parameters as a run overrides them: new values, a grid of values, or one draw a path."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ModelError, brief, check_choice
from .expression import Node, combine, node, walk
from .model import DIMENSIONS, Model, check_counts
from .values import number_array

DRAWS = "trajectory"


@dataclass(frozen=True, eq=False)
class Sweep:
    """The parameters that differ between paths. Each lies along one dimension; `DRAWS` has one value a path."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    dimension: dict[str, str] = field(default_factory=dict)

    @property
    def grid(self) -> dict[str, int]:
        return {self.dimension[name]: len(v) for name, v in self.values.items() if self.dimension[name] != DRAWS}

    @property
    def points(self) -> int:
        return math.prod(self.grid.values())

    @property
    def draws(self) -> int:
        return max((len(v) for name, v in self.values.items() if self.dimension[name] == DRAWS), default=0)

    def table(self, start: int, count: int) -> np.ndarray:
        """Return the values for paths start…start + count, as (parameter, grid point, path)."""
        table = np.empty((len(self.values), self.points, count))
        positions = dict(zip(self.grid, np.indices(tuple(self.grid.values())), strict=True))
        for row, (name, values) in zip(table, self.values.items(), strict=True):
            if self.dimension[name] == DRAWS:
                row[:] = values[np.arange(start, start + count) % len(values)]
            else:
                row[:] = values[positions[self.dimension[name]].reshape(-1, 1)]
        return table

    def known(self, *roots: Node) -> dict[Node, np.ndarray]:
        """Every combination of the values that `roots` use, down a column, for `Model._constant`."""
        used = {part.value for part in walk(*roots) if part.op == "parameter"}
        part = Sweep({name: values for name, values in self.values.items() if name in used}, self.dimension)
        table = part.table(0, part.draws or 1)
        return {node("parameter", value=name): row.reshape(-1, 1) for name, row in zip(part.values, table, strict=True)}

    def shuffled(self, seed: int) -> "Sweep":
        """Reorder the draws, so that the first paths are a fair sample of even a sorted table."""
        order = np.random.default_rng(seed).permutation(self.draws)
        values = {name: v[order] if self.dimension[name] == DRAWS else v for name, v in self.values.items()}
        return Sweep(values, self.dimension)

    def to_spec(self) -> dict[str, Any]:
        return {name: {"along": self.dimension[name], "values": v.tolist()} for name, v in self.values.items()}


def _swept(value: Any, name: str, by_patch: bool) -> tuple[str, Any] | None:
    """Return the dimension and values of an override, or None if it holds for every path."""
    if isinstance(value, Mapping):
        return (str(value["along"]), value.get("values")) if "along" in value else None
    if getattr(value, "dims", None):  # xarray
        return None if value.dims == ("patch",) else (str(value.dims[0]), value.values)
    return None if by_patch or isinstance(value, str) or not np.iterable(value) else (name, value)


def apply_overrides(model: Model, overrides: Any) -> tuple[Model, Sweep]:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a gpusim.Model, not {brief(model)}. Read a file with gpusim.load(path).")
    if hasattr(overrides, "columns"):  # a DataFrame of posterior draws
        overrides = {name: {"along": DRAWS, "values": overrides[name]} for name in overrides.columns}
    if overrides is not None and not isinstance(overrides, Mapping):
        raise ModelError(f"`parameters` must map names to values, not {brief(overrides)}.")
    fixed, sweep, lengths = {}, Sweep(), dict[str, int]()
    for name, value in (overrides or {}).items():
        if name in model.species:
            raise ModelError(f"{name!r} is a species. To vary its start, write its initial count as a parameter.")
        check_choice("parameter", name, model._parameters)
        swept = _swept(value, name, isinstance(model._parameters[name], np.ndarray))
        if swept is None:
            fixed[name] = value
            continue
        along, values = swept[0], number_array(f"The sweep of {name!r}", swept[1])
        if values.ndim != 1 or not values.size:
            raise ModelError(f"The sweep of {name!r} must be a flat list of values. Several lists make a grid.")
        if lengths.setdefault(along, len(values)) != len(values):
            raise ModelError(f"The parameters along {along!r} differ in length. Give each {lengths[along]} values.")
        if {name, along} & {*DIMENSIONS, *model.species, *model._derived_text} - {DRAWS}:
            raise ModelError(f"Cannot sweep {name!r} along {along!r}: the results use that name. Rename it.")
        sweep.values[name], sweep.dimension[name] = values, along
    if sweep.points > 10**7:
        raise ModelError(f"The grid has {sweep.points:,} points, over the limit of 10,000,000. Use draws instead.")
    model = model._with_parameters(fixed)
    for name, root in model._initial.items():
        if overrides and root.op != "given":
            check_counts(name, model._constant(root, sweep.known(root)))
    if overrides:
        model._warn_of_early_events(sweep.known(*(event.trigger for event in model._events)))
    if overrides and model._flows is not None:
        _rescale_flows(model, sweep)
    return model, sweep


def _rescale_flows(model: Model, sweep: Sweep) -> None:
    """Head counts become rates by the populations of this run, which are not always those that the model has."""
    assert model._flows is not None
    people = model._people(sweep.known(*model._initial.values()))
    model._links = model._rates_of_flows(people[0])
    origins = np.unique(model._flows.rows)
    if (people[:, origins] == people[0, origins]).all():
        return
    shares = people / people.sum(axis=1, keepdims=True).clip(1)
    if not np.allclose(shares[:, origins], shares[0, origins], rtol=1e-12, atol=0):
        raise ModelError(
            'With kind = "counts", mobility depends on each patch\'s first population, and this sweep changes them '
            "unequally. Run each value on its own, or give the mobility as rates."
        )
    everyone = node("sum_over", combine("add", model._initial.values()))
    model._mobility = {name: rate * float(people[0].sum()) / everyone for name, rate in model._mobility.items()}
