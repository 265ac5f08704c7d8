"""Tells from an image's texture whether it is a photograph, and whether its edges are blended. All is collective."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..runtime.native import Library
from .bricks import Bricks

#: From values to their red, green and blue, or grey, along a new last axis.
Channels = Callable[[np.ndarray], np.ndarray]

#: An image is noisy, like a photograph, if less than this share of it lies in 2 × 2 squares of one value.
_ROUGH = 0.5
#: It may be shaded if less than this share lies in such squares of 3 × 3.
_SHADED = 0.75
#: The regions of a label image have at least so many pixels on average.
_LEAST_PIXELS = 4
#: A change by at most this share of an image's range is shading, and no boundary.
_FAINT = 0.04
#: Shading is only looked for in images with at least this many levels.
_LEAST_LEVELS = 16
#: Rounding may move a blend off the line between its two colours by this many levels,
_ROUNDING_LEVELS = 2
#: plus this share of their contrast.
_ROUNDING_SHARE = 0.02


def is_photograph(values: Bricks, channels: Channels) -> bool:
    """Whether the image is noisy or smoothly shaded, and so no image of labels.

    Labels of small grains are rough too, and may rise in small steps, but each keeps to a region or two.
    """
    comm = values.layout.comm
    size = int(values.layout.shape.prod())
    regions, levels, most_levels = _regions_and_levels(values)
    if regions <= 2 * levels and size >= _LEAST_PIXELS * regions:
        return False
    if _plain_share(values, 2) < _ROUGH:
        return True
    if most_levels < _LEAST_LEVELS or _plain_share(values, 3) >= _SHADED:
        return False
    ends = [(shades.min(), shades.max()) for shades in map(channels, values)]
    own_range = [np.min(ends), np.max(ends)] if ends else []
    faint = _FAINT * np.ptp([end for some in comm.allgather(own_range) for end in some])
    counts = np.zeros(2, np.int64)
    for brick in values:
        for axis in range(brick.ndim):
            steps = np.abs(np.diff(channels(brick), axis=axis)).max(axis=-1)
            counts += np.count_nonzero(steps), np.count_nonzero(steps > max(faint, 1))
    changes, sharp = comm.allreduce(counts)
    return bool(sharp < changes / 2)


def blended_share(values: Bricks, channels: Channels) -> float:
    """The share of the changes between neighbouring pixels in which one is a mixture of its two neighbours."""
    counts = np.zeros(2, np.int64)
    for window in windows(values, 1):
        for axis in range(window.ndim):
            lines = np.moveaxis(window, axis, 0)[(slice(None), *[slice(1, -1)] * (window.ndim - 1))]
            differs = lines[1:] != lines[:-1]
            is_lone = differs[1:] & differs[:-1]
            is_mixed = np.zeros(lines.shape, dtype=bool)
            is_mixed[1:-1][is_lone] = _mixes(
                *(channels(part[is_lone]) for part in (lines[:-2], lines[1:-1], lines[2:]))
            )
            counts += np.count_nonzero(differs[1:]), np.count_nonzero(is_mixed[1:-1] | is_mixed[2:])
    changes, blended = values.layout.comm.allreduce(counts)
    return float(blended / max(changes, 1))


def plain_pixels(values: Bricks, side: int) -> Iterator[np.ndarray]:
    """For each of this rank's bricks: the pixels that lie in a square or cube of one value, with this side."""
    for window in windows(values, side - 1):
        low = high = window
        for _ in range(window.ndim):
            low, high = _folded(np.minimum, low, side), _folded(np.maximum, high, side)
        is_plain = low == high
        for _ in range(window.ndim):
            is_plain = _folded(np.logical_or, is_plain, side)
        yield is_plain


def windows(values: Bricks, margin: int, wraps: np.ndarray | bool = False) -> Iterator[np.ndarray]:
    """Each of this rank's bricks, with a margin."""
    layout = values.layout
    excerpt = values.near(layout.own, margin, wraps)
    return (excerpt.window(low - margin, high + margin) for low, high in map(layout.box, layout.own))


def _folded(combine: np.ufunc, values: np.ndarray, side: int) -> np.ndarray:
    """Combines each `side` layers along the first axis, which then becomes the last."""
    for _ in range(side - 1):
        values = combine(values[:-1], values[1:])
    return np.moveaxis(values, 0, -1)


def _plain_share(values: Bricks, side: int) -> float:
    """The share of the pixels that lie in a square or cube of one value, with this side."""
    count = values.layout.comm.allreduce(sum(map(np.count_nonzero, plain_pixels(values, side))))
    return float(count / values.layout.shape.prod())


def _mixes(before: np.ndarray, middle: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether each middle colour is a mixture of the other two, to within rounding. Consecutive labels are not."""
    way = after - before
    gone = middle - before
    share = ((gone * way).sum(axis=-1) / np.maximum((way**2).sum(axis=-1), 1)).clip(0, 1)
    contrast = np.abs(way).max(axis=-1)
    is_near = np.abs(gone - share[:, None] * way).max(axis=-1) <= _ROUNDING_LEVELS + _ROUNDING_SHARE * contrast
    return is_near & (share > 0) & (share < 1) & (contrast > _ROUNDING_LEVELS)


def _regions_and_levels(values: Bricks) -> tuple[int, int, int]:
    """The counts of connected regions and of distinct values, each summed over bricks, and a brick's most values."""
    comm = values.layout.comm
    regions = 0
    levels = [0]
    library = Library(Path(__file__).with_name("regions.c"), {}, comm)
    for brick in values:
        line = brick.ravel()
        starts = np.flatnonzero(np.concatenate([[True], line[1:] != line[:-1], [True]]))
        found, places = np.unique(line[starts[:-1]], return_inverse=True)
        labels = np.repeat(places.astype(np.int32), np.diff(starts))
        parts = np.empty(len(line), np.int32)
        library.call("connect_pixels", *(1, *brick.shape)[-3:], labels, parts)
        regions += int(np.count_nonzero(parts == np.arange(len(line))))
        levels.append(len(found))
    return comm.allreduce(regions), comm.allreduce(sum(levels)), max(comm.allgather(max(levels)))
