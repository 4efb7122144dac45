"""Observables such as `var(P) / expected(P)`, as functions of plain means and of quantiles."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, brief
from ..._expressions import COUNTED, TRACKERS, Node, Op, contains, intervals, node, parameter, walk
from ..._expressions.averages import PLACEHOLDER, Term, read_formula
from ..._model.sweep import DRAWS
from ..question import Asked

_MOST_CORNERS = 8  # variables whose corners are all tried; of more, as many corners are drawn


class Moment(NamedTuple):
    """The mean of `if(condition, (quantity − offset) ^ power, 0)`.

    The offset is near the quantity's mean. So a variance is no small difference of large numbers, and a mean given a
    condition hardly depends on the condition's chance.
    """

    quantity: str
    condition: str | None
    power: int

    @property
    def offset(self) -> Node:
        return node(Op.NAME, value=("offset", self.quantity, self.condition))

    @property
    def name(self) -> str:
        return (str(self.condition), self.quantity, f"({self.quantity})^2")[self.power]

    def text(self, offset: str) -> str:
        if not self.power:
            return f"({self.condition}) != 0"
        value = f"(({self.quantity}) - {offset})" + "^2" * (self.power == 2)
        return value if self.condition is None else f"if({self.condition}, {value}, 0)"


Variable = Moment | Term  # a term here is a quantile


def leaf(variable: Variable) -> Node:
    return node(Op.NAME, value=variable)


def given(moment: Moment) -> Node:
    """The mean among the paths that meet the condition."""
    return leaf(moment) / leaf(Moment("", moment.condition, 0)) if moment.condition else leaf(moment)


def as_moments(term: Term) -> Node:
    if term.kind == "quantile":
        return leaf(term)
    first = Moment(term.quantity, term.condition, 1)
    if term.kind == "expected":
        return first.offset + given(first)
    return given(first._replace(power=2)) - node(Op.POW, given(first), 2)


def variables_in(*roots: Node) -> list[Variable]:
    return [part.value for part in walk(*roots) if isinstance(part.value, Moment | Term)]


Values = dict[Node, np.ndarray]  # of variables and offsets, by their leaves, as (..., point)


@dataclass(frozen=True, eq=False)
class Formulas(Asked):
    """The job's quantities are what stands inside the averages. With a baseline, a point is one arm's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.roots

    @cached_property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(term for text in self.observables.values() for term in read_formula(text).terms))

    @property
    def survival(self) -> str | None:
        """A path that can meet none of the conditions again has no part in the long run."""
        conditions = dict.fromkeys(term.condition for term in self.terms)
        return " or ".join(f"({x})" for x in conditions) if self.job.is_steady and None not in conditions else None

    @cached_property
    def roots(self) -> list[Node]:
        return [self._root(text) for text in self.observables.values()]

    def _root(self, text: str) -> Node:
        network, formula = self.job.network, read_formula(text)
        terms = {f"{PLACEHOLDER}{index}": as_moments(term) for index, term in enumerate(formula.terms)}
        root, axes = network.placing.place(network.written.scope.bind_random(formula.root, brief(text), terms))
        drawn = [name for name, varied in self.job.sweep.parameters.items() if DRAWS in varied.along]
        changing = set(map(parameter, [*drawn, *network.set_by_events]))
        if self.job.is_open_ended or self.job.is_steady:
            changing |= network.at(0).keys()
        if axes or contains(root, *COUNTED, *TRACKERS, Op.DRAW, Op.REPORT) or changing.intersection(walk(root)):
            raise ModelError(
                f"In {brief(text)}, something outside the averages differs among paths, cells or times. Put it inside, "
                "as in expected(I / N), or give it an average of its own: expected(I) / expected(N)."
            )
        return root

    @cached_property
    def _fixed(self) -> Values:
        """As (point, cell)."""
        job, sweep = self.job, self.job.sweep
        swept = {parameter(name): sweep.values_of(varied, 0, 1)[:, 0] for name, varied in sweep.parameters.items()}
        return job.network.at(float(job.times[-1])) | swept

    def evaluate(self, root: Node, values: Values) -> np.ndarray:
        known = self._fixed | {part: value[..., None] for part, value in values.items()}
        return np.asarray(np.atleast_1d(self.job.network.evaluate(root, known))[..., 0] + np.zeros(self.job.points))

    def is_bounded(self, root: Node, values: Values, errors: Values) -> np.ndarray:
        """By point: whether no pole lies within the errors."""
        ends, spans = dict(values), {}
        for part in map(leaf, variables_in(root)):
            low, high = spans[part] = node(Op.NAME, value=("low", part)), node(Op.NAME, value=("high", part))
            ends |= {low: values[part] - errors[part], high: values[part] + errors[part]}
        return np.asarray(
            np.isfinite([self.evaluate(end, ends) for end in intervals.bounds_within(root, spans)]).all(0)
        )

    def around(self, root: Node, values: Values, errors: Values) -> Values:
        """With a first axis: the corners of the box of errors, and the middles of its faces."""
        parts = list(map(leaf, variables_in(root)))
        if len(parts) <= _MOST_CORNERS:
            corners = np.array(list(itertools.product((-1, 1), repeat=len(parts))))
        else:
            corners = np.random.default_rng(0).choice((-1, 1), (2**_MOST_CORNERS, len(parts)))
        signs = np.vstack([corners, np.eye(len(parts)), -np.eye(len(parts))])
        with np.errstate(invalid="ignore"):
            return values | {x: values[x] + sign[:, None] * errors[x] for x, sign in zip(parts, signs.T, strict=True)}
