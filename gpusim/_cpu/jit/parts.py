"""A part is one function that is compiled, cached and loaded on its own. Parts call each other by address.

Those that serve every model are numba functions. Those that hold any of a model's routines print LLVM IR themselves, so
that a new model needs neither numba's import nor its type inference.
"""

import functools
import importlib.util
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._files import digest
from .frame import Field

_IMPORT = re.compile(r"^from ([\w.]+) import \(?([\w, ]*)", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Part:
    """`function` takes a frame with `fields`, then so many columns of reals, then so many integers."""

    function: Callable[..., None]
    fields: Mapping[str, Field]
    columns: int = 0
    integers: int = 0
    prints: tuple[str, ...] = ()  # the routines and families of cases in it; with none, numba compiles it
    is_a_loop: bool = False  # over events, which repays more optimising
    width: int | None = None  # of its vectors, if that is not its loop's


@functools.cache
def _read_module(name: str) -> tuple[str, frozenset[str]]:
    """Return the digest of a module's source, and the modules of this package that it imports from."""
    module = sys.modules[name]
    source, imported = Path(module.__file__ or "").read_text(encoding="utf-8"), set()
    for written, names in _IMPORT.findall(source):
        base = importlib.util.resolve_name(written, module.__package__)
        if base.startswith("gpusim"):
            imported |= {f"{base}.{inner}" for inner in names.split(", ")} & sys.modules.keys() or {base}
    return digest(source), frozenset(imported)


def sources_of(part: Part) -> list[str]:
    """Digests of its own module, of this back end's that it imports at any depth, and of what those import directly."""
    found, waiting = {part.function.__module__}, [part.function.__module__]
    while waiting:
        new = _read_module(waiting.pop())[1] - found
        found |= new
        waiting += [name for name in new if name.startswith("gpusim._cpu")]
    return sorted(_read_module(name)[0] for name in found)
