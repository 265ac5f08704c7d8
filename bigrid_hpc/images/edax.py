"""EDAX's .ang, and what it shares with EDAX's HDF5: a raw scan in radians, on a square or hexagonal grid."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .crystallography import Orientations, are_blank, are_measured, from_radians, laue_group, monoclinic_group
from .image import Image, Placement
from .point_tables import Header, is_uncommented, numbers_in, sampled, stray_phase
from .scan_grids import Grid, grid_of, scan_image, stated_grid

#: Columns, from 0. The Euler angles are in the first three.
_POSITION = slice(3, 5)
_QUALITY, _CONFIDENCE, _PHASE = range(5, 8)
#: EDAX's codes that `laue_group` lacks or reads otherwise, as EbsdLib lists them. From 100 on they name point groups.
_CODES = {
    "-1": (100, 101),
    "112/m": (2, 102, 103, 104),
    "mmm": (105, 106, 107),
    "4/m": (108, 109, 110),
    "4/mmm": (111, 112, 113, 114),
    "-3": (115, 116),
    "-3m": (117, 118, 119),
    "6/m": (120, 121, 122),
    "6/mmm": (123, 124, 125, 126),
    "m-3": (127, 128),
    "m-3m": (129, 130, 131),
    "2/m": (132, 133, 134),
    "2/m11": (21, 135, 136, 137),
}
_BY_CODE = {str(code): group for group, codes in _CODES.items() for code in codes}
#: EMSphInx's phase for a point that it could not index.
_NO_PHASE = 255


class Phase(NamedTuple):
    laue_group: str | None
    is_bare: bool  # with an empty name and no reflectors, as EMSphInx leaves it


class Points(NamedTuple):
    coordinates: np.ndarray
    angles: np.ndarray
    quality: np.ndarray
    confidence: np.ndarray
    phases: np.ndarray


def read(path: Path, array: str | None) -> Image:
    header = _header(path)
    phases = _phases(header)
    table = header.points(None, least_columns=_CONFIDENCE + 1)
    points = Points(table[:, _POSITION], table[:, :3], table[:, _QUALITY], table[:, _CONFIDENCE], _phase_column(table))
    stated = _stated(header)
    grid = grid_of(stated, sampled(points.coordinates), lambda: points.coordinates)
    return image_of(points, phases, grid, stated)


def place(path: Path, array: str | None) -> Placement:
    header = _header(path)
    sample = header.sample(_CONFIDENCE + 1)[:, _POSITION]
    return grid_of(_stated(header), sample, lambda: header.columns((3, 4))).placement


def phase_of(codes: Sequence[str], lattice_angles: Sequence[float], name: str | None, reflectors: str | None) -> Phase:
    """From a header's entries, which are None if it lacks them. The first of the `codes` that is known counts."""
    group = next(filter(None, (_BY_CODE.get(code) or laue_group(code) for code in codes)), None)
    return Phase(monoclinic_group(group, lattice_angles), name == "" and reflectors == "0")


def image_of(points: Points, phases: Mapping[int, Phase], grid: Grid, stated: Grid | None) -> Image:
    is_indexed = are_measured(points.angles) & (points.confidence >= 0)
    is_indexed &= ~are_blank(points.angles, points.quality, points.confidence)
    numbers, guesses = _as_in_header(points, is_indexed, phases)
    is_indexed &= numbers >= 0
    angles, notes = from_radians(points.angles[is_indexed])
    groups = {number: phase.laue_group for number, phase in phases.items()}
    indexed = Orientations(angles, numbers[is_indexed], groups, None)
    image = scan_image(grid, stated, points.coordinates, is_indexed, indexed)
    return dataclasses.replace(image, notes=[*image.notes, *guesses, *notes])


def _as_in_header(points: Points, is_indexed: np.ndarray, phases: Mapping[int, Phase]) -> tuple[np.ndarray, list[str]]:
    """Each point's phase as the header numbers it, or negative for none; and a note if that is a guess.

    EDAX writes 0 for a single phase, and counts several from 1, with 0 for none. EMSphInx always counts from 0.
    """
    column = np.where(points.phases == _NO_PHASE, -1, points.phases.astype(np.int64))
    found = np.unique(column[is_indexed & (column >= 0)])
    if not phases:
        return column, []
    if len(phases) == len(found) == 1:
        return np.where(column == found[0], min(phases), -1), []
    if len(stray := np.setdiff1d(found, [0, *phases])):
        raise stray_phase(stray[0])
    is_sure = is_indexed & points.angles.any(axis=1) & ((points.confidence > 0) | ~points.confidence.any())
    seems_from_zero = (column[is_sure] == 0).any() or all(phase.is_bare for phase in phases.values())
    if seems_from_zero and len(found) and np.isin(found + 1, list(phases)).all() and 0 not in phases:
        note = (
            "its points seem to count the phases from 0, though its header counts from 1, so phase 0 is read as the "
            "first. If 0 marks unindexed points, export them with a confidence index of -1."
        )
        return np.where(column >= 0, column + 1, -1), [note]
    return np.where(np.isin(column, list(phases)), column, -1), []


def _header(path: Path) -> Header:
    return Header(path, "an .ang file", is_uncommented)


def _stated(header: Header) -> Grid | None:
    odd, even, rows, x, y = (header.number(key, 0) for key in ("NCOLS_ODD", "NCOLS_EVEN", "NROWS", "XSTEP", "YSTEP"))
    if (header.word("GRID") or "").lower().startswith("hex"):
        return stated_grid((odd + even, rows), (x / 2, y), is_hexagonal=True)
    return stated_grid((odd, rows), (x, y))


def _phases(header: Header) -> dict[int, Phase]:
    """Phases that have no line with their number count from 1. The next one starts where an entry comes again."""
    blocks: list[dict[str, str]] = []
    keys = "Phase(?=[:\\s]+\\d+\\s*$)|MaterialName|Symmetry|PointGroupID|LatticeConstants|NumberFamilies"
    for line in header.lines:
        if found := re.match(rf"\s*#\s*({keys})\b[:\s]*(.*)", line, re.IGNORECASE):
            key = found[1].lower()
            if not blocks or key in blocks[-1] or key == "phase":
                blocks.append({})
            blocks[-1][key] = found[2].strip()
    return {
        int(block.get("phase", place)): phase_of(
            [*block.get("symmetry", "").split()[:1], *block.get("pointgroupid", "").split()[:1]],
            numbers_in(block.get("latticeconstants", ""))[3:],
            block.get("materialname"),
            block.get("numberfamilies"),
        )
        for place, block in enumerate(blocks, 1)
    }


def _phase_column(table: np.ndarray) -> np.ndarray:
    """The oldest files have none, and some writers put the fit before it."""
    if table.shape[1] <= _PHASE:
        return np.zeros(len(table))
    for column in table[:, _PHASE : _PHASE + 2].T:
        if np.array_equal(column, np.rint(column)):
            return column
    raise InputError("has no whole numbers in its eighth or ninth column. Export it again, with the phases there.")
