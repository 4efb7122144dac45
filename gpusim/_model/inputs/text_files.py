"""Opens the files that a user gives, and turns their bytes into text."""

import codecs
import gzip
import io
import unicodedata
import zlib
from pathlib import Path

from ..._errors import ModelError, brief
from ..._files import note_inputs

MAX_BYTES = 256 * 2**20
_MOST_GROWTH = 150  # of a gzipped model. Real ones shrink about 30-fold.
_ANY_FILE_MAY_GROW_TO = 4 * 2**20


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Every model, table and plan is read from the disk here, and nowhere else."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    note_inputs(path)
    if len(data) > limit:
        raise ModelError(f"{path} is over the limit of {limit // 2**20} MB. Keep large data in table files.")
    return data


def unzipped(path: Path, data: bytes, limit: int = MAX_BYTES) -> bytes:
    """Data that is not gzipped stays as it is: a browser may unpack a download and keep its name."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path} is a damaged gzip file: {error}. Download or compress it again.") from None
    if len(unpacked) > limit:
        raise ModelError(f"{path} unpacks to over {limit // 2**20} MB, the limit for a file of its size. Check it.")
    return unpacked


def decoded(path: Path, data: bytes, encoding: str | None) -> str:
    """By the byte-order mark if there is one, and else by `encoding`, which is UTF-8 unless it is given."""
    import webencodings

    try:
        codec = codecs.lookup(encoding or "utf-8")  # Python knows more names than the web does, such as cp850
    except (LookupError, TypeError, ValueError):
        raise ModelError(f'Unknown `encoding` {brief(encoding)}. Give a name such as "windows-1252".') from None
    remedy = 'Save it as UTF-8 text, or give a table its `encoding` (--encoding), such as "windows-1252" or "utf-16le".'
    try:
        text, _ = webencodings.decode(data, webencodings.Encoding(codec.name, codec), errors="strict")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}, line {line}: this is not {codec.name} text. {remedy}") from None
    except (TypeError, ValueError, zlib.error):  # some of Python's codecs are not for text
        text = None
    if not isinstance(text, str) or "\0" in text:
        raise ModelError(f"{path} is not {codec.name} text. {remedy}")
    text = unicodedata.normalize("NFC", text.rstrip("\x1a"))  # DOS ends a file with that character
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_BYTES, *, unzip: bool = False) -> str:
    data = read_bytes(path, limit)
    if unzip:
        data = unzipped(path, data, min(limit, max(_MOST_GROWTH * len(data), _ANY_FILE_MAY_GROW_TO)))
    return decoded(path, data, encoding)
