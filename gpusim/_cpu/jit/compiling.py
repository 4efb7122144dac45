"""Machine code for the engines, from a cache on disk. numba is imported only to fill the cache: it is slow to start."""

import contextlib
import functools
import hashlib
import importlib.metadata
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ... import _notices
from ..._errors import BackendError, SimulationError
from ..._files import cache_folder, digest, replacing, source_digest
from ..._program import sampling
from ..._program.code import Code
from ..processor import target

ENTRY = "gpusim_entry"
# Code finds its constants by 32-bit offsets. JITLink keeps the two together; LLVM's older linker may put them over
# 2 GB apart in a crowded address space, and then aborts. Windows has only the older one, so it needs 64-bit addresses.
_JITLINK = sys.platform != "win32"
_loaded: dict[Any, Any] = {}
_lock = threading.Lock()


@functools.cache
def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    name, features = target()
    machine = llvm.Target.from_triple(llvm.get_process_triple())
    model = "small" if _JITLINK else "large"
    return machine.create_target_machine(name, features, opt=3, reloc="pic", codemodel=model, jit=True)


@functools.cache
def _linker() -> Any:
    return llvm.create_lljit_compiler(target_machine(), use_jit_link=_JITLINK)


@functools.cache
def _compiler() -> tuple[object, ...]:
    """All that decides an object's machine code, beside what it was compiled from. Machines may share a cache."""
    sources = [source_digest(Path(file).parent) for file in (__file__, sampling.__file__)]
    return sources, llvm.get_process_triple(), target(), llvmlite.__version__, importlib.metadata.version("numba")


def _read(path: Path) -> bytes | None:
    """Return a cached object, unless it is missing or fails its checksum."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[:-32] if hashlib.sha256(data[:-32]).digest() == data[-32:] else None


def address_of(function: str, precision: str, width: int, code: Code | None = None) -> int:
    """Load one of the functions in `building.py`. `code` is the model's, if the function prints any of it."""
    key = function, precision, width, code and code.key
    with _lock:
        if key not in _loaded:
            name = digest(key, _compiler())
            path = cache_folder("cpu") / f"{name}.o"
            image = _read(path)
            if image is None:  # two processes may both get here: each writes a whole file, and either one serves
                from .building import build

                with _notices.compiling():
                    image = build(function, precision, width, code, target_machine(), ENTRY)
                with contextlib.suppress(SimulationError), replacing(path) as scratch:
                    scratch.write_bytes(image + hashlib.sha256(image).digest())
            library = llvm.JITLibraryBuilder().add_object_img(image).add_current_process().export_symbol(ENTRY)
            try:
                _loaded[key] = library.link(_linker(), name)
            except RuntimeError as error:
                raise BackendError(
                    f"This system would not load gpusim's machine code ({error}). It needs leave to make memory "
                    "executable, as numba does: on macOS use a Python from python.org, Homebrew or conda, and under "
                    "SELinux allow execmem."
                ) from None
        return int(_loaded[key][ENTRY])
