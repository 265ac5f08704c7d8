"""A TIFF's bytes: that all are there, and the numbers in those that tifffile cannot unpack without imagecodecs."""

import io
import mmap
import struct
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .image import cut_short

if TYPE_CHECKING:
    from tifffile import TiffFrame, TiffPage, TiffPageSeries

#: Values of the Compression tag.
_PLAIN, _DEFLATE, _PACKBITS, _LZMA = 1, (8, 32946), 32773, 34925
_CCITT, _LZW, _ZSTD = (2, 3, 4), 5, 50000
#: Values of the Predictor tag.
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3
#: Bytes of an item, by a tag's type.
_ITEM_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}


def check_directories(path: Path) -> None:
    """Each page's tags and the link to the next. tifffile takes a broken link for the end of the stack."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = {b"II": "<", b"MM": ">"}.get(data[:2])
        if not order:
            raise ValueError("not a TIFF file")
        is_big = 43 in data[2:4]
        counter, link, entry = (struct.Struct(order + code) for code in ("Q Q HHQQ" if is_big else "H I HHII").split())
        seen = {0}
        try:
            (at,) = link.unpack_from(data, link.size)
            while at not in seen:
                seen.add(at)
                first = at + counter.size
                end = first + counter.unpack_from(data, at)[0] * entry.size
                (at,) = link.unpack_from(data, end)
                for _, kind, count, offset in entry.iter_unpack(data[first:end]):
                    size = count * _ITEM_SIZES.get(kind, 1)
                    if size > link.size and offset + size > len(data):
                        raise cut_short()
        except struct.error:
            raise cut_short() from None


def check_segments(series: "TiffPageSeries") -> None:
    for page in series:
        if page is None or page.parent is None:
            raise cut_short()
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > page.parent.filehandle.size:
            raise cut_short()


def decoded(series: "TiffPageSeries") -> np.ndarray:
    """The stored numbers, in the series' shape."""
    key = series.keyframe
    is_usual = key.bitspersample in (1, 8, 16, 32, 64) and key.predictor != _FLOAT_DIFFERENCES
    if is_usual and key.compression in (_PLAIN, *_DEFLATE, _PACKBITS, _LZMA):
        return series.asarray()
    if key.compression not in (_PLAIN, *_DEFLATE, _PACKBITS, _LZMA, *_CCITT, _LZW, _ZSTD):
        name = getattr(key.compression, "name", key.compression)
        raise InputError(f"has the compression {name}. Save it with none, or with LZW or Deflate, which lose nothing.")
    return np.stack([_page(page, key) for page in series if page]).reshape(series.shape)


def _page(page: "TiffPage | TiffFrame", key: "TiffPage") -> np.ndarray:
    """[plane, row, column, sample], from strips or tiles."""
    planes, _, height, width, samples = key.shaped
    rows, columns = (key.tilelength, key.tilewidth) if key.is_tiled else (min(key.rowsperstrip, height), width)
    pixels = np.zeros((planes, height, width, samples), key.dtype)
    file = key.parent.filehandle
    places = np.ndindex(planes, -(-height // rows), -(-width // columns))
    for (plane, down, across), offset, size in zip(places, page.dataoffsets, page.databytecounts, strict=True):
        part = pixels[plane, down * rows : (down + 1) * rows, across * columns : (across + 1) * columns]
        file.seek(offset)
        lines = _inflated(file.read(size), rows if key.is_tiled else len(part), columns * samples, key)
        part[...] = _numbers(lines, columns, samples, key)[: len(part), : part.shape[1]]
    return pixels


def _inflated(segment: bytes, rows: int, row_length: int, key: "TiffPage") -> np.ndarray:
    """(row, byte). Pillow gets the segment as a plain grey TIFF, which it neither narrows, inverts nor turns."""
    import PIL.Image

    bits, width = (1, row_length) if key.bitspersample == 1 else (8, -(-row_length * key.bitspersample // 8))
    tags = {256: width, 257: rows, 258: bits, 259: key.compression, 262: 1, 266: key.fillorder, 273: 8, 278: rows}
    tags |= {279: len(segment)} | {code: key.tags.valueof(code) for code in (292, 293) if code in key.tags}
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(segment)) + segment + struct.pack("<H", len(tags)) + entries
    with PIL.Image.open(io.BytesIO(wrapped + bytes(4))) as picture:
        return np.frombuffer(picture.tobytes(), np.uint8).reshape(rows, -1)


def _numbers(lines: np.ndarray, columns: int, samples: int, key: "TiffPage") -> np.ndarray:
    """(row, column, sample)."""
    shape = (len(lines), columns, samples)
    bits = key.bitspersample
    kind = np.dtype(key.dtype)
    if bits != 8 * kind.itemsize:
        digits = np.unpackbits(lines, axis=1, count=columns * samples * bits).reshape(*shape, bits)
        return digits @ (1 << np.arange(bits)[::-1])
    if key.predictor == _FLOAT_DIFFERENCES:  # of bytes, which a row has in order of their significance
        sums = lines.reshape(len(lines), -1, samples).cumsum(axis=1, dtype=np.uint8)
        by_number = sums.reshape(len(lines), kind.itemsize, -1).swapaxes(1, 2).copy()
        return by_number.view(kind.newbyteorder(">")).reshape(shape)
    words = lines.view(f"{key.parent.byteorder}u{kind.itemsize}").reshape(shape).astype(f"u{kind.itemsize}")
    return (words.cumsum(axis=1, dtype=words.dtype) if key.predictor == _DIFFERENCES else words).view(kind)
