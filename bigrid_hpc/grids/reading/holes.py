"""Finds the places where a mesh of triangles or tetrahedra lacks a cell."""

import itertools

import numpy as np


def missing_simplices(cells: np.ndarray) -> int:
    """Counts the holes of one cell, and the corners (in 3D the edges) at which two stretches of the boundary touch."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sides, counts = _facets(_distinct(np.sort(cells, axis=1))[0])
    outer = sides[counts == 1]
    size = int(cells.max()) + 1
    pinches = np.count_nonzero(_facets(outer)[1] > 2)
    starts, ends = outer[:, :-1].ravel(), outer[:, 1:].ravel()
    boundary_graph = coo_array((np.ones(len(starts)), (starts, ends)), (size, size))
    _, components = connected_components(boundary_graph, directed=False)
    # A connected part of the boundary with only a cell's number of nodes surrounds one missing cell.
    holes = np.count_nonzero(np.bincount(components) == cells.shape[1]) if len(cells) > 1 else 0
    return int(pinches + holes)


def _facets(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct facets, and how many simplices have each. Each simplex's corners must be sorted."""
    width = simplices.shape[1] - 1
    return _distinct(simplices[:, list(itertools.combinations(range(width + 1), width))].reshape(-1, width))


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and how often each occurs. np.unique is several times slower along an axis."""
    rows = rows[np.lexsort(rows.T)]
    firsts = np.flatnonzero(np.diff(rows, axis=0, prepend=-1).any(axis=1))
    return rows[firsts], np.diff(firsts, append=len(rows))
