"""Compiles functions with numba, through a cache on disk that processes can share."""

import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from .._files import cache_folder, digest, source_digest
from .._program import code as program_code
from .._program.code import Code
from .bridge import FrameType
from .printer import CODES

_compiled: dict[Any, Any] = {}
_lock = threading.Lock()


def address_of(function: Callable[..., None], frame: FrameType, *arguments: Any, code: Code | None = None) -> int:
    """Compile `function(frame, *arguments)`. `code` is the model's, if the function prints any of it."""
    with _lock:
        if (function, frame) not in _compiled:
            # numba notices a change in the function's own file alone, so the folder's name covers the others.
            sources = [source_digest(Path(file).parent) for file in (__file__, program_code.__file__)]
            name = digest(sources, numba.__version__, function.__module__, function.__name__, frame.name)
            folder = cache_folder("cpu") / name
            with FileLock(folder.with_suffix(".lock")):
                if code is not None:
                    CODES[code.key] = code
                cached = folder.exists()
                try:
                    compiled = _compile(function, numba.void(frame, *arguments), folder)
                except Exception:
                    if not cached:
                        raise
                    shutil.rmtree(folder, ignore_errors=True)  # a damaged entry fails in many ways
                    compiled = _compile(function, numba.void(frame, *arguments), folder)
                finally:
                    CODES.clear()
            _compiled[function, frame] = compiled
    return int(_compiled[function, frame].address)


def _compile(function: Callable[..., None], signature: Any, folder: Path) -> Any:
    config: Any = numba.config
    config.reload_config()
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy", _nrt=False)(function)
    except OSError:  # the disk is full
        return numba.cfunc(signature, error_model="numpy", _nrt=False)(function)
    finally:
        config.CACHE_DIR = usual
