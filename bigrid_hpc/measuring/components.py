"""Counts the separate regions of the upper phase, across ranks and periodic seams."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from mpi4py import MPI

from ..grids.element import linear_subcells
from ..grids.grid import Grid
from ..operators.active import ActiveSet
from ..operators.band import Band
from ..runtime.exchange import Delivery, distinct, largest_by, look_up, run_starts


class RegionCount:
    """Nodes above `level` are joined if they are corners of one linear subcell, or of one resting cell.

    Each rank finds its own regions. Those that share a node are then linked, across the ranks.
    """

    def __init__(self, active: ActiveSet, level: float) -> None:
        self._active = active
        self._level = level
        #: The resting volumes at the last count, which identify the active set, and the regions found for them.
        self._resting: tuple[np.ndarray, tuple[np.ndarray, np.ndarray, int]] | None = None

    def __call__(self, given: Band, values: np.ndarray) -> int:
        """Collective. The number of regions."""
        band, u = given.as_elements(values, given.degree)
        element = band.element
        is_above = band.with_ghosts(u) > self._level
        comm = band.comm
        nodes_above = is_above[band.cell_nodes].sum(axis=1)
        is_all_above = nodes_above == len(element.nodes)
        crossed = band.cell_nodes[(nodes_above > 0) & ~is_all_above]
        subcells = linear_subcells(element)
        subcells = crossed[:, subcells].reshape(-1, subcells.shape[1])
        # In each subcell, a corner below the level is replaced by one above, or by −1 if there is none.
        subcells = np.where(is_above[subcells], subcells, -1)
        subcells = np.where(subcells < 0, subcells.max(axis=1, keepdims=True), subcells)
        # A cell that is wholly above meets the others at its corners, since they are above wherever they touch it.
        groups = np.concatenate([subcells[subcells[:, 0] >= 0], band.cell_nodes[is_all_above][:, element.corners]])
        unknowns, regions, count = _regions(groups)
        # Regions can join only at ghosts, at the owned nodes that are ghosts elsewhere, and on the rim.
        may_be_shared = np.zeros(band.local)
        may_be_shared[band.owned :] = 1
        band.collect(may_be_shared)[band.rim] = 1
        shared = may_be_shared[unknowns] > 0
        rest_nodes, rest_regions, rest_count = self._resting_regions(band.grid)
        nodes = np.concatenate([band.local_nodes[unknowns[shared]], rest_nodes])
        starts = run_starts(count + rest_count, comm)
        delivery = Delivery.by_key(nodes, comm)
        met, places = distinct(delivery.send(nodes))
        regions = delivery.send(np.concatenate([regions[shared], count + rest_regions]) + starts[comm.rank])
        # Link each region to the highest-numbered one that shares the node.
        partners = largest_by(places, regions, len(met), 0)[places]
        return int(starts[-1]) - joins(regions, partners, int(starts[-1]), comm)

    def _resting_regions(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, int]:
        """`_regions` of the resting cells, with only the nodes that an active cell or another rank may have too."""
        active = self._active
        if self._resting is None or self._resting[0] is not active.resting_volumes:
            cells = active.resting_cells()
            cells = cells[active.values_of(active.labels[cells]) > self._level]
            corners = grid.nodes(cells, grid.element.corners)
            nodes, regions, count = _regions(corners)
            places = distinct(corners)[1]
            valences = np.zeros(len(nodes), np.int64)
            valences[places] = grid.valences(cells)[:, grid.element.corners]
            is_open = valences > np.bincount(places.ravel(), minlength=len(nodes))
            self._resting = active.resting_volumes, (nodes[is_open], regions[is_open], count)
        return self._resting[1]


def joins(lower: np.ndarray, upper: np.ndarray, count: int, comm: MPI.Comm) -> int:
    """Collective. By how many the links of all ranks, each from a `lower` to an `upper` number, lessen `count` regions.

    Links are rewired until no region has two that lead up. They then form a forest, in which each is one join.
    """
    while True:
        keys = distinct((lower * count + upper)[lower != upper])[0]
        lower, upper = np.divmod(distinct(Delivery.by_key(keys // max(count, 1), comm).send(keys))[0], max(count, 1))
        regions, places = distinct(lower)
        links, linked = comm.allreduce(np.array([len(lower), len(regions)]))
        if links == linked:
            return int(links)
        # A region keeps the link to its highest partner, to which the other partners are linked instead.
        highest = largest_by(places, upper, len(regions), 0)
        is_rewired = upper != highest[places]
        lower = np.where(is_rewired, upper, lower)
        # Each link then skips one region on its way up, which halves the length of chains.
        ends, end_places = distinct(highest)
        upper = np.maximum(look_up(regions, highest, ends, comm), ends)[end_places][places]


def _regions(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """For rows of keys that belong together: the distinct keys, the region of each, and the number of regions."""
    keys, places = distinct(groups)
    edges = np.repeat(places[:, 0], places.shape[1] - 1), places[:, 1:].ravel()
    graph = scipy.sparse.coo_array((np.ones(len(edges[0]), bool), edges), (len(keys),) * 2)
    count, regions = scipy.sparse.csgraph.connected_components(graph, directed=False) if len(keys) else (0, keys)
    return keys, regions.astype(np.int64), int(count)
