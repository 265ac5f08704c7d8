"""EDAX's .ang: a raw scan on a square or hexagonal grid, in radians and micrometres."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .crystallography import Orientations, are_measured, from_radians, laue_group
from .image import Image, Placement
from .point_tables import Header, is_uncommented, off_the_grid, only_indexed, point_numbers, steps_along

#: Columns, from 0. The Euler angles are in the first three.
_X, _Y, _QUALITY, _CONFIDENCE, _PHASE = range(3, 8)


class _Grid(NamedTuple):
    """Rows count from 1. On a hexagonal grid the even ones are shifted by half a step, and a point is two pixels."""

    is_hexagonal: bool
    odd_columns: int
    even_columns: int
    rows: int
    steps: tuple[float, float]

    @property
    def point_count(self) -> int:
        return self.odd_columns * ((self.rows + 1) // 2) + self.even_columns * (self.rows // 2)

    @property
    def placement(self) -> Placement:
        if not self.is_hexagonal:
            return Placement((self.odd_columns, self.rows), self.steps)
        width = self.odd_columns + self.even_columns + 1
        return Placement((width, self.rows), (self.steps[0] / 2, self.steps[1]))


def read(path: Path, array: str | None) -> Image:
    header = _header(path)
    grid = _grid(header)
    groups = _laue_groups(header)
    table = header.points(grid.point_count, least_columns=_PHASE + 1)
    phases = _phases(table[:, _PHASE].astype(np.int64), list(groups))
    is_indexed = are_measured(table[:, :3]) & (table[:, _CONFIDENCE] >= 0) & (phases >= 0)
    if table[:, _CONFIDENCE].any():  # scans that were converted from other formats have only zeros at unindexed points
        is_indexed &= table[:, [0, 1, 2, _QUALITY, _CONFIDENCE]].any(axis=1)
    angles, notes = from_radians(table[is_indexed, :3])
    pixels = only_indexed(_pixels(table, grid), is_indexed)[:, ::-1]  # the file's y runs down the screen
    orientations = Orientations(angles, phases[is_indexed], groups, None)
    return Image(pixels, proportions=grid.placement.spacing, orientations=orientations, notes=notes)


def place(path: Path, array: str | None) -> Placement:
    return _grid(_header(path)).placement


def _header(path: Path) -> Header:
    return Header(path, "an .ang file", is_uncommented)


def _grid(header: Header) -> _Grid:
    is_hexagonal = (header.word("GRID") or "").lower().startswith("hex")
    odd = int(header.number("NCOLS_ODD"))
    even = int(header.number("NCOLS_EVEN")) if is_hexagonal else odd
    rows = int(header.number("NROWS"))
    steps = header.number("XSTEP"), header.number("YSTEP")
    return _Grid(is_hexagonal, odd, even, rows, steps)


def _laue_groups(header: Header) -> dict[int, str | None]:
    """Each phase's Laue group. Phases that have no line with their number count from 1."""
    groups: dict[int, str | None] = {}
    phase = None
    for line in header.lines:
        if found := re.match(r"#\s*Phase\s+(\d+)\s*$", line, re.IGNORECASE):
            phase = int(found[1])
            groups[phase] = None
        elif found := re.match(r"#\s*Symmetry[:\s]+(\S+)", line, re.IGNORECASE):
            groups[len(groups) + 1 if phase is None else phase] = laue_group(found[1])
            phase = None
    return groups


def _phases(column: np.ndarray, declared: list[int]) -> np.ndarray:
    """Each point's phase as the header numbers it, or negative for none. With one phase, EDAX writes 0 for phase 1."""
    if not declared:
        return column
    found = np.unique(column[column >= 0])
    if len(declared) == len(found) == 1:
        return np.where(column >= 0, declared[0], -1)
    if len(stray := np.setdiff1d(found, [0, *declared])):
        raise InputError(f"has points of phase {stray[0]}, which its header lacks. Export it again, with every phase.")
    return np.where(np.isin(column, declared), column, -1)


def _pixels(table: np.ndarray, grid: _Grid) -> np.ndarray:
    """[x, y]: each pixel's point, from 1."""
    width, height = grid.placement.shape
    sides = grid.placement.spacing or ()
    places = width - 1 if grid.is_hexagonal else width
    columns = steps_along(table[:, _X], places, sides[0])
    rows = steps_along(table[:, _Y], height, sides[1])
    pixels = point_numbers((columns, rows), (width, height))
    if grid.is_hexagonal:
        if np.ptp((columns + rows) % 2):
            raise off_the_grid()
        pixels[columns + 1, rows] = pixels[columns, rows]
        for end, inner in ((0, 1), (-1, -2)):  # the half steps that shifted rows leave free
            pixels[end] = np.where(pixels[end], pixels[end], pixels[inner])
    return pixels
