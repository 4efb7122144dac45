"""Moves the lanes in a mask side by side into a queue, and back to their places."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from ..processor import vector_bits
from .flow import traced
from .lanes import DOUBLE, INT, INT32
from .vectors import count_bits, joined_lanes, to_bits, where

_BYTE = ir.IntType(8)


def _orders(module: ir.Module, lanes: int, packing: bool) -> Any:
    """For each mask of an AVX2 register's lanes, the place that each of its eight 32-bit parts comes from."""
    name = f"{'packing' if packing else 'unpacking'}_{lanes}"
    if name not in module.globals:
        parts, table = 8 // lanes, bytearray()
        for bits in range(2**lanes):
            if packing:
                sources = [lane for lane in range(lanes) if bits >> lane & 1] + [0] * (lanes - bits.bit_count())
            else:
                sources = [(bits % 2**lane).bit_count() for lane in range(lanes)]
            table.extend(source * parts + part for source in sources for part in range(parts))
        variable = ir.GlobalVariable(module, ir.ArrayType(_BYTE, len(table)), name)
        variable.initializer = ir.Constant(variable.value_type, table)
        variable.global_constant, variable.linkage, variable.align = True, "internal", 64
    return module.globals[name]


def _permuted(register: Any, bits: Any, packing: bool) -> Any:
    builder = register.builder
    table = builder.bitcast(_orders(builder.module, register.width, packing), ir.VectorType(_BYTE, 8).as_pointer())
    order = builder.zext(builder.load(builder.gep(table, [bits.raw])), ir.VectorType(INT32, 8))
    parts = register.new(builder.bitcast(register.raw, order.type))
    return parts.new(builder.bitcast(parts.call("llvm.x86.avx2.permd", parts, order).raw, register.raw.type))


def _registers(column: Any, start: Any, mask: Any) -> Iterator[tuple[range, Any, Any]]:
    """Yield each AVX2 register's lanes, its bits of the mask, and its place in the queue."""
    lanes, every = 4 if column.element in (INT, DOUBLE) else 8, to_bits(mask)
    for first in range(0, mask.width, lanes):
        place = (column + start + count_bits(every & (2**first - 1))).at_width(lanes)
        yield range(first, first + lanes), (every >> first) & (2**lanes - 1), place


@traced
def pack(column: Any, start: Any, value: Any, mask: Any) -> None:
    """Write the lanes in `mask` side by side from `start`. It may also write up to one vector beyond them."""
    value = column.fit(value)
    if vector_bits() == 512:
        value.call("llvm.masked.compressstore.{}", value, (column + start).raw, mask, returns=ir.VoidType())
    elif vector_bits() == 256:
        for lanes, bits, place in _registers(column, start, mask):
            place[0] = _permuted(value.shuffle(value, lanes), bits, packing=True)
    else:
        for lane in range(value.width):  # LLVM's own fallback would branch on each lane
            column.at_width(1)[start] = value.lane(lane)
            start = start + mask.lane(lane).to(INT)


@traced
def unpack(column: Any, start: Any, mask: Any) -> Any:
    """The inverse of `pack`. The other lanes are 0."""
    otherwise = column.fit(0)
    if vector_bits() == 512:
        return otherwise.call("llvm.masked.expandload.{}", (column + start).raw, mask, otherwise)
    if vector_bits() == 256:
        parts = [_permuted(place[0], bits, packing=False) for _, bits, place in _registers(column, start, mask)]
        return where(mask, joined_lanes(parts), otherwise)
    spread = otherwise.raw
    for lane in range(mask.width):
        spread = mask.builder.insert_element(spread, column.at_width(1)[start].raw, INT32(lane))
        start = start + mask.lane(lane).to(INT)
    return where(mask, otherwise.new(spread), otherwise)
