"""The machine code of a part: an object file that needs nothing but the C library, from a cache on disk."""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import itertools
import threading
import weakref
from collections.abc import Hashable
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir

from ... import _notices
from ..._errors import BackendError, SimulationError
from ..._expressions import few_collections
from ..._files import cache_folder, digest, replacing
from ..._program.code import Code
from ..processor import JITLINK, target, target_machine
from ..simd.lanes import INT
from .frame import FrameKind, new_function
from .parts import Part, sources_of

ENTRY = "gpusim_entry"
_MOST_RECENT = 64  # parts of models that stay loaded when no program needs them: those of some twenty models
_lock = threading.Lock()
_libraries = itertools.count()  # the linker needs a new name for each


class Address(int):
    """Of machine code that stays loaded as long as this object lives."""

    library: llvm.ResourceTracker


_loaded: weakref.WeakValueDictionary[Hashable, llvm.ResourceTracker] = weakref.WeakValueDictionary()
_recent: collections.deque[llvm.ResourceTracker] = collections.deque(maxlen=_MOST_RECENT)
_common: list[llvm.ResourceTracker] = []  # what serves every model stays for good


@functools.cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(target_machine(), use_jit_link=JITLINK)


def _printed(part: Part, kind: FrameKind, code: Code) -> llvm.ModuleRef:
    machine, text = target_machine(), ir.Module()
    text.triple, text.data_layout = machine.triple, str(machine.target_data)
    new_function(text, ENTRY, kind, code, part.function, [INT] * part.integers).linkage = ""
    module = llvm.parse_assembly(str(text))
    options = llvm.create_pipeline_tuning_options(1)
    options.slp_vectorization = options.loop_vectorization = options.loop_unrolling = False  # it is vector code already
    builder = llvm.create_pass_builder(machine, options)
    if part.is_a_loop:  # it gains a sixth from having what is constant moved out of it
        passes = builder.getModulePassManager()
    else:  # these take a sixth of the time of LLVM's usual passes, and the code is as quick
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    # llvmlite never frees a pass manager: its class inherits an empty `_dispose` ahead of this one.
    llvm.newpassmanagers.NewPassManager._dispose(passes)
    passes.detach()
    return module


def _compiled(part: Part, kind: FrameKind, code: Code | None) -> bytes:
    with _notices.compiling(), few_collections():
        if code is not None:
            return bytes(target_machine().emit_object(_printed(part, kind, code)))
        from .bridge import through_numba

        return bytes(target_machine().emit_object(through_numba(part, kind, ENTRY)))


@functools.cache
def _compiler(with_numba: bool) -> list[object]:
    """All that decides an object's machine code, beside what it was compiled from. Machines may share a cache."""
    facts = [Path(__file__).read_bytes(), llvm.get_process_triple(), target(), llvmlite.__version__]
    if with_numba:
        facts += [Path(__file__).with_name("bridge.py").read_bytes(), importlib.metadata.version("numba")]
    return facts


def _read(path: Path) -> bytes | None:
    """Return a cached object, unless it is missing or fails its checksum."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[:-32] if hashlib.sha256(data[:-32]).digest() == data[-32:] else None


def address_of(part: Part, precision: str, width: int, code: Code | None = None) -> Address:
    """`code` is needed if the part prints any of it."""
    kind = FrameKind(precision, part.width or width, tuple(part.fields.items()))
    code = code if part.prints else None
    key = part.function, part.prints, kind, code and code.key_of(part.prints)
    with _lock:
        library = _loaded.get(key)
        if library is None:
            name = digest(part.function.__qualname__, sources_of(part), key[1:], _compiler(code is None))
            path = cache_folder("cpu") / f"{name}.o"
            image = _read(path)
            if image is None:  # two processes may both get here: each writes a whole file, and either one serves
                image = _compiled(part, kind, code)
                with contextlib.suppress(SimulationError), replacing(path) as scratch:
                    scratch.write_bytes(image + hashlib.sha256(image).digest())
            builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process().export_symbol(ENTRY)
            try:
                library = _loaded[key] = builder.link(_linker(), f"{name}{next(_libraries)}")
            except RuntimeError as error:
                raise BackendError(
                    f"This system would not load gpusim's machine code ({error}). It needs leave to make memory "
                    "executable, as numba does: on macOS use a Python from python.org, Homebrew or conda, and under "
                    "SELinux allow execmem."
                ) from None
            (_common if code is None else _recent).append(library)
    address = Address(library[ENTRY])
    address.library = library
    return address
