"""Fires a model's events.

Each path holds an event's level, and the event is due when the level rises above that. It stays due until it has
acted, unless it is not persistent. Of the due events the first in the model's list acts, and then all are looked at
again, as SBML prescribes. Events with a priority wait for those without: see `priorities.py`.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import brief
from ..._expressions import HISTORY, ONE, TIME, ZERO, Node, Op, algebra, combine, contains, node, truth, where
from ..._model.events import Event, fixed_times
from ..._model.inputs.dates import TIME_ROUNDING, same_time
from ..._model.value import Schedule
from ..code import CHANGED, NOW, Branch, Each, Reduce, Row, Statement, assign
from ..hooks import EventActed
from ..imported import file_amount
from ..lowering import Lowering
from .actions import Action
from .families import looked_up, merged, shapes_of
from .priorities import Lottery
from .switch_times import NEVER, SwitchTimes

MAX_CASCADE = 100  # times that each event can act at one moment, on average
_FEWEST_TIMED = 4  # events of a family. A choice: with fewer, the tables would save little code
_FEWEST_CONDITIONAL = 32  # more, since a family costs an exact run its vectors: it must find their rows by number


class Member(NamedTuple):
    number: int  # its place in the model's list
    event: Event
    values: list[Node]  # expanded, as is the level
    level: Node | None  # None if all paths and cells share its times


class Trigger(NamedTuple):
    """An event or a family of them."""

    look: list[Statement]
    first_due: Node  # an event's number, or NEVER
    act: Branch
    priority: Node | None = None  # expanded


def is_scheduled(lowering: Lowering, event: Event) -> bool:
    """Whether all paths and cells share its times."""
    timing = event.timing
    return timing is not None and all(
        lowering.is_constant(root) and not lowering.by_cell(root) for root in timing.roots
    )


def times_of(lowering: Lowering, event: Event) -> np.ndarray:
    timing, value = event.timing, lowering.network.evaluate
    assert timing is not None
    every = None if timing.every is None else float(value(timing.every))
    until = lowering.request.horizon
    if timing.until is not None:
        until = min(until, float(value(timing.until)))
    return fixed_times(np.array([value(time) for time in timing.times]), every, until, event.text)


def _count_by_now(lowering: Lowering, times: np.ndarray) -> Node:
    """A schedule, which costs the same however many the times are."""
    distinct, repeats = np.unique(times, return_counts=True)
    return lowering.scheduled(Schedule(np.append(-np.inf, distinct), np.append(0.0, repeats.cumsum()), linear=False))


def _first_held(lowering: Lowering, event: Event) -> Node:
    """A level of NEVER keeps the event from firing at the first look, and takes up whatever level that finds."""
    start = lowering.sweep.start
    if start is not None and event.key in start.past_events:
        return NEVER
    usual = ZERO if event.at_start else NEVER
    if start is None or not contains(event.level, Op.TIME) or contains(event.level, Op.SPECIES, *HISTORY):
        return usual
    # What was due before the start is over, and what is due at that very time is not.
    just_before = lowering.start_time - node(Op.ABS, lowering.start_time) * 1e-12
    earlier = algebra.substitute(lowering.expand(event.level), {TIME: just_before})
    return where(node(Op.NE, lowering.start_time, 0), earlier, usual)


def _held_row(lowering: Lowering, event: Event, by_cell: bool) -> Row:
    first = lowering.lower(_first_held(lowering, event), wide=True)
    lowering.start += [lowering.fields[row] for row in lowering.fields_for([first])]
    if event.condition is None:
        return lowering.kept_row(by_cell, first)
    # The counts of a start may have been edited, so they do not tell whether a condition already held.
    return lowering.carried_row(f"event.{event.key}", by_cell, first)


def _action_of(lowering: Lowering, members: Sequence[Member]) -> Action:
    event = members[0].event
    what = brief(event.text) + (f" or one of the {len(members) - 1:,} like it" if members[1:] else "")
    return Action(lowering, what, event.key, list(event.settings))


def _once_started(switch_times: SwitchTimes, level: Node, held: Row) -> Node:
    started = switch_times.started()
    return switch_times.lowering.lower(level if started is None else where(started, level, held.value), wide=True)


def _single(switch_times: SwitchTimes, member: Member, chosen: Row) -> Trigger:
    lowering, event, action = switch_times.lowering, member.event, _action_of(switch_times.lowering, [member])
    level = member.level or _count_by_now(lowering, times_of(lowering, event))
    by_cell = lowering.by_cell(level)
    held, due = _held_row(lowering, event, by_cell), lowering.kept_row(by_cell)
    switch_times.locate(event.level, armed=~truth(held.value))
    level = _once_started(switch_times, level, held)
    rise = where(level > held.value, 1, 0)

    def in_any_cell(row: Row) -> Node:
        if not by_cell:
            return truth(row.value)
        look.append(Reduce(flag := lowering.allocate("wide"), Op.MAX, row.value))
        return truth(flag.value)

    risen = lowering.allocate("wide", by_cell)
    now_due = due.value + rise if event.persistent else where(truth(level), due.value + rise, 0)
    look = lowering.compute((held, level), (due, now_due), *[(risen, rise)] * event.snapshot)
    is_due, its_turn = in_any_cell(due), node(Op.EQ, chosen.value, lowering.table(member.number, wide=True))
    here, act = its_turn & truth(due.value), list[Statement]()
    if event.snapshot:
        has_risen = in_any_cell(risen)
        look.append(Branch(has_risen, tuple(action.work_out(member.values, truth(risen.value), has_risen))))
    else:
        act += action.work_out(member.values, here, its_turn)
    act += action.carry_out(here, its_turn)
    if event.error is not None:
        failure = lowering.check(here, ZERO, f"The run was stopped <place>. {event.error}")
        act.append(assign(checks=(failure,), by_cell=by_cell))
    if measured := lowering.observe(EventActed(event.key, here)):
        act.append(assign(*measured))
    act.append(assign((due, due.value - where(here, 1, 0))))
    priority = event.priority and switch_times.expand(event.priority)
    return Trigger(look, where(is_due, its_turn.args[1], NEVER), Branch(its_turn, tuple(act)), priority)


def _times_to_come(lowering: Lowering, event: Event) -> np.ndarray:
    """What `_first_held` and the first look come to, for a start that all paths share."""
    times, start, begin = times_of(lowering, event), lowering.sweep.start, lowering.sweep.begin
    later = (times > begin) & ~same_time(times, begin)
    if start is not None and event.key in start.past_events:
        due_at_once = False
    else:
        due_at_once = bool(same_time(times, begin).any()) if begin else event.at_start and not later.all()
    return np.append([begin] * bool(due_at_once), times[later])


def _timed_family(lowering: Lowering, members: Sequence[Member], chosen: Row) -> Trigger:
    """All its firings form one queue, and a path keeps its place in that."""
    by_member = [_times_to_come(lowering, member.event) for member in members]
    times, owners = np.concatenate(by_member), np.repeat(np.arange(len(members)), list(map(len, by_member)))
    order = np.argsort(times)
    moments = np.cumsum(~same_time(times[order], np.append(-np.inf, times[order][:-1])))
    owners = np.append(owners[order][np.lexsort((owners[order], moments))], 0)  # one more, for a path past the end

    place, owner = lowering.kept_row(), lowering.allocate("wide")
    number = looked_up(lowering, [member.number for member in members], owner.value)
    first_due = lowering.lower(where(place.value < _count_by_now(lowering, times), number, NEVER), wide=True)
    look: list[Statement] = [
        assign((owner, lowering.lower(looked_up(lowering, owners.tolist(), place.value), wide=True)))
    ]
    its_turn, action = node(Op.EQ, chosen.value, first_due) & (chosen.value < NEVER), _action_of(lowering, members)
    values = merged(lowering, [m.values for m in members], lambda places: looked_up(lowering, places, owner.value))
    act = [*action.work_out(values, its_turn, its_turn), *action.carry_out(its_turn, its_turn)]
    return Trigger(look, first_due, Branch(its_turn, (*act, assign((place, place.value + where(its_turn, 1, 0))))))


def _conditional_family(switch_times: SwitchTimes, members: Sequence[Member], chosen: Row) -> Trigger:
    """A loop looks at each member's condition, and at rows of its own."""
    lowering, listing, count = switch_times.lowering, switch_times.lowering.listing, len(members)
    held_rows = [_held_row(lowering, member.event, False) for member in members]
    for member, row in zip(members, held_rows, strict=True):
        switch_times.locate(member.event.level, armed=~truth(row.value))
    held, due = listing.rows(held_rows), listing.run(lowering.allocate("wide", count=count), count)
    lowering.start.append(Each(count, assign((due, ZERO))))
    first_due, owner, action = lowering.allocate("wide"), lowering.allocate("wide"), _action_of(lowering, members)
    number = listing.numbers(member.number for member in members)
    is_chosen = node(Op.EQ, number, chosen.value)

    (level,) = merged(lowering, [[member.level or ZERO] for member in members], listing.numbers)
    level = _once_started(switch_times, level, held)
    now_due = due.value + where(level > held.value, 1, 0)
    looking = [(held, level), (due, now_due)]
    looking.append((first_due, node(Op.MIN, first_due.value, where(truth(now_due), number, NEVER))))
    taking = [(due, due.value - where(is_chosen, 1, 0))]
    taking.append((owner, where(is_chosen, listing.numbers(range(count)), owner.value)))
    its_turn = node(Op.EQ, chosen.value, first_due.value) & (chosen.value < NEVER)
    if members[0].event.snapshot:
        working_out = []
        for row, value in zip(action.rows, merged(lowering, [m.values for m in members], listing.numbers), strict=True):
            stored = listing.run(lowering.allocate("wide", count=count), count)
            looking.append((stored, where(level > held.value, lowering.lower(value, wide=True), stored.value)))
            taking.append((row, where(is_chosen, stored.value, row.value)))
    else:
        values = merged(lowering, [m.values for m in members], lambda places: looked_up(lowering, places, owner.value))
        working_out = action.work_out(values, its_turn, its_turn)
    *fields, _ = lowering.compute(*looking)
    look = [*fields, assign((first_due, NEVER)), Each(count, assign(*looking))]
    act = (assign((owner, ZERO)), Each(count, assign(*taking)), *working_out, *action.carry_out(its_turn, its_turn))
    return Trigger(look, first_due.value, Branch(its_turn, act))


