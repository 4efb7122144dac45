"""The cache folder, and writes that never leave half a file, nor replace a file that the same call reads."""

import atexit
import contextvars
import functools
import hashlib
import itertools
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs

from ._errors import ModelError, SimulationError, warn
from ._version import __version__

PathLike = str | os.PathLike[str]
_PAUSES = (0.01, 0.05, 0.2, 0.5)  # seconds between attempts to replace a file


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def shipped_folder(name: str) -> Path:
    """A wheel has `kernels` and `examples` inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name


def cache_folder(kind: str) -> Path:
    return _usable(os.environ.get("GPUSIM_CACHE_DIR"), kind)


def _users_cache() -> Path:
    """A batch job or a container may have no home, and then the path is "~/...", or asking for it fails."""
    try:
        folder = Path(platformdirs.user_cache_dir("gpusim"))
    except (RuntimeError, KeyError):
        folder = Path()
    if not folder.is_absolute():
        raise OSError("there is no home folder")
    return folder


@functools.cache
def _usable(chosen: str | None, kind: str) -> Path:
    try:
        folder = (Path(chosen) if chosen else _users_cache()) / __version__ / kind
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn(f"Cannot write the cache ({error}). Set GPUSIM_CACHE_DIR to a writable folder.")
        folder = Path(tempfile.mkdtemp(prefix="gpusim-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@dataclass
class _FilesOfACall:
    inputs: list[Path] = field(default_factory=list)
    outputs: list[Path] = field(default_factory=list)


_files_of_the_call = contextvars.ContextVar[_FilesOfACall | None]("files_of_the_call", default=None)


@contextmanager
def guarding_inputs() -> Iterator[list[Path]]:
    """Within this, no output may be an input, whichever is named first. At its end the list has the block's inputs."""
    files = _files_of_the_call.get() or _FilesOfACall()
    earlier = len(files.inputs)
    own: list[Path] = []
    token = _files_of_the_call.set(files)
    try:
        yield own
    finally:
        own += files.inputs[earlier:]
        _files_of_the_call.reset(token)


def inputs_so_far() -> tuple[Path, ...]:
    files = _files_of_the_call.get()
    return tuple(files.inputs) if files else ()


def _lies_in(path: Path, other: Path) -> bool:
    """Whether it is the other, by any spelling or link, or lies in it, as a file does in a Zarr store."""
    for place in (path, *path.parents):
        with suppress(OSError):
            if place.samefile(other):
                return True
    return False


def _refuse_overlaps(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    for read, written in itertools.product(inputs, outputs):
        if _lies_in(read, written) or _lies_in(written, read):
            raise ModelError(f"The output {written} would replace the input {read}. It was kept: choose another name.")


def note_inputs(*paths: PathLike) -> None:
    if files := _files_of_the_call.get():
        whole = [Path(os.path.realpath(path)) for path in paths]  # the working folder may change before a later call
        _refuse_overlaps(whole, files.outputs)
        files.inputs += whole


def note_source_of(data: object) -> None:
    """xarray remembers the file that it opened."""
    encoding = getattr(data, "encoding", None)
    if isinstance(encoding, dict) and isinstance(encoding.get("source"), str):
        note_inputs(encoding["source"])


def check_writable(path: PathLike, size: float = 0) -> None:
    """Fail now, before any long work, if `size` bytes could not be written to `path`, or it is one of the inputs."""
    path = Path(path)
    if files := _files_of_the_call.get():
        files.outputs.append(Path(os.path.realpath(path)))
        _refuse_overlaps(files.inputs, files.outputs[-1:])
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
        free = shutil.disk_usage(path.parent).free
    except OSError as error:
        raise ModelError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise ModelError(f"Cannot write {path}: it is a folder. Give a file name.")
    if size > free:
        raise SimulationError(
            f"{path} needs about {size / 1e9:.3g} GB and its disk has {free / 1e9:.3g} GB free. "
            "Free some space, or ask for fewer paths or times."
        )


def move_into_place(source: Path, target: Path) -> None:
    """Windows cannot replace what is open, and its virus scanners and indexers open new files for a moment."""
    for pause in _PAUSES:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)


def remedy_for(error: Exception) -> str:
    if isinstance(error, PermissionError):
        return "Close any program that has it open, or choose another path."
    return "Free some space or choose another path."


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only once it is whole and on disk."""
    path = Path(path)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "r+b") as file:
            os.fsync(file.fileno())
        move_into_place(scratch, path)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        raise SimulationError(
            f"Cannot write {path}: {error}. Any earlier file is unchanged. {remedy_for(error)}"
        ) from None
    finally:
        with suppress(OSError):  # it is gone; or, on Windows, a writer that failed still has it open
            scratch.unlink()
