"""Records for `cells.py`: a cell's values for one path lie side by side, so a visit costs one cache line."""

from typing import Any

from ..simd.lanes import Column, Value
from ..simd.vectors import in_memory, joined_lanes

RECORD_PART = 4  # values of a cell's record that are moved at a time


def _deal(value: Value, hands: int) -> list[Value]:
    """Give every `hands`-th lane to each. Halving at a time is what LLVM lowers well."""
    if hands == 1:
        return [value]
    even, odd = (_deal(value.shuffle(value, range(start, value.width, 2)), hands // 2) for start in (0, 1))
    return [hand for pair in zip(even, odd, strict=True) for hand in pair]


def _collect(hands: list[Value]) -> Value:
    if len(hands) == 1:
        return hands[0]
    even, odd = _collect(hands[::2]), _collect(hands[1::2])
    return even.shuffle(odd, [lane + side for lane in range(even.width) for side in (0, even.width)])


def read(records: Column, places: Value, count: int) -> list[Any]:
    """Return the first `count` values of the record at each lane's place."""
    starts, parts, values = in_memory(places), records.at_width(RECORD_PART), []
    for offset in range(0, count, RECORD_PART):
        values += _deal(joined_lanes([parts[starts[lane] + offset] for lane in range(places.width)]), RECORD_PART)
    return values[:count]


def write(records: Column, places: Value, values: list[Any]) -> None:
    """Store whole parts: the last value fills what is left of the last one."""
    starts, parts = in_memory(places), records.at_width(RECORD_PART)
    for offset in range(0, len(values), RECORD_PART):
        mixed = _collect((values[offset:] + values[-1:] * RECORD_PART)[:RECORD_PART])
        for lane in range(places.width):
            parts[starts[lane] + offset] = mixed.shuffle(mixed, range(lane * RECORD_PART, (lane + 1) * RECORD_PART))
