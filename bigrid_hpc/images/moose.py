"""MOOSE's EBSD text, which DREAM.3D writes as an INL file. Angles are radians.

To MOOSE 0 is a grain, and to DREAM.3D it marks the points that are in none. The file must show which is meant.
"""

import math
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .crystallography import Orientations, are_measured, from_radians, laue_group
from .image import Image, Placement
from .point_tables import Header, is_uncommented, off_the_grid, point_numbers

#: Columns, from 0. The Euler angles are in the first three.
_POSITION, _GRAIN, _PHASE, _SYMMETRY = 3, 6, 7, 8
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
    grains, phases, codes = (table[:, column].astype(np.int64) for column in (_GRAIN, _PHASE, _SYMMETRY))
    # DREAM.3D gives the points only the codes of two Laue groups, but has the others in its header.
    for phase, code in _by_phase(header, "Symmetry").items():
        codes[(phases == phase) & ~_are_known(codes)] = code
    is_indexed = _are_indexed(table[:, :3], phases, codes)
    angles, notes = from_radians(table[is_indexed, :3])
    counts_from_zero = bool(is_indexed[grains == 0].any() or not is_indexed.any())
    if counts_from_zero and (phases[is_indexed] > 0).all() and _counts_without_zero(header, grains):
        counts_from_zero = False
        notes.append("its header's count of features leaves out 0, so that is no grain unless zero_is_grain = true.")
    if counts_from_zero:
        grains[(grains == 0) & ~is_indexed & is_indexed.any()] = -1
    groups = {code: laue_group(str(code)) for code in np.unique(codes).tolist()}
    labels = grains[point_numbers(list(places.T), placement.shape) - 1]
    orientations = Orientations(angles, codes[is_indexed], groups, grains[is_indexed])
    return Image(
        labels, proportions=placement.spacing, counts_from_zero=counts_from_zero, orientations=orientations, notes=notes
    )


def place(path: Path, array: str | None) -> Placement:
    return _placement(_header(path))


def _by_phase(header: Header, key: str) -> dict[int, int]:
    """The numbers in DREAM.3D's lines such as `Symmetry_2: 62`."""
    found = re.findall(rf"^[# \t]*{key}_(\d+)[: \t]+(\d+)", "".join(header.lines), re.IGNORECASE | re.MULTILINE)
    return {int(phase): int(number) for phase, number in found}


def _are_known(codes: np.ndarray) -> np.ndarray:
    return np.isin(codes, [code for code in np.unique(codes).tolist() if laue_group(str(code))])


def _are_indexed(angles: np.ndarray, phases: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """DREAM.3D gives an unindexed point the phase 0 and an unknown symmetry.

    Other programs count phases from 0, and may state no symmetry at all. Then only angles of 0 confirm it.
    """
    is_known = _are_known(codes)
    has_no_phase = (phases == 0) & ~is_known & (is_known.any() | ~angles.any(axis=1)) & (phases > 0).any()
    return are_measured(angles) & ~has_no_phase


def _counts_without_zero(header: Header, grains: np.ndarray) -> bool:
    """DREAM.3D also gives feature 0 to the indexed points that a mask leaves out, and does not count it."""
    counts = _by_phase(header, "Features")
    return bool(counts) and sum(counts.values()) == len(np.unique(grains[grains > 0]))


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
