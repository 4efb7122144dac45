"""Gives names their meaning, and turns what is said about named axes into operations on cells.

`bind` needs only the model's names. `place` also needs each parameter's axes, which a run's overrides can change.
"""

import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._errors import ModelError, brief, check_choice, suggestion
from .._expressions import (
    COUNTED,
    REDUCTIONS,
    TIME,
    TRACKERS,
    Node,
    Op,
    contains,
    fold,
    node,
    number,
    parameter,
    truth,
    walk,
    where,
)
from .._expressions.distributions import labelled
from .._expressions.parser import parse_expression
from .._expressions.reactions import Reaction
from .cells.axes import Axes, Names
from .cells.coupling import Coupling, Positions
from .inputs.date_texts import read_date
from .inputs.dates import Calendar
from .sweep import IN_BASELINE
from .windows import SINCE_START

_CONSTANTS = {
    "t": TIME,
    "pi": number(math.pi),
    "e": number(math.e),
    "true": truth(number(1)),
    "false": truth(number(0)),
}
_MOST_RECENT = 256  # expressions that a model remembers between calls
_NO_NUMBERS = (Op.MATRIX, Op.AXIS, Op.ALL)  # the last is a table of chances
_ALONG_AXES = (*REDUCTIONS, Op.MEAN_OVER)


class Quantity(NamedTuple):
    root: Node  # over cells
    axes: Names  # those that it varies along


def in_order(needs: Mapping[str, list[str]], what: str) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise ModelError(f"The {what} {brief(' -> '.join(error.args[1]))} are defined in a circle. Break it.") from None


def in_baseline(name: str) -> Node:
    """The hidden parameter that stands for one of the user's in the baseline."""
    return parameter(f"{name}.baseline")


def at_positions(positions: Positions) -> Node:
    return truth(node(Op.MASK, value=positions))


def _since_start(part: Node, args: list[Node]) -> Node:
    if part.op == Op.FIRINGS:
        return node(Op.WINDOWED, part, value=(SINCE_START, None))
    if part.op in TRACKERS:
        return node(part.op, *args, value=Op.SINCE_START)
    return part if part.op == Op.WINDOWED else part.with_args(args)


