"""Explicit SIMD values. Arithmetic on a `Value` emits LLVM vector code, so no loop depends on an auto-vectoriser."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

BIT, INT32, INT, FLOAT, DOUBLE = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
_RANK = [BIT, INT32, INT, FLOAT, DOUBLE]
_SUFFIX = dict(zip(_RANK, ["i1", "i32", "i64", "f32", "f64"], strict=True))
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def shaped(element: Any, width: int) -> Any:
    return ir.VectorType(element, width) if width > 1 else element


class Value:
    """A scalar, or one number for each lane. A scalar takes the type of the vector that it meets."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.raw = builder, value
        self.width: int = getattr(value.type, "count", 1)
        self.element = getattr(value.type, "element", value.type)

    @property
    def is_float(self) -> bool:
        return self.element in (FLOAT, DOUBLE)

    def new(self, value: Any) -> "Value":
        return Value(self.builder, value)

    def like(self, other: Any) -> "Value":
        return self.coerce(other, self.element, self.width)

    def coerce(self, other: Any, element: Any, width: int) -> "Value":
        if not isinstance(other, Value):
            number = float(other) if element in (FLOAT, DOUBLE) else (int(other) + 2**63) % 2**64 - 2**63
            other = self.new(ir.Constant(element, number))
        return other.to(element).spread(width)

    def spread(self, width: int) -> "Value":
        if self.width == width:
            return self
        one = self.builder.insert_element(ir.Constant(ir.VectorType(self.element, 2), ir.Undefined), self.raw, INT32(0))
        return self.new(self.builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(INT32, width), None)))

    def to(self, element: Any) -> "Value":
        if element == self.element:
            return self
        widening = _RANK.index(element) > _RANK.index(self.element)
        if self.is_float:
            method = "fpext" if widening else "fptrunc" if element == FLOAT else "fptosi"
        elif element in (FLOAT, DOUBLE):
            method = "uitofp" if self.element == BIT else "sitofp"
        else:
            method = "trunc" if not widening else "zext" if self.element == BIT else "sext"
        return self.new(getattr(self.builder, method)(self.raw, shaped(element, self.width)))

    def view(self, element: Any) -> "Value":
        return self.new(self.builder.bitcast(self.raw, shaped(element, self.width)))

    def shuffle(self, other: "Value", order: Sequence[int]) -> "Value":
        mask = ir.Constant(ir.VectorType(INT32, len(order)), list(order))
        return self.new(self.builder.shuffle_vector(self.raw, other.raw, mask))

    def lane(self, index: int) -> "Value":
        return self.new(self.builder.extract_element(self.raw, INT32(index))) if self.width > 1 else self

    def call(self, name: str, *args: Any, returns: Any = None) -> "Value":
        """Call an external function; `{}` in its name stands for this value's type."""
        name = name.format((f"v{self.width}" if self.width > 1 else "") + _SUFFIX[self.element])
        raw = [arg.raw if isinstance(arg, Value) else arg for arg in args]
        kind = ir.FunctionType(returns or self.raw.type, [arg.type for arg in raw])
        module = self.builder.module
        return self.new(self.builder.call(module.globals.get(name) or ir.Function(module, kind, name), raw))

    def __neg__(self) -> "Value":
        return self.new(self.builder.fneg(self.raw) if self.is_float else self.builder.neg(self.raw))

    def __invert__(self) -> "Value":
        return self ^ -1

    def __bool__(self) -> bool:
        raise TypeError("A traced value has no truth yet: use where() or when().")

    # The binary operators are set below.
    __add__: Any
    __sub__: Any
    __mul__: Any
    __truediv__: Any
    __and__: Any
    __or__: Any
    __xor__: Any
    __lt__: Any
    __le__: Any
    __gt__: Any
    __ge__: Any
    __eq__: Any
    __ne__: Any


def unify(*args: Any) -> list[Value]:
    values = [arg for arg in args if isinstance(arg, Value)]
    width = max(value.width for value in values)
    element = max((value.element for value in values if value.width == width), key=_RANK.index)
    return [values[0].coerce(arg, element, width) for arg in args]


def binary(name: str, left: Any, right: Any) -> Value:
    a, b = unify(left, right)
    builder = a.builder
    if name in _COMPARISONS:
        floats = builder.fcmp_unordered if name == "ne" else builder.fcmp_ordered
        return a.new((floats if a.is_float else builder.icmp_signed)(_COMPARISONS[name], a.raw, b.raw))
    method = {"truediv": "div", "and": "and_", "or": "or_", "lshift": "shl", "rshift": "lshr"}.get(name, name)
    return a.new(getattr(builder, "f" * a.is_float + method)(a.raw, b.raw))


ARITHMETIC = ("add", "sub", "mul", "truediv", "and", "or", "xor", "lshift", "rshift")
OPERATORS = (*ARITHMETIC, *_COMPARISONS)
for _name in OPERATORS:
    setattr(Value, f"__{_name}__", lambda self, other, name=_name: binary(name, self, other))
for _name in ARITHMETIC:
    setattr(Value, f"__r{_name}__", lambda self, other, name=_name: binary(name, other, self))


class Column:
    """Memory that is read and written `width` neighbours at a time. With a vector of indices it gathers or scatters."""

    def __init__(self, builder: ir.IRBuilder, pointer: Any, element: Any, width: int) -> None:
        self.builder, self.element, self.width = builder, element, width
        self.raw = builder.bitcast(pointer, element.as_pointer())

    def _index(self, index: Any) -> Any:
        return index.to(INT).raw if isinstance(index, Value) else INT(index)

    def __add__(self, index: Any) -> "Column":
        return Column(
            self.builder, self.builder.gep(self.raw, [self._index(index)], inbounds=True), self.element, self.width
        )

    def __getitem__(self, index: Any) -> Any:
        pointer = self.builder.bitcast((self + index).raw, shaped(self.element, self.width).as_pointer())
        value = Value(self.builder, self.builder.load(pointer, align=4))
        return value.to(INT) if self.element == INT32 else value

    def __setitem__(self, index: Any, value: Any) -> None:
        pointer = self.builder.bitcast((self + index).raw, shaped(self.element, self.width).as_pointer())
        self.builder.store(self.fit(value).raw, pointer, align=4)

    def fit(self, value: Any) -> Value:
        return Value(self.builder, INT(0)).coerce(value, self.element, self.width)

    def at_width(self, width: int) -> "Column":
        return Column(self.builder, self.raw, self.element, width)

    def pointers(self, indices: Value) -> Any:
        """llvmlite cannot type an address for each lane, so this takes a plain one and widens its type."""
        addresses = self.builder.gep(self.raw, [INT(0)])
        addresses.operands[1] = addresses.indices[0] = indices.raw
        addresses.type = ir.VectorType(self.raw.type, indices.width)
        return addresses
