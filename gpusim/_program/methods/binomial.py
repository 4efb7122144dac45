"""The chain binomial, of order 1: individuals move, and then all reactions fire at the hazards that they then have.

This is Note 6 and Algorithm 2 of Aguilar, Ramasco and Toral.
"""

from ..._expressions import species
from ..code import Draw, Spread, Statement
from ..hooks import Expected, Tallied, Tally
from ..machinery import Machinery
from ..rates import Rates
from ..steps.stepping import Stepper, chance
from ..steps.tabled_steps import TabledStep
from ..time.watching import Watcher
from .method import Method


def _move(stepper: Stepper, which: int) -> list[Statement]:
    lowering, statements = stepper.lowering, list[Statement]()
    rate_out = lowering.table(lowering.network.mobility[which].links.row_sums())
    exposure, movers = stepper.scratch("exposure"), stepper.scratch("movers")
    for name in lowering.hop_scales[which]:
        count = lowering.state[species(name)]
        scale, checks = stepper.hop_scale(which, name)
        leaving = scale * stepper.dt * rate_out
        measured = lowering.observe(
            Tallied(Tally.EXPOSURE, [leaving]),
            Tallied(Tally.HOPS, [leaving * count.value]),
            Expected(lowering.hop_channel(which, name), count.value * chance(leaving)),
        )
        statements += lowering.compute((exposure, leaving), *measured, checks=checks)
        statements += [Draw(count, exposure, movers), Spread(movers, count, which), *stepper.crowding(count)]
    return statements


def _build(rates: Rates, watcher: Watcher, _: object) -> Machinery:
    stepper, links = Stepper(rates, watcher), [mobility.links for mobility in rates.network.mobility]
    if rates.lowering.request.tabled:
        return stepper.machinery(TabledStep(stepper).statements(), links)
    moves = [statement for which in range(len(links)) for statement in _move(stepper, which)]
    return stepper.machinery(moves + stepper.fire(stepper.groups, stepper.dt), links, is_exact=stepper.is_exact)


BINOMIAL = Method("binomial", "first-order steps", 1, _build, reads_tables=True)
