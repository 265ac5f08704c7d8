"""Neper's raster tessellations, .tesr: cells with their orientations, or a raw scan that has only orientations."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .claims import check_claim
from .crystallography import Orientations
from .file_bytes import mapped
from .image import Image, Placement
from .neper_descriptors import Descriptor
from .neper_files import TesrFile
from .rectilinear import Voxels, even_edges


def read(path: Path, array: str | None) -> Image:
    file = TesrFile(path)
    if "**data" not in file.blocks:
        descriptor, rows, is_defined = _of_voxels(file)
        points = np.where(is_defined, np.cumsum(is_defined), 0)
        return _image(file, points, descriptor, rows[is_defined], None)
    cells = file.values("**data")
    numbers = _cell_numbers(file, cells)
    labels = cells if numbers is None else np.append(0, numbers).astype(np.min_scalar_type(numbers.max()))[cells]
    if "ori" in file.fields:
        descriptor, rows = _of_cells(file)
        return _image(file, labels, descriptor, rows, np.arange(1, len(rows) + 1) if numbers is None else numbers)
    if file.descriptor:
        descriptor, rows, is_defined = _of_voxels(file)
        is_defined &= labels > 0
        return _image(file, labels, descriptor, rows[is_defined], labels[is_defined])
    return _voxels(file).image(labels)


def place(path: Path, array: str | None) -> Placement:
    return _voxels(TesrFile(path)).placement


def is_raw_scan(path: Path) -> bool:
    try:
        return "**data" not in TesrFile(path).blocks
    except (OSError, ValueError):  # which reading it reports
        return False


def _voxels(file: TesrFile) -> Voxels:
    origin = [*map(float, file.fields.get("origin", ())), 0.0, 0.0, 0.0]
    return Voxels(list(map(even_edges, origin, file.sides, file.shape)))


def _image(
    file: TesrFile, values: np.ndarray, descriptor: Descriptor, rows: np.ndarray, grains: np.ndarray | None
) -> Image:
    angles, group, notes = descriptor.crystals(rows, "".join(file.fields.get("crysym", ())))
    orientations = Orientations(angles, np.zeros(len(rows), np.int64), {0: group}, grains)
    return dataclasses.replace(_voxels(file).image(values), orientations=orientations, notes=notes)


def _cell_numbers(file: TesrFile, cells: np.ndarray) -> np.ndarray | None:
    """The numbers by which users know the cells, from *id, or None without it. Voxels count the cells from 1."""
    if "id" not in file.fields:
        return None
    numbers = np.array(file.fields["id"], dtype=np.int64)
    check_claim(_cell_count(file), len(numbers), "values under *id")
    if cells.min() < 0 or cells.max() > len(numbers) or numbers.min() < 1 or len(np.unique(numbers)) < len(numbers):
        raise InputError("lacks a positive number of its own for each cell under *id. Write it again with Neper.")
    return numbers


def _cell_count(file: TesrFile) -> int:
    """As stated under **cell, where it may be left out; then 0."""
    return int(next(iter(file.fields.get("cell", ())), 0))


def _of_cells(file: TesrFile) -> tuple[Descriptor, np.ndarray]:
    """The rows of *ori, one for each cell."""
    word, *numbers = file.fields["ori"]
    descriptor = Descriptor(word, file.is_before_4_10)
    count = len(file.fields.get("id", ())) or _cell_count(file) or -(-len(numbers) // descriptor.width)
    if len(numbers) != count * descriptor.width:
        amount = "fewer" if len(numbers) < count * descriptor.width else "more"
        raise InputError(
            f"holds {amount} values than its header states: *ori needs {descriptor.width} numbers for each cell, and "
            f"has {len(numbers):,} for {count:,} cells. Write it again with Neper."
        )
    return descriptor, np.array(numbers, dtype=float).reshape(count, descriptor.width)


def _of_voxels(file: TesrFile) -> tuple[Descriptor, np.ndarray, np.ndarray]:
    """The rows of **oridata, and whether each is an orientation. The others only keep their places."""
    assert file.descriptor
    rows = file.values("**oridata").reshape(-1, file.descriptor.width)
    is_defined = ~np.isnan(rows).any(axis=1)
    if "**oridef" in file.blocks:
        is_defined &= file.values("**oridef") > 0
    return file.descriptor, rows, is_defined


def data_files(path: Path) -> list[Path]:
    """Those that *file names. Binary data may hold that word by chance, so only files that exist count."""
    names = re.findall(rb"\*file\s+([^\s\0]{1,255})", mapped(path))
    return [file for name in names if (file := path.parent / name.decode(errors="replace")).is_file()]
