"""TIFF pictures and stacks: what their tags say about colours, orientation and lengths."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from .image import Image, Placement, cut_short, without_flat_z
from .screen import by_axis, from_channels, upright
from .tiff_storage import check_description, check_directories, check_segments, check_size, decoded

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

#: Values of the PhotometricInterpretation tag.
_WHITE_IS_ZERO, _PALETTE, _CMYK = 0, 3, 5
#: By the ResolutionUnit tag, how many of its units make an inch.
_UNITS_AN_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
#: In dots an inch. Up to this, a resolution is a screen's or a printer's, and not the specimen's scale.
_FINEST_PRINT = 4800
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}


def read(path: Path, array: str | None) -> Image:
    with _opened(path) as file:
        stack = _stack(file)
        for series in stack:
            check_size(series.keyframe)
            check_segments(series)
        layers = [_channels_last(decoded(series), series) for series in stack]
        image = _shown(np.stack(layers) if len(layers) > 1 else layers[0], stack)
        return dataclasses.replace(image, proportions=_sides(stack[0].keyframe)[0])


def place(path: Path, array: str | None) -> Placement:
    with _opened(path) as file:
        stack = _stack(file)
        shape = _channels_last(np.broadcast_to(0, stack[0].shape), stack[0]).shape[:-1]
        shape = (len(stack), *shape) if len(stack) > 1 else shape
        page = stack[0].keyframe
        sides, are_lengths = _sides(page)
        return Placement(without_flat_z(by_axis(shape[::-1], _orientation(page))), sides if are_lengths else None)


def stack_files(path: Path) -> list[Path]:
    """The other files of a stack that is spread over several, as OME-TIFF allows."""
    with _opened(path) as file:
        pages = (page for series in _stack(file) if series.is_multifile for page in series if page)
        files = dict.fromkeys(Path(page.parent.filehandle.path) for page in pages if page.parent)
    return [other for other in files if not other.samefile(path)]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["TiffFile"]:
    import tifffile

    # tifffile logs what it skips, and goes on. What matters of that is checked here.
    logger = logging.getLogger("tifffile")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        check_directories(path)
        with tifffile.TiffFile(path) as file:
            check_size(file.pages.first)
            check_description(file)
            yield file
    finally:
        logger.disabled = was_disabled


def _stack(file: "TiffFile") -> list["TiffPageSeries"]:
    """One series, or one for each page if the stack was written page by page. Thumbnails are left out."""
    from tifffile import TiffPageSeries

    series = file.series
    first = file.pages.first
    stated = (file.imagej_metadata or {}).get("images", 1)
    if stated * first.imagelength * first.imagewidth > sum(math.prod(one.shape) for one in series):
        raise cut_short()
    widest = max(one.keyframe.imagewidth for one in series)
    series = [one for one in series if 2 * one.keyframe.imagewidth > widest]
    if len(series) > 1 and series[0].kind == "generic":  # tifffile has sorted the pages by how they are stored
        pages = [page.aspage() for one in series for page in one if page]
        pages.sort(key=lambda page: page.treeindex)
        series = [TiffPageSeries([page], page.shape, page.dtype, page.axes) for page in pages]
    if odd := next((one.shape for one in series if one.shape != series[0].shape), None):
        raise InputError(f"has images of the shapes {series[0].shape} and {odd}. Save one stack, of pages of one size.")
    return series


def _channels_last(pixels: np.ndarray, series: "TiffPageSeries") -> np.ndarray:
    """The pixels with a last axis of channels, which has length 1 for grey. tifffile calls such an axis C or S."""
    axes = series.axes
    if "C" in axes and (series.keyframe.parent.imagej_metadata or {}).get("mode") == "composite":
        if (count := series.shape[axes.index("C")]) != 3:
            raise InputError(f"has {count} channels. Save one of them alone, or convert it to RGB.")
        return np.moveaxis(pixels, axes.index("C"), -1)
    # Given an array of three or four pages and no more, tifffile writes them as the planes of one colour picture.
    are_pages = series.kind == "shaped" and series.dtype.itemsize > 1 and not axes.endswith("S")
    return np.moveaxis(pixels, axes.index("S"), -1) if "S" in axes and not are_pages else pixels[..., None]


def _orientation(page: "TiffPage") -> int:
    return int(page.tags.valueof("Orientation", 1))


def _shown(pixels: np.ndarray, stack: list["TiffPageSeries"]) -> Image:
    """The image as a viewer would show it: upright, and with its photometric interpretation applied."""
    page = stack[0].keyframe
    orientation = _orientation(page)
    if page.photometric == _PALETTE:
        return _indexed(pixels[..., 0], stack, orientation)
    pixels = pixels.view(np.uint8) if pixels.dtype.kind == "b" else pixels
    if pixels.dtype.kind != "u":
        return from_channels(pixels, None, orientation)
    white = 2 ** int(np.max(page.bitspersample)) - 1
    if page.photometric == _WHITE_IS_ZERO:
        pixels[..., 0] = white - pixels[..., 0]
    elif page.photometric == _CMYK:
        pixels = np.rint((white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)).astype(pixels.dtype)
    return from_channels(pixels, float(white), orientation)


def _indexed(indices: np.ndarray, stack: list["TiffPageSeries"], orientation: int) -> Image:
    maps = [page.aspage().colormap for series in stack for page in series if page]
    palettes = [colours.T for colours in maps if colours is not None]
    if not palettes:
        raise InputError("is indexed, but has no palette. Save it again.")
    indices = indices.view(np.uint8) if indices.dtype.kind == "b" else indices
    if any(not np.array_equal(palette, palettes[0]) for palette in palettes):
        colours = np.stack([palette[page] for palette, page in zip(palettes, indices, strict=True)])
        return from_channels(colours, 65535.0, orientation)
    # Entries have 16 bits, but writers put 8 into the high byte, or into the low one.
    if palettes[0].max() < 256:
        white = 255
    elif (palettes[0] % 256).any():
        white = 65535
    else:
        white = 255 * 256
    return Image(upright(indices, orientation), False, 255.0, palettes[0] * 255.0 / white)


def _sides(page: "TiffPage") -> tuple[tuple[float, ...] | None, bool]:
    """A voxel's sides along x, y and z, if stated, and whether they are lengths rather than only in proportion."""
    file = page.parent
    tags = page.tags
    orientation = _orientation(page)
    if stated := _ome_sides(file.ome_metadata):
        return by_axis(stated, orientation), True
    fractions = [tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution")]
    if not all(pixels and length for pixels, length in fractions):
        return None, False
    width, height = (length / pixels for pixels, length in fractions)
    imagej = file.imagej_metadata or {}
    if imagej.get("unit", "pixel") not in ("pixel", "pixels", "inch"):
        unit = _metres(imagej["unit"])
        along_y, along_z = (_metres(imagej.get(key, imagej["unit"])) / unit for key in ("yunit", "zunit"))
        depth = abs(float(imagej.get("spacing", 1)))
        return by_axis((width, height * along_y, depth * along_z), orientation), True
    dots_an_inch = _UNITS_AN_INCH.get(tags.valueof("ResolutionUnit", 2), 0) / max(width, height)
    return by_axis((width, height, width), orientation), dots_an_inch > _FINEST_PRINT


def _metres(unit: str) -> float:
    """A unit's length in metres. The micrometre has many spellings, so any unknown unit is taken for it."""
    return _METRES.get(unit, _METRES["µm"])


def _ome_sides(description: str | None) -> list[float] | None:
    """A voxel's sides from OME's metadata, all in the unit of x. A side that is not stated equals that along x."""
    pixels = ElementTree.fromstring(description).find(".//{*}Pixels") if description else None
    if pixels is None or "PhysicalSizeX" not in pixels.attrib:
        return None
    keys = [key if (key := f"PhysicalSize{axis}") in pixels.attrib else "PhysicalSizeX" for axis in "XYZ"]
    units = [_metres(pixels.get(f"{key}Unit", "µm")) for key in keys]
    return [float(pixels.attrib[key]) * (unit / units[0]) for key, unit in zip(keys, units, strict=True)]
