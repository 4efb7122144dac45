"""Compiles an engine, or a model's routines, to an object file that needs nothing but the C library."""

import re
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from ..._expressions.graph import few_collections
from ..._program.code import Code
from .. import driver, moments
from ..exact import cells, direct, graph, tabled
from ..random import samplers
from ..simd.lanes import INT
from ..steps import means, mobility, split
from . import printer
from .bridge import ColumnType, FrameType, new_function

# These print all their code themselves, and skip numba, which would optimise and emit it twice more.
PRINTED = {"routine": printer.routine, "split routine": split.routine}
# Each takes a frame, then so many columns, then so many integers.
FUNCTIONS: dict[str, tuple[Any, int, int]] = {
    "driver": (driver.run_batch, 0, 0),
    "draw": (samplers.draw, 3, 3),
    "spread": (mobility.spread, 2, 2),
    "split spread": (mobility.spread_split, 2, 2),
    "mean draw": (means.draw, 3, 3),
    "mean spread": (means.spread, 2, 2),
    "moments": (moments.reduce_nodes, 2, 4),
    "direct": (direct.advance, 0, 0),
    "cells": (cells.advance, 0, 0),
    "graph": (graph.advance, 0, 0),
    "tabled": (tabled.advance, 0, 0),
}


def _through_numba(name: str, frame: FrameType, entry: str) -> llvm.ModuleRef:
    function, columns, integers = FUNCTIONS[name]
    signature = numba.void(frame, *[ColumnType(frame.real, frame.width)] * columns, *[numba.int64] * integers)
    # NUMBA_DISABLE_JIT is for stepping through one's own functions. Ours have no meaning as plain Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        compiled = numba.cfunc(signature, error_model="numpy", forceinline=True, _nrt=False)(function)  # type: ignore[call-arg]
    finally:
        numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry
    return module


def _printed(name: str, frame: FrameType, entry: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    text = ir.Module()
    text.triple, text.data_layout = machine.triple, str(machine.target_data)
    new_function(text, entry, frame, PRINTED[name], [INT])
    module = llvm.parse_assembly(str(text))
    options = llvm.create_pipeline_tuning_options(2)
    options.slp_vectorization = options.loop_vectorization = options.loop_unrolling = False  # it is vector code already
    optimiser = llvm.create_pass_builder(machine, options)
    optimiser.getModulePassManager().run(module, optimiser)
    return module


def build(name: str, precision: str, width: int, code: Code | None, machine: llvm.TargetMachine, entry: str) -> bytes:
    frame = FrameType(precision, width, code.key if code else "")
    printer.CODES.update({code.key: code} if code else {})
    try:
        with few_collections():
            module = _printed(name, frame, entry, machine) if name in PRINTED else _through_numba(name, frame, entry)
    finally:
        printer.CODES.clear()
    for part in [*module.functions, *module.global_variables]:
        if not part.is_declaration and part.name != entry:
            part.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    runtime = [part.name for part in module.functions if re.match("numba|NRT|_?Py", part.name)]
    assert not runtime, f"{name} can raise an exception, and so needs {runtime}"
    return bytes(machine.emit_object(module))
