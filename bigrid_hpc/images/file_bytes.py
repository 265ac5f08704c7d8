"""A file's bytes, for formats that mix text and binary data. Text that was saved again in another encoding is UTF-8."""

import codecs
import mmap
from pathlib import Path

from .encodings import encoding_of


def recoded(path: Path) -> str | None:
    """The text of a file that has a byte-order mark or is in UTF-16, and else None."""
    with path.open("rb") as stream:
        start = stream.read(4)
    encoding = encoding_of(start)
    if encoding.startswith("utf-8") and not start.startswith(codecs.BOM_UTF8):
        return None
    return path.read_bytes().decode(encoding, errors="replace")


def mapped(path: Path, may_be_text: bool = True) -> bytes | mmap.mmap:
    """Unless they must be recoded, the bytes take memory only as they are read."""
    if may_be_text and (text := recoded(path)) is not None:
        return text.encode()
    with path.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) if path.stat().st_size else b""
