"""NumPy's .npy and .npz, whose arrays are [page, row, column]."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError
from .claims import check_claim
from .image import Image, Placement, chosen_array, without_flat_z
from .screen import upright


def read(path: Path, array: str | None) -> Image:
    _stated_shape(path, array)
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if not isinstance(loaded, np.ndarray):
        with loaded:
            loaded = loaded[chosen_array(list(loaded), array)]
    if _has_channels(loaded):
        raise InputError(
            f"has the shape {loaded.shape}, whose last axis looks like colours. Save it as PNG, or with one number a "
            "pixel, as [row, column] or [page, row, column]."
        )
    return Image(upright(loaded))


def _has_channels(values: np.ndarray) -> bool:
    """Whether the last axis looks like colours. A 3D image of three or four columns has mostly equal labels in them."""
    if values.ndim != 3 or values.shape[2] not in (3, 4) or min(values.shape[:2]) <= 4 or values.dtype != np.uint8:
        return False
    return bool(np.mean(values[..., 1:] != values[..., :-1]) > 0.5)


def place(path: Path, array: str | None) -> Placement:
    if path.suffix.lower() == ".npy":
        return Placement(read(path, array).shape)  # only mapped
    return Placement(without_flat_z(_stated_shape(path, array)[::-1]))


def _stated_shape(path: Path, array: str | None) -> tuple[int, ...]:
    """The shape in the array's header, if the file is long enough for it."""
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":  # with which a ZIP archive starts
            stream.seek(0)
            return _checked_shape(stream, path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        name = chosen_array([member.removesuffix(".npy") for member in archive.namelist()], array)
        with archive.open(f"{name}.npy") as member:
            return _checked_shape(member, archive.getinfo(member.name).file_size)


def _checked_shape(stream: IO[bytes], length: int) -> tuple[int, ...]:
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, kind = header(stream)
    if not kind.hasobject:
        check_claim(math.prod(shape), (length - stream.tell()) / max(kind.itemsize, 1))
    return shape
