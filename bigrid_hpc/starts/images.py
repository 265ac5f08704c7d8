"""Deals an image file out to the ranks."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..images.formats import is_raw_scan, read_image
from ..images.image import Image
from ..images.keys import BY_FORMAT, LabelKeys
from ..images.numbering import as_labels
from ..runtime.parallel import together
from .bricks import Bricks
from .outlines import between_lines
from .segmentation import GrainOrientations, grain_orientations, segmented


@dataclasses.dataclass(frozen=True)
class SharedImage:
    """An `Image` of which each rank has its share."""

    pixels: Bricks
    is_coloured: bool
    white: float | None
    palette: np.ndarray | None  # (value, channel), from 0 to 255
    shift: int = 0  # for labels: a pixel's value less this is its grain's number in the file
    notes: Sequence[str] = ()
    orientations: GrainOrientations | None = None


def share_image(path: Path, comm: MPI.Comm, array: str | None = None) -> SharedImage:
    """Collective. Reads an image of a field, and deals it out. Only rank 0 opens the file."""
    if is_raw_scan(path):
        raise InputError(f"{path} is a scan of orientations, and no field. Give it as grains.image.")
    with together(comm):
        image = read_image(path, array) if comm.rank == 0 else None
    return _shared(image, 0, comm)


def share_labels(path: Path, comm: MPI.Comm, keys: LabelKeys = BY_FORMAT) -> SharedImage:
    """Collective. Reads an image of labels, and deals it out.

    Whatever the format, a pixel has no label exactly where its value is 0, negative or not finite.
    """
    with together(comm):
        image, shift = _labels(path, keys) if comm.rank == 0 else (None, 0)
        orientations = image and image.orientations and grain_orientations(image.orientations, keys.symmetry)
    notes, orientations = comm.bcast(image and (image.notes, orientations))
    return dataclasses.replace(_shared(image, shift, comm), notes=notes, orientations=orientations)


def _labels(path: Path, keys: LabelKeys) -> tuple[Image, int]:
    """Local. The file as labels, and the `shift` of their values. Scans and drawn outlines are segmented."""
    image = read_image(path, keys.array)
    if is_raw_scan(path):
        try:
            return segmented(image, keys), 0
        except InputError as failure:
            raise InputError(f"{path} {failure}") from None
    may_be_lines = not (keys.zero_is_grain or image.counts_from_zero or image.orientations)
    if may_be_lines and (regions := between_lines(image)):
        return regions, 0
    return as_labels(image, keys.zero_is_grain)


def _shared(image: Image | None, shift: int, comm: MPI.Comm) -> SharedImage:
    """Collective. Deals out the image, which only rank 0 gives."""
    dimension, proportions, *meaning = comm.bcast(
        image and (len(image.shape), image.proportions, image.is_coloured, image.white, image.palette, shift)
    )
    return SharedImage(Bricks.dealt_out(image.values if image else None, dimension, comm, proportions), *meaning)
