"""The binomial steps, of order 1 and 2, as a routine of assignments and draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import brief
from .._model.expression import ONE, ZERO, Node, combine, contains, node, truth, where
from .._model.parser import Reaction
from . import algebra, audit
from .code import MAX_COUNT, NOW, POISSON_TRIALS, Branch, Check, Draw, Reduce, Routine, Row, Spread, Statement, assign
from .lowering import Lowering, is_present, species
from .pieces import Pieces
from .watching import Watcher

_HOPS_AT_ONCE = 16  # mean hops of an individual in one pass; exp(16) still fits a float with room to spare
_DRAWS_A_MOVER = 6  # moving one species through its rounds of hops costs about as much as so many draws
_MOST_TURNS = 4


def _consumed(reaction: Reaction) -> dict[str, int]:
    return {name: -amount for name, amount in reaction.change.items() if amount < 0}


@dataclass(frozen=True, eq=False)
class Group:
    """Reactions that share one multinomial draw: the exits of `source`, or else one reaction alone."""

    source: str | None
    reactions: list[Reaction]
    rates: list[Node]  # for each individual of `source`, or else in total

    @property
    def changed(self) -> set[str]:
        return {name for reaction in self.reactions for name in reaction.change}

    @property
    def read(self) -> set[str]:
        return algebra.species_in(*self.rates) | {name for reaction in self.reactions for name in reaction.reactants}

    @property
    def is_proportional(self) -> bool:
        """Whether the rates fall with what they consume. If not, the last few individuals' hazard has no bound."""
        return all(
            species(name) in algebra.factors(reaction.rate)[0]
            for reaction in self.reactions
            for name in _consumed(reaction)
        )

    @cached_property
    def feeds_back(self) -> bool:
        """Whether the group's own firings change its hazards. If not, one draw samples it exactly."""
        if self.source is None and _consumed(self.reactions[0]):
            return True
        # A guard on the source itself does not count: where it fails, there is nobody left to draw from.
        guard = {is_present(self.source, 1): ONE} if self.source else {}
        hazards = algebra.substitute(node("all", *self.rates), guard)
        changes = {tuple(reaction.change.items()) for reaction in self.reactions}
        return not all(algebra.unchanged_by(hazards, dict(change)) for change in changes)


def find_groups(lowering: Lowering) -> list[Group]:
    groups: dict[str | int, Group] = {}
    for index, reaction in enumerate(lowering.model._reactions):
        consumed = _consumed(reaction)
        source = next((name for name in consumed if len(consumed) == reaction.reactants[name] == 1), None)
        group = groups.setdefault(source or index, Group(source, [], []))
        group.reactions.append(reaction)
        group.rates.append(lowering.propensity(reaction, without=source))
    return list(groups.values())


def independent_sets(groups: list[Group]) -> list[list[Group]]:
    """Gather groups that neither read nor drain what another changes. Those that feed back come last."""
    sets: list[tuple[list[Group], set[str], set[str], bool]] = []
    for group in sorted(groups, key=lambda group: group.feeds_back):
        read, changed, feeds_back = group.read, group.changed, group.feeds_back
        fit = next((s for s in sets if s[3] == feeds_back and not (s[1] & changed or s[2] & read)), None)
        if fit is None:
            sets.append(fit := ([], set(), set(), feeds_back))
        fit[0].append(group)
        fit[1].update(read)
        fit[2].update(changed)
    return [members for members, *_ in sets]


def is_exact(lowering: Lowering) -> bool:
    """Whether every hazard stays as it is through a step, and nobody can make two jumps in one."""
    groups = find_groups(lowering)
    if lowering.model._mobility or any(contains(rate, "time") for group in groups for rate in group.rates):
        return False
    return not any(group.feeds_back for group in groups) and len(independent_sets(groups)) <= 1


