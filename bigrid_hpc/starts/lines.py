"""Finds the labels that are only lines drawn along the boundaries. All is collective.

A twin is as thin as a line, and a phase of particles touches as many grains. But a line has different grains on its
two sides, and it parts grains that would otherwise touch.
"""

import numpy as np

from .bricks import Bricks
from .gaps import fill_gaps
from .tallies import pixels_and_faces
from .texture import windows

#: A drawn boundary line is narrower than this share of the usual grain.
_THIN = 0.6
#: Its perimeter is at least this many times that of a square of the same area.
_LONG = 2.5
#: A line is crossed in fewer pixels than this, along a row.
_WIDEST = 24
#: A line meets at least as many grains as a junction has.
_FEWEST_GRAINS = 3
#: All boundaries count as drawn if grains touch directly along less than this share of the lines' length.
_UNDRAWN = 0.2
#: If only some boundaries are drawn, a line must meet this many grains,
_MANY_GRAINS = 6
#: and be longer than this share of the boundaries without a line.
_DRAWN = 0.25
#: The usual grain's width is this quantile of the widths, weighted by area, so that thin labels do not count.
_USUAL_QUANTILE = 0.75


def drawn_lines(fields: Bricks, count: int) -> np.ndarray:
    """Whether each field is a drawn line. `count` is the number of fields, including 0."""
    shape = fields.layout.shape
    is_thin = _are_thin(fields, count)
    if not is_thin.any():
        return is_thin
    filled = Bricks(fields.layout, fields.own.copy())
    fill_gaps(filled, np.ones(len(shape)))
    crossings, returns, met, direct = _crossings(filled, is_thin)
    parts_grains = is_thin & (crossings > returns) & (met >= _FEWEST_GRAINS)
    if direct < _UNDRAWN * crossings[parts_grains].sum():
        return parts_grains
    is_branched = crossings > (shape.prod() / shape).sum()  # no single sheet crosses more rows
    return parts_grains & is_branched & (met >= _MANY_GRAINS) & (crossings > _DRAWN * direct)


def _are_thin(fields: Bricks, count: int) -> np.ndarray:
    """Whether each field is both narrow and long."""
    pixels, by_axis = pixels_and_faces(fields, count, False)
    pixels[0] = 0
    faces = by_axis.sum(axis=0)
    dimension = len(by_axis)
    widths = pixels / np.maximum(faces, 1)
    order = np.argsort(widths)
    usual = widths[order[np.searchsorted(np.cumsum(pixels[order]), _USUAL_QUANTILE * pixels.sum())]]
    is_narrow = widths < _THIN * usual
    is_long = faces > _LONG * 2 * dimension * pixels ** (1 - 1 / dimension)
    return (pixels > 0) & is_narrow & is_long


def _crossings(fields: Bricks, is_thin: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Follows the rows of pixels along every axis, and counts what lies on the two sides of each thin field.

    Returns, by field, how often a row crosses it into another grain, how often back into the same grain, and how many
    grains it meets. Last comes the number of faces at which two fields that are not thin touch directly.
    """
    comm = fields.layout.comm
    count = len(is_thin)
    totals = np.zeros((2, count), np.int64)
    pairs = [np.empty(0, np.int64)]
    direct = 0
    for window in windows(fields, _WIDEST):
        for axis in range(window.ndim):
            rows = np.moveaxis(window, axis, -1)[(slice(_WIDEST, -_WIDEST),) * (window.ndim - 1)]
            rows = rows.reshape(-1, rows.shape[-1]).astype(np.int64)
            row, place = np.nonzero(rows[:, 1:] != rows[:, :-1])
            before = rows[row, place]
            entered = rows[row, place + 1]
            # The changes that start in this brick, and not in its margin, from a field that is not thin.
            is_own = (place >= _WIDEST) & (place < rows.shape[1] - _WIDEST) & ~is_thin[before]
            direct += int(np.count_nonzero(is_own & ~is_thin[entered]))
            is_short = (np.diff(row) == 0) & (np.diff(place) < _WIDEST)
            runs = np.flatnonzero((is_own & is_thin[entered])[:-1] & is_short & ~is_thin[entered[1:]])
            thin = entered[runs]
            sides = np.array([before[runs], entered[runs + 1]])
            is_return = sides[0] == sides[1]
            np.add.at(totals, (is_return.astype(np.int64), thin), 1)
            pairs.append(np.unique(thin * count + sides))
    met = np.bincount(comm.allreduce(np.unique(np.concatenate(pairs)), op=np.union1d) // count, minlength=count)
    crossings, returns = comm.allreduce(totals)
    return crossings, returns, met, comm.allreduce(direct)
