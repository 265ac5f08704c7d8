"""DREAM.3D's files and plain HDF5. Arrays are [z, y, x], perhaps with a last axis of one component."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .claims import check_written
from .dream3d import with_orientations
from .image import Image, Placement, chosen_array, without_flat_z
from .rectilinear import Voxels, even_edges

if TYPE_CHECKING:
    import h5py


def read(path: Path, array: str | None) -> Image:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = _dataset(file, array)
        if not array and dataset.name.endswith("/Phases") and "EulerAngles" in dataset.parent:
            raise InputError(
                "has phases and orientations, but no grains. Segment it in DREAM.3D, or export it as .ang."
            )
        shape = _shape(dataset)
        voxels = _voxels(dataset)
        flat = dataset[()].ravel("F" if _has_x_first(dataset) else "C")
        image = voxels.image(flat) if voxels else Image(flat.reshape(without_flat_z(shape)[::-1]).T)
        return image if _has_x_first(dataset) else with_orientations(image, dataset, flat)


def place(path: Path, array: str | None) -> Placement:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        dataset = _dataset(file, array)
        voxels = _voxels(dataset)
        return voxels.placement if voxels else Placement(without_flat_z(_shape(dataset)))


def _dataset(file: "h5py.File", array: str | None) -> "h5py.Dataset":
    names: list[str] = []
    file.visit(names.append)
    dataset = file[chosen_array([name for name in names if _is_on_a_grid(file[name])], array)]
    check_written(dataset)
    return dataset


def _is_on_a_grid(item: "h5py.HLObject") -> bool:
    """Whether this is an array with one number for each pixel of a 2D or 3D grid."""
    shape: tuple[int, ...] = getattr(item, "shape", None) or ()
    if "ComponentDimensions" in item.attrs or len(shape) == 4:
        return len(shape) in (3, 4) and shape[-1] == 1
    return len(shape) in (2, 3) and sum(count > 1 for count in shape) > 1


def _has_x_first(dataset: "h5py.Dataset") -> bool:
    """Whether the array is [x, y, z], as pymicro's images are unless they say that they are transposed."""
    stated = dataset.parent.attrs.get("dimension")
    return np.array_equal(stated, dataset.shape) and "transpose_indices" not in dataset.attrs


def _shape(dataset: "h5py.Dataset") -> tuple[int, ...]:
    """The number of voxels along x, y and z."""
    has_components = dataset.ndim == 4 or "ComponentDimensions" in dataset.attrs
    shape = dataset.shape[:-1] if has_components else dataset.shape
    if not _has_x_first(dataset):
        shape = shape[::-1]
    return (*shape, 1)[:3]


def _voxels(dataset: "h5py.Dataset") -> Voxels | None:
    bounds = [_stated(dataset, f"{axis}bounds") for axis in "xyz"]
    if all(bounds):
        return Voxels([np.array(along) for along in bounds])
    spacing = _stated(dataset, "spacing") or _stated(dataset, "resolution")
    origin = _stated(dataset, "origin")
    if not spacing:
        return None
    spacing = spacing * 3 if len(spacing) == 1 else [*spacing, 1.0]
    return Voxels(list(map(even_edges, [*origin, 0.0, 0.0, 0.0], spacing, _shape(dataset))))


def _stated(dataset: "h5py.Dataset", key: str) -> list[float]:
    """The numbers called `key` on the array or in the nearest group above it that has any. Empty if none has.

    They may be an attribute, a member of the group, or a member of DREAM.3D's geometry in that group.
    """
    holder = dataset
    while True:
        members = [] if holder is dataset else [*holder.items(), *holder.get("_SIMPL_GEOMETRY", {}).items()]
        entries = [(name, holder.attrs[name]) for name in holder.attrs if _plain(name) == key]
        entries += [(name, member) for name, member in members if _plain(name) == key and hasattr(member, "dtype")]
        for _, entry in entries:
            if (numbers := np.ravel(entry)).dtype.kind in "iuf":
                return [float(str(number)) for number in numbers]  # so that single precision's 0.8 is 0.8
        if holder.name == "/":
            return []
        holder = holder.parent


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace(" ", "")