class Scope:
    def __init__(
        self,
        axes: Axes,
        calendar: Calendar,
        kinds: Mapping[str, Op],
        definitions: Mapping[str, Node],
        matrix_axes: Mapping[str, str],
        named_reactions: Mapping[str, Reaction],
        tables: Mapping[str, Sequence[float]],
    ) -> None:
        self.axes, self.calendar, self.matrix_axes, self.tables = axes, calendar, matrix_axes, tables
        self._reactions = named_reactions
        branching = [reaction for reaction in named_reactions.values() if len(reaction.arms) > 1]
        arms = dict.fromkeys(f"{reaction.name}.{made}" for reaction in branching for made in reaction.made)
        self.reaction_names = [*named_reactions, *arms]  # whose firings can be counted
        self._own = {name: node(kind, value=name) for name, kind in kinds.items()}
        self._bound: dict[Node, Node] = {}
        self._recent: dict[tuple[str, bool], Node] = {}
        self.reports: dict[str, Node] = {}  # the draw of each observation, which only an observable may read
        self._built_in = _CONSTANTS | {name: node(Op.AXIS, value=name) for name in axes.names}
        needs = {
            name: [part.value for part in walk(root) if part.op == Op.NAME and part.value in definitions]
            for name, root in definitions.items()
        }
        for name in in_order(needs, "derived quantities"):
            self._own[name] = self.bind(definitions[name], f"derived {name!r}")

    def expression(self, text: object, what: str, *, is_observable: bool = False) -> Node:
        root = self._recent.get((text, is_observable)) if isinstance(text, str) else None
        if root is None:
            written = parse_expression(text, what)
            if is_observable:
                root = self.bind_random(labelled(written, f"observable {text}"), what, self.reports)
            else:
                root = self.bind(written, what, {})
            if len(self._recent) >= _MOST_RECENT:  # optimisers ask for ever new observables
                self._recent.clear()
            self._recent[str(text), is_observable] = root
        return root

    def bind(self, root: Node, what: str, known: dict[Node, Node] | None = None) -> Node:
        for law in (part.value.law for part in walk(root) if part.op == Op.DRAW) if contains(root, Op.DRAW) else ():
            raise ModelError(
                f"In {what}, {law}(...) does not say when it is drawn. Read a parameter there, and let an event draw "
                f'it, as in {{time = 0, every = 1, set = {{W = "{law}(...)"}}}}. For a wait, write "after {law}(...)".'
            )
        return self._bind_all(root, what, self._bound if known is None else known)

    def bind_random(self, root: Node, what: str, local: Mapping[str, Node]) -> Node:
        """For a place where draws may stand. `local` has the names that mean something there alone."""
        return self._bind_all(root, what, {node(Op.NAME, value=name): value for name, value in local.items()})

    def has(self, name: str) -> bool:
        return name in self._own or name in self.axes.names

    def _bind_all(self, root: Node, what: str, known: dict[Node, Node]) -> Node:
        result = fold(root, lambda part, args: self._bind(part, args, what), known)
        if result.op == Op.MATRIX:
            raise ModelError(f"In {what}, the matrix {result.value!r} needs a vector: write {result.value} @ x.")
        if result.op == Op.ALL:
            raise ModelError(f"In {what}, {result.value!r} is a table of chances. Write Table({result.value}).")
        self._refuse_bare_axes([result], what)
        return result

    def _bind(self, part: Node, args: list[Node], what: str) -> Node:
        if part.op == Op.MUL and not (contains(args[0], *_NO_NUMBERS) or contains(args[1], *_NO_NUMBERS)):
            return node(Op.MUL, *args)
        if part.op == Op.NAME and part.value in self.tables:
            return node(Op.ALL, *self.tables[part.value], value=part.value)
        for table in (arg for arg in args if arg.op == Op.ALL):
            if part.op != Op.DRAW or part.value.law != "Table" or len(args) > 1:
                raise ModelError(f"In {what}, {table.value!r} is a table of chances. Write Table({table.value}).")
            return part.with_args(table.args)
        if part.op == Op.NAME:
            if part.value not in self._own and part.value not in self._built_in:
                raise ModelError(f"Undefined name {brief(part.value)} in {what}.{suggestion(part.value, self._own)}")
            return self._own.get(part.value) or self._built_in[part.value]
        if part.op == Op.DATE:
            return number(self.calendar.day(read_date(part.value, f"In {what}"), f"The text of {what}"))
        matrices = [arg for arg in args if arg.op == Op.MATRIX]
        if part.op == Op.MATMUL and len(matrices) == 1:
            vector = args[1] if args[0] is matrices[0] else args[0]
            self._refuse_bare_axes([vector], what)
            return node(Op.MATMUL, vector, value=(matrices[0].value, args[0] is not matrices[0]))
        if part.op == Op.MATMUL or matrices:
            raise ModelError(f"In {what}, write a matrix as (M @ x) or (x @ M), in brackets, with M from `matrices`.")
        if part.op in (Op.MIN, Op.MAX) and args[1].op == Op.AXIS:
            self._refuse_bare_axes(args[:1], what)
            return node(Op.MIN_OVER if part.op == Op.MIN else Op.MAX_OVER, args[0], value=(args[1].value,))
        self._refuse_bare_axes(args, what)
        if part.op == Op.INDEX:
            return node(Op.INDEX, args[0], value=self.positions(part.value, what))
        if part.op in _ALONG_AXES and part.value:
            return node(part.op, args[0], value=self.axes.ordered(self.axes.named(x, what).name for x in part.value))
        if part.op in (Op.FIRINGS, Op.INCIDENCE):
            return node(part.op, value=self._counter(part.value, what))
        if part.op in TRACKERS and contains(args[0], Op.DRAW, Op.REPORT):
            raise ModelError(
                f"In {what}, {part.op.value}(...) follows the path, so it cannot hold a draw or a report. "
                "Let an event draw into a parameter, and follow that."
            )
        if part.op == Op.SINCE_START:
            return fold(args[0], _since_start)
        if part.op == Op.VAR:
            raise ModelError(f"In {what}: var(...) is over paths, so it can only stand in a quantity to estimate.")
        return part.with_args(args)

    def _counter(self, written: str, what: str) -> str:
        """`written` is a reaction's name, with a full stop and a product if it is about the arms that make that."""
        name, _, product = written.partition(".")
        reaction = self._reactions[check_choice(f"reaction's name, in {what},", name, self._reactions)]
        if product:
            check_choice(f"product of {name!r}, in {what},", product, dict.fromkeys(reaction.made))
        return written if len(reaction.arms) > 1 else name

    def _refuse_bare_axes(self, parts: Sequence[Node], what: str) -> None:
        for axis in (part.value for part in parts if part.op == Op.AXIS):
            raise ModelError(f"In {what}, the axis {axis!r} is not a number. Reduce along it, as in sum(I, {axis}).")

    def positions(self, index: Sequence[tuple[str | None, str]], what: str) -> Positions:
        """`index` holds (axis or None, label)."""
        if not self.axes:
            raise ModelError(f"A patch is named in {what}, but the model has no `patches`. Add them, or drop [...].")
        found = {name: self.axes.named(name, what).index(label, what) for name, label in index if name}
        for label in [label for name, label in index if not name]:
            if not self.axes.without(found):
                raise ModelError(
                    f"In {what}, there are more labels in [...] than the model has axes. Give one an axis."
                )
            axis = self.axes.holding([label], what, self.axes.without(found))
            if axis.find(label) is None and len(self.axes) > 1:
                axis = self.axes.holding([label], what)  # it is unknown, or else its axis is named twice
            if axis.name not in found:
                found[axis.name] = axis.index(label, what)
        if len(found) < len(index):
            raise ModelError(f"In {what}, [...] names one axis twice. For several strata, add them up: I[a] + I[b].")
        return tuple((name, found[name]) for name in self.axes.ordered(found))


