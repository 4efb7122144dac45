"""Observations: the law of each reported series."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._errors import ModelError, brief, check_number
from .._expressions import Node, Op, contains, fold, node, walk, where
from .._expressions.distributions import DISTRIBUTIONS, Distribution, labelled
from .._expressions.parser import parse_expression
from .cells.axes import DIMENSIONS, Names
from .checks import Spec, as_text, check_keys
from .scope import Placing, Scope, at_positions


@dataclass(frozen=True)
class Observation:
    name: str
    draw: Node | None  # a synthetic report, if there is a law to draw it from
    log_density: Node

    @property
    def distribution(self) -> Distribution | None:
        return None if self.draw is None else DISTRIBUTIONS[self.draw.value.law]

    def axes(self, placing: Placing) -> Names:
        return placing.place(self.log_density).axes

    def log_weight(self, placing: Placing) -> Node:
        """In each cell. A report that several cells share stands in the first of them, and a gap weighs nothing."""
        axes = self.axes(placing)
        report = node(Op.REPORT, value=(self.name, axes))
        density = fold(self.log_density, lambda part, args: report if part.op == Op.REPORT else part.with_args(args))
        weight = where(node(Op.EQ, report, report), density, 0)
        others = tuple((name, 0) for name in placing.axes.without(axes))
        return placing.place(where(at_positions(others), weight, 0) if others else weight).root


def plain_observation(name: str, spec: object) -> str | dict[str, object]:
    what = f"the observation {name!r}"
    if not isinstance(spec, Mapping):
        return as_text(spec, what)
    check_keys(what, spec, ("law", "log_density", "floor"))
    if "law" not in spec and "log_density" not in spec:
        raise ModelError(f'The observation {name!r} needs a `law`, as in "Poisson(0.3 * I)", or a `log_density`.')
    return {
        key: check_number(f"The `floor` of {what}", value, positive=True) if key == "floor" else as_text(value, what)
        for key, value in spec.items()
    }


def parsed_parts(name: str, spec: str | Spec) -> dict[str, Node]:
    """A bare text is a log-density if it reads the report, by the observation's own name; otherwise it is a law."""
    what = f"the observation {name!r}"
    if not isinstance(spec, str):
        return {key: parse_expression(text, what) for key, text in spec.items() if key != "floor"}
    root = parse_expression(spec, what)
    return {"log_density" if root.op != Op.DRAW and node(Op.NAME, value=name) in walk(root) else "law": root}


def _with_floor(log_density: Node, floor: float) -> Node:
    """log(density + floor), with no underflow."""
    log_floor = node(Op.LOG, floor)
    gap = node(Op.ABS, log_density - log_floor)
    return node(Op.MAX, log_floor, log_density) + node(Op.LOG1P, node(Op.EXP, -gap))


def _zero_log_zero(part: Node, args: list[Node]) -> Node:
    """In a density, 0 × log 0 is 0: a count of 0 is certain where its mean is 0."""
    result = part.with_args(args)
    if part.op == Op.MUL:
        for factor, other in (args, args[::-1]):
            if contains(other, Op.LOG, Op.LOG1P, Op.LOG2, Op.LOG10) and contains(factor, Op.REPORT):
                result = where(node(Op.EQ, factor, 0), 0, result)
    return result


def bind_observation(name: str, spec: str | Spec, scope: Scope) -> Observation:
    what, parts, report = f"the observation {name!r}", parsed_parts(name, spec), node(Op.REPORT, value=(name, ()))
    if scope.has(name) or name in (*DIMENSIONS, "date", "t"):
        raise ModelError(f"The name {name!r} is in use, so an observation cannot have it. Try 'reported_{name}'.")
    draw = log_density = None
    if "law" in parts:
        if parts["law"].op != Op.DRAW or any(contains(arg, Op.DRAW) for arg in parts["law"].args):
            raise ModelError(
                f"The observation {name!r} is {brief(spec)}. Write one distribution, as in Poisson(0.3 * I), or a "
                f"log-density in which {name} is the reported value. The distributions: {', '.join(DISTRIBUTIONS)}."
            )
        draw = scope.bind_random(labelled(parts["law"], f"observation {name}"), what, {})
        log_density = node(Op.DENSITY, report, *draw.args, value=draw.value)
    if "log_density" in parts:
        if node(Op.NAME, value=name) not in walk(parts["log_density"]):
            raise ModelError(f"The log-density of {name!r} does not read the report. Write {name} for its value.")
        log_density = fold(scope.bind(parts["log_density"], what, {node(Op.NAME, value=name): report}), _zero_log_zero)
    assert log_density is not None
    if not isinstance(spec, str) and "floor" in spec:
        log_density = _with_floor(log_density, check_number("`floor`", spec["floor"]))
    return Observation(name, draw, log_density)
