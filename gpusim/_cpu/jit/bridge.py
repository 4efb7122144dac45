"""Lets numba code use `Value` and `Column`, and call the functions that are marked `traced`."""

import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import models, register_model

from ..simd import lanes
from ..simd.lanes import BIT, DOUBLE, FLOAT, INT, INT32, Column, Value
from . import frame

F = TypeVar("F", bound=Callable[..., Any])
Part = TypeVar("Part", bound=Hashable)

_ELEMENTS = {types.boolean: BIT, types.int32: INT32, types.int64: INT, types.float32: FLOAT, types.float64: DOUBLE}
_SCALARS = {element: scalar for scalar, element in _ELEMENTS.items()}
_ADDRESS = ir.IntType(8).as_pointer()
_VOID = ir.VoidType()


class LanesType(types.Type):
    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"Lanes({scalar}, {width})")


class ColumnType(types.Type):
    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"Column({scalar}, {width})")


class FrameType(types.Type):
    """A pointer to a frame. The type fixes the precision, the width and, by its key, the model's code."""

    def __init__(self, precision: str, width: int, code_key: str = "") -> None:
        self.precision, self.width, self.code_key = precision, width, code_key
        super().__init__(f"Frame({precision}, {width}, {code_key})")

    @property
    def real(self) -> Any:
        return types.float64 if self.precision == "double" else types.float32


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.scalar], kind.width))


@register_model(ColumnType)
@register_model(FrameType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ADDRESS)


class Frame:
    """A frame as traced code sees it. Its attributes are `frame.FIELDS`, and `width`."""

    def __init__(self, builder: ir.IRBuilder, pointer: Any, kind: FrameType) -> None:
        self.builder, self.raw, self.kind = builder, pointer, kind
        self.real_element = _ELEMENTS[kind.real]
        self.width = Value(builder, INT(kind.width))
        self._apart: dict[Hashable, ir.Function] = {}

    def call_apart(self, write: Callable[["Frame", Part], None], part: Part) -> None:
        """Print into a function of its own, so that none grows large, and a part that recurs is compiled once."""
        if (write, part) not in self._apart:
            module = self.builder.module
            name = module.get_unique_name("part")
            self._apart[write, part] = new_function(module, name, self.kind, lambda f: write(f, part), [])
        self.builder.call(self._apart[write, part], [self.raw])

    def draw_apart(self, sampler: Callable[..., Value], *arguments: Value) -> Value:
        """A sampler is long, so all its calls share one copy. It gives a double for each lane."""
        module, width = self.builder.module, max(argument.width for argument in arguments)
        name, kind = f"drawn_{sampler.__name__}_{width}", lanes.shaped(DOUBLE, width)
        if name not in module.globals:
            new_function(module, name, self.kind, sampler, [kind] * len(arguments), kind).linkage = "internal"
        raw = [argument.to(DOUBLE).spread(width).raw for argument in arguments]
        return Value(self.builder, self.builder.call(module.globals[name], [self.raw, *raw]))

    def slot(self, name: str) -> Column:
        element = DOUBLE if frame.FIELDS[name] == "double" else INT
        return Column(self.builder, self.raw, element, 1) + list(frame.FIELDS).index(name)

    def __getattr__(self, name: str) -> Any:
        shape, _, kind = frame.FIELDS[name].rpartition(" ")
        if not shape:
            return self.slot(name)[0]
        element = {"double": DOUBLE, "real": self.real_element, "float": FLOAT, "int": INT32, "long": INT}[kind]
        pointer = self.builder.load(self.builder.bitcast(self.slot(name).raw, _ADDRESS.as_pointer()))
        return Column(self.builder, pointer, element, self.kind.width if shape == "lanes" else 1)


def new_function(
    module: ir.Module,
    name: str,
    kind: FrameType,
    write: Callable[..., Value | None],
    arguments: list[ir.Type],
    result: ir.Type = _VOID,
) -> ir.Function:
    """It takes a frame before the other arguments."""
    made = ir.Function(module, ir.FunctionType(result, [_ADDRESS, *arguments]), name)
    made.attributes.add("nounwind")
    made.attributes.add("noinline")
    entry, body = made.append_basic_block("entry"), made.append_basic_block("body")
    ir.IRBuilder(entry).branch(body)  # the entry holds the stack space
    builder = ir.IRBuilder(body)
    value = write(Frame(builder, made.args[0], kind), *(Value(builder, raw) for raw in made.args[1:]))
    if value is None:
        builder.ret_void()
    else:
        builder.ret(value.raw)
    return made


