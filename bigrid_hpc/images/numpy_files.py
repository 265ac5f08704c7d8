"""NumPy's .npy and .npz, whose arrays are [page, row, column]."""

import zipfile
from pathlib import Path

import numpy as np

from ..errors import InputError
from .image import Image, Placement, chosen_array, without_flat_z
from .screen import upright


def read(path: Path, array: str | None) -> Image:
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
    with zipfile.ZipFile(path) as archive:
        name = chosen_array([member.removesuffix(".npy") for member in archive.namelist()], array)
        with archive.open(f"{name}.npy") as stream:
            is_first_version = np.lib.format.read_magic(stream) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
            shape = header(stream)[0]
            return Placement(without_flat_z(shape[::-1]))
