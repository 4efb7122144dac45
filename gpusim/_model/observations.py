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
from .windows import PREVIOUS, SINCE_START, Window, read_window


@dataclass(frozen=True)
class Observation:
    name: str
    draw: Node | None  # a synthetic report, if there is a law to draw it from
    log_density: Node
    window: Window | None = None
    is_on_floor: Node | None = None  # whether its `floor` is most of the density

    @property
    def timed_windows(self) -> list[tuple[str, Window]]:
        return timed_windows(self.log_density)

    @property
    def distribution(self) -> Distribution | None:
        return None if self.draw is None else DISTRIBUTIONS[self.draw.value.law]

    def axes(self, placing: Placing) -> Names:
        return placing.place(self.log_density).axes

    def log_weight(self, placing: Placing) -> Node:
        return self.in_cells(self.log_density, placing)

    def in_cells(self, root: Node, placing: Placing) -> Node:
        """A function of the report. One that several cells share stands in the first of them, and a gap gives 0."""
        axes = self.axes(placing)
        report = node(Op.REPORT, value=(self.name, axes))
        value = fold(root, lambda part, args: report if part.op == Op.REPORT else part.with_args(args))
        value = where(node(Op.EQ, report, report), value, 0)
        others = tuple((name, 0) for name in placing.axes.without(axes))
        return placing.place(where(at_positions(others), value, 0) if others else value).root


def timed_windows(*roots: Node) -> list[tuple[str, Window]]:
    """The counters and windows whose openings are known before a run."""
    parts = walk(*(root for root in roots if contains(root, Op.WINDOWED)))
    found = [(part.args[0].value, part.value[0]) for part in parts if part.op == Op.WINDOWED]
    return [(counter, window) for counter, window in found if window not in (PREVIOUS, SINCE_START)]


def plain_observation(name: str, spec: object) -> str | dict[str, object]:
    what = f"the observation {name!r}"
    if not isinstance(spec, Mapping):
        return as_text(spec, what)
    check_keys(what, spec, ("law", "log_density", "floor", "window"))
    if "law" not in spec and "log_density" not in spec:
        raise ModelError(f'The observation {name!r} needs a `law`, as in "Poisson(0.3 * I)", or a `log_density`.')
    plain: dict[str, object] = {}
    for key, value in spec.items():
        if key == "floor":
            plain[key] = check_number(f"The `floor` of {what}", value, positive=True)
        elif key == "window" and not isinstance(value, str):
            plain[key] = check_number(f"The `window` of {what}", value, positive=True)
        else:
            plain[key] = as_text(value, what)
    return plain


def with_window(name: str, spec: str | Spec, window: Window) -> dict[str, object]:
    keys = dict.fromkeys(parsed_parts(name, spec), spec) if isinstance(spec, str) else spec
    return {**keys, "window": window}


def parsed_parts(name: str, spec: str | Spec) -> dict[str, Node]:
    """A bare text is a log-density if it reads the report, by the observation's own name; otherwise it is a law."""
    what = f"the observation {name!r}"
    if not isinstance(spec, str):
        return {key: parse_expression(text, what) for key, text in spec.items() if key in ("law", "log_density")}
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


def _windowed(root: Node, window: Window, name: str) -> Node:
    def visit(part: Node, args: list[Node]) -> Node:
        if part.op != Op.INCIDENCE:
            return part.with_args(args)
        series = name if window == PREVIOUS else None  # otherwise all series can share one count
        return node(Op.WINDOWED, node(Op.FIRINGS, value=part.value), value=(window, series))

    return fold(root, visit)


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
    keys = {} if isinstance(spec, str) else spec
    window = read_window(keys["window"], what, scope.calendar) if "window" in keys else None
    if window is not None:
        if not contains(log_density, Op.INCIDENCE):
            raise ModelError(
                f"The observation {name!r} has a `window`, and its law reads no incidence(...) to count over it. "
                "Drop the `window` if it reports the state at a moment."
            )
        draw = draw and _windowed(draw, window, name)
        log_density = _windowed(log_density, window, name)
    if "floor" not in keys:
        return Observation(name, draw, log_density, window)
    floor = check_number("`floor`", keys["floor"])
    is_on_floor = where(log_density < node(Op.LOG, floor), 1, 0)
    return Observation(name, draw, _with_floor(log_density, floor), window, is_on_floor)
