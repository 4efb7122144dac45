"""Branches, loops and variables for code that is printed, since Python's own would act while it prints.

A function of `Value`s runs once, and emits instructions. Those marked `traced` can also be called from numba code.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from llvmlite import ir

from .lanes import INT, Column, Value, shaped

Function = TypeVar("Function", bound=Callable[..., object])

TRACED: list[Callable[..., object]] = []  # `jit/bridge.py` tells numba of these, if it is ever needed
HELPERS: list[Callable[..., object]] = []


def traced(function: Function) -> Function:
    """Let numba code call a function of `Value`s, which is inlined there."""
    TRACED.append(function)
    return function


def numba_helper(function: Function) -> Function:
    """Let numba code call this function, which numba compiles too."""
    HELPERS.append(function)
    return function


def local(builder: ir.IRBuilder, element: ir.Type, width: int, count: int = 1) -> Column:
    """Stack space for `count` vectors. LLVM keeps it in registers if every index is a constant."""
    with builder.goto_entry_block():
        return Column(builder, builder.alloca(ir.ArrayType(shaped(element, width), count)), element, width)


class Variable:
    """A value that a branch or a loop can change. It keeps the type and width of its first."""

    def __init__(self, first: Value) -> None:
        self._first = first
        with first.builder.goto_entry_block():
            self._place = first.builder.alloca(first.raw.type)
        self.set(first)

    @property
    def value(self) -> Value:
        return self._first.new(self._first.builder.load(self._place))

    def set(self, value: Value | float) -> None:
        self._first.builder.store(self._first.like(value).raw, self._place)


@contextmanager
def when(condition: Value, likely: bool | None = None) -> Iterator[None]:
    with condition.builder.if_then(condition.raw, likely=likely):
        yield


@contextmanager
def repeat(builder: ir.IRBuilder, most: int | None = None) -> Iterator[Callable[[Value], None]]:
    """Loop for ever, or at most so many times. It yields a function that leaves the loop if a condition holds."""
    turns = Variable(Value(builder, INT(0)))
    body, done = builder.append_basic_block("body"), builder.append_basic_block("done")

    def leave_if(condition: Value) -> None:
        builder.cbranch(condition.raw, done, rest := builder.append_basic_block("rest"))
        builder.position_at_end(rest)

    builder.branch(body)
    builder.position_at_end(body)
    yield leave_if
    if most is not None:
        turns.set(turns.value + 1)
        leave_if(turns.value == most)
    builder.branch(body)
    builder.position_at_end(done)


@contextmanager
def repeat_while(builder: ir.IRBuilder, condition: Callable[[], Value], once: bool = False) -> Iterator[None]:
    with repeat(builder, 1 if once else None) as leave_if:
        leave_if(~condition())
        yield


@contextmanager
def loop(start: Value | int, stop: Value, step: int = 1) -> Iterator[Value]:
    index = Variable(stop.like(start))
    with repeat_while(stop.builder, lambda: index.value < stop):
        yield index.value
        index.set(stop.new(stop.builder.add(index.value.raw, INT(step), flags=["nsw"])))


def switch(number: Value, cases: list[Callable[[], None]]) -> None:
    builder = number.builder
    done = builder.append_basic_block("done")
    table = builder.switch(number.raw, done)
    for index, case in enumerate(cases):
        table.add_case(INT(index), block := builder.append_basic_block("case"))
        builder.position_at_end(block)
        case()
        builder.branch(done)
    builder.position_at_end(done)
