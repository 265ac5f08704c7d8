"""Chooses a file's reader by its ending, and turns any failure into one message. A format is a row of `_FORMATS`."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from . import (
    edax,
    hdf5,
    hdf5_scans,
    moose,
    neper,
    numpy_files,
    oxford,
    oxford_project,
    pictures,
    tiff,
    vtk_legacy,
    vtk_xml,
)
from .hdf5_links import linked_files
from .image import Image, Placement

KINDS = "PNG, TIFF, NumPy's .npy, VTK's .vti, .vtr or .vtk, DREAM.3D, HDF5, .ang, .ctf, .cpr, .h5oina or .tesr"


class _Format(NamedTuple):
    """Both functions take the path, and the name of the array if the case gives one."""

    read: Callable[[Path, str | None], Image]
    place: Callable[[Path, str | None], Placement]  # runs on every rank, so it decodes no pixels
    has_arrays: bool
    is_raw_scan: bool = False  # with orientations, and no labels yet
    has_orientations: bool = False  # beside its labels, as a rule


_HDF5_SCAN = _Format(hdf5_scans.read, hdf5_scans.place, has_arrays=True, is_raw_scan=True)
_HDF5 = _Format(hdf5.read, hdf5.place, has_arrays=True)
_FORMATS = {
    (".npy",): _Format(numpy_files.read, numpy_files.place, has_arrays=False),
    (".npz",): _Format(numpy_files.read, numpy_files.place, has_arrays=True),
    (".tif", ".tiff"): _Format(tiff.read, tiff.place, has_arrays=False),
    (".vtk",): _Format(vtk_legacy.read, vtk_legacy.place, has_arrays=True),
    (".vti", ".vtr"): _Format(vtk_xml.read, vtk_xml.place, has_arrays=True),
    (".dream3d",): _Format(hdf5.read, hdf5.place, has_arrays=True, has_orientations=True),
    (".h5", ".hdf5"): _HDF5,
    (".h5oina", ".oh5"): _HDF5_SCAN,
    (".cpr", ".crc"): _Format(oxford_project.read, oxford_project.place, has_arrays=False, is_raw_scan=True),
    (".ang",): _Format(edax.read, edax.place, has_arrays=False, is_raw_scan=True),
    (".ctf",): _Format(oxford.read, oxford.place, has_arrays=False, is_raw_scan=True),
    (".txt", ".inl"): _Format(moose.read, moose.place, has_arrays=False, has_orientations=True),
    (".tesr",): _Format(neper.read, neper.place, has_arrays=False, has_orientations=True),
}
_ANY_PICTURE = _Format(pictures.read, pictures.place, has_arrays=False)


def read_image(path: Path, array: str | None = None) -> Image:
    with _explained(path):
        image = _format(path, array).read(path, array)
        _check(image.shape, image.proportions)
        if image.values.dtype.kind not in "biuf":
            raise InputError(f"holds {image.values.dtype} values. Give one real number a pixel.")
    return image


def read_placement(path: Path, array: str | None = None) -> Placement:
    with _explained(path):
        placement = _format(path, array).place(path, array)
        _check(placement.shape, placement.spacing)
    return placement


def included_files(path: Path) -> list[Path]:
    """The other files that hold parts of this image. An HDF5 file may have any ending."""
    finders = {".tesr": neper.data_files, ".tif": tiff.stack_files, ".tiff": tiff.stack_files}
    finders |= dict.fromkeys((".cpr", ".crc"), oxford_project.other_half)
    with _explained(path):
        return finders.get(path.suffix.lower(), linked_files)(path)


def is_raw_scan(path: Path) -> bool:
    found = _format(path, None)
    return found.is_raw_scan or (found.read is neper.read and neper.is_raw_scan(path))


def may_have_orientations(path: Path) -> bool:
    """Whether files with this ending usually have orientations. It is for estimates."""
    found = _format(path, None)
    return found.is_raw_scan or found.has_orientations


def _format(path: Path, array: str | None) -> _Format:
    found = next((known for endings, known in _FORMATS.items() if path.suffix.lower() in endings), _ANY_PICTURE)
    if found is _HDF5 and hdf5_scans.holds_scan(path):
        return _HDF5_SCAN
    if array and not found.has_arrays:
        raise InputError("has no named arrays. Remove the key array.")
    return found


def _check(shape: Sequence[int], spacing: Sequence[float] | None) -> None:
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"holds values of shape {tuple(shape)}. Give one number a pixel, in 2D or 3D.")
    if spacing and not all(0 < side < math.inf for side in spacing[: len(shape)]):
        raise InputError(f"states the spacing {list(spacing)}. Save it again, with positive lengths.")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as failure:
        raise InputError(f"{path} {failure}") from None
    except MemoryError:
        raise
    except Exception as failure:  # each library has its own
        cause = " ".join(str(failure).split())[:200]
        raise InputError(
            f"{path} cannot be read as an image ({cause}). If it is cut short, copy it again; or save it as {KINDS}."
        ) from None
