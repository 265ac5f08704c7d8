"""Finds the cells that a rank needs among all ranks' cells, and brings only those."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import libsupermesh
import numpy as np
import rtree

from ..grids.cells import Cells
from ..native import Library

_BINS_PER_DIRECTION = 4


def with_libsupermesh(source: Path, macros: Mapping[str, Any], comm: Any) -> Library:
    spatial_index = str(Path(rtree.core.rt._name).absolute())
    return Library(source, macros, comm, [Path(libsupermesh.get_include()).parent], ["-lsupermesh", spatial_index])


class Search:
    """Boxes are arrays of (box, low or high, direction)."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self._library = with_libsupermesh(Path(__file__).with_suffix(".c"), {}, comm)

    def overlaps(self, queries: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (query, box) pairs that overlap, ordered by query. Local to this rank."""
        if not len(queries) or not len(boxes):
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        # The tree compares strictly, so a bare point on one of its dividing planes would be in neither half.
        hair = 1e-14 * max(queries.max(), -queries.min(), np.ptp(boxes[0]))
        queries, boxes = np.ascontiguousarray(queries + [[-hair], [hair]]), np.ascontiguousarray(boxes)
        corners, count = np.arange(2 * max(len(queries), len(boxes))), np.zeros(1, dtype=int)
        self._library.call("find", boxes.shape[2], len(queries), queries, len(boxes), boxes, corners, count)
        found, starts = np.empty(count[0], dtype=int), np.empty(len(queries) + 1, dtype=int)
        self._library.call("fetch", len(queries), len(found), found, starts)
        return np.repeat(np.arange(len(queries)), np.diff(starts)), found

    def candidates(
        self, queries: np.ndarray, boxes: np.ndarray, batch: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`overlaps` in batches of queries, to bound memory: (query, index into `near`, `near` boxes)."""
        for start in range(0, len(queries), batch):
            some = queries[start : start + batch]
            low, high = some[:, 0].min(axis=0), some[:, 1].max(axis=0)
            near = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
            query, box = self.overlaps(some, boxes[near])
            yield query + start, box, near

    def bring(self, cells: Cells, queries: np.ndarray, margin: float) -> Cells:
        """Every rank's cells whose boxes, widened by `margin`, may touch this rank's queries."""
        if self.comm.size == 1:
            return cells
        outlines = self.comm.allgather(_outline(queries))
        wanted_by = np.repeat(np.arange(self.comm.size), [len(outline) for outline in outlines])
        cell, outline = self.overlaps(cells.boxes(margin), np.concatenate(outlines))
        rank, cell = np.divmod(np.unique(wanted_by[outline] * len(cells) + cell), max(len(cells), 1))
        sent = np.bincount(rank, minlength=self.comm.size)
        received = np.empty_like(sent)
        self.comm.Alltoall(sent, received)

        def exchange(rows: np.ndarray) -> np.ndarray:
            arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
            width = int(np.prod(rows.shape[1:]))
            self.comm.Alltoallv([rows[cell], sent * width], [arrived, received * width])
            return arrived

        return cells.holding(exchange(cells.vertices), exchange(cells.unknowns))


def _outline(boxes: np.ndarray) -> np.ndarray:
    """A few boxes that cover many. One alone would cover far too much around a bent or split part."""
    if not len(boxes):
        return boxes
    low, dimension = boxes[:, 0], boxes.shape[2]
    scaled = (low - low.min(axis=0)) / np.maximum(np.ptp(low, axis=0), 1e-300) * _BINS_PER_DIRECTION
    bins = np.minimum(scaled.astype(int), _BINS_PER_DIRECTION - 1) @ _BINS_PER_DIRECTION ** np.arange(dimension)
    order = np.argsort(bins.astype(np.int8), kind="stable")
    starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
    return np.stack([np.minimum.reduceat(low[order], starts), np.maximum.reduceat(boxes[order, 1], starts)], axis=1)