def _wrap(builder: ir.IRBuilder, kind: Any, raw: Any) -> Any:
    if isinstance(kind, types.StringLiteral):
        return kind.literal_value
    if isinstance(kind, FrameType):
        return Frame(builder, raw, kind)
    if isinstance(kind, ColumnType):
        return Column(builder, raw, _ELEMENTS[kind.scalar], kind.width)
    if isinstance(kind, types.Tuple | types.UniTuple):
        return tuple(_wrap(builder, item, builder.extract_value(raw, index)) for index, item in enumerate(kind.types))
    return Value(builder, raw)


def _type_of(result: Any) -> Any:
    if result is None:
        return types.none
    if isinstance(result, tuple):
        return types.Tuple([_type_of(item) for item in result])
    if isinstance(result, Column):
        return ColumnType(_SCALARS[result.element], result.width)
    return LanesType(_SCALARS[result.element], result.width) if result.width > 1 else _SCALARS[result.element]


def _unwrap(context: Any, builder: ir.IRBuilder, result: Any) -> Any:
    if result is None:
        return context.get_dummy_value()
    if isinstance(result, tuple):
        return context.make_tuple(builder, _type_of(result), [_unwrap(context, builder, item) for item in result])
    return builder.bitcast(result.raw, _ADDRESS) if isinstance(result, Column) else result.raw


_result_types: dict[Any, Any] = {}


def _result_type(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """Find what a function returns by tracing it into a module that is thrown away."""
    from numba.core.datamodel import default_manager

    # It does not depend on the model, so a second model is traced only once.
    key = function, *((kind.precision, kind.width) if isinstance(kind, FrameType) else kind for kind in kinds)
    if key not in _result_types:
        raw = [default_manager[kind].get_value_type() for kind in kinds]
        scratch = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), raw), "scratch")
        builder = ir.IRBuilder(scratch.append_basic_block())
        args = [_wrap(builder, kind, arg) for kind, arg in zip(kinds, scratch.args, strict=True)]
        _result_types[key] = _type_of(function(*args))
    return _result_types[key]


def _register(target: Any, function: Callable[..., Any], patterns: list[tuple[Any, ...]], void: bool = False) -> None:
    class Template(AbstractTemplate):
        prefer_literal = True
        key = target

        def generic(self, args: tuple[Any, ...], _: Any) -> Any:
            kinds = tuple(kind if isinstance(kind, types.StringLiteral) else types.unliteral(kind) for kind in args)
            if target is function or any(isinstance(kind, LanesType | ColumnType) for kind in kinds):
                return signature(types.none if void else _result_type(function, kinds), *kinds)
            return None

    def emit(context: Any, builder: ir.IRBuilder, call: Any, args: list[Any]) -> Any:
        wrapped = [_wrap(builder, kind, arg) for kind, arg in zip(call.args, args, strict=True)]
        return _unwrap(context, builder, function(*wrapped))

    infer_global(target, types.Function(Template))
    for pattern in patterns:
        lower_builtin(target, *pattern)(emit)


def traced(function: F) -> F:
    """Make a function of `Value`s callable from numba, where it is inlined. Python may still call it when tracing."""
    _register(function, function, [(types.VarArg(types.Any),)], void=function.__annotations__["return"] is None)
    return function


for _name in lanes.OPERATORS:
    _operation = getattr(operator, f"__{_name}__")
    _patterns = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    _register(
        _operation,
        lambda a, b, operation=_operation: operation(a, b),
        _patterns + [(ColumnType, types.Integer)] * (_name == "add"),
    )
    if _name in lanes.ARITHMETIC:
        _register(getattr(operator, f"__i{_name}__"), lambda a, b, operation=_operation: operation(a, b), _patterns)
_register(operator.neg, lambda a: -a, [(LanesType,)])
_register(operator.invert, lambda a: ~a, [(LanesType,)])
_register(operator.getitem, lambda column, index: column[index], [(ColumnType, types.Integer)])
_register(operator.setitem, lambda *args: operator.setitem(*args), [(ColumnType, types.Integer, types.Any)], void=True)

_GETTERS = {name: lambda f, name=name: getattr(f, name) for name in [*frame.FIELDS, "width"]}


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = FrameType

    def generic_resolve(self, kind: FrameType, name: str) -> Any:  # type: ignore[override]
        return _result_type(_GETTERS[name], (kind,))


@lower_getattr_generic(FrameType)
def _get_field(context: Any, builder: ir.IRBuilder, kind: FrameType, raw: Any, name: str) -> Any:
    return _unwrap(context, builder, getattr(Frame(builder, raw, kind), name))


@lower_setattr_generic(FrameType)
def _set_field(context: Any, builder: ir.IRBuilder, call: Any, args: list[Any], name: str) -> None:
    Frame(builder, args[0], call.args[0]).slot(name)[0] = Value(builder, args[1])
