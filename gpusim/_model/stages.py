"""Erlang waits. A species whose exit has k stages becomes k hidden ones in a row, and its name stands for their sum."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from .._errors import ModelError, brief, check_choice, check_whole
from .._expressions import Node, Op, combine, node, species, where
from .._expressions.algebra import factors, product
from .._expressions.reactions import Reaction
from .checks import as_mapping

MAX_STAGES = 200


class Stages:
    def __init__(self, spec: object, reactions: Sequence[Reaction]) -> None:
        by_name = {reaction.name: reaction for reaction in reactions if reaction.name}
        self.counts: dict[str, int] = {}  # by the reaction
        self.waits_in: dict[str, str] = {}  # likewise
        self.hidden: dict[str, list[str]] = {}  # by the species
        for name, count in as_mapping("stages", spec).items():
            reaction = by_name[check_choice("reaction's name, in `stages`,", name, by_name)]
            self.counts[name] = check_whole(f"The number of stages of {name!r}", count, 1, MAX_STAGES)
            if self.counts[name] > 1:
                self._add(name, reaction)
        for reaction, name in itertools.product(reactions, self.hidden):
            if reaction.is_wait and name in reaction.reactants:
                raise ModelError(
                    f"{name!r} has both stages and the wait {brief(reaction.text)}. "
                    "Write the stages as a wait too: after Gamma(stages, mean / stages)."
                )
            if name in reaction.consumed and reaction.reactants[name] > 1:
                raise ModelError(
                    f"{brief(reaction.text)} takes several of {name!r} at once, so {name!r} cannot have stages. "
                    "Write its stages as species."
                )

    def _add(self, name: str, reaction: Reaction) -> None:
        if list(reaction.consumed.values()) != [1]:
            raise ModelError(
                f"{brief(reaction.text)} cannot have stages, since no single individual waits for it. "
                "A staged reaction consumes one of one species, as E -> I does."
            )
        (source,) = reaction.consumed
        if any(source in arm.products for arm in reaction.arms):
            raise ModelError(f"{brief(reaction.text)} cannot have stages, since one of its arms keeps {source!r}.")
        if source in self.hidden:
            raise ModelError(
                f"Two exits of {source!r} have stages. Give one of them the stages, and let it lead to a brief state "
                "from which the outcomes branch; or split the individuals by their outcome as they enter."
            )
        self.waits_in[name] = source
        # No name of a user's has a full stop.
        self.hidden[source] = [f"{source}.stage{stage + 1}" for stage in range(self.counts[name])]

    def of(self, name: str) -> list[str]:
        return self.hidden.get(name, [name])

    @property
    def sums(self) -> dict[Node, Node]:
        return {species(name): combine(Op.ADD, map(species, stages)) for name, stages in self.hidden.items()}

    def expand(self, reaction: Reaction) -> list[Reaction]:
        """`reaction`'s rate is over cells, and has the sum of the stages wherever it reads a staged species."""
        if reaction.bursts:
            bursts = tuple(burst._replace(species=self.of(burst.species)[0]) for burst in reaction.bursts)
            reaction = dataclasses.replace(reaction, bursts=bursts)
        if not self.hidden.keys() & (reaction.reactants | reaction.products):
            return [reaction]
        consumed, rate = reaction.consumed, reaction.rate
        reactants = {name: amount for name, amount in reaction.reactants.items() if name not in self.hidden}
        products = {name: amount for name, amount in reaction.products.items() if name not in self.hidden}
        for name, stages in self.hidden.items():
            if reaction.change.get(name, 0) > 0:
                products[stages[0]] = reaction.change[name]
            if name in reaction.reactants and name not in consumed:  # it stays in its stage, but must be there
                rate = where(self.sums[species(name)] > reaction.reactants[name] - 1, rate, 0)
        sources = [name for name in self.hidden if name in consumed]
        expanded = []
        for chosen in itertools.product(*(self.hidden[name] for name in sources)):
            shared = rate
            for name, stage in zip(sources, chosen, strict=True):
                shared = _share(shared, self.sums[species(name)], species(stage))
            taken = reactants | dict.fromkeys(chosen, 1)
            expanded.append(dataclasses.replace(reaction, reactants=taken, products=products, rate=shared))
        if reaction.name not in self.waits_in:
            return expanded
        # Each stage passes k times as fast, and only the last one's end is the reaction.
        stages_of_source = self.hidden[self.waits_in[reaction.name]]
        expanded = [dataclasses.replace(one, rate=one.rate * len(expanded)) for one in expanded]
        onward = [
            Reaction(one.text, None, one.reactants, reactants | {following: 1}, one.rate)
            for one, following in zip(expanded, stages_of_source[1:], strict=False)
        ]
        return [*onward, expanded[-1]]

    def assign(self, assignments: Mapping[Node, Node]) -> dict[Node, Node]:
        """On average: those that an event adds enter the first stage, and each stage gives its share of the others."""
        expanded = {}
        for leaf, value in assignments.items():
            if leaf not in self.sums:
                expanded[leaf] = value
                continue
            total, (first, *later) = self.sums[leaf], map(species, self.hidden[leaf.value])
            kept = where(value < total, value / total, 1)
            expanded[first] = first * kept + node(Op.MAX, value - total, 0)
            expanded |= {stage: stage * kept for stage in later}
        return expanded


def _share(rate: Node, total: Node, stage: Node) -> Node:
    """One stage's part of a rate. Where the total is a factor, the stage takes its place."""
    above, below = factors(rate)
    if total not in above:
        return product([*above, stage], [*below, total])
    above[above.index(total)] = stage
    return product(above, below)
