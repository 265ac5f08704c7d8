"""What lies around some points of a domain: other points, the grid's cells, and the band's pieces."""

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..grids.grid import Grid
from ..operators.band import Band
from ..runtime.exchange import spanned
from ..runtime.point_search import point_tree
from ..stepping.forced_cells import ForcedCells

#: In cell sizes. A tiny offset, in a direction that no symmetry of a mesh singles out.
_SKEW = 1e-6 * np.array([0.75, 0.57, 0.32])
_POINTS_AT_ONCE = 1 << 16


class Places:
    """A set of points in a grid's domain, with searches for neighbours that cross periodic seams."""

    def __init__(self, points: np.ndarray, grid: Grid) -> None:
        self._grid = grid
        self.tree = point_tree(self._wrapped(points), grid.periods)

    def nearest(self, points: np.ndarray, within: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the distance to the nearest place, or infinity if none is `within`, and its index."""
        return self.tree.query(self._wrapped(points), distance_upper_bound=within)

    def pairs(self, points: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All pairs of a point and a place `within` this distance: the index of each, and their distance."""
        near = np.flatnonzero(self.nearest(points, within)[0] < within)
        found = Places(points[near], self._grid).tree.sparse_distance_matrix(self.tree, within, output_type="ndarray")
        found = found[np.argsort(found["j"], kind="stable")]  # so that sums do not depend on the partition
        return near[found["i"]], found["j"], found["v"]

    def cells_near(self, forced: ForcedCells, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of one of this rank's cells, and a place that may reach it."""

        def may_reach(boxes: np.ndarray) -> np.ndarray:
            limits = reaches.max() + _radii(boxes)
            return self.nearest(boxes.mean(axis=1), limits.max(initial=0))[0] < limits

        cells = forced.cells_where(may_reach)
        boxes = self._grid.boxes[cells]
        found, places, distances = self.pairs(boxes.mean(axis=1), reaches.max() + _radii(boxes).max(initial=0))
        is_reached = distances < reaches[places] + _radii(boxes)[found]
        return cells[found[is_reached]], places[is_reached]

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        """The points relative to the domain's low corner, and in [0, period) along periodic directions."""
        offsets = points - self._grid.bounds[0]
        periods = self._grid.periods
        wrapped = offsets % np.where(periods, periods, np.inf)
        wrapped = np.where(wrapped < periods, wrapped, 0)  # a tiny negative offset rounds up to the period itself
        return np.where(periods, wrapped, offsets)


def separations(grid: Grid, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distances between (..., direction) points, by the shortest way around periodic directions."""
    gaps = first - second
    if grid.periods.any():
        gaps -= grid.periods * np.rint(gaps / np.where(grid.periods, grid.periods, np.inf))
    return np.sqrt(np.einsum("...i,...i", gaps, gaps))


def nearest_nodes(grid: Grid, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Collective. All ranks give the same points, and nodes of their own.

    Returns the points whose nearest node is on this rank, and that node for each. Ties fall alike on any partition.
    """
    distances, nearest = Places(grid.tidied(nodes), grid).nearest(points + grid.spacing * _SKEW[: grid.dimension])
    least = distances.copy()
    grid.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    owners = np.where(np.isfinite(distances) & (distances == least), grid.comm.rank, grid.comm.size)
    grid.comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    ours = np.flatnonzero(owners == grid.comm.rank)
    return ours, nearest[ours]


def band_cells(band: Band, cells: np.ndarray) -> np.ndarray:
    """Collective. Each rank names its own cells of the grid. Returns which of its cells of the band any has named."""
    is_named = np.zeros(band.grid.count, np.int8)
    is_named[cells] = 1
    return np.flatnonzero(band.grid.ask(band.cell_numbers[band.cell_starts], is_named.take))


def pieces_of(band: Band, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pieces of these cells of the band, and how many each cell has."""
    counts = np.diff(band.cell_starts, append=len(band.fields))[cells]
    return spanned(band.cell_starts[cells], counts), counts


def node_points(grid: Grid, corners: np.ndarray) -> np.ndarray:
    """(cell, node, direction), for cells with these corners."""
    return grid.geometry.values(grid.element.nodes) @ corners


def in_chunks(grid: Grid, cells: np.ndarray) -> Iterator[np.ndarray]:
    """A few cells at a time, to bound memory."""
    length = max(1, _POINTS_AT_ONCE // len(grid.element.nodes))
    return (cells[start : start + length] for start in range(0, len(cells), length))


def _radii(boxes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1) / 2
