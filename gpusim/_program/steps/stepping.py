"""The parts that binomial steps are made of: assignments and draws that fire groups of reactions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._errors import brief
from ..._expressions import ONE, ZERO, Node, Op, combine, node, species, where
from ..._expressions.distributions import with_means
from ..._expressions.reactions import Reaction
from ..._model.cells.matrices import Matrix
from ..bursts import make_burst
from ..code import MAX_COUNT, NOW, POISSON_TRIALS, PRECISIONS, STEPS, Check, Draw, Routine, Row, Statement, assign
from ..hooks import Expected, Pairs, Tallied, Tally
from ..links import link_tables
from ..machinery import Machinery
from ..ode.pulses import find_step_limits
from ..program import Data
from ..rates import Rates
from ..sampling import SATURATED_ABOVE
from ..time.watching import Watcher
from .groups import Group, find_groups, is_exact
from .pieces import Pieces
from .real_rates import RealRates


def chance(exposure: Node) -> Node:
    """Of one trial in a `Draw`."""
    return -node(Op.EXPM1, -exposure)


class Stepper:
    """Builds a step of length `dt`, whose rates are those of the time `middle`."""

    def __init__(self, rates: Rates, watcher: Watcher) -> None:
        self.lowering = rates.lowering
        self.rates = RealRates(self.lowering) if self.lowering.request.is_deterministic else rates
        self.watcher = watcher
        self._pieces = (
            Pieces(self.lowering, watcher) if watcher.has_switch_times or watcher.switch_times.approaches else None
        )
        self.dt = self._pieces.span if self._pieces else node(Op.DT)
        self.middle = self._pieces.middle if self._pieces else node(Op.MIDDLE)
        self._numbers = {id(reaction): index for index, reaction in enumerate(self.rates.reactions)}
        self.calendar = watcher.settling.calendar
        self._scratch: dict[tuple[str, int], Row] = {}

    @cached_property
    def groups(self) -> list[Group]:
        return find_groups(self.rates)

    @property
    def is_exact(self) -> bool:
        return not (self.watcher.watch or self.lowering.hop_scales) and is_exact(self.groups)

    def machinery(
        self, step: list[Statement], links: list[Matrix], *, order: int = 1, is_exact: bool = False
    ) -> Machinery:
        """`links` are those of each mobility."""
        if self.calendar:
            until = self._pieces.until if self._pieces else node(Op.AFTER)
            step = self.calendar.around(step, until, order, is_whole=not self._pieces)

        def data() -> Data:
            real = PRECISIONS[self.lowering.precision]
            found = link_tables(links, self.rates.network.cells, real) | {"links": sum(len(x.values) for x in links)}
            if self.lowering.request.is_deterministic:
                found["longest_step"] = self._longest_step()
            return found

        return Machinery(STEPS, {"step": self._routine(step)}, data, exact_steps=is_exact)

    def _longest_step(self) -> float:
        """That cannot pass over a pulse."""
        lowering = self.lowering
        roots = [*lowering.rates, *(scale for scales in lowering.hop_scales for scale in scales.values())]
        for wait in lowering.network.waits:
            roots += map(lowering.expand, [with_means(wait.duration), *(arm.rate for arm in wait.arms)])
        return float(find_step_limits(lowering, roots).longest.min())

    def _routine(self, step: list[Statement]) -> Routine:
        """Have paths look at their events after a step, or after each piece of it."""
        if self._pieces:
            return self._pieces.around(step)
        if not self.watcher.acts_between_stops:
            return (*step, assign((NOW, node(Op.AFTER)))) if self.calendar else tuple(step)
        return *step, assign((NOW, node(Op.AFTER))), *self.watcher.watch

    def _is_booked(self, name: str | None) -> bool:
        return name in self.rates.network.waiting

    def moving(self, name: str, move: Callable[[Row], list[Statement]]) -> list[Statement]:
        """`move` works on a row of counts. Those who wait keep their clocks, so each slot moves on its own."""
        count = self.lowering.state[species(name)]
        if not (self.calendar and self._is_booked(name)):
            return [*move(count), *self.crowding(count)]
        statements, total = self.calendar.for_each_slot(name, move)
        return [*statements, assign((count, total)), *self.crowding(count)]

    def _leaving_each_slot(self, name: str, exposure: Row, result: Row) -> list[Statement]:
        """The same exposure, for each slot."""
        assert self.calendar is not None
        own, left = self.scratch("exposure of a slot"), self.scratch("leaving a slot")

        def draw(slot: Row) -> list[Statement]:
            return [assign((own, exposure.value)), Draw(slot, own, left), assign((result, result.value + left.value))]

        return self.calendar.for_each_slot(name, draw)[0]

    def scratch(self, purpose: str, count: int = 1, by_cell: bool = True) -> Row:
        if (purpose, count) not in self._scratch:
            self._scratch[purpose, count] = self.lowering.allocate("real", by_cell and self.lowering.has_axes, count)
        return self._scratch[purpose, count]

    def tally(self, which: Tally, terms: list[Node]) -> Pairs:
        return self.lowering.observe(Tallied(which, terms))

    def _expect(self, reaction: Reaction, firings: Node) -> Pairs:
        return self.lowering.observe(Expected(self._numbers[id(reaction)], firings))

    def hop_scale(self, mobility: int, name: str) -> tuple[Node, list[Check]]:
        return self.rates.checked_rate(self.lowering.hop_scales[mobility][name], f"mobility of {name!r}", self.middle)

    def crowding(self, count: Row) -> list[Statement]:
        """Check that arrivals have not taken a count past the exact range."""
        checks = self.rates.overflow_checks({count: count.value}, grown_only=False)
        return [assign(checks=tuple(checks), by_cell=True)] if checks else []

    def _hazards(self, group: Group) -> tuple[Node, list[Node], list[Check]]:
        """Return a group's trials, and the hazard of one trial for each of its reactions."""
        lowering, first = self.lowering, group.reactions[0]
        count = lowering.state[species(group.source)].value if group.source else ONE
        hazards, checks = [], []
        for reaction, rate in zip(group.reactions, group.rates, strict=True):
            hazard, found = self.rates.checked_rate(rate, brief(reaction.text), self.middle, count)
            hazards.append(hazard)
            checks += found
        if group.source:
            return count, hazards, checks
        if consumed := first.consumed:
            spare = {name: self.rates.spare(first, name) for name in consumed}
            fits = [(lowering.state[species(name)].value - spare[name]) / consumed[name] for name in consumed]
            trials = node(Op.MAX, lowering.whole(combine(Op.MIN, fits)), 0)
            return trials, [where(trials > 0, hazards[0] / trials, 0)], checks
        many = POISSON_TRIALS[lowering.precision]
        # A mean of a few times the largest count is enough to fail the overflow check, and is still a valid draw.
        return (
            ONE * many,
            [node(Op.MIN, hazards[0], ONE * (8 * MAX_COUNT[lowering.precision]) / self.dt) * (1 / many)],
            checks,
        )

    def fire(
        self, groups: list[Group], span: Node, *, remember: bool = False, extrapolate: bool = False
    ) -> list[Statement]:
        """Draw the firings of all groups at once, and apply them.

        With `extrapolate` the hazard is 2 × the present one − the remembered one, as in the trapezoidal method of
        Anderson and Mattingly.
        """
        if not groups:
            return []
        size, total = len(groups), len(self.rates.reactions)
        trials, exposures, results = (self.scratch(purpose, total) for purpose in ("trials", "exposures", "results"))
        pairs: list[tuple[Row, Node]] = []
        checks: list[Check] = []
        fired: list[tuple[Reaction, Node, bool]] = []
        exposed: list[Node] = []
        unmet: list[Node] = []
        by_slot: list[Statement] = []
        # Round 0 draws who leaves. Round k takes reaction k's share of them, in the groups that have more than k.
        groups = sorted(groups, key=lambda group: -len(group.reactions))
        widths = [sum(len(group.reactions) > k for group in groups) for k in range(len(groups[0].reactions))]
        starts = np.cumsum([0, *widths]).tolist()
        for index, group in enumerate(groups):
            count, hazards, found = self._hazards(group)
            checks += found
            slots = [start + index for start in starts[: len(hazards)]]
            if remember or extrapolate:
                earlier = [self.scratch("earlier", total).shifted(slot) for slot in slots]
                pairs += zip(earlier, hazards, strict=True) if remember else []
                if extrapolate:
                    hazards = [node(Op.MAX, now * 2 - row.value, 0) for now, row in zip(hazards, earlier, strict=True)]
            rest = hazards[0]
            for slot, hazard in reversed(list(zip(slots, hazards, strict=True))[1:]):
                pairs.append((exposures.shifted(slot), node(Op.LOG1P, node(Op.RATIO, hazard, rest))))
                rest = rest + hazard
            pairs += [(trials.shifted(index), ZERO if self._is_booked(group.source) else count)]
            pairs += [(exposures.shifted(index), rest * span)]
            if group.source and self._is_booked(group.source):
                kept = self.scratch(f"exposure of {group.source}")
                pairs.append((kept, rest * span))
                by_slot += self._leaving_each_slot(group.source, kept, results.shifted(index))
            leaving = count * chance(rest * span)
            for reaction, hazard in zip(group.reactions, hazards, strict=True):
                share = leaving * node(Op.RATIO, hazard, rest) if len(hazards) > 1 else leaving
                pairs += self._expect(reaction, share)
            if group.source or group.reactions[0].consumed:
                exposure = rest * span
                if group.is_proportional:
                    exposed.append(where(count > 0, exposure, 0))
                else:
                    unmet.append(where(exposure > SATURATED_ABOVE, count * (exposure - 1), 0))
            fired += [
                (r, results.shifted(slot).value, group.source is None)
                for r, slot in zip(group.reactions, slots, strict=True)
            ]
        pairs += self.tally(Tally.EXPOSURE, exposed) + self.tally(Tally.CLIPPED, unmet)
        rounds = [
            Draw(results, exposures.shifted(starts[k]), results.shifted(starts[k]), widths[k])
            for k in range(1, len(widths))
        ]
        return [
            *self.lowering.compute(*pairs, checks=checks),
            Draw(trials, exposures, results, size),
            *by_slot,
            *rounds,
            *self._apply(fired),
            *(x for group in groups for burst in group.bursts for x in make_burst(self.rates, burst, self.middle)),
        ]

    def _apply(self, fired: list[tuple[Reaction, Node, bool]]) -> list[Statement]:
        """Take reactants, then add products. A reaction drawn on its own gets only what the others have left."""
        left: dict[Row, Node] = {}
        gains: dict[Row, list[Node]] = {}
        clipped = []
        pools: dict[str, Node] = {}  # of the species that wait, before the reactions that are drawn on their own
        expected: list[tuple[Row, Node]] = []
        for reaction, drawn, alone in sorted(fired, key=lambda item: item[2]):
            change, firings = self.rates.changes(reaction), drawn
            for name in filter(self._is_booked, reaction.consumed if alone else ()):
                count = self.lowering.state[species(name)]
                pools.setdefault(name, left.get(count, count.value))
            for row, amount in change.items():
                if alone and amount < 0 and row in left:
                    possible = left[row] if amount == -1 else self.rates.whole_firings(left[row] / -amount)
                    firings = node(Op.MIN, firings, possible)
            if firings is not drawn:
                clipped.append(drawn - firings)
                expected += self._expect(reaction, firings - drawn)  # so the noise is that of the draw itself
            for row, amount in change.items():
                moved = firings if abs(amount) == 1 else firings * abs(amount)
                if amount < 0:
                    left[row] = left.get(row, row.value) - moved
                else:
                    gains.setdefault(row, []).append(moved)
        grown = {row: combine(Op.ADD, [left.get(row, row.value), *moved]) for row, moved in gains.items()}
        checks = tuple(self.rates.overflow_checks(grown))
        tallies = self.tally(Tally.FIRINGS, [drawn for _, drawn, _ in fired]) + self.tally(Tally.CLIPPED, clipped)
        pairs, taking = [*(left | grown).items(), *tallies, *expected], list[Statement]()
        for name, pool in pools.items():
            assert self.calendar is not None
            before, after = self.scratch(f"{name} before"), self.scratch(f"{name} after")
            pairs += [(before, pool), (after, left[self.lowering.state[species(name)]])]
            taking += self.calendar.take_at_random(name, before.value, after.value)
        return [assign(*pairs, checks=checks, by_cell=self.lowering.has_axes), *taking]
