"""Fires a model's events. Each path holds an event's level, and fires it when the level rises above that."""

import numpy as np

from .._errors import brief
from .._model import algebra
from .._model.events import Event, fixed_times
from .._model.expression import ONE, TIME, ZERO, Node, combine, contains, node, truth, where
from .._model.operations import HISTORY, Op
from .._model.value import Schedule
from .alarms import NEVER, Alarms
from .code import CHANGED, Branch, Reduce, Routine, Row, Statement, assign
from .drawing import Occasion, lower_random, repeated_occasion
from .lowering import Lowering

MAX_CASCADE = 100


def is_scheduled(lowering: Lowering, event: Event) -> bool:
    """Whether all paths and cells share its times."""
    timing = event.timing
    return timing is not None and all(
        lowering.is_constant(root) and not lowering.by_cell(root) for root in timing.roots
    )


def _level(lowering: Lowering, event: Event) -> Node:
    """Shared times become a schedule, which costs the same however many they are."""
    timing = event.timing
    if timing is None or not is_scheduled(lowering, event):
        return event.level
    value = lowering.network.evaluate
    every = None if timing.every is None else float(value(timing.every))
    until = (
        lowering.request.horizon if timing.until is None else min(lowering.request.horizon, float(value(timing.until)))
    )
    times = fixed_times(np.array([value(time) for time in timing.times]), every, until, event.text)
    return lowering.scheduled(Schedule(np.append(-np.inf, times), np.arange(len(times) + 1.0), linear=False))


def _first_held(lowering: Lowering, event: Event) -> Node:
    """A level of NEVER keeps the event from firing at the first look, and takes up whatever level that finds."""
    start = lowering.sweep.start
    if start is not None and event.key in start.past_events:
        return NEVER
    usual = ZERO if event.at_start else NEVER
    if start is None or not contains(event.level, Op.TIME) or contains(event.level, Op.SPECIES, *HISTORY):
        return usual
    # What was due before the start is over, and what is due at that very time is not.
    earlier = algebra.substitute(lowering.expand(event.level), {TIME: lowering.start_time * (1 - 1e-12)})
    return where(lowering.start_time > 0, earlier, usual)


def _held_row(lowering: Lowering, event: Event, by_cell: bool) -> Row:
    first = lowering.lower(_first_held(lowering, event), wide=True)
    lowering.start += [lowering.fields[row] for row in lowering.fields_for([first])]
    if event.condition is None:
        return lowering.kept_row(by_cell, first)
    # The counts of a start may have been edited, so they do not tell whether a condition already held.
    return lowering.carried_row(f"event.{event.key}", by_cell, first)


def _setting(lowering: Lowering, event: Event, leaf: Node, value: Node, fires: Node) -> Statement:
    row = lowering.state[leaf]
    if leaf.op == Op.SPECIES:
        (value, valid), remedy = lowering.as_count(value), lowering.count_remedy
    else:
        valid, remedy = node(Op.ABS, value) < NEVER, "A parameter must stay finite."
    message = f"{leaf.value.partition('.')[0]!r} was set to <value> by {brief(event.text)} <place>. {remedy}"
    check = lowering.check(fires & ~valid, value, message)
    pairs = [(row, where(fires & valid, value, row.value))]
    if before := lowering.window_counts.get(row):  # what an event adds is no surprise
        pairs.append((before, before.value + where(fires & valid, value - row.value, 0)))
    return assign(*pairs, checks=(check,))


def _new_values(lowering: Lowering, alarms: Alarms, event: Event, fires: Row, flag: Row) -> tuple[list[Row], Routine]:
    """Return a row for each value that the event sets, and the statements that fill them. `flag` is for any cell."""
    roots, occasion = [alarms.expand(root) for root in event.assignments.values()], Occasion(brief(event.text))
    if any(contains(root, Op.DRAW) for root in roots):
        occasion = repeated_occasion(lowering, occasion.what, event.key, flag.value)
    values, statements = lower_random(lowering, roots, occasion, truth(fires.value))
    rows = [lowering.kept_row(lowering.state[leaf].by_cell) for leaf in event.assignments]
    for by_cell in (False, True):  # together, so that a draw that several values read is made once
        if pairs := [(row, value) for row, value in zip(rows, values, strict=True) if row.by_cell == by_cell]:
            statements += lowering.compute(*pairs)
    return rows, (Branch(truth(flag.value), (*occasion.begin, *statements)),)


def fire_events(lowering: Lowering, alarms: Alarms, track: list[Statement]) -> list[Statement]:
    """`track` brings the path quantities up to date, which a condition may read after another event has acted."""
    look: list[Statement] = []
    act: list[Statement] = []
    flags = []
    for event in lowering.network.events:
        level = algebra.zero_safe(alarms.jumping(_level(lowering, event), f"The condition of {brief(event.text)}"))
        by_cell = lowering.by_cell(level)
        held, fires = _held_row(lowering, event, by_cell), lowering.kept_row(by_cell)
        if (started := alarms.started()) is not None:
            level = where(started, level, held.value)
        level = lowering.lower(level, wide=True)
        look += lowering.compute((held, level), (fires, where(level > held.value, 1, 0)))
        alarms.locate(event.level, armed=~truth(held.value))
        flags.append(lowering.kept_row() if by_cell else fires)
        if by_cell:
            look.append(Reduce(flags[-1], Op.MAX, fires.value))
        new, computing = _new_values(lowering, alarms, event, fires, flags[-1])
        (look if event.snapshot else act).extend(computing)
        for leaf, row in zip(event.assignments, new, strict=True):
            act.append(_setting(lowering, event, leaf, row.value, truth(fires.value)))
        if lowering.request.traced:
            fired = lowering.carried_row(f"fired.{event.key}", by_cell, ZERO)
            act.append(assign((fired, fired.value + fires.value)))
    if not flags:
        return []
    rounds = lowering.kept_row()
    any_fires = truth(combine(Op.MAX, [flag.value for flag in flags]))
    circle = lowering.check(
        any_fires & (rounds.value >= MAX_CASCADE),
        rounds.value,
        "Events set each other off <value> times <place>, which is the limit. Break the circle of conditions.",
    )
    count = assign((rounds, rounds.value + 1), (CHANGED, ONE))
    again = Branch(any_fires & (rounds.value < MAX_CASCADE), (*act, *track, *look, count), repeat=True)
    return [*look, Branch(any_fires, (again, assign((rounds, ZERO), checks=(circle,))))]
