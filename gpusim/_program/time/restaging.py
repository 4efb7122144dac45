"""What an event does to the stages, or the calendar, of a species whose total it sets.

Those whom it takes are chosen at random, so the stages lose a multivariate hypergeometric share. Where it raises other
cells, those get the same individuals, with their stages, as far as they go. The rest are newcomers to the first stage.

A hypergeometric draw is made from binomial ones. To choose r of n, mark each with the chance r / n. If too many are
marked, choose among those; otherwise take them, and choose the rest among the others. No individual is favoured at
any turn, so the choice is fair, and what is left to choose shrinks as its square root.
"""

import functools

import numpy as np

from ..._expressions import ONE, ZERO, Node, Op, combine, node, truth, where
from ..._files import digest
from ..code import Branch, Row, Statement, assign, setting
from ..drawing import Noise
from ..lowering import Lowering


class Exchange:
    """`begin`, and then `share` for each class of individuals in turn: a stage, or a slot of a calendar."""

    def __init__(self, lowering: Lowering, name: str, event_key: str) -> None:
        self.lowering, self.by_cell, self._set = lowering, lowering.has_axes, lowering.assigning
        self._row = functools.partial(lowering.allocate, "wide")
        self._times = lowering.kept_row()  # that the event has done this; no copy of a path may share it
        lowering.own_rows.append(self._times)
        site = int(digest("stages", event_key, name)[:12], 16)
        self._seed = node(Op.UNIFORM, lowering.own_seed().value, self._times.value + site)
        self.others, self.leaving, self.coming = (self._row(self.by_cell) for _ in range(3))
        self.lost = self._row(False)

    def _choose(self, wanted: Node, pools: list[Node], seed: Node, by_cell: bool) -> tuple[list[Statement], list[Node]]:
        """Take so many from the pools: in each cell, or else from all cells together. Return how many from each."""
        lowering, in_limit = self.lowering, truth(setting("limit"))
        need, size, count = (self._row(by_cell) for _ in range(3))
        turn, busy = self._row(False), self._row(False)
        left, marked, taken = ([self._row(lowering.by_cell(pool)) for pool in pools] for _ in range(3))

        def total(rows: list[Row]) -> Node:
            values = [row.value for row in rows]
            return combine(Op.ADD, values) if by_cell else lowering.over_cells(Op.ADD, *values)

        chance, marks = node(Op.MIN, node(Op.RATIO, need.value, size.value), 1), []
        for number, (pool, row) in enumerate(zip(left, marked, strict=True)):
            own = node(Op.UNIFORM, seed, turn.value * len(pools) + number)
            if pool.by_cell:
                own = node(Op.UNIFORM, own, lowering.table(np.arange(lowering.network.cells), wide=True))
            drawn = Noise(own, lowering.precision).binomial(pool.value, where(chance < 1, chance, 0))
            marks.append((row, where(in_limit | (chance >= 1), pool.value * chance, drawn)))
        fits = in_limit | (count.value <= need.value)
        outcomes = [(mine, mine.value + where(fits, row.value, 0)) for mine, row in zip(taken, marked, strict=True)]
        outcomes += [(x, where(fits, x.value - row.value, row.value)) for x, row in zip(left, marked, strict=True)]
        still_needed = where(in_limit, 0, need.value - where(fits, count.value, 0))
        body = [
            *self._set((size, total(left))),
            *self._set(*marks),
            *self._set((count, total(marked))),
            *self._set(*outcomes),
            *self._set((need, where(size.value > 0, still_needed, 0))),
            *self._set((busy, lowering.over_cells(Op.MAX, need.value)), (turn, turn.value + 1)),
        ]
        start = self._set((need, wanted), *zip(left, pools, strict=True), *((row, ZERO) for row in taken))
        start.append(assign((turn, ZERO), (busy, ONE)))
        return [*start, Branch(busy.value > 0, tuple(body), repeat=True)], [row.value for row in taken]

    def begin(self, before: Node, total: Node, has_fired: Node) -> list[Statement]:
        start = self._set(
            (self.others, before),
            (self.leaving, node(Op.MAX, before - total, 0)),
            (self.coming, node(Op.MAX, total - before, 0)),
            (self._times, self._times.value + where(has_fired, 1, 0)),
        )
        all_leaving, all_coming = (self.lowering.over_cells(Op.ADD, row.value) for row in (self.leaving, self.coming))
        return start + self._set((self.lost, node(Op.MAX, all_leaving - all_coming, 0)))

    def share(self, own: Node, turn: Node) -> tuple[list[Statement], Node]:
        """Also return the new count of the class."""
        others, leaving, coming, lost = self.others, self.leaving, self.coming, self.lost
        seed, body = node(Op.UNIFORM, self._seed, turn), self._set((others, node(Op.MAX, others.value - own, 0)))
        choosing, (gone, _) = self._choose(leaving.value, [own, others.value], seed, self.by_cell)
        body += choosing
        changes, new = [(leaving, leaving.value - gone)], own - gone
        if self.by_cell:  # those who have gone take up places at random: in the raised cells, or outside the model
            all_gone, other_seed = self.lowering.over_cells(Op.ADD, gone), node(Op.UNIFORM, seed, 2**20)
            choosing, (arrived, outside) = self._choose(all_gone, [coming.value, lost.value], other_seed, False)
            body += choosing
            changes += [(coming, coming.value - arrived), (lost, lost.value - outside)]
            new = new + arrived
        return body + self._set(*changes), new


class Restaging(Exchange):
    def statements(self, stages: list[Node], total: Node, has_fired: Node) -> tuple[list[Statement], list[Node]]:
        """Also return the new count of each stage. `total` is the new one, and the old where the event does not act."""
        counts, turns = [self._row(self.by_cell) for _ in stages], self._row(False)
        start = self._set(*zip(counts, stages, strict=True)) + self.begin(combine(Op.ADD, stages), total, has_fired)
        start += self._set((turns, where(self.lowering.over_cells(Op.ADD, self.leaving.value) > 0, len(stages), 0)))

        # Each turn deals with the last row, and then rotates the rows. So the code does not grow with the stages.
        body, new_last = self.share(counts[-1].value, turns.value)
        rotated = [new_last, *(row.value for row in counts[:-1])]
        is_due = turns.value > 0  # paths in step take their turns together
        changes = [(row, where(is_due, value, row.value)) for row, value in zip(counts, rotated, strict=True)]
        body += self._set(*changes, (turns, node(Op.MAX, turns.value - 1, 0)))
        new = [counts[0].value + self.coming.value, *(row.value for row in counts[1:])]
        return [*start, Branch(is_due, tuple(body), repeat=True)], new
