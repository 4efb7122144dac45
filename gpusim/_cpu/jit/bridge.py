"""Compiles with numba, whose code can then use a `Frame`, `Value` and `Column`, and call what is marked `traced`."""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import models, register_jitable, register_model

from ..._files import digest
from ..processor import target_machine
from ..simd import lanes
from ..simd.flow import HELPERS, TRACED
from ..simd.lanes import BIT, DOUBLE, FLOAT, INT, INT32, Column, Value
from .frame import ADDRESS, Frame, FrameKind
from .parts import Part

_ELEMENTS = {types.boolean: BIT, types.int32: INT32, types.int64: INT, types.float32: FLOAT, types.float64: DOUBLE}
_SCALARS = {element: scalar for scalar, element in _ELEMENTS.items()}


class _VectorType(types.Type):
    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"{type(self).__name__}({scalar}, {width})")


class LanesType(_VectorType):
    """Of a `Value` with several lanes."""


class ColumnType(_VectorType):
    """Of a `Column`."""


class FrameType(types.Type):
    def __init__(self, kind: FrameKind) -> None:
        self.kind = kind
        super().__init__(f"Frame({digest(kind)})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.scalar], kind.width))


@register_model(ColumnType)
@register_model(FrameType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ADDRESS)


def _wrap(builder: ir.IRBuilder, kind: Any, raw: Any) -> Any:
    if isinstance(kind, types.StringLiteral):
        return kind.literal_value
    if isinstance(kind, FrameType):
        return Frame(builder, raw, kind.kind)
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
    return builder.bitcast(result.raw, ADDRESS) if isinstance(result, Column) else result.raw


_result_types: dict[Any, Any] = {}


def _result_type(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """Find what a function returns by tracing it into a module that is thrown away."""
    from numba.core.datamodel import default_manager

    key = function, kinds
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
            if target is function or any(isinstance(kind, _VectorType) for kind in kinds):
                return signature(types.none if void else _result_type(function, kinds), *kinds)
            return None

    def emit(context: Any, builder: ir.IRBuilder, call: Any, args: list[Any]) -> Any:
        wrapped = [_wrap(builder, kind, arg) for kind, arg in zip(call.args, args, strict=True)]
        return _unwrap(context, builder, function(*wrapped))

    infer_global(target, types.Function(Template))
    for pattern in patterns:
        lower_builtin(target, *pattern)(emit)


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


_getter = functools.cache(operator.attrgetter)


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = FrameType

    def generic_resolve(self, kind: FrameType, name: str) -> Any:  # type: ignore[override]
        return _result_type(_getter(name), (kind,))


@lower_getattr_generic(FrameType)
def _get_field(context: Any, builder: ir.IRBuilder, kind: FrameType, raw: Any, name: str) -> Any:
    return _unwrap(context, builder, getattr(Frame(builder, raw, kind.kind), name))


@lower_setattr_generic(FrameType)
def _set_field(context: Any, builder: ir.IRBuilder, call: Any, args: list[Any], name: str) -> None:
    Frame(builder, args[0], call.args[0].kind).slot(name)[0] = Value(builder, args[1])


def register_functions() -> None:
    """Tell numba of those that were marked since the last call."""
    while TRACED:
        function = TRACED.pop()
        _register(function, function, [(types.VarArg(types.Any),)], void=function.__annotations__["return"] is None)
    while HELPERS:
        register_jitable(error_model="numpy", _nrt=False)(HELPERS.pop())


def through_numba(part: Part, kind: FrameKind, entry: str) -> llvm.ModuleRef:
    register_functions()
    column = ColumnType(types.float64 if kind.precision == "double" else types.float32, kind.width)
    signature = numba.void(FrameType(kind), *[column] * part.columns, *[numba.int64] * part.integers)
    # NUMBA_DISABLE_JIT is for stepping through one's own functions. Ours have no meaning as plain Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        compiled = numba.cfunc(signature, error_model="numpy", forceinline=True, _nrt=False)(part.function)  # type: ignore[call-arg]
    finally:
        numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry
    for inner in [*module.functions, *module.global_variables]:
        if not inner.is_declaration and inner.name != entry:
            inner.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target_machine(), llvm.create_pipeline_tuning_options(0)))
    runtime = [inner.name for inner in module.functions if re.match("numba|NRT|_?Py", inner.name)]
    assert not runtime, f"{part.function} can raise an exception, and so needs {runtime}"
    return module
