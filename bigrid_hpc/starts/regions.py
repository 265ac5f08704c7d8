"""Finds labels that cover separate regions. Pixels that share a corner are connected, across periodic seams too."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse.csgraph

from ..runtime.exchange import Delivery, largest_by
from ..runtime.native import Library
from .bricks import Bricks, Excerpt

#: Regions of a label below this share of its largest are specks of the segmentation.
_SPECK_SHARE = 0.1


def first_in_parts(fields: Bricks, wraps: np.ndarray) -> int | None:
    """Collective. The lowest field with more than one region, specks aside, or None."""
    layout = fields.layout
    comm = fields.layout.comm
    library = Library(Path(__file__).with_suffix(".c"), {}, comm)
    excerpt = fields.near(layout.own, 1, wraps)
    links = [np.empty((0, 4), np.int64)]
    for number in layout.own:
        links.extend(_links(excerpt, number, library))
    rows = np.concatenate(links)
    rows = Delivery(rows[:, 0] % comm.size, comm).send(rows)
    return min((field for field in comm.allgather(_first_split_of_links(rows)) if field), default=None)


def _links(excerpt: Excerpt, number: int, library: Library) -> Iterator[np.ndarray]:
    """A brick's edges in the graph of regions, as rows of (field, vertex, vertex, count of pixels).

    The vertices are the brick's connected parts, and pixels on its faces, which have negative numbers. With one more
    layer at its high ends, a brick has each face in common with a neighbour, so both name the same pixels.
    """
    layout = excerpt.layout
    low, high = layout.box(number)
    window = excerpt.window(low, high + 1, np.int32)
    parts = np.empty_like(window)
    first = number * (layout.sides + 1).prod()
    library.call("connect_pixels", *(1, *window.shape)[-3:], window, parts)
    sizes = np.bincount(parts[tuple(map(slice, high - low))].ravel())
    found = np.flatnonzero(sizes)
    yield np.column_stack([window.flat[found], first + found, first + found, sizes[found]])

    is_named = np.zeros(window.shape, dtype=bool)
    for axis in range(window.ndim):
        for end in (0, -1):
            face = window.swapaxes(0, axis)[end]
            named = is_named.swapaxes(0, axis)[end]
            named[..., 0] = True  # one pixel is enough for each run of a label
            named[..., 1:] |= face[..., 1:] != face[..., :-1]
    found = np.flatnonzero(is_named)
    pixels = low + np.column_stack(np.unravel_index(found, window.shape))
    pixels = np.where(excerpt.wraps, pixels % layout.shape, np.minimum(pixels, layout.shape - 1))
    keys = np.ravel_multi_index(tuple(pixels.T), layout.shape)
    yield np.column_stack([window.flat[found], first + parts.flat[found], -1 - keys, np.zeros_like(keys)])


def _first_split_of_links(rows: np.ndarray) -> int | None:
    if not len(rows):
        return None
    vertices, ends = np.unique(rows[:, 1:3].T.ravel(), return_inverse=True)
    first, second = ends.reshape(2, -1)
    fields = largest_by(ends, np.tile(rows[:, 0], 2), len(vertices), 0)
    return first_split(fields, np.bincount(first, rows[:, 3], len(vertices)), first, second)


def first_split(fields: np.ndarray, sizes: np.ndarray, first: np.ndarray, second: np.ndarray) -> int | None:
    """Local. The lowest field that has several regions that are no specks, or None.

    `fields` and `sizes` are those of a graph's vertices, and its edges run from `first` to `second`.
    """
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(fields),) * 2)
    count, regions = scipy.sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(regions, sizes)
    fields = largest_by(regions, fields, count, 0)
    largest = largest_by(fields, sizes, fields.max() + 1, 0.0)
    is_sizeable = sizes > _SPECK_SHARE * largest[fields]
    split = np.flatnonzero(np.bincount(fields[is_sizeable]) > 1)
    return int(split[0]) if len(split) else None
