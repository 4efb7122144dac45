"""Selects, masks, and the moves that pack and unpack lanes."""

from typing import Any

from llvmlite import ir

from .bridge import Frame, traced
from .lanes import BIT, DOUBLE, INT, INT32, Column, Value, local, unify
from .processor import vector_bits

_VOID = ir.VoidType()


@traced
def where(condition: Any, then: Any, otherwise: Any) -> Any:
    if not isinstance(then, Value) and not isinstance(otherwise, Value):
        then = condition.coerce(then, DOUBLE, 1)
    a, b = unify(then, otherwise)
    width = max(a.width, condition.width)
    return a.new(a.builder.select(condition.spread(width).raw, a.spread(width).raw, b.spread(width).raw))


@traced
def minimum(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@traced
def maximum(a: Any, b: Any) -> Any:
    return where(a > b, a, b)


@traced
def filled(like: Any, value: Any) -> Any:
    return like.like(value)


@traced
def as_real(f: Any, value: Any) -> Any:
    return value.to(f.real_element)


@traced
def as_wide(value: Any) -> Any:
    return value.to(DOUBLE)


@traced
def as_integer(value: Any) -> Any:
    return value.to(INT)


@traced
def to_bits(mask: Any) -> Any:
    return mask.new(mask.builder.zext(mask.builder.bitcast(mask.raw, ir.IntType(mask.width)), INT))


@traced
def from_bits(f: Any, bits: Any) -> Any:
    width = f.kind.width
    return bits.new(bits.builder.bitcast(bits.builder.trunc(bits.raw, ir.IntType(width)), ir.VectorType(BIT, width)))


@traced
def any_lane(mask: Any) -> Any:
    return to_bits(mask) != 0


@traced
def count_bits(words: Any) -> Any:
    return words.call("llvm.ctpop.{}", words)


@traced
def count_lanes(mask: Any) -> Any:
    return count_bits(to_bits(mask))


@traced
def lane_numbers(f: Any) -> Any:
    return Value(f.builder, ir.Constant(ir.VectorType(INT, f.kind.width), list(range(f.kind.width))))


@traced
def by_lane(column: Any) -> Any:
    """View a column one element at a time."""
    return column.at_width(1)


@traced
def pack(column: Any, start: Any, value: Any, mask: Any) -> None:
    """Write the lanes in `mask` side by side from `start`. It may also write up to one vector beyond them."""
    value = column.fit(value)
    if vector_bits() == 512:
        value.call("llvm.masked.compressstore.{}", value, (column + start).raw, mask, returns=_VOID)
        return
    for lane in range(value.width):  # LLVM's own fallback would branch on each lane
        column.at_width(1)[start] = value.lane(lane)
        start = start + mask.lane(lane).to(INT)


@traced
def unpack(column: Any, start: Any, mask: Any) -> Any:
    """The inverse of `pack`. The other lanes are 0."""
    otherwise = column.fit(0)
    if vector_bits() == 512:
        return otherwise.call("llvm.masked.expandload.{}", (column + start).raw, mask, otherwise)
    spread = otherwise.raw
    for lane in range(mask.width):
        spread = mask.builder.insert_element(spread, column.at_width(1)[start].raw, INT32(lane))
        start = start + mask.lane(lane).to(INT)
    return where(mask, otherwise.new(spread), otherwise)


@traced
def gather(column: Any, indices: Any) -> Any:
    """Load lane by lane. Gather instructions are slower on AMD, and on Intel with the Downfall microcode."""
    spilled, single = local(column.builder, INT, indices.width), column.at_width(1)
    spilled[0] = indices
    # An empty asm that may touch the spill keeps LLVM from turning its loads into slower shuffles.
    column.builder.asm(ir.FunctionType(_VOID, [spilled.raw.type]), "", "r,~{memory}", [spilled.raw], side_effect=True)
    value = single[0].spread(indices.width)
    for lane in range(indices.width):
        value = value.new(column.builder.insert_element(value.raw, single[spilled.at_width(1)[lane]].raw, INT32(lane)))
    return value


def can_look_up(value: Any) -> bool:
    return vector_bits() == 512 and value.element == DOUBLE and value.width % 8 == 0


def look_up(table: list[float], indices: Any) -> Any:
    """Pick from 16 doubles by the lowest four bits of each index, one register at a time."""
    low, high = (indices.new(ir.Constant(ir.VectorType(DOUBLE, 8), table[start : start + 8])) for start in (0, 8))
    parts = [
        low.call("llvm.x86.avx512.vpermi2var.pd.512", low, indices.shuffle(indices, range(start, start + 8)), high)
        for start in range(0, indices.width, 8)
    ]
    while len(parts) > 1:
        parts = [a.shuffle(b, range(2 * a.width)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@traced
def scatter(column: Any, indices: Any, value: Any, mask: Any) -> None:
    value = column.fit(value)
    value.call(
        "llvm.masked.scatter.{}" + f".v{value.width}p0", value, column.pointers(indices), INT32(4), mask, returns=_VOID
    )


@traced
def invoke(address: Any, *args: Any) -> None:
    """Call a function that was compiled apart, so that it is not compiled again for each model."""
    builder = address.builder
    raw = [
        builder.bitcast(arg.raw, ir.IntType(8).as_pointer())
        if isinstance(arg, Frame | Column)
        else address.like(arg).raw
        for arg in args
    ]
    builder.call(builder.inttoptr(address.raw, ir.FunctionType(_VOID, [arg.type for arg in raw]).as_pointer()), raw)


@traced
def is_cancelled(f: Any) -> Any:
    return Value(f.builder, f.builder.load_atomic(f.cancelled.raw, "monotonic", 8)) != 0
