"""Bursts. A firing only adds to a counter, and these statements then turn the counter into products.

The sum of n bursts is one draw where the law allows: n geometric counts add up to a negative binomial one.
"""

from .._errors import brief
from .._expressions import ONE, ZERO, Node, Op, node, species, truth, where
from .._expressions.distributions import DISTRIBUTIONS, with_means
from .._expressions.reactions import Burst
from .code import CHANGED, NOW, Branch, Statement
from .drawing import OwnDraws
from .hooks import CountSet
from .rates import Rates


def make_burst(rates: Rates, burst: Burst, time: Node = NOW.value) -> list[Statement]:
    lowering = rates.lowering
    fired, count = lowering.state[node(Op.FIRINGS, value=burst.counter)], lowering.state[species(burst.species)]
    size, is_due = lowering.expand(burst.size), fired.value > 0
    is_summed = not lowering.request.exact and DISTRIBUTIONS[size.value.law].total is not None
    taken = fired.value if is_summed else node(Op.MIN, fired.value, 1)
    draws, made = OwnDraws(lowering, f"a burst of {brief(burst.species)}"), lowering.allocate("wide", count.by_cell)
    fields, drawing = draws.assign([(made, size)], is_due, time, copies=taken if is_summed else None)
    new = count.value + where(is_due, made.value if is_summed else made.value * taken, 0)
    # What is noise is the burst's distance from its mean.
    expected = lowering.lower(taken * with_means(size), wide=True, time=time)
    measured = lowering.observe(CountSet(fired, -taken), CountSet(count, where(is_due, expected, ZERO)))
    adding = lowering.compute(
        (count, new), (fired, fired.value - taken), *measured, checks=rates.overflow_checks({count: new})
    )
    body = (*drawing, adding[-1], *lowering.assigning(*[(CHANGED, ONE)] * lowering.request.exact))
    return [*fields, Branch(truth(is_due), body, repeat=True, by_cell=count.by_cell)]
