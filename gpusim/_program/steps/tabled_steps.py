"""A first-order step whose reactions are rows of a table. It has the law of `Stepper.fire` on all groups at once.

The exits of one species share a multinomial draw. First it is drawn how many leave. Then they are split between two
halves of the exits, and so on, so a group of any size needs few rounds of draws.
"""

from ..._expressions import ONE, Node, Op, combine, node, where
from ..code import MAX_COUNT, POISSON_TRIALS, Draw, Each, Row, Statement, assign
from ..hooks import Tally
from ..mass_action import Factor, Table
from ..sampling import SATURATED_ABOVE
from .groups import source_of
from .stepping import Stepper


class TabledStep:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.lowering, self.listing = stepper, stepper.lowering, stepper.lowering.listing
        self.table = Table(stepper.rates)
        self.reactions = [tabled.reaction for tabled in self.table.reactions]
        self.groups: dict[str | int, list[int]] = {}  # the reactions of each source, and then each other one alone
        for index, reaction in enumerate(self.reactions):
            self.groups.setdefault(source_of(reaction) or index, []).append(index)
        self.alone = [index for index in self.groups if isinstance(index, int)]
        size = len(self.reactions)
        # Each reaction's rate, and then its firings. The others are what a `Draw` needs side by side.
        self.own, self.trials, self.exposures, self.results = (
            self.lowering.allocate("real", count=size) for _ in range(4)
        )
        self.plenty = self.lowering.allocate("real")  # stands in for a reactant where a reaction has fewer than others

    def _own_rows(self, indices: list[int]) -> Row:
        return self.listing.rows(self.own.shifted(index) for index in indices)

    def _laws(self) -> list[Statement]:
        rates, pairs, checks = self.stepper.rates, [(self.plenty, ONE * POISSON_TRIALS[self.lowering.precision])], []
        for law in self.table.laws.values():
            value, found = rates.checked_rate(law.rate, law.what, self.stepper.middle)
            pairs.append((law.row, value))
            checks += found
        return self.lowering.compute(*pairs, checks=checks)

    def _rates(self) -> Statement:
        listing, tabled = self.listing, self.table.reactions
        rate = listing.numbers(reaction.number for reaction in tabled)
        for place in range(max(len(reaction.factors) for reaction in tabled)):
            factors = [r.factors[place] if place < len(r.factors) else Factor(self.table.one) for r in tabled]
            value = listing.rows(factor.row for factor in factors).value
            if any(factor.above for factor in factors):
                present = value > listing.numbers(factor.above for factor in factors)
                value = where(present, value - listing.numbers(factor.offset for factor in factors), 0)
            rate = rate * value
        return Each(len(tabled), assign((listing.run(self.own, len(tabled)), rate)))

    def _splits(self) -> list[list[tuple[int, int]]]:
        """By round, from the last to the first: a reaction that holds firings, and the one that takes a share."""
        rounds, gap = [], 1
        while pairs := [
            (group[k], group[k + gap]) for group in self.groups.values() for k in range(0, len(group) - gap, 2 * gap)
        ]:
            rounds.append(pairs)
            gap *= 2
        return rounds

    def _reactants(self, indices: list[int]) -> list[tuple[Row, Node, Node]]:
        """For each place among the species that these reactions consume: its row, the amount, and what must stay."""
        consumed = [list(self.reactions[index].consumed.items()) for index in indices]
        columns = []
        for place in range(max(map(len, consumed))):
            rows, amounts, spare = [], [], []
            for index, found in zip(indices, consumed, strict=True):
                name, amount = found[place] if place < len(found) else (None, 1)
                rows.append(self.stepper.rates.count_rows[name] if name else self.plenty)
                amounts.append(amount)
                spare.append(self.reactions[index].reactants[name] - amount if name else 0)
            columns.append((self.listing.rows(rows), self.listing.numbers(amounts), self.listing.numbers(spare)))
        return columns

    def _first_round(self, leaders: list[int]) -> list[Statement]:
        """Set up the draws of groups, by their first reactions. With nothing consumed, a draw is a Poisson one."""
        stepper, listing, precision = self.stepper, self.listing, self.lowering.precision
        fits = [(row.value - spare) / amount for row, amount, spare in self._reactants(leaders)]
        most = ONE * POISSON_TRIALS[precision]
        trials = node(Op.MAX, self.lowering.whole(combine(Op.MIN, [most, *fits])), 0)
        # A mean of a few times the largest count is enough to fail the overflow check, and is still a valid draw.
        mean = node(Op.MIN, self._own_rows(leaders).value * stepper.dt, ONE * (8 * MAX_COUNT[precision]))
        exposure = where(trials > 0, mean / trials, 0)
        laws = range(self.table.one.position, self.table.one.position + len(self.table.laws))
        groups = [self.groups[source_of(self.reactions[index]) or index] for index in leaders]
        is_proportional = listing.numbers(
            all(any(x.row.position not in laws for x in self.table.reactions[k].factors) for k in group)
            for group in groups
        )
        unmet = where((is_proportional < 1) & (exposure > SATURATED_ABOVE), trials * (exposure - 1), 0)
        tallies = stepper.tally(Tally.EXPOSURE, [exposure * is_proportional]) + stepper.tally(Tally.CLIPPED, [unmet])
        targets = (listing.run(row, len(leaders)) for row in (self.trials, self.exposures))
        return [Each(len(leaders), assign(*zip(targets, (trials, exposure), strict=True), *tallies))]

    def _draws(self) -> list[Statement]:
        listing, rounds, leaders = self.listing, self._splits(), [group[0] for group in self.groups.values()]
        statements: list[Statement] = []
        shares: list[list[Statement]] = []
        first = len(leaders)
        for pairs in rounds:
            holder, taker = (self._own_rows([pair[side] for pair in pairs]) for side in (0, 1))
            rows = [row.shifted(first) for row in (self.trials, self.exposures, self.results)]
            trials, exposure, result = (listing.run(row, len(pairs)) for row in rows)
            odds = node(Op.LOG1P, node(Op.RATIO, taker.value, holder.value))
            statements.append(Each(len(pairs), assign((exposure, odds), (holder, holder.value + taker.value))))
            shares.append(
                [
                    Each(len(pairs), assign((trials, holder.value))),
                    Draw(rows[0], rows[1], rows[2], len(pairs)),
                    Each(len(pairs), assign((holder, trials.value), (taker, result.value))),
                ]
            )
            first += len(pairs)
        statements += [*self._first_round(leaders), Draw(self.trials, self.exposures, self.results, len(leaders))]
        statements.append(
            Each(len(leaders), assign((self._own_rows(leaders), listing.run(self.results, len(leaders)).value)))
        )
        return statements + [statement for block in reversed(shares) for statement in block]

    def _take_reactants(self) -> Statement:
        """A reaction that was drawn on its own gets only what the others have left."""
        order = [
            index for source, group in self.groups.items() if isinstance(source, str) for index in group
        ] + self.alone
        drawn, reactants = self._own_rows(order), self._reactants(order)
        room = [where(amount > 1, self.lowering.whole(row.value / amount), row.value) for row, amount, _ in reactants]
        firings = combine(Op.MIN, [drawn.value, *room])
        left = [(row, row.value - firings * amount) for row, amount, _ in reactants]
        tallies = self.stepper.tally(Tally.FIRINGS, [drawn.value]) + self.stepper.tally(
            Tally.CLIPPED, [drawn.value - firings]
        )
        return Each(len(order), assign((drawn, firings), *left, *tallies))

    def _add_products(self) -> list[Statement]:
        rates, listing = self.stepper.rates, self.listing
        gains = [
            (index, row, amount)
            for index, reaction in enumerate(self.reactions)
            for row, amount in rates.changes(reaction).items()
            if amount > 0
        ]
        if not gains:
            return []
        count = listing.rows(row for _, row, _ in gains)
        firings = self._own_rows([index for index, _, _ in gains]).value
        grown = count.value + firings * listing.numbers(amount for _, _, amount in gains)
        return [Each(len(gains), assign((count, grown), checks=tuple(rates.overflow_checks({count: grown}))))]

    def statements(self) -> list[Statement]:
        return [*self._laws(), self._rates(), *self._draws(), self._take_reactants(), *self._add_products()]
