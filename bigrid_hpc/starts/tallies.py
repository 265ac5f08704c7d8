"""Counts each field's pixels and their faces. All is collective, and the results are by field."""

import numpy as np

from ..grids.grid import Grid
from ..grids.search import with_addresses
from ..transfer.interpolation import locate
from .accounting import Sizes
from .bricks import Bricks
from .frame import Frame
from .texture import windows

_PIXELS_AT_ONCE = 1 << 18
#: A grain with fewer pixels than a square or cube of this side has too few to have a shape.
_SPECK_SIDE = 4


def pixels_and_faces(fields: Bricks, count: int, wraps: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """Each field's count of pixels, and its count of faces towards other fields as (direction, field)."""
    dimension = len(fields.layout.shape)
    totals = np.zeros((1 + dimension, count), np.int64)
    inner = (slice(1, -1),) * dimension
    for window in windows(fields, 1, wraps):
        own = window[inner]
        np.add.at(totals[0], own.ravel(), 1)
        for axis in range(dimension):
            following = window[(*inner[:axis], slice(2, None), *inner[axis + 1 :])]
            differs = own != following
            np.add.at(totals[1 + axis], np.concatenate([own[differs], following[differs]]), 1)
    totals = fields.layout.comm.allreduce(totals)
    return totals[0], totals[1:]


def sizes_in_mesh(fields: Bricks, count: int, frame: Frame, grid: Grid) -> Sizes:
    """The sizes of the fields from 1 to `count`. Volumes count only the pixels inside the mesh."""
    pixels, faces = pixels_and_faces(fields, count + 1, frame.wraps)
    volume = frame.sides.prod()
    widths = 2 * pixels / np.maximum((1 / frame.sides) @ faces, 1 / np.ptp(grid.bounds))
    inside = pixels
    if abs(grid.volume / (volume * pixels.sum()) - 1) > 1e-9:
        inside = _pixels_inside(fields, count + 1, frame, grid)
    # Where the mesh's edge cuts a grain, pixels count wholly or not at all.
    doubts = np.where(inside < pixels, np.maximum(inside, 1) ** (1 - 1 / grid.dimension) / 2, 0)
    return Sizes(inside[1:] * volume, doubts[1:] * volume, widths[1:], pixels[1:] < _SPECK_SIDE**grid.dimension)


def _pixels_inside(fields: Bricks, count: int, frame: Frame, grid: Grid) -> np.ndarray:
    """Each field's count of pixels whose centres lie in the mesh."""
    layout = fields.layout
    outline = with_addresses(grid.outline(), grid.comm)
    totals = np.zeros(count, np.int64)
    bricks = list(zip(layout.own, fields, strict=True))
    at_once = max(1, _PIXELS_AT_ONCE // layout.sides.prod())
    # The search is collective, so all ranks take as many turns as the one with the most bricks.
    for start in range(0, np.diff(layout.starts).max(), at_once):
        places = [np.empty((0, grid.dimension))]
        labels = [np.empty(0, np.int64)]
        for number, brick in bricks[start : start + at_once]:
            places.append(layout.box(number)[0] + np.indices(brick.shape).reshape(grid.dimension, -1).T)
            labels.append(brick.ravel())
        centres = frame.low + (np.concatenate(places) + 0.5) * frame.sides
        is_inside = locate(outline, centres, grid.comm, 1e-9, must_find=False).unknowns[:, 0] >= 0
        totals += np.bincount(np.concatenate(labels)[is_inside], minlength=count)
    return grid.comm.allreduce(totals)
