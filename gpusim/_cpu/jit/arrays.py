"""Prints what a program does to its arrays, in which each path has places of its own, as `kernels/waits.cuh` does.

A heap's lanes would take different turns, so each lane that has work does it alone.
"""

from collections.abc import Iterator

from ..._program.code import MOST_TERMS
from ..simd.flow import Variable, local, loop, repeat, repeat_while, when
from ..simd.lanes import BIT, DOUBLE, INT, Column, Value, unify
from ..simd.vectors import any_lane, gather, in_memory, lane_numbers, small_integer, to_bits, where
from .frame import Frame


def read_by_lane(column: Column, places: Value) -> Value:
    """Like `column[place]`, with a place for each lane. Paths in step mostly have the same."""
    if places.width == 1:
        return column[places]
    result, are_alike = local(column.builder, column.element, places.width), ~any_lane(places != places.lane(0))
    with when(are_alike):
        result[0] = column[places.lane(0)]
    with when(~are_alike):
        own = Value(places.builder, places.raw.type(list(range(places.width)))) if column.width > 1 else 0
        result[0] = gather(column, places + own)
    return result[0]


def series(_: Frame, a: Value, b: Value, c: Value) -> Value:
    """A term below 10⁻¹⁷ of the total no longer moves it, so a lane does not depend on how long the others go on."""
    a, b, c = unify(a, b, c)
    term, total, index = Variable(a.like(1)), Variable(a.like(1)), Variable(a.like(0))
    with repeat(a.builder, MOST_TERMS) as leave_if:
        following = term.value * ((a + b * index.value) / (c + index.value))
        term.set(where(following > total.value * 1e-17, following, 0))
        total.set(total.value + term.value)
        index.set(index.value + 1)
        leave_if(~any_lane(term.value > 0))
    return total.value


class Ring:
    """One path's array, counted from its `first` place."""

    def __init__(self, elements: Column, stride: Value, mask: Value, first: Value) -> None:
        self.elements, self.stride, self.mask, self.first = elements, stride, mask, first

    def __getitem__(self, place: Value) -> Value:
        return self.elements[((self.first + place) & self.mask) * self.stride]

    def __setitem__(self, place: Value, value: Value) -> None:
        self.elements[((self.first + place) & self.mask) * self.stride] = value

    def push(self, size: Value, time: Value, *, is_sorted: bool) -> None:
        """From a hole at `size`, move later times back until `time` fits."""
        hole = Variable(size)
        with repeat(size.builder) as leave_if:
            leave_if(hole.value == 0)
            above = hole.value - 1 if is_sorted else (hole.value - 1) >> 1
            other = self[above]
            leave_if(~(other > time))
            self[hole.value] = other
            hole.set(above)
        self[hole.value] = time

    def remove(self, size: Value, position: Value) -> None:
        """The hole sinks to a leaf with no branch to foresee, and the last time rises from there (Floyd's way)."""
        hole, last = Variable(position.to(INT)), size - 1
        time = self[last]
        with repeat_while(size.builder, lambda: hole.value * 2 + 1 < last):
            child = hole.value * 2 + 1
            left, right = self[child], self[child + 1]
            self[hole.value] = where(right < left, right, left)
            hole.set(child + (right < left).to(INT))
        self.push(hole.value, time, is_sorted=False)


class Rings:
    """An array of each path of a vector. `lanes` is the first of these in the block, or else all of them."""

    def __init__(self, f: Frame, first_row: Value, lanes: Value) -> None:
        self.f, self.lanes, self.mask = f, lanes, f.room - 1
        self.elements: Column = f.wide + first_row * f.lanes

    def _places(self, index: Value) -> Value:
        return (small_integer(index) & self.mask) * self.f.lanes

    def _each_lane(self) -> Value:
        return self.lanes + lane_numbers(self.f) if self.lanes.width < self.f.kind.width else self.lanes

    def read(self, index: Value) -> Value:
        if self.lanes.width > 1:
            return gather(self.elements, self._places(index) + self.lanes)
        return read_by_lane(self.elements + self.lanes, self._places(index))

    def write(self, index: Value, value: Value) -> None:
        places, value = self._places(index), self.elements.fit(value)
        are_alike = ~any_lane(places != places.lane(0))
        with when(are_alike):
            (self.elements + self.lanes)[places.lane(0)] = value
        if places.width > 1:
            with when(~are_alike):
                own, values = in_memory(places + self._each_lane()), in_memory(value)
                with loop(0, self.f.width) as lane:
                    self.elements.at_width(1)[own[lane]] = values[lane]

    def one_by_one(self, chosen: Value, first: Value, size: Value, value: Value) -> Iterator[tuple[Ring, list[Value]]]:
        """Loop over the chosen lanes, with each one's ring, size and value."""
        width = self.f.kind.width
        vectors = [self._each_lane(), small_integer(first), small_integer(size), value.to(DOUBLE)]
        columns = [in_memory(vector.spread(width)) for vector in vectors]
        left = Variable(to_bits(chosen.spread(width)))
        with repeat_while(left.value.builder, lambda: left.value != 0):
            lane = left.value.call("llvm.cttz.{}", left.value, BIT(1))
            own_lane, own_first, *own = (column[lane] for column in columns)
            yield Ring(self.elements.at_width(1) + own_lane, self.f.lanes, self.mask, own_first), own
            left.set(left.value & (left.value - 1))
