"""Mobility: individuals that move along one axis, as commuters do between patches and everyone does between ages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._errors import ModelError, check_choice
from ..checks import as_list, as_text, check_flag, check_keys
from ..inputs.matrix_sources import SOURCE_KEYS, as_options, axis_of, read_matrix
from ..inputs.table_reader import PATCH
from ..value import Context
from .axes import Axes, Axis
from .matrices import Matrix


@dataclass(frozen=True, eq=False)
class Flows:
    """One kind of mobility, as it is written."""

    axis: Axis
    links: Matrix
    are_counts: bool  # people a unit of time, and not rates for one individual
    rates: dict[str, str]  # a factor for each species that moves

    def for_one(self, people: np.ndarray) -> Matrix:
        """The rates for one individual, given the `people` at each position of the axis."""
        if not self.are_counts:
            return self.links
        for origin in self.links.rows[people[self.links.rows] == 0]:
            raise ModelError(
                f"People leave the {self.axis.noun} {self.axis.labels[origin]!r}, which starts empty. Give rates."
            )
        return self.links.scaled(1 / people[self.links.rows])

    def to_spec(self) -> dict[str, object]:
        kind = {"kind": "counts"} if self.are_counts else {}
        over = {} if self.axis.name == PATCH else {"over": self.axis.name}
        return {**self.links.to_spec(self.axis), "rate": self.rates, **kind, **over}


def _read_flows(written: object, context: Context, species: Sequence[str]) -> Flows:
    spec = as_options(written)
    check_keys("`mobility`", spec, (*SOURCE_KEYS, "rate", "species", "kind"))
    axis = axis_of("`mobility`", spec, context.axes)
    links = read_matrix("`mobility`", {**spec, "balance": False}, axis, context.folder)
    links = links.scaled(links.rows != links.columns)
    if "file" in spec and "kind" not in spec and links.values.max(initial=0) > 1 and not (links.values % 1).any():
        raise ModelError('The table of `mobility` holds whole numbers. Give it kind = "counts" or kind = "rates".')
    if check_flag("balance", spec.get("balance", False)):  # only now, since it makes halves of head counts
        links = links.balanced()
    rate = spec.get("rate", 1)
    if isinstance(rate, Mapping) and "species" in spec:
        raise ModelError("`mobility` takes `species`, or a `rate` for each species, but not both.")
    movers = (
        rate
        if isinstance(rate, Mapping)
        else dict.fromkeys(map(str, as_list("species", spec.get("species", species))), rate)
    )
    rates = {
        check_choice("species in `mobility`", name, species): as_text(x, "the mobility rate")
        for name, x in movers.items()
    }
    kind = check_choice("kind of mobility", spec.get("kind", "rates"), ("rates", "counts"))
    return Flows(axis, links, kind == "counts", rates)


def read_mobility(spec: object, context: Context, species: Sequence[str]) -> list[Flows]:
    """A list of options is several kinds of mobility; a list of rows of numbers is the matrix of one."""
    if spec is None:
        return []
    several = isinstance(spec, list | tuple) and all(isinstance(item, Mapping | str) for item in spec)
    return [_read_flows(item, context, species) for item in (as_list("mobility", spec, 64) if several else [spec])]


def between_cells(links: Matrix, axis: str, axes: Axes) -> Matrix:
    """Repeat the links along one axis for every position of the others."""
    if len(axes) == 1:
        return links
    bases, stride = np.flatnonzero(axes.positions(axis) == 0)[:, None], axes.stride(axis)
    if len(bases) * len(links.values) > 5e7:
        raise ModelError("Mobility has over 50,000,000 links between cells. Couple the rates with a matrix instead.")
    rows, columns = (np.ravel(bases + ends * stride) for ends in (links.rows, links.columns))
    return Matrix.of(axes.cells, rows, columns, np.tile(links.values, len(bases)))
