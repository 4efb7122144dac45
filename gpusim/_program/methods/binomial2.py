"""Binomial steps of order 2, by Strang splitting.

Each mobility and each set of reactions takes half a step in turn, and then again in reverse. Mobility is sampled
exactly, and so is a set whose firings leave its own hazards alone. The other sets use the trapezoidal method of
Anderson and Mattingly.
"""

import functools

from ..._expressions import ONE, ZERO, Node, Op, contains, node, truth, where
from ..code import CERTAIN, Branch, Draw, Reduce, Row, Spread, Statement, assign
from ..hooks import Expected, Tally
from ..limits import LimitMessage
from ..links import with_waiting
from ..machinery import Machinery
from ..rates import Rates
from ..steps.groups import Group, independent_sets
from ..steps.stepping import Stepper
from ..time.watching import Watcher
from .method import Method

_HOPS_AT_ONCE = 16  # mean hops of an individual in one pass; exp(16) still fits a float with room to spare
_MOST_HOPS = 1e6  # in one step
_ROUNDING = 2.0**-60  # a share that changes no sum
_DRAWS_A_MOVER = 6  # moving one species through its rounds of hops costs about as much as so many draws
_MOST_TURNS = 4

Part = int | list[Group]  # the number of a mobility, or a set of reactions


def _hop_exactly(stepper: Stepper, which: int, name: str, span: Node, count: Row) -> list[Statement]:
    """Uniformisation: everyone makes a Poisson number of hops, some to the same cell, one hop a round."""
    lowering = stepper.lowering
    hop_rates = lowering.network.mobility[which].links.row_sums()
    pool = stepper.scratch("pool")
    exposure, movers = stepper.scratch("exposure"), stepper.scratch("movers")
    left, mean, made, term, tail, order, busy, going = (stepper.scratch("hops", 8, False).shifted(k) for k in range(8))
    scale, checks = stepper.hop_scale(which, name)
    start: list[Statement] = []
    stay: list[Statement] = []
    fastest = scale
    if lowering.by_cell(scale):  # all hop at the fastest cell's pace, and the excess stay where they are
        own, most = stepper.scratch("scale"), stepper.scratch("fastest", by_cell=False)
        start = [*lowering.compute((own, scale), checks=checks), Reduce(most, Op.MAX, own.value)]
        staying = where(own.value > 0, node(Op.LOG, most.value / own.value), CERTAIN)
        stay = [assign((exposure, staying)), Draw(movers, exposure, pool)]
        scale, fastest, checks = own.value, most.value, []
    hops = fastest * span * lowering.table(hop_rates.max())
    message = f"{name!r} would make <value> hops in one step <place>. Use a smaller dt, or lower the mobility rate."
    checks.append(lowering.check(hops > _MOST_HOPS, hops, LimitMessage(message)))
    start += lowering.compute((left, where(hops > _MOST_HOPS, 0, hops)), checks=checks)
    if tally := stepper.tally(Tally.HOPS, [scale * span * lowering.table(hop_rates) * count.value]):
        start += lowering.compute(*tally)

    if lowering.request.for_estimate:  # its limit goes on past the fault, and has to see that the step is too long
        start += lowering.compute(*stepper.tally(Tally.EXPOSURE, [where(hops > _MOST_HOPS, hops, 0)]))

    ending: list[Statement] = []
    opening: list[Statement] = []
    if lowering.request.is_deterministic:
        # Hops are exact, but steps that each mix the cells wholly agree on what the reactions between them do.
        start += lowering.compute(*stepper.tally(Tally.EXPOSURE, [hops]))
        # Real counts would never all come to rest.
        still_going = stepper.scratch("still going", by_cell=False)
        share = still_going.value * going.value
        opening = [assign((still_going, ONE))]
        ending = [assign((still_going, share), (tail, where(share > _ROUNDING, tail.value, 0)))]

    real_share = lowering.table(hop_rates / (hop_rates.max() or 1))  # the other hops lead to the same cell
    if stay:
        real_share = real_share * node(Op.RATIO, scale, fastest)
    expected = lowering.observe(Expected(lowering.hop_channel(which, name), pool.value * going.value * real_share))

    # tail = P(more than `made` hops) / P(exactly `made`), so those who go on have exposure log(1 + tail).
    next_term = term.value * mean.value / order.value
    add_term = assign((term, next_term), (tail, tail.value + next_term), (order, order.value + 1))
    one_round = (
        assign((term, mean.value / made.value), (tail, mean.value / made.value), (order, made.value + 1)),
        Branch(term.value > tail.value * _ROUNDING, (add_term,), repeat=True),
        assign((going, tail.value / (tail.value + 1)), (tail, node(Op.LOG1P, tail.value)), (made, made.value + 1)),
        *ending,
        assign((exposure, tail.value), *expected),
        Draw(pool, exposure, movers),
        assign((count, count.value + pool.value), (pool, ZERO)),
        Reduce(busy, Op.MAX, movers.value),
        *stay,
        Spread(movers, pool, which),
    )
    piece = node(Op.MIN, left.value, _HOPS_AT_ONCE)
    one_pass = (
        assign((mean, piece), (left, left.value - piece), (made, ONE), (busy, ONE)),
        assign((pool, count.value), (count, ZERO)),
        *opening,
        Branch(truth(busy.value), one_round, repeat=True),
    )
    return [*start, Branch(left.value > 0, one_pass, repeat=True)]


