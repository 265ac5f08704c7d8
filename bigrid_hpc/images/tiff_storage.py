"""A TIFF's bytes: that all are there, and the numbers in those that tifffile cannot unpack without imagecodecs."""

import io
import json
import math
import mmap
import struct
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from .claims import MOST_DEFLATED, MOST_LZMA, check_claim, fewer_than_stated
from .image import cut_short

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

#: Values of the Compression tag.
_PLAIN = 1
_CCITT = (2, 3, 4)
_LZW = 5
_DEFLATE = (8, 32946)
_PACKBITS = 32773
_LZMA = 34925
_ZSTD = 50000
#: By the compression, the most bytes that one can stand for. LZW has 12 bits for up to 4096 bytes, and Zstandard 4
#: bytes for a block of 128 kB. CCITT has no limit.
_BEST_RATIOS = {
    _PLAIN: 1,
    _PACKBITS: 64,
    **dict.fromkeys(_DEFLATE, MOST_DEFLATED),
    _LZW: 2731,
    _LZMA: MOST_LZMA,
    _ZSTD: 32768,
}
#: The version in a BigTIFF's header. Its counts and offsets have 64 bits.
_BIG_TIFF = 43
#: Values of the Predictor tag.
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3
#: Bytes of an item, by a tag's type.
_ITEM_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}


def check_directories(path: Path) -> None:
    """Refuses a file that ends within a page's tags or link. tifffile takes a broken link for the end of the stack."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = {b"II": "<", b"MM": ">"}.get(data[:2])
        if not order:
            raise ValueError("not a TIFF file")
        codes = ("Q", "Q", "HHQQ") if _BIG_TIFF in data[2:4] else ("H", "I", "HHII")
        counter, link, entry = (struct.Struct(order + code) for code in codes)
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
                    if size > link.size and offset + size > len(data):  # a smaller value is in the entry itself
                        raise cut_short()
        except struct.error:
            raise cut_short() from None


def check_size(page: "TiffPage") -> None:
    """Refuses a page whose strips or tiles cannot fill its stated size. tifffile would fill the rest with zeros."""
    count = math.prod(page.shaped)
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise fewer_than_stated(count)
    check_claim(count, _room(page, min(sum(page.databytecounts), page.parent.filehandle.size)))


def check_description(file: "TiffFile") -> None:
    """Refuses a stack whose description, by OME or by tifffile, states more than its files can hold."""
    page = file.pages.first
    path = Path(file.filehandle.path)
    paths = {path}
    counts = [math.prod(json.loads(text)["shape"]) for text in [page.shaped_description or ""] if text[:1] == "{"]
    if description := file.ome_metadata:
        root = ElementTree.fromstring(description)
        images = root.iterfind(".//{*}Pixels[{*}TiffData]")
        counts += [math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT") for pixels in images][:1]
        paths |= {path.parent / named.get("FileName", "") for named in root.iterfind(".//{*}UUID")}
    check_claim(max(counts, default=0), _room(page, sum(each.stat().st_size for each in paths if each.is_file())))


def _room(page: "TiffPage", length: int) -> float:
    """The most values in so many bytes, stored as this page's are. A blank tile may have no bytes at all."""
    ratio = _BEST_RATIOS.get(page.compression) if all(page.databytecounts) else None
    return length * ratio * 8 / np.min(page.bitspersample) if ratio else math.inf


def check_segments(series: "TiffPageSeries") -> None:
    """Refuses a series with a missing page, or with a strip or tile that ends beyond the file."""
    for page in series:
        if page is None or page.parent is None:
            raise cut_short()
        ends = [offset + size for offset, size in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if max(ends) > page.parent.filehandle.size:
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
    """A strip or tile, decompressed, as (row, byte).

    Pillow gets the segment as a plain grey TIFF, which it neither narrows, inverts nor turns.
    """
    import PIL.Image

    if key.bitspersample == 1:
        bits = 1
        width = row_length
    else:  # each byte passes for a pixel
        bits = 8
        width = -(-row_length * key.bitspersample // 8)
    tags = {
        256: width,  # ImageWidth
        257: rows,  # ImageLength
        258: bits,  # BitsPerSample
        259: key.compression,  # Compression
        262: 1,  # PhotometricInterpretation: black is zero
        266: key.fillorder,  # FillOrder
        273: 8,  # StripOffsets: just after the header
        278: rows,  # RowsPerStrip
        279: len(segment),  # StripByteCounts
    }
    tags |= {code: key.tags.valueof(code) for code in (292, 293) if code in key.tags}  # T4Options and T6Options
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(segment)) + segment + struct.pack("<H", len(tags)) + entries
    with PIL.Image.open(io.BytesIO(wrapped + bytes(4))) as picture:
        return np.frombuffer(picture.tobytes(), np.uint8).reshape(rows, -1)


def _numbers(lines: np.ndarray, columns: int, samples: int, key: "TiffPage") -> np.ndarray:
    """The values in decompressed rows of bytes, as (row, column, sample), with any predictor undone."""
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
    if key.predictor == _DIFFERENCES:
        return words.cumsum(axis=1, dtype=words.dtype).view(kind)
    return words.view(kind)
