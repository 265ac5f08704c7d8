"""MOOSE's EBSD text, which DREAM.3D writes as an INL file. As in MOOSE, angles are radians, and 0 is a grain."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from .crystallography import Orientations, are_measured, from_radians, laue_group
from .image import Image, Placement
from .point_tables import Header, is_uncommented, off_the_grid, point_numbers

#: Columns, from 0. The Euler angles are in the first three.
_POSITION, _GRAIN, _SYMMETRY = 3, 6, 8
#: In steps. Some files give a voxel's low corner, which rounding may put just outside it.
_ROUNDING = 0.01


def read(path: Path, array: str | None) -> Image:
    header = _header(path)
    placement = _placement(header)
    table = header.points(math.prod(placement.shape), least_columns=_SYMMETRY + 1)
    positions = table[:, _POSITION : _POSITION + len(placement.shape)]
    if not np.isfinite(positions).all():
        raise off_the_grid()
    in_steps = (positions - np.array(placement.origin)) / np.array(placement.spacing)
    places = np.floor(in_steps + _ROUNDING).astype(np.int64)
    if not np.array_equal(table[:, _GRAIN], np.rint(table[:, _GRAIN])):
        raise InputError("has no whole numbers in its seventh column. Put the grains' numbers there.")
    grains, codes = (table[:, column].astype(np.int64) for column in (_GRAIN, _SYMMETRY))
    is_measured = are_measured(table[:, :3])
    angles, notes = from_radians(table[is_measured, :3])
    groups = {code: laue_group(str(code)) for code in np.unique(codes).tolist()}
    labels = grains[point_numbers(list(places.T), placement.shape) - 1]
    orientations = Orientations(angles, codes[is_measured], groups, grains[is_measured])
    return Image(labels, proportions=placement.spacing, counts_from_zero=True, orientations=orientations, notes=notes)


def place(path: Path, array: str | None) -> Placement:
    return _placement(_header(path))


def _header(path: Path) -> Header:
    header = Header(path, "MOOSE's EBSD text", is_uncommented)
    if not header.lines:
        raise InputError(
            "has no header with X_Dim and X_step, so it is not MOOSE's EBSD text. Save a plain table of labels as "
            "NumPy's .npy."
        )
    return header


def _placement(header: Header) -> Placement:
    axes = "XYZ" if header.number("Z_Dim", 0) > 1 else "XY"
    shape = [int(header.number(f"{axis}_Dim")) for axis in axes]
    steps = [header.number(f"{axis}_step") for axis in axes]
    if min(steps) <= 0:
        raise InputError(f"states the steps {steps}. Mend its header, with positive lengths.")
    return Placement(shape, steps, [header.number(f"{axis}_Min", 0) for axis in axes])
