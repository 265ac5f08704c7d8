"""What VTK's XML and legacy files share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .file_bytes import recoded
from .rectilinear import Voxels, edges_around

if TYPE_CHECKING:
    from vtkmodules.vtkIOLegacy import vtkDataReader
    from vtkmodules.vtkIOXML import vtkXMLReader


def give_file(reader: "vtkDataReader | vtkXMLReader", path: Path) -> None:
    """VTK reads no UTF-16, nor a legacy file with a byte-order mark, so it gets such a file's text."""
    if (text := recoded(path)) is None:
        reader.SetFileName(str(path))
    else:
        reader.ReadFromInputStringOn()
        reader.SetInputString(text)


def counts_from_zero(array: str) -> bool:
    """Whether the array of this name numbers its grains from 0, as DAMASK's `material` does."""
    return array.lower() == "material"


def voxels(points: Sequence[np.ndarray], is_on_points: bool, direction: Sequence[float] | None = None) -> Voxels:
    """`points` has the coordinates along each index. A value on a point is a voxel around it."""
    edges = [edges_around(along) for along in points] if is_on_points else points
    return Voxels(edges, axes_of(direction))


def axes_of(direction: Sequence[float] | None) -> list[int]:
    """For x, y and z, the index that runs along it, by an image's direction matrix."""
    matrix = np.abs(np.eye(3) if direction is None else np.reshape(direction, (3, 3)))
    axes = matrix.argmax(axis=1)
    if not np.allclose(matrix, np.eye(3)[axes], atol=1e-3) or len(set(axes)) < 3:
        raise InputError("is turned against x, y and z. Resample it along them, or remove its Direction.")
    return axes.tolist()


def image_points(
    extent: Sequence[int], origin: Sequence[float], spacing: Sequence[float], direction: Sequence[float] | None
) -> list[np.ndarray]:
    """For each index, the coordinates along the axis that it follows."""
    matrix = np.eye(3) if direction is None else np.reshape(direction, (3, 3))
    points = []
    for index, axis in enumerate(np.argsort(axes_of(direction))):
        steps = np.arange(extent[2 * index], extent[2 * index + 1] + 1)
        points.append(origin[axis] + np.sign(matrix[axis, index]) * spacing[index] * steps)
    return points