class Stepper:
    """Builds a step of length `dt`, whose rates are those of the time `middle`."""

    def __init__(self, lowering: Lowering, hop_rates: np.ndarray, tallies: list[Row], dt: Node, middle: Node) -> None:
        self.lowering, self.hop_rates, self.tallies, self.dt, self.middle = lowering, hop_rates, tallies, dt, middle
        self.groups = find_groups(lowering)
        self.scales = lowering.hop_scales
        self._scratch: dict[tuple[str, int], Row] = {}

    def scratch(self, purpose: str, count: int = 1, by_patch: bool = True) -> Row:
        if (purpose, count) not in self._scratch:
            self._scratch[purpose, count] = self.lowering.allocate("real", by_patch and self.lowering.patched, count)
        return self._scratch[purpose, count]

    def _tally(self, which: int, terms: list[Node]) -> list[tuple[Row, Node]]:
        if not (self.tallies and terms):
            return []
        row, op = self.tallies[which], "max" if which == audit.STRAIN else "add"
        return [(row, node(op, combine(op, terms), row.value))]

    def first_order(self) -> list[Statement]:
        """Note 6 and Algorithm 2: individuals move, then all reactions fire at the hazards that they then have."""
        statements: list[Statement] = []
        rate_out = self.lowering.table(self.hop_rates) if self.scales else ZERO
        for name in self.scales:
            count, exposure, movers = (
                self.lowering.state[species(name)],
                self.scratch("exposure"),
                self.scratch("movers"),
            )
            scale, checks = self._scale(name)
            leaving = scale * self.dt * rate_out
            tallies = self._tally(audit.STRAIN, [leaving]) + self._tally(audit.HOPS, [leaving * count.value])
            statements += self.lowering.compute((exposure, leaving), *tallies, checks=checks)
            statements += [Draw(count, exposure, movers), Spread(movers, count), *self._crowding(count)]
        return statements + self._fire(self.groups, self.dt)

    def second_order(self, watched: bool) -> list[Statement]:
        """Strang splitting: mobility and each set of reactions take half a step in turn, then again in reverse."""
        sets = independent_sets(self.groups)
        parts: list[list[Group] | None] = [None] * bool(self.scales) + sets

        def advance(part: list[Group] | None, span: Node) -> list[Statement]:
            if part is None:
                return [statement for name in self.scales for statement in self._hop_exactly(name, span)]
            if not part[0].feeds_back:
                return self._fire(part, span)
            return self._fire(part, span * 0.5, remember=True) + self._fire(part, span * 0.5, extrapolate=True)

        if len(parts) < 2:
            return advance(parts[0], self.dt) if parts else []
        outer, *inner, centre = parts
        turns = self._turns(sets) if outer is None and not watched else 1
        halves, middle = (
            [advance(part, self.dt * (0.5 / turns)) for part in inner],
            advance(centre, self.dt * (1 / turns)),
        )
        core = [statement for block in (*halves, middle, *reversed(halves)) for statement in block]
        if turns > 1:
            left = self.scratch("turns", by_patch=False)
            turn = (*core, assign((left, left.value - 1)))
            core = [assign((left, ONE * turns)), Branch(left.value > 0, turn, repeat=True)]
        rates = list(self.scales.values()) if outer is None else [rate for group in outer for rate in group.rates]
        closing = advance(outer, self.dt * 0.5)
        if watched or any(contains(rate, "time") for rate in rates) or (outer and outer[0].feeds_back):
            return closing + core + closing
        # An exact half step that nobody looks at joins the next one.
        opening = advance(outer, self.dt * (ONE - node("first") * 0.5))
        return [*opening, *core, Branch(truth(node("last")), tuple(closing))]

    def _turns(self, sets: list[list[Group]]) -> int:
        """How many steps the reactions take for each of mobility's: as many as cost about the same.

        Their part of the bias, which is often the most, falls as the square of this. Nothing is gained where they
        are exact already, or where they read the time, which stays at the middle of the whole step.
        """
        timed = any(contains(rate, "time") for group in self.groups for rate in group.rates)
        if timed or (len(sets) == 1 and not sets[0][0].feeds_back):
            return 1
        draws = [sum(len(group.reactions) * (1 + group.feeds_back) for group in part) for part in sets]
        return max(1, min(_MOST_TURNS, _DRAWS_A_MOVER * len(self.scales) // (2 * sum(draws) - draws[-1])))

    def _scale(self, name: str) -> tuple[Node, list[Check]]:
        return self.lowering.checked_rate(self.scales[name], f"mobility of {name!r}", self.middle)

    def _crowding(self, count: Row) -> list[Statement]:
        """Check that arrivals have not taken a count past the exact range."""
        checks = self.lowering.overflow_checks({count: count.value}, grown_only=False)
        return [assign(checks=tuple(checks), by_patch=True)] * bool(checks)

    def _hop_exactly(self, name: str, span: Node) -> list[Statement]:
        """Uniformisation: everyone makes a Poisson number of hops, some to the same patch, one hop a round."""
        count, pool = self.lowering.state[species(name)], self.scratch("pool")
        exposure, movers = self.scratch("exposure"), self.scratch("movers")
        left, mean, made, term, tail, order, busy = (self.scratch("hops", 7, False).shifted(k) for k in range(7))
        scale, checks = self._scale(name)
        hops = scale * span * self.lowering.table(self.hop_rates.max())
        message = f"{name!r} would make <value> hops in one step <place>. Use a smaller dt, or lower the mobility rate."
        checks.append(self.lowering.check(hops > 1e6, hops, message))
        # tail = P(more than `made` hops) / P(exactly `made`), so those who go on have exposure log(1 + tail).
        next_term = term.value * mean.value / order.value
        add_term = assign((term, next_term), (tail, tail.value + next_term), (order, order.value + 1))
        one_round = (
            assign((term, mean.value / made.value), (tail, mean.value / made.value), (order, made.value + 1)),
            Branch(term.value > tail.value * 2.0**-60, (add_term,), repeat=True),
            assign((tail, node("log1p", tail.value)), (made, made.value + 1)),
            assign((exposure, tail.value)),
            Draw(pool, exposure, movers),
            assign((count, count.value + pool.value), (pool, ZERO)),
            Reduce(busy, "max", movers.value),
            Spread(movers, pool),
        )
        piece = node("min", left.value, _HOPS_AT_ONCE)
        one_pass = (
            assign((mean, piece), (left, left.value - piece), (made, ONE), (busy, ONE)),
            assign((pool, count.value), (count, ZERO)),
            Branch(truth(busy.value), one_round, repeat=True),
        )
        start = self.lowering.compute((left, where(hops > 1e6, 0, hops)), checks=checks)
        if self.tallies:
            leaving = scale * span * self.lowering.table(self.hop_rates)
            start += self.lowering.compute(*self._tally(audit.HOPS, [leaving * count.value]))
        return [*start, Branch(left.value > 0, one_pass, repeat=True), *self._crowding(count)]

    def _hazards(self, group: Group) -> tuple[Node, list[Node], list[Check]]:
        """Return a group's trials, and the hazard of one trial for each of its reactions."""
        lowering, first = self.lowering, group.reactions[0]
        count = lowering.state[species(group.source)].value if group.source else ONE
        hazards, checks = [], []
        for reaction, rate in zip(group.reactions, group.rates, strict=True):
            hazard, found = lowering.checked_rate(rate, brief(reaction.text), self.middle, count)
            hazards.append(hazard)
            checks += found
        if group.source:
            return count, hazards, checks
        if consumed := _consumed(first):
            spare = {name: first.reactants[name] - amount for name, amount in consumed.items()}
            fits = [(lowering.state[species(name)].value - spare[name]) / consumed[name] for name in consumed]
            trials = node("max", lowering.whole(combine("min", fits)), 0)
            return trials, [where(trials > 0, hazards[0] / trials, 0)], checks
        many = POISSON_TRIALS[lowering.precision]
        # A mean of a few times the largest count is enough to fail the overflow check, and is still a valid draw.
        return (
            ONE * many,
            [node("min", hazards[0], ONE * (8 * MAX_COUNT[lowering.precision]) / self.dt) * (1 / many)],
            checks,
        )

    def _fire(
        self, groups: list[Group], span: Node, *, remember: bool = False, extrapolate: bool = False
    ) -> list[Statement]:
        """Draw the firings of all groups at once, and apply them.

        With `extrapolate` the hazard is 2 × the present one − the remembered one, as in the trapezoidal method of
        Anderson and Mattingly.
        """
        if not groups:
            return []
        size, total = len(groups), len(self.lowering.model._reactions)
        trials, exposures, results = (self.scratch(purpose, total) for purpose in ("trials", "exposures", "results"))
        pairs: list[tuple[Row, Node]] = []
        checks: list[Check] = []
        fired: list[tuple[Reaction, Node, bool]] = []
        strains: list[Node] = []
        unmet: list[Node] = []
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
                    hazards = [node("max", now * 2 - row.value, 0) for now, row in zip(hazards, earlier, strict=True)]
            rest = hazards[0]
            for slot, hazard in reversed(list(zip(slots, hazards, strict=True))[1:]):
                pairs.append((exposures.shifted(slot), node("log1p", node("ratio", hazard, rest))))
                rest = rest + hazard
            pairs += [(trials.shifted(index), count), (exposures.shifted(index), rest * span)]
            if group.source or _consumed(group.reactions[0]):
                exposure = rest * span
                if group.is_proportional:
                    strains.append(where(count > 0, exposure, 0))
                else:
                    unmet.append(where(exposure > audit.SATURATED_ABOVE, count * (exposure - 1), 0))
            fired += [
                (r, results.shifted(slot).value, group.source is None)
                for r, slot in zip(group.reactions, slots, strict=True)
            ]
        pairs += self._tally(audit.STRAIN, strains) + self._tally(audit.CLIPPED, unmet)
        rounds = [
            Draw(results, exposures.shifted(starts[k]), results.shifted(starts[k]), widths[k])
            for k in range(1, len(widths))
        ]
        return [
            *self.lowering.compute(*pairs, checks=checks),
            Draw(trials, exposures, results, size),
            *rounds,
            self._apply(fired),
        ]

    def _apply(self, fired: list[tuple[Reaction, Node, bool]]) -> Statement:
        """Take reactants, then add products. A reaction drawn on its own gets only what the others have left."""
        left: dict[Row, Node] = {}
        gains: dict[Row, list[Node]] = {}
        clipped = []
        for reaction, drawn, alone in sorted(fired, key=lambda item: item[2]):
            change, firings = self.lowering.changes(reaction), drawn
            for row, amount in change.items():
                if alone and amount < 0 and row in left:
                    firings = node("min", firings, left[row] if amount == -1 else node("floor", left[row] / -amount))
            if firings is not drawn:
                clipped.append(drawn - firings)
            for row, amount in change.items():
                moved = firings if abs(amount) == 1 else firings * abs(amount)
                if amount < 0:
                    left[row] = left.get(row, row.value) - moved
                else:
                    gains.setdefault(row, []).append(moved)
        grown = {row: combine("add", [left.get(row, row.value), *moved]) for row, moved in gains.items()}
        checks = tuple(self.lowering.overflow_checks(grown))
        tallies = self._tally(audit.FIRINGS, [drawn for _, drawn, _ in fired]) + self._tally(audit.CLIPPED, clipped)
        return assign(*(left | grown).items(), *tallies, checks=checks, by_patch=self.lowering.patched)


def step_routine(lowering: Lowering, hop_rates: np.ndarray, watcher: Watcher, tallies: list[Row]) -> Routine:
    pieces = Pieces(lowering, watcher) if watcher.alarmed or watcher.approaches else None
    dt, middle = (pieces.span, pieces.middle) if pieces else (node("dt"), node("middle"))
    stepper = Stepper(lowering, hop_rates, tallies, dt, middle)
    if lowering.request.method == "binomial":
        statements = stepper.first_order()
    else:
        statements = stepper.second_order(bool(watcher.watch))
    if pieces:
        return pieces.around(statements)
    if watcher.watch:
        statements += [assign((NOW, node("after"))), *watcher.watch]
    return tuple(statements)
