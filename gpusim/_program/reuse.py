"""Programs are kept with their model, since optimisers and samplers make thousands of small calls.

Such calls differ in a seed and in some parameters. Where those parameters only fill constants, the earlier program
serves again with new constants. Where one decides more (a time to stop at, an initial count), it is built afresh.
"""

import threading
import weakref
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _notices
from .._expressions import Node, Op, few_collections, walk
from .._model.network import Network
from .._model.scope import Quantity, Scope
from .._model.sweep import Sweep
from .._model.value import Schedule, Value
from .build import build_program
from .exact.algorithm import ExactAlgorithm
from .lowering import Lowering, is_ordinary
from .methods.method import Method
from .program import Program
from .request import Request
from .variants import with_constants

_MOST_KEPT = 4  # programs of one model


class _Constant(NamedTuple):
    root: Node
    reads: set[str]
    was_ordinary: bool
    place: slice  # in the table; empty for a value that was only judged


class _Kept(NamedTuple):
    program: Program
    parameters: Mapping[str, Value]
    deciding: set[str]
    constants: list[_Constant]


_kept: weakref.WeakKeyDictionary[Scope, dict[object, _Kept]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def _keep(program: Program, lowering: Lowering) -> _Kept:
    network, constants = lowering.network, []
    for root, values in lowering.evaluated.items():
        if reads := {part.value for part in walk(root) if part.op == Op.PARAMETER}:
            place = slice(0)
            if root in lowering.slots:
                size, first = (network.cells, program.code.single_constants) if lowering.by_cell(root) else (1, 0)
                place = slice(first + size * lowering.slots[root], first + size * (lowering.slots[root] + 1))
            constants.append(_Constant(root, reads, is_ordinary(values), place))
    return _Kept(program, network.written.parameters, network.consulted | set(network.set_by_events), constants)


def _updated(kept: _Kept, network: Network) -> Program | None:
    """Return None if the program would have another form."""
    now = network.written.parameters
    changed = {name for name, before in kept.parameters.items() if now[name] is not before}
    if not changed:
        return kept.program
    for name in changed:
        before, after = kept.parameters[name], now[name]
        is_scheduled = isinstance(before.content, Schedule) or isinstance(after.content, Schedule)
        if name in kept.deciding or is_scheduled or before.axes != after.axes:
            return None
    table = kept.program.tables["constants"].copy()
    for constant in kept.constants:
        if constant.reads & changed:
            values = network.evaluate(constant.root)
            if not (constant.was_ordinary and is_ordinary(values)):
                return None
            if constant.place.stop:
                table[constant.place] = values
    return with_constants(kept.program, table)


def program_for(
    network: Network,
    sweep: Sweep,
    quantities: Mapping[str, Quantity],
    times: np.ndarray,
    method: Method,
    request: Request,
    algorithms: tuple[ExactAlgorithm, ...],
) -> Program:
    """As `build_program`. A sweep or a start has a say in much of a program, so those are always built."""
    key = tuple(quantities.items()), times.tobytes(), method.name, request, algorithms
    with _lock:
        programs = {} if sweep.rows else _kept.setdefault(network.written.scope, {})
        kept = programs.get(key)
    if kept and (program := _updated(kept, network)):
        return program
    with few_collections(), _notices.compiling():
        program, lowering = build_program(network, sweep, quantities, times, method, request, algorithms)
    kept = _keep(program, lowering)
    with _lock:
        programs[key] = kept
        if len(programs) > _MOST_KEPT:
            del programs[next(iter(programs))]
    return program
