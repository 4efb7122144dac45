"""Selects, masks, and moves between lanes and memory."""

import itertools
from typing import Any

from llvmlite import ir

from ..jit.frame import VOID, Frame
from ..processor import vector_bits
from .flow import local, traced
from .lanes import BIT, DOUBLE, FLOAT, INT, INT32, Column, Value, binary, shaped, unify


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


def least_positive(a: Any, b: Any) -> Any:
    """Of two floats, in one instruction: read as an unsigned integer, a float below 0 is larger than any above."""
    return a.view(INT32).call("llvm.umin.{}", a.view(INT32), b.view(INT32)).view(a.element)


def is_within(value: Any, limit: Any) -> Any:
    """Whether a float lies from 0 to `limit`, likewise."""
    return value.new(value.builder.icmp_unsigned("<=", value.view(INT32).raw, limit.view(INT32).raw))


def halves(words: Any) -> tuple[Any, Any]:
    """The low and the high 32 bits of each word."""
    if words.width == 1:
        return words.to(INT32), (words >> 32).to(INT32)
    both = words.new(words.builder.bitcast(words.raw, ir.VectorType(INT32, 2 * words.width)))
    return both.shuffle(both, range(0, both.width, 2)), both.shuffle(both, range(1, both.width, 2))


@traced
def filled(like: Any, value: Any) -> Any:
    return like.like(value)


@traced
def as_real(f: Any, value: Any) -> Any:
    return value.to(f.real_element)


@traced
def as_float(value: Any) -> Any:
    return value.to(FLOAT)


@traced
def is_single(f: Any) -> Any:
    return Value(f.builder, BIT(f.real_element == FLOAT))


@traced
def as_integer(value: Any) -> Any:
    return value.to(INT)


@traced
def small_integer(value: Any) -> Any:
    """For 0 ≤ value < 2^31. Only AVX-512 converts between floats and 64-bit integers in one instruction."""
    return value.new(value.builder.zext(value.to(INT32).raw, shaped(INT, value.width)))


@traced
def small_real(f: Any, value: Any) -> Any:
    """The inverse of `small_integer`."""
    if f.real_element == DOUBLE and not fills_registers(value):
        return (value | value.coerce(2.0**52, DOUBLE, value.width).view(INT)).view(DOUBLE) - 2.0**52
    return (value if fills_registers(value) else value.to(INT32)).to(f.real_element)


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
def any_negative(value: Any) -> Any:
    """Whether any sign bit is set in two registers. With no masks to pack, this is quicker than `any_lane`."""
    bits, half = value.view(INT32 if value.element in (INT32, FLOAT) else INT), value.width // 2
    return any_lane((bits.shuffle(bits, range(half)) | bits.shuffle(bits, range(half, value.width))) < 0)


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


def in_memory(value: Any) -> Column:
    """A vector's lanes, to be read one at a time."""
    spilled = local(value.builder, value.element, value.width)
    spilled[0] = value
    # An empty asm that may touch the spill keeps LLVM from turning its loads into slower shuffles.
    value.builder.asm(ir.FunctionType(VOID, [spilled.raw.type]), "", "r,~{memory}", [spilled.raw], side_effect=True)
    return spilled.at_width(1)


@traced
def gather(column: Any, indices: Any) -> Any:
    """Load lane by lane. Gather instructions are slower on AMD, and on Intel with the Downfall microcode."""
    places, single = in_memory(indices), column.at_width(1)
    value = single[0].spread(indices.width)
    for lane in range(indices.width):
        value = value.new(column.builder.insert_element(value.raw, single[places[lane]].raw, INT32(lane)))
    return value


def prefetch(column: Any, indices: Any, count: int) -> None:
    """Start to bring `count` elements from each index into the cache."""
    places, line = in_memory(indices), 8 if column.element == DOUBLE else 16
    for lane, offset in itertools.product(range(indices.width), range(0, count, line)):
        address = column.builder.bitcast((column + places[lane] + offset).raw, ir.IntType(8).as_pointer())
        indices.call("llvm.prefetch.p0", address, INT32(0), INT32(3), INT32(1), returns=VOID)


def joined_lanes(parts: list[Any]) -> Any:
    """One vector from a power of two of them."""
    while len(parts) > 1:
        parts = [a.shuffle(b, range(2 * a.width)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _by_register(name: str, *args: Any) -> Any:
    """Apply an AVX-512 instruction to one register of the widest arguments at a time. Others go to each call whole."""
    vectors = [arg for arg in args if isinstance(arg, Value)]
    width, step = max(arg.width for arg in vectors), 512 // (64 if vectors[0].element in (INT, DOUBLE) else 32)
    parts = []
    for start in range(0, width, step):
        cut = [a.shuffle(a, range(start, start + step)) if getattr(a, "width", 0) == width else a for a in args]
        parts.append(cut[0].call(f"llvm.x86.avx512.{name}.512", *cut))
    return joined_lanes(parts)


def fills_registers(value: Any) -> bool:
    """Whether a value is a whole number of AVX-512 registers."""
    return vector_bits() == 512 and value.width % (8 if value.element in (INT, DOUBLE) else 16) == 0


def xor3(a: Any, b: Any, c: Any) -> Any:
    """For integers. LLVM would rather share one of the two operations than use the instruction that does both."""
    name = "pternlog.q" if a.element == INT else "pternlog.d"
    return _by_register(name, a, b, c, INT32(0x96)) if fills_registers(a) else a ^ b ^ c


def _masked(name: str, x: Any, *args: Any) -> Any:
    """Apply an instruction that LLVM offers only with a mask."""
    suffix, every = ("pd", ir.IntType(8)(-1)) if x.element == DOUBLE else ("ps", ir.IntType(16)(-1))
    return _by_register(f"{name}.{suffix}", x, *args, x, every, *[INT32(4)] * name.startswith("mask."))


def split_exponent(x: Any) -> tuple[Any, Any]:
    """Return k and m, where x = 2^(k + 1) m and m lies from 1/2 to 1."""
    return _masked("mask.getexp", x), _masked("mask.getmant", x, INT32(2))


def rough_reciprocal(x: Any) -> Any:
    """Good to 14 bits."""
    return _masked("rcp14", x)


def look_up(table: list[float], indices: Any) -> Any:
    """Pick from 16 numbers by the lowest four bits of each index: doubles by words, or floats by 32-bit integers."""
    if indices.element == INT32:
        return _by_register("permvar.sf", indices.new(ir.Constant(ir.VectorType(FLOAT, 16), table)), indices)
    low, high = (indices.new(ir.Constant(ir.VectorType(DOUBLE, 8), table[start : start + 8])) for start in (0, 8))
    return _by_register("vpermi2var.pd", low, indices, high)


@traced
def scatter(column: Any, indices: Any, value: Any, mask: Any) -> None:
    value = column.fit(value)
    value.call(
        "llvm.masked.scatter.{}" + f".v{value.width}p0", value, column.pointers(indices), INT32(4), mask, returns=VOID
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
    builder.call(builder.inttoptr(address.raw, ir.FunctionType(VOID, [arg.type for arg in raw]).as_pointer()), raw)


@traced
def is_cancelled(f: Any) -> Any:
    return binary("ne", Value(f.builder, f.builder.load_atomic(f.cancelled.raw, "monotonic", 8)), 0)
