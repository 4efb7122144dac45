"""Text files as people save them: in any common encoding, with any line ends, and perhaps gzipped."""

import codecs
import gzip
import io
import unicodedata
import zlib
from pathlib import Path

from ..._errors import ModelError, warn

_MOST_GROWTH = 150
MAX_BYTES = 256 * 2**20
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _unzipped(path: Path, data: bytes, limit: int) -> bytes:
    """Real models shrink about 30-fold. One that grows far more is refused before it has filled the memory."""
    most = min(limit, max(_MOST_GROWTH * len(data), 2**22))
    try:
        text = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path} is a damaged gzip file: {error}. Download or compress it again.") from None
    if len(text) > most:
        raise ModelError(f"{path} unpacks to over {most // 2**20} MB, the limit for a file of its size. Check it.")
    return text


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_BYTES, *, unzip: bool = False) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else, with a warning, as Windows-1252."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > limit:
        raise ModelError(f"{path} is over the limit of {limit // 2**20} MB. Keep large data in table files.")
    if unzip and data.startswith(b"\x1f\x8b"):
        data = _unzipped(path, data, limit)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(f"{path} is a workbook or an archive. Save it as plain text (CSV for a table).")
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if not encoding and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError, TypeError, ValueError) as error:
        if encoding:
            raise ModelError(f"Cannot decode {path} as {encoding}: {error}. Save it as UTF-8.") from None
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8 "
            "or give the table's `encoding`."
        )
        text = data.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))
    return text.replace("\r\n", "\n").replace("\r", "\n")
