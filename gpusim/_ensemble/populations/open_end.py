"""`time=math.inf`: when paths pause to see whether they are settled, and when they are given up."""

from typing import NamedTuple

import numpy as np

from ..._expressions import Node, Op, contains, species, walk
from ..._model.network import Network
from ..._model.sweep import Sweep

_PAUSES_A_DOUBLING = 3  # of the time, so a settled path runs on for an eighth of its length on average
_FIRST_EVENTS = 4  # before the first pause
_LONGEST = 2.0**64  # times the first pause: slow reactions can be far slower than fast ones
# Where a model reads the time, a program lists each of its periods, and finds each jump to a share of the horizon.
_LONGEST_WITH_A_CLOCK = 2.0**16
_MOST_STEPS_WITH_WAITS = 2**18  # each has a slot in a table
_EVENTS_A_STEP = 1024  # of `max_events`. The default then allows a million steps, which take about a second.


class Beginning(NamedTuple):
    """Of one path, roughly."""

    rate: float  # of all its events
    people: float


def beginning(network: Network, sweep: Sweep) -> Beginning:
    counts = {
        name: sweep.largest(sweep.start.values[name]) if sweep.start else network.evaluate(root)
        for name, root in network.initial.items()
    }
    known = {species(name): np.broadcast_to(count, network.cells) for name, count in counts.items()}
    rates = network.evaluate_all(network.channel_rates, known | network.at(sweep.begin))
    rate = sum(np.abs(np.nan_to_num(rate)).mean() for rate in rates) * network.cells
    return Beginning(float(rate), float(sum(count.sum() for count in known.values())))


def first_pause(network: Network, sweep: Sweep) -> float:
    """How long a path takes for its first few events. With no rate to go by, a time that is short in any usual unit."""
    rate = beginning(network, sweep).rate
    return _FIRST_EVENTS / rate if 1e-30 < rate < 1e30 else 2.0**-10


def _span(network: Network, sweep: Sweep, roots: list[Node], *, is_ode: bool) -> float:
    periods = [event.timing.every for event in network.events if event.timing and event.timing.every]
    conditions = [event.condition for event in network.events if event.condition]
    trackers = [root for root in roots if contains(root, Op.PEAK, Op.TIME_OF_PEAK, Op.INTEGRAL, Op.FIRST_TIME)]
    if periods:
        return _LONGEST_WITH_A_CLOCK * min(float(network.evaluate(x, sweep.known(x)).min()) for x in periods)
    timed = [part for part in walk(*network.channel_rates, *conditions, *trackers) if contains(part, Op.TIME)]
    # A solver's steps grow with the time, unless that goes round.
    if any(not is_ode or part.op in (Op.SIN, Op.COS, Op.TAN, Op.FLOOR, Op.CEIL) for part in timed):
        rate, people = beginning(network, sweep)
        return _LONGEST_WITH_A_CLOCK * max(1.0, people / rate if rate > 1e-30 else 0)
    return _LONGEST * first_pause(network, sweep)


def pauses_after(
    last: float, network: Network, sweep: Sweep, roots: list[Node], dt: float | None, max_events: float, *, is_ode: bool
) -> np.ndarray:
    """Ever further apart, from the `last` finite output. With steps, they lie whole steps apart."""
    first, span = first_pause(network, sweep), _span(network, sweep, roots, is_ode=is_ode)
    if dt is not None:
        most_steps = _MOST_STEPS_WITH_WAITS if network.waits else np.clip(max_events / _EVENTS_A_STEP, 16, 2**30)
        first, span = 4 * dt, min(span, dt * most_steps)
    first = min(max(first, 1e-9 * abs(last)), span)  # later than `last` by more than rounding
    delays = first * 2 ** np.arange(0, np.log2(span / first) + 0.1, 1 / _PAUSES_A_DOUBLING)
    return last + (delays if dt is None else dt * np.unique(np.ceil(delays / dt)))
