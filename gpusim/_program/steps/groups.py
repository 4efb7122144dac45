"""Sorts a model's reactions into the groups that share a draw, and those into sets that can fire together."""

from dataclasses import dataclass
from functools import cached_property

from ..._expressions import ONE, Node, Op, algebra, contains, node, species
from ..._expressions.reactions import Burst, Reaction
from ..rates import Rates


@dataclass(frozen=True, eq=False)
class Group:
    """Reactions that share one multinomial draw: the exits of `source`, or else one reaction alone."""

    source: str | None
    reactions: list[Reaction]
    rates: list[Node]  # for each individual of `source`, or else in total

    @property
    def changed(self) -> set[str]:
        return {name for reaction in self.reactions for name in reaction.change} | {x.species for x in self.bursts}

    @property
    def bursts(self) -> list[Burst]:
        return [burst for reaction in self.reactions for burst in reaction.bursts]

    @property
    def roots(self) -> list[Node]:
        return [*self.rates, *(burst.size for burst in self.bursts)]

    @property
    def read(self) -> set[str]:
        return algebra.species_in(*self.roots) | {name for reaction in self.reactions for name in reaction.reactants}

    @property
    def is_proportional(self) -> bool:
        """Whether the rates fall with what they consume. If not, the last few individuals' hazard has no bound."""
        return all(
            species(name) in algebra.factors(reaction.rate)[0]
            for reaction in self.reactions
            for name in reaction.consumed
        )

    @property
    def can_be_clipped(self) -> bool:
        """Whether more of its firings can be due in a step than there are reactants for."""
        return bool(self.reactions[0].consumed) and (self.source is None or not self.is_proportional)

    @cached_property
    def feeds_back(self) -> bool:
        """Whether the group's own firings change its hazards. If not, one draw samples it exactly."""
        if self.source is None and self.reactions[0].consumed:
            return True
        if self.read & {burst.species for burst in self.bursts}:
            return True
        # A guard on the source itself does not count: where it fails, there is nobody left to draw from.
        guard = {species(self.source) > 0: ONE} if self.source else {}
        hazards = algebra.substitute(node(Op.ALL, *self.roots), guard)
        changes = {tuple(reaction.change.items()) for reaction in self.reactions}
        return not all(algebra.unchanged_by(hazards, dict(change)) for change in changes)


def source_of(reaction: Reaction) -> str | None:
    """The species whose exit it is, if it takes one individual and nothing else."""
    consumed = reaction.consumed
    return next((name for name in consumed if len(consumed) == reaction.reactants[name] == 1), None)


def find_groups(rates: Rates) -> list[Group]:
    groups: dict[str | int, Group] = {}
    for index, reaction in enumerate(rates.reactions):
        source = source_of(reaction)
        group = groups.setdefault(source or index, Group(source, [], []))
        group.reactions.append(reaction)
        group.rates.append(rates.propensity(reaction, without=source))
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


def is_exact(groups: list[Group]) -> bool:
    """Whether, mobility aside, every hazard stays as it is through a step, and nobody can make two jumps in one."""
    if any(contains(rate, Op.TIME) for group in groups for rate in group.roots):
        return False
    return not any(group.feeds_back for group in groups) and len(independent_sets(groups)) <= 1
