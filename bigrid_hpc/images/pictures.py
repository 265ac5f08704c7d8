"""PNG, and the other pictures that Pillow opens. Their resolution is one for printing, and states no length."""

import dataclasses
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .claims import MOST_DEFLATED, check_claim, fewer_than_stated
from .image import Image, Placement, cut_short
from .screen import by_axis, from_channels, upright

if TYPE_CHECKING:
    import PIL.Image

#: In bytes: a PNG up to its width, height and depth.
_PNG_HEAD = 25
#: By PNG's colour type, the values that a pixel has.
_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
_ORIENTATION = 274  # the number of Exif's tag
#: By PNG's colour type: Pillow's mode, and the raw modes that together keep both bytes of each 16-bit channel.
_DEEP_MODES = {2: ("RGB", "RGB;16B", "RGB;16L"), 4: ("RGBA", "RGBA"), 6: ("RGBA", "RGBA;16B", "RGBA;16L")}


def read(path: Path, array: str | None) -> Image:
    with _opened(path) as picture:
        orientation = _orientation(picture)
        # A whole GIF ends with an empty block and a semicolon.
        if picture.format == "GIF" and not path.read_bytes().rstrip(b"\0").endswith(b"\0;"):
            raise cut_short()
        if getattr(picture, "is_animated", False):
            raise InputError("has several frames. Save one of them alone, or all as a TIFF stack for a 3D image.")
        pixels = _deep_png(path) if picture.format == "PNG" else None
        if pixels is None and picture.mode == "P":
            image = _indexed(picture, orientation)
        else:
            if pixels is None:
                pixels = np.asarray(picture.convert("RGB") if picture.mode in ("CMYK", "YCbCr") else picture)
            image = _direct(np.atleast_3d(pixels), picture.info.get("transparency"), orientation)
        resolution = picture.info.get("dpi") or picture.info.get("aspect")
    if not resolution or not all(count > 0 for count in resolution):
        return image
    return dataclasses.replace(image, proportions=by_axis([1 / float(count) for count in resolution], orientation))


def place(path: Path, array: str | None) -> Placement:
    with _opened(path) as picture:
        return Placement(by_axis(picture.size, _orientation(picture)))


def _opened(path: Path) -> "PIL.Image.Image":
    import PIL.Image

    with path.open("rb") as stream:
        head = stream.read(_PNG_HEAD)
    if head.startswith(b"\x89PNG") and len(head) == _PNG_HEAD:
        width, height, depth = struct.unpack(">IIB", head[16:])
        check_claim(width * height, path.stat().st_size * MOST_DEFLATED * 8 / max(depth, 1), "pixels")
    return PIL.Image.open(path)


def _orientation(picture: "PIL.Image.Image") -> int:
    """Exif's Orientation, if it comes before the pixels. Call this before they are loaded.

    Without the check of `info`, `getexif` would decode the pixels to look behind them.
    """
    return int(picture.getexif().get(_ORIENTATION, 1)) if "exif" in picture.info else 1


def _indexed(picture: "PIL.Image.Image", orientation: int) -> Image:
    indices = np.asarray(picture)
    palette = np.zeros((256, 3))
    opacity = np.ones(256)
    colours = np.reshape(picture.getpalette() or [], (-1, 3))
    palette[: len(colours)] = colours
    transparency = picture.info.get("transparency")
    if isinstance(transparency, bytes):
        opacity[: len(transparency)] = list(transparency)
    elif transparency is not None:
        opacity[transparency] = 0
    palette[opacity == 0] = 0
    return Image(upright(indices, orientation), False, 255.0, palette, is_transparent=opacity == 0)


def _direct(pixels: np.ndarray, transparent_colour: int | tuple[int, ...] | None, orientation: int) -> Image:
    """An image from pixels that hold their own colours, as opposed to a palette's indices."""
    white = {"b": 1.0, "u": float(256**pixels.dtype.itemsize - 1)}.get(pixels.dtype.kind)
    if transparent_colour is not None and pixels.shape[-1] in (1, 3):
        pixels = np.dstack([pixels, (pixels != transparent_colour).any(axis=-1)])
    return from_channels(pixels, white, orientation)


def _deep_png(path: Path) -> np.ndarray | None:
    """[row, column, channel] of a PNG with several 16-bit channels, or else None. Pillow would drop the low bytes.

    Any PNG with too few pixels is refused.
    """
    import PIL.Image

    chunks = list(_chunks(path.read_bytes()))
    width, height, depth, colour_type, interlace = struct.unpack(">IIBBxxB", chunks[0][1])
    data = b"".join(content for kind, content in chunks if kind == b"IDAT")
    # Pillow would leave the missing rows black. Each row has a byte that names its filter.
    if _inflated_length(data) < height * (1 + -(-width * _CHANNELS[colour_type] * depth // 8)):
        raise fewer_than_stated(width * height, "pixels")
    if depth != 16 or colour_type not in _DEEP_MODES:
        return None
    mode, *raw_modes = _DEEP_MODES[colour_type]
    parts = [np.asarray(PIL.Image.frombytes(mode, (width, height), data, "zip", raw, interlace)) for raw in raw_modes]
    return np.stack(parts, axis=-1).reshape(height, width, -1).view(">u2").astype(np.uint16)


def _inflated_length(data: bytes) -> int:
    inflater = zlib.decompressobj()
    step = 1 << 14  # bytes at once, to bound the memory
    return sum(len(inflater.decompress(data[at : at + step])) for at in range(0, len(data), step))


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """A PNG's chunks, as kind and content. Refuses a file cut after its pixels, which Pillow would not notice."""
    at = 8  # past the signature
    kind = b""
    while kind != b"IEND":
        length = int.from_bytes(data[at : at + 4], "big")
        kind = data[at + 4 : at + 8]
        start = at + 8
        at = start + length + 4  # a checksum follows the content
        if at > len(data):
            raise cut_short()
        yield kind, data[start : start + length]
