"""The two largest order parameters, and their grains, at each node of a band's cells."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..operators.band import Band
from ..runtime.native import Library


class Leaders(NamedTuple):
    """Each is (cell, node). Where a cell has one field only, the second is field 0 with the value −1."""

    first: np.ndarray
    peak: np.ndarray
    second: np.ndarray
    runner_up: np.ndarray
    squares: np.ndarray  # Σ η²


def leaders(band: Band, edges: np.ndarray, values: np.ndarray) -> Leaders:
    """Local. The `Leaders` of the cells whose pieces run between `edges`. `values` is (piece, node), for those."""
    shape = (len(edges) - 1, values.shape[1])
    real = values.dtype
    found = Leaders(*(np.empty(shape, kind) for kind in (np.int32, real, np.int32, real, real)))
    starts = (edges - edges[0]).astype(np.int64)
    fields = band.fields[edges[0] : edges[-1]].astype(np.int64)
    _library(real).call("leaders", *shape, starts, fields, np.ascontiguousarray(values), *found)
    return found


def cell_edges(band: Band, cells_at_once: int) -> Iterator[np.ndarray]:
    """Yields this rank's cells in chunks, each as the first piece of every cell and then one past the last piece."""
    edges = np.append(band.cell_starts, len(band.fields))
    return (edges[start : start + cells_at_once + 1] for start in range(0, len(edges) - 1, cells_at_once))


@functools.cache
def _library(real: np.dtype) -> Library:
    macros = {"REAL": "float" if real == np.float32 else "double"}
    return Library(Path(__file__).with_suffix(".c"), macros, MPI.COMM_SELF)
