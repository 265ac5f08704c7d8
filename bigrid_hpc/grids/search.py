"""Finds the cells that a rank needs among all ranks' cells, and brings only those.

Boxes are arrays of (box, low or high, direction). The tree is Firedrake's R-tree: libsupermesh's own
finder recurses without end once 256 boxes share a point.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from firedrake_rtree.firedrake_rtree import ffi, lib

from .cells import Cells

if TYPE_CHECKING:  # reading a mesh uses this module, and must not start MPI
    from mpi4py import MPI

_BINS_PER_DIRECTION = 4


def overlaps(queries: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (query, box) pairs that touch, with each query's pairs together. Local to this rank."""
    half = (queries[:, 1] - queries[:, 0]) / 2
    if not half.any():
        return _containing(queries[:, 0], boxes)
    # The tree takes points, so widen the boxes instead, once for each class of similar queries.
    classes = np.log2(half.max() / np.maximum(half.max(axis=1), 1e-9 * half.max())).astype(int)
    pairs = []
    for size in np.unique(classes):
        chosen = np.flatnonzero(classes == size)
        reach = half[chosen].max(axis=0) + 1e-14 * np.abs(queries[chosen]).max()
        query, box = _containing(queries[chosen, 0] + half[chosen], boxes + [-reach, reach])
        query = chosen[query]
        touch = np.ones(len(query), dtype=bool)
        for axis in range(boxes.shape[2]):
            touch &= (queries[query, 0, axis] <= boxes[box, 1, axis]) & (boxes[box, 0, axis] <= queries[query, 1, axis])
        pairs.append((query[touch], box[touch]))
    return np.concatenate([query for query, _ in pairs]), np.concatenate([box for _, box in pairs])


def overlaps_in_batches(
    queries: np.ndarray, boxes: np.ndarray, batch: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """`overlaps` in bounded memory. Yields (query, index into `near`, `near`), where `near` numbers some boxes."""
    sides = [np.ascontiguousarray(side.T) for side in (boxes[:, 0], boxes[:, 1])]
    for start in range(0, len(queries), batch):
        some = queries[start : start + batch]
        low = some[:, 0].min(axis=0)[:, None]
        high = some[:, 1].max(axis=0)[:, None]
        near = np.flatnonzero(((sides[0] <= high) & (sides[1] >= low)).all(axis=0))
        query, box = overlaps(some, boxes[near])
        yield query + start, box, near


def bring(cells: Cells, queries: np.ndarray, margin: float, comm: "MPI.Comm") -> Cells:
    """Every rank's cells whose boxes, widened by `margin`, may touch this rank's queries."""
    if comm.size == 1:
        return cells
    from ..runtime.exchange import Delivery

    boxes = cells.boxes(margin)
    # A rank's outline goes only to the ranks whose cells, taken as one box, touch it.
    own_extent = np.array([boxes[:, 0].min(axis=0, initial=np.inf), boxes[:, 1].max(axis=0, initial=-np.inf)])
    extents = np.empty((comm.size, *own_extent.shape))
    comm.Allgather(own_extent, extents)
    own = _outline(queries)
    asked, part = np.nonzero(((own[:, 0] <= extents[:, 1:]) & (extents[:, :1] <= own[:, 1])).all(axis=2))
    question = Delivery(asked, comm)
    wanted_by = np.repeat(np.arange(comm.size), question.received)
    cell, outline = overlaps(boxes, question.send(own[part].astype(float)))
    rank, cell = np.divmod(np.unique(wanted_by[outline] * len(cells) + cell), max(len(cells), 1))
    answer = Delivery(rank, comm)
    return cells.holding(answer.send(cells.vertices[cell]), answer.send(cells.unknowns[cell]))


def with_addresses(cells: Cells, comm: "MPI.Comm") -> Cells:
    """The cells, each with its rank and its place there for unknowns. Unlike global numbers, these fit 32 bits."""
    return cells.holding(cells.vertices, np.column_stack([np.full(len(cells), comm.rank), np.arange(len(cells))]))


def _containing(points: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(points) or not len(boxes):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    low, high, flat = (ffi.from_buffer("double[]", np.ascontiguousarray(a)) for a in (boxes[:, 0], boxes[:, 1], points))
    tree = ffi.new("struct RTreeH **")
    found = ffi.new("int64_t **")
    starts = ffi.new("size_t **")
    numbers = ffi.from_buffer("int64_t[]", np.arange(len(boxes), dtype=np.int64))
    status = lib.rtree_bulk_load(tree, low, high, numbers, len(boxes), boxes.shape[2])
    if status or lib.rtree_locate_all_at_points(tree[0], flat, len(points), found, starts):
        raise RuntimeError("the R-tree refused its input")
    counts: np.ndarray = np.diff(np.frombuffer(ffi.buffer(starts[0], 8 * (len(points) + 1)), np.int64))
    box = np.frombuffer(ffi.buffer(found[0], 8 * int(counts.sum())), np.int64).copy()
    lib.rtree_free_ids(found[0], len(box))
    lib.rtree_free_offsets(starts[0], len(points) + 1)
    lib.rtree_free(tree[0])
    return np.repeat(np.arange(len(points)), counts), box


def _outline(boxes: np.ndarray) -> np.ndarray:
    """A few boxes that cover many. One alone would cover far too much around a bent or split part."""
    if not len(boxes):
        return boxes
    low = boxes[:, 0]
    dimension = boxes.shape[2]
    scaled = (low - low.min(axis=0)) / np.maximum(np.ptp(low, axis=0), 1e-300) * _BINS_PER_DIRECTION
    bins = np.minimum(scaled.astype(int), _BINS_PER_DIRECTION - 1) @ _BINS_PER_DIRECTION ** np.arange(dimension)
    order = np.argsort(bins.astype(np.int8), kind="stable")
    starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
    return np.stack([np.minimum.reduceat(low[order], starts), np.maximum.reduceat(boxes[order, 1], starts)], axis=1)
