"""The chain binomial, of order 1: individuals move, and then all reactions fire at the hazards that they then have.

This is Note 6 and Algorithm 2 of Aguilar, Ramasco and Toral.
"""

import functools

from ..._expressions import Node
from ..code import Draw, Row, Spread, Statement
from ..hooks import Expected, Tallied, Tally
from ..machinery import Machinery
from ..rates import Rates
from ..steps.stepping import Stepper, chance
from ..steps.tabled_steps import TabledStep
from ..time.watching import Watcher
from .method import Method


def _move(stepper: Stepper, which: int, name: str, rate_out: Node, count: Row) -> list[Statement]:
    lowering, exposure, movers = stepper.lowering, stepper.scratch("exposure"), stepper.scratch("movers")
    scale, checks = stepper.hop_scale(which, name)
    leaving = scale * stepper.dt * rate_out
    measured = lowering.observe(
        Tallied(Tally.EXPOSURE, [leaving]),
        Tallied(Tally.HOPS, [leaving * count.value]),
        Expected(lowering.hop_channel(which, name), count.value * chance(leaving)),
    )
    statements = lowering.compute((exposure, leaving), *measured, checks=checks)
    return [*statements, Draw(count, exposure, movers), Spread(movers, count, which)]


def _build(rates: Rates, watcher: Watcher, _: object) -> Machinery:
    stepper, links = Stepper(rates, watcher), [mobility.links for mobility in rates.network.mobility]
    if rates.lowering.request.tabled:
        return stepper.machinery(TabledStep(stepper).statements(), links)
    moves: list[Statement] = []
    for which, scales in enumerate(rates.lowering.hop_scales):
        rate_out = rates.lowering.table(links[which].row_sums())
        for name in scales:
            moves += stepper.moving(name, functools.partial(_move, stepper, which, name, rate_out))
    return stepper.machinery(moves + stepper.fire(stepper.groups, stepper.dt), links, is_exact=stepper.is_exact)


BINOMIAL = Method("binomial", "first-order steps", 1, _build, reads_tables=True)