class Placing:
    """`leaf_axes` has the axes of each parameter and each given count."""

    def __init__(self, scope: Scope, leaf_axes: Mapping[Node, Names], stand_ins: Mapping[Node, Node]) -> None:
        self.axes, self.matrix_axes, self.leaf_axes, self.stand_ins = (
            scope.axes,
            scope.matrix_axes,
            leaf_axes,
            stand_ins,
        )
        self._placed: dict[Node, Quantity] = {}
        has_baseline = any(in_baseline(leaf.value) in leaf_axes for leaf in leaf_axes if leaf.op == Op.PARAMETER)
        self._is_plain = not (self.axes or stand_ins or has_baseline)

    def place(self, root: Node) -> Quantity:
        if self._is_plain and not contains(root, *_ALONG_AXES, Op.DRAW):
            return Quantity(root, ())
        return fold(root, self._place, self._placed)

    def _place(self, part: Node, args: list[Quantity]) -> Quantity:
        if part.op in COUNTED:
            return Quantity(self.stand_ins.get(part, part), self.axes.names)
        if part.op == Op.MASK:
            return Quantity(part, tuple(name for name, _ in part.value))
        if part.op == Op.REPORT:
            return Quantity(part, part.value[1])
        if part.op == Op.DRAW:
            like = part.value.like
            own = () if like is None else self.axes.names if like.op == Op.SPECIES else self.leaf_axes[like]
            axes = self.axes.ordered([*own, *(name for arg in args for name in arg.axes)])
            draw = part.value._replace(axes=axes, like=None)
            return Quantity(node(Op.DRAW, *(arg.root for arg in args), value=draw), axes)
        if part.op == Op.MATMUL:
            name, transposed = part.value
            return self._coupled(
                args[0].root,
                Coupling(self.matrix_axes[name], Op.ADD, name, transposed),
                args[0].axes,
                (self.matrix_axes[name],),
            )
        if part.op == Op.INDEX:
            return self._picked(args[0], part.value)
        if part.op in _ALONG_AXES:
            # With no axes named, it is over those that the value has. A plain number stands in every cell.
            along = part.value or args[0].axes or self.axes.names
            if part.op != Op.MEAN_OVER:
                return self._reduced(part.op, args[0], along)
            total = self._reduced(Op.SUM_OVER, args[0], along)
            return total._replace(root=total.root / math.prod(self.axes.shape_of(along)))
        if part.op == Op.PARAMETER:
            value = self.stand_ins.get(part, part)
            if in_baseline(part.value) in self.leaf_axes:
                value = where(truth(parameter(IN_BASELINE)), in_baseline(part.value), value)
            return Quantity(value, self.leaf_axes.get(part, ()))
        if not args:
            return Quantity(part, self.leaf_axes.get(part, ()))
        return Quantity(
            part.with_args(arg.root for arg in args), self.axes.ordered(x for arg in args for x in arg.axes)
        )

    def _coupled(self, root: Node, coupling: Coupling, kept: Names, added: Names = ()) -> Quantity:
        """Work the result out once, and copy it along the axes that it does not vary on."""
        axes = self.axes.ordered([*kept, *added])
        same = self.axes.without(axes)
        root = node(Op.COUPLE, root, value=coupling._replace(only_first=same))
        return Quantity(
            node(Op.COUPLE, root, value=Coupling(at=tuple((name, 0) for name in same))) if same else root, axes
        )

    def _total(self, op: Op, root: Node, positions: Positions) -> Quantity:
        if not self.axes:
            return Quantity(root, ())
        return Quantity(node(op, where(at_positions(positions), root, 0) if positions else root), ())

    def _picked(self, value: Quantity, positions: Positions) -> Quantity:
        left = tuple(name for name in value.axes if name not in dict(positions))
        if left:
            return Quantity(node(Op.COUPLE, value.root, value=Coupling(at=positions)), left)
        return self._total(
            Op.SUM_OVER, value.root, tuple((name, dict(positions).get(name, 0)) for name in self.axes.names)
        )

    def _reduced(self, op: Op, value: Quantity, along: Names) -> Quantity:
        if set(value.axes) <= set(along):
            copies = self.axes.without(along) if op == Op.SUM_OVER else ()  # which a sum must count only once
            return self._total(op, value.root, tuple((name, 0) for name in copies))
        for name in along:
            value = self._coupled(value.root, Coupling(name, REDUCTIONS[op]), tuple(x for x in value.axes if x != name))
        return value
