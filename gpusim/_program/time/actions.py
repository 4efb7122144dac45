"""What an event does when its turn comes: it works out all its values, and then sets them."""

from collections.abc import Sequence

from ..._expressions import Node, Op, combine, contains, node, species, where
from ..code import Check, Row, Statement, assign
from ..drawing import Occasion, lower_random, repeated_occasion
from ..hooks import CountSet
from ..lowering import Lowering
from .restaging import Restaging
from .switch_times import NEVER


class Action:
    """`what` names the event in messages, and `key` in a stored state. A species with stages is one target."""

    def __init__(self, lowering: Lowering, what: str, key: str, targets: Sequence[Node]) -> None:
        self.lowering, self.what, self.key, self.targets = lowering, what, key, targets
        self.rows = [lowering.kept_row(lowering.by_cell(leaf)) for leaf in targets]  # of the new values

    def work_out(self, roots: Sequence[Node], here: Node, anywhere: Node) -> list[Statement]:
        """Fill the rows in the cells where `here` holds. `anywhere` is whether it does in any cell."""
        lowering, occasion = self.lowering, Occasion(self.what)
        if any(contains(root, Op.DRAW) for root in roots):
            occasion = repeated_occasion(lowering, self.what, self.key, where(anywhere, 1, 0))
        values, checking = lower_random(lowering, roots, occasion, here)
        statements = [*occasion.begin, *checking]
        for by_cell in (False, True):  # together, so that a draw that several values read is made once
            pairs = [(row, where(here, value, row.value)) for row, value in zip(self.rows, values, strict=True)]
            if pairs := [pair for pair in pairs if pair[0].by_cell == by_cell]:
                statements += lowering.compute(*pairs)
        return statements

    def _checked(self, leaf: Node, value: Node, here: Node) -> tuple[Node, Node, Check]:
        """The value to set, where to set it, and the check that it is valid."""
        lowering = self.lowering
        if leaf.op == Op.SPECIES:
            (value, valid), remedy = lowering.as_count(value), lowering.count_remedy
        else:
            valid, remedy = node(Op.ABS, value) < NEVER, "A parameter must stay finite."
        message = f"{leaf.value!r} was set to <value> by {self.what} <place>. {remedy}"
        return value, here & valid, lowering.check(here & ~valid, value, message)

    def _change(self, row: Row, value: Node, is_set: Node) -> list[tuple[Row, Node]]:
        seen = CountSet(row, where(is_set, value - row.value, 0))
        return [(row, where(is_set, value, row.value)), *self.lowering.observe(seen)]

    def carry_out(self, here: Node, anywhere: Node) -> list[Statement]:
        lowering, statements = self.lowering, list[Statement]()
        for leaf, row in zip(self.targets, self.rows, strict=True):
            value, is_set, check = self._checked(leaf, row.value, here)
            if leaf in lowering.state:
                statements.append(assign(*self._change(lowering.state[leaf], value, is_set), checks=(check,)))
                continue
            stages = list(map(species, lowering.network.stages.of(leaf.value)))
            total = lowering.allocate("wide", row.by_cell)
            before = lowering.lower(combine(Op.ADD, stages), wide=True)
            statements.append(assign((total, where(is_set, value, before)), checks=(check,)))
            moving, counts = Restaging(lowering, leaf.value, self.key).statements(stages, total.value, anywhere)
            changes = zip((lowering.state[stage] for stage in stages), counts, strict=True)
            pairs = [pair for own, count in changes for pair in self._change(own, node(Op.MAX, count, 0), is_set)]
            statements += [*moving, assign(*pairs)]
        return statements