def _advance(stepper: Stepper, part: Part, span: Node) -> list[Statement]:
    if isinstance(part, int):
        movers = stepper.lowering.hop_scales[part]
        hops = [stepper.moving(name, functools.partial(_hop_exactly, stepper, part, name, span)) for name in movers]
        return [statement for statements in hops for statement in statements]
    if not part[0].feeds_back:
        return stepper.fire(part, span)
    return stepper.fire(part, span * 0.5, remember=True) + stepper.fire(part, span * 0.5, extrapolate=True)


def _turns(stepper: Stepper, sets: list[list[Group]]) -> int:
    """How many steps the reactions take for each of a lone mobility's: as many as cost about the same.

    Their part of the bias, which is often the most, falls as the square of this. Nothing is gained where they
    are exact already, or where they read the time, which stays at the middle of the whole step.
    """
    scales = stepper.lowering.hop_scales
    timed = any(contains(rate, Op.TIME) for group in stepper.groups for rate in group.roots)
    if len(scales) != 1 or stepper.watcher.watch or timed or (len(sets) == 1 and not sets[0][0].feeds_back):
        return 1
    draws = [sum(len(group.reactions) * (1 + group.feeds_back) for group in part) for part in sets]
    return max(1, min(_MOST_TURNS, _DRAWS_A_MOVER * len(scales[0]) // (2 * sum(draws) - draws[-1])))


def _is_steady(stepper: Stepper, part: Part) -> bool:
    """Whether two of a part's half steps in a row have the law of one whole step."""
    if isinstance(part, int):
        return not any(contains(scale, Op.TIME) for scale in stepper.lowering.hop_scales[part].values())
    return not part[0].feeds_back and not any(contains(rate, Op.TIME) for group in part for rate in group.roots)


def _step(stepper: Stepper) -> list[Statement]:
    sets, dt = independent_sets(stepper.groups), stepper.dt
    parts: list[Part] = [*range(len(stepper.lowering.hop_scales)), *sets]
    if len(parts) < 2:
        return _advance(stepper, parts[0], dt) if parts else []
    outer, *inner, centre = parts
    turns = _turns(stepper, sets)
    halves = [_advance(stepper, part, dt * (0.5 / turns)) for part in inner]
    middle = _advance(stepper, centre, dt * (1 / turns))
    core = [statement for block in (*halves, middle, *reversed(halves)) for statement in block]
    if turns > 1:
        left = stepper.scratch("turns", by_cell=False)
        turn = (*core, assign((left, left.value - 1)))
        core = [assign((left, ONE * turns)), Branch(left.value > 0, turn, repeat=True)]
    closing = _advance(stepper, outer, dt * 0.5)
    if stepper.watcher.watch or not _is_steady(stepper, outer):
        return closing + core + closing
    # An exact half step that nobody looks at joins the next one.
    opening = _advance(stepper, outer, dt * (ONE - node(Op.FIRST) * 0.5))
    return [*opening, *core, Branch(truth(node(Op.LAST)), tuple(closing))]


def _build(rates: Rates, watcher: Watcher, _: object) -> Machinery:
    stepper = Stepper(rates, watcher)
    links = [with_waiting(mobility.links) for mobility in rates.network.mobility]
    return stepper.machinery(_step(stepper), links, order=2, is_exact=stepper.is_exact)


BINOMIAL2 = Method("binomial2", "second-order steps", 2, _build)