def _kinship(lowering: Lowering, member: Member) -> object:
    """What the members of a family have in common. An event that needs more than a family can hold is its own."""
    event, targets = member.event, tuple(member.event.settings)
    if event.priority is not None or event.error is not None or not event.persistent:
        return member.number
    if member.level is None:
        is_apart = event.snapshot or lowering.has_started is not None
    else:
        needs_rows = any(map(lowering.by_cell, targets)) or any(contains(root, Op.DRAW) for root in member.values)
        is_apart = lowering.by_cell(member.level) or (event.snapshot and needs_rows)
    if is_apart or any(instrument.follows_events for instrument in lowering.instruments):
        return member.number
    level = member.level and shapes_of(lowering, [member.level], into_sums=False)
    return level, targets, event.snapshot, shapes_of(lowering, member.values, into_sums=not event.snapshot)


def _triggers(switch_times: SwitchTimes, chosen: Row) -> list[Trigger]:
    lowering, families = switch_times.lowering, collections.defaultdict(list)
    for number, event in enumerate(lowering.network.events):
        level = None
        if not is_scheduled(lowering, event):
            level = algebra.zero_safe(switch_times.jumping(event.level, f"The condition of {brief(event.text)}"))
        values = [
            switch_times.expand(file_amount(lowering, root) if leaf.op == Op.SPECIES else root)
            for leaf, root in event.settings.items()
        ]
        member = Member(number, event, values, level)
        families[_kinship(lowering, member)].append(member)
    triggers = []
    for members in families.values():
        if members[0].level is None and len(members) >= _FEWEST_TIMED:
            triggers.append(_timed_family(lowering, members, chosen))
        elif len(members) >= _FEWEST_CONDITIONAL:
            triggers.append(_conditional_family(switch_times, members, chosen))
        else:
            triggers += [_single(switch_times, member, chosen) for member in members]
    return triggers


