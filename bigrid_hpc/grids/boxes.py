"""Rectangles and boxes. Each rank generates its own block, so none ever holds the whole mesh."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..parallel import share
from .grid import Level
from .part import MeshPart
from .plex import as_mesh, build_plex

SIDES = ("left", "right", "bottom", "top", "front", "back")
MIN_CELLS_PER_RANK = 32

# The cells of one square or cube, by their corners. Each cut refines into itself, so grids nest.
_PATTERNS = {
    (2, True): [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]],
    (2, False): [[(0, 0), (1, 0), (1, 1), (0, 1)]],
    (3, True): [
        np.cumsum([(0, 0, 0), *path], axis=0).tolist() for path in itertools.permutations(np.eye(3, dtype=int))
    ],
    (3, False): [[(0, 0, 0), (0, 1, 0), (1, 1, 0), (1, 0, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]],
}


def box_level(
    counts: Sequence[int],
    size: Sequence[float],
    origin: Sequence[float],
    periodic: Sequence[bool],
    simplex: bool,
    comm: Any,
) -> Level:
    dimension = len(counts)

    def build() -> Any:
        low = np.array(origin, dtype=float)
        part = _part(np.array(counts), np.array(size), low, np.array(periodic), simplex, comm)
        periods = np.where(periodic, [low, low + size], np.nan)
        return as_mesh(build_plex(part, comm), comm, simplex, reorder=False, periods=periods)

    halved = [max((count + 1) // 2, 3 if wraps else 1) for count, wraps in zip(counts, periodic, strict=True)]
    worth_halving = MIN_CELLS_PER_RANK * comm.size <= math.prod(halved) < math.prod(counts)
    return Level(
        build,
        math.prod(counts) * len(_PATTERNS[dimension, simplex]),
        dimension,
        simplex,
        max(length / count for length, count in zip(size, counts, strict=True)),
        {name: side + 1 for side, name in enumerate(SIDES[: 2 * dimension]) if not periodic[side // 2]},
        box_level(halved, size, origin, periodic, simplex, comm) if worth_halving else None,
    )


def _block(counts: np.ndarray, size: np.ndarray, rank: int, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """This rank's index range, by recursive bisection of the domain: the same region on every grid."""
    low, high = np.zeros(len(counts)), np.ones(len(counts))
    while ranks > 1:
        axis, first = np.argmax((high - low) * size * (1 + 1e-9 * np.arange(len(counts))[::-1])), ranks // 2
        cut = low[axis] + (high[axis] - low[axis]) * first / ranks
        if rank < first:
            high[axis], ranks = cut, first
        else:
            low[axis], rank, ranks = cut, rank - first, ranks - first
    return np.rint(low * counts).astype(int), np.rint(high * counts).astype(int)


def _part(
    counts: np.ndarray, size: np.ndarray, origin: np.ndarray, periodic: np.ndarray, simplex: bool, comm: Any
) -> MeshPart:
    dimension = len(counts)
    pattern = np.array(_PATTERNS[dimension, simplex])
    lattice = tuple(counts + ~periodic)
    low, high = _block(counts, size, comm.rank, comm.size)
    cubes = np.indices(high - low).reshape(dimension, -1).T + low

    def numbers(chosen: np.ndarray, corners: np.ndarray) -> np.ndarray:
        columns = [np.ravel_multi_index(tuple((chosen + corner).T), lattice, mode="wrap") for corner in corners]
        return np.stack(columns, axis=1)

    cells = np.stack([numbers(cubes, cell) for cell in pattern], axis=1).reshape(-1, pattern.shape[1])
    facet_corners = dimension if simplex else 2 ** (dimension - 1)
    facets = [np.empty((0, facet_corners + 1), dtype=int)]
    for axis, side in itertools.product(np.flatnonzero(~periodic), (0, 1)):
        at_wall = cubes[cubes[:, axis] == side * (counts[axis] - 1)]
        for cell in pattern:
            if len(corners := cell[cell[:, axis] == side]) == facet_corners:
                tags = np.full(len(at_wall), 2 * axis + side + 1)
                facets.append(np.column_stack([numbers(at_wall, corners), tags]))
    mine = share(math.prod(lattice), comm)
    indices = np.stack(np.unravel_index(np.arange(mine.start, mine.stop), lattice), axis=1)
    return MeshPart(cells, origin + indices / counts * size, np.concatenate(facets))
