"""Keeps a model from SBML or BioNetGen true to the ODE that its file states.

Our reactions do not fire without their reactants. A file's law may go on without them, as a constant rate does. That
is harmless while other reactions make up for it: few firings are then lost, however large the scale. But where the ODE
would take the species below 0, paths that stop at 0 follow another model, and so the run ends with an error.

An exact path is there when its count is used up, and its drift is still negative. A binomial step takes only a share
of what is left, so beside any inflow the count stays just above 0. Steps therefore add up what the drift has asked for
since it turned negative, and fail when that is more than there was.
"""

import collections

from .._errors import brief
from .._expressions import ZERO, Node, Op, algebra, combine, node, species, truth, where
from .._expressions.reactions import Reaction, vanishes_with
from .._model.network import Network
from .code import NOW, Statement, setting
from .lowering import Lowering


def file_amount(lowering: Lowering, count: Node) -> Node:
    """What to set a species to. The deterministic method has no need of whole molecules."""
    return lowering.network.written.unrounded(count) if lowering.request.is_deterministic else count


def heedless_reactions(network: Network) -> dict[str, list[Reaction]]:
    """By species, the reactions that consume it at a rate which may stay above 0 when none is left."""
    found = collections.defaultdict(list)
    for reaction in network.reactions:
        for name in reaction.consumed:
            if not vanishes_with(reaction.rate, species(name)):
                found[name].append(reaction)
    return found


def _has_other_sources(network: Network, name: str) -> bool:
    """Than reactions with a rate, and events."""
    moves = any(name in mobility.scales for mobility in network.mobility)
    ends_a_wait = any(name in arm.made for wait in network.waits for arm in wait.arms)
    return moves or ends_a_wait or any(burst.species == name for burst in network.bursts)


class Shortages:
    """The statements of `watch` that stop a path whose ODE goes below 0."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.before_events: list[Statement] = []
        self.after_events: list[Statement] = []
        if lowering.network.written.is_imported and not lowering.request.is_ode:  # its solver sees to that
            for name, reactions in heedless_reactions(lowering.network).items():
                self._watch(name, reactions)

    def _rate(self, reaction: Reaction) -> Node:
        return algebra.zero_safe(self.lowering.rate(reaction.rate))

    def _watch(self, name: str, heedless: list[Reaction]) -> None:
        lowering = self.lowering
        network = lowering.network
        count = species(name)
        changing = [reaction for reaction in network.reactions if name in reaction.change]
        drift = combine(Op.ADD, [self._rate(reaction) * reaction.change[name] for reaction in changing])
        drift_at_zero = algebra.substitute(drift, {count: ZERO})
        is_falling = (drift < 0) & (drift_at_zero < 0)
        if lowering.request.has_limit:
            is_falling &= ~truth(setting("limit"))

        is_overdrawn = truth(ZERO)
        if not lowering.request.exact and not _has_other_sources(network, name):
            is_overdrawn = self._follow(count, is_falling, node(Op.MAX, drift, drift_at_zero))
        checks = []
        for reaction in heedless:
            goes_on = algebra.substitute(self._rate(reaction), {count: ZERO}) > 0
            has_run_out = (count < reaction.consumed[name]) | is_overdrawn
            message = (
                f"The reaction {brief(reaction.name or reaction.text)} goes on when {name!r} is used up <place>, so "
                f"the file's ODE goes below 0 there. If {name!r} is a mere source, make it a boundary species. If the "
                "reaction is meant to stop, give it a law that is 0 then."
            )
            checks.append(lowering.check(lowering.condition(is_falling & goes_on & has_run_out), ZERO, message))
        self.after_events += lowering.compute(checks=checks, by_cell=lowering.has_axes)

    def _follow(self, count: Node, is_falling: Node, drift: Node) -> Node:
        """Return whether the drift has asked for more than there was."""
        lowering = self.lowering
        # `left` is what the drift leaves of the count, and `excess` is how far the count itself lies above that.
        left, excess, slope, since = (lowering.kept_row(lowering.has_axes) for _ in range(4))
        now_left = left.value + slope.value * (NOW.value - since.value)
        self.before_events += lowering.assigning((excess, where(slope.value < 0, count - now_left, 0)))
        self.after_events += lowering.assigning(
            (left, where(is_falling, count - excess.value, count)),
            (slope, where(is_falling, drift, 0)),
            (since, NOW.value),
        )
        return left.value < 0