def _is_about_to_arrive() -> Node:
    """Whether a path has reached the end of its segment, where the stop's own events have yet to fall due."""
    end = node(Op.END)
    return (node(Op.BEGIN) < NOW.value) & (end - node(Op.ABS, end) * TIME_ROUNDING <= NOW.value)


def fire_events(lowering: Lowering, switch_times: SwitchTimes, track: list[Statement]) -> list[Statement]:
    """`track` brings the clocks and the path quantities up to date, for the conditions that follow an event."""
    events = lowering.network.events
    if not events:
        return []
    chosen = lowering.allocate("wide")
    turns = lowering.kept_row()
    triggers = _triggers(switch_times, chosen)
    any_due = chosen.value < NEVER

    look = [statement for trigger in triggers for statement in trigger.look]
    in_order = [trigger.first_due for trigger in triggers if trigger.priority is None]
    look.append(assign((chosen, combine(Op.MIN, in_order, NEVER))))
    acts: list[Statement] = [trigger.act for trigger in triggers]
    if ranked := [(trigger.first_due, trigger.priority) for trigger in triggers if trigger.priority is not None]:
        lottery = Lottery(lowering)
        look.append(lottery.choose(chosen, ranked))
        acts += lottery.after(any_due)
    if lowering.network.waits:  # what a wait sets off as it ends at a stop takes its turn among the events of that stop
        look.append(assign((chosen, where(_is_about_to_arrive(), NEVER, chosen.value))))

    most = lowering.table(MAX_CASCADE * len(events), wide=True)
    circle = lowering.check(
        any_due & (turns.value >= most),
        turns.value,
        "Events set each other off <value> times <place>, which is the limit. Break the circle of conditions.",
    )
    count = assign((turns, turns.value + 1), (CHANGED, ONE))
    again = Branch(any_due & (turns.value < most), (*acts, *track, *look, count), repeat=True)
    return [*look, Branch(any_due, (again, assign((turns, ZERO), checks=(circle,))))]
