"""Compiles an engine with numba, to an object file that needs nothing but the C library."""

import re
from typing import Any

import llvmlite.binding as llvm
import numba

from .._model.expression import few_collections
from .._program.code import Code
from . import cells, direct, driver, graph, means, mobility, moments, printer, samplers, split, tabled
from .bridge import ColumnType, FrameType

# Each takes a frame, then so many columns, then so many integers.
FUNCTIONS: dict[str, tuple[Any, int, int]] = {
    "driver": (driver.run_batch, 0, 0),
    "routine": (printer.routine, 0, 1),
    "draw": (samplers.draw, 3, 3),
    "spread": (mobility.spread, 2, 2),
    "split routine": (split.routine, 0, 1),
    "split spread": (mobility.spread_split, 2, 2),
    "mean draw": (means.draw, 3, 3),
    "mean spread": (means.spread, 2, 2),
    "moments": (moments.reduce_nodes, 2, 4),
    "direct": (direct.advance, 0, 0),
    "cells": (cells.advance, 0, 0),
    "graph": (graph.advance, 0, 0),
    "tabled": (tabled.advance, 0, 0),
}


def build(name: str, precision: str, width: int, code: Code | None, machine: llvm.TargetMachine, entry: str) -> bytes:
    function, columns, integers = FUNCTIONS[name]
    frame = FrameType(precision, width, code.key if code else "")
    signature = numba.void(frame, *[ColumnType(frame.real, width)] * columns, *[numba.int64] * integers)
    printer.CODES.update({code.key: code} if code else {})
    # NUMBA_DISABLE_JIT is for stepping through one's own functions. Ours have no meaning as plain Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        with few_collections():
            compiled = numba.cfunc(signature, error_model="numpy", forceinline=True, _nrt=False)(function)  # type: ignore[call-arg]
    finally:
        numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]
        printer.CODES.clear()
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry
    for part in [*module.functions, *module.global_variables]:
        if not part.is_declaration and part.name != entry:
            part.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    runtime = [part.name for part in module.functions if re.match("numba|NRT|_?Py", part.name)]
    assert not runtime, f"{name} can raise an exception, and so needs {runtime}"
    return bytes(machine.emit_object(module))
