"""Points and a distributed grid: which of them it contains, random ones within it, and a field's values at some."""

import numpy as np
from mpi4py import MPI

from ..grids.grid import Grid
from ..grids.lattice import Lattice
from ..operators.active import ActiveSet
from ..operators.band import Band
from ..runtime.exchange import places_among
from .interpolation import locate


def contains(grid: Grid, points: np.ndarray, reach: float = 1e-9) -> np.ndarray:
    """Collective. Whether each point is within `reach` cell sizes of the mesh. All ranks give the same points."""
    if abs(grid.volume / np.ptp(grid.bounds, axis=0).prod() - 1) < 1e-9:  # the mesh fills its box
        slack = reach * (grid.volume / grid.cell_count) ** (1 / grid.dimension)
        return ((points >= grid.bounds[0] - slack) & (points <= grid.bounds[1] + slack)).all(axis=1)
    found = locate(grid.outline(), points, MPI.COMM_SELF, reach, must_find=False).unknowns[:, 0] >= 0
    grid.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.LOR)
    return found


def random_points(grid: Grid, count: int, generator: np.random.Generator) -> np.ndarray:
    """Collective. Uniform in the domain, and the same on any number of ranks."""
    points = np.empty((0, grid.dimension))
    while len(points) < count:
        drawn = generator.uniform(grid.bounds[0], grid.bounds[1], (max(count, 64), grid.dimension))
        points = np.concatenate([points, drawn[contains(grid, drawn)]])
    return points[:count]


class Probes:
    """A scalar field at a few points, which all ranks give alike. All is collective."""

    def __init__(self, active: ActiveSet, points: np.ndarray, reach: float) -> None:
        grid = active.grid
        self._active = active
        self._count = len(points)
        asked = points if grid.comm.rank == 0 else points[:0]
        found = locate(grid.outline(), asked, grid.comm, reach)
        cells, reference = grid.comm.bcast((found.unknowns[:, 0].astype(np.int64), found.reference))
        #: A value is a sum over some cells: for each, its probe, its global number, and the weights of its nodes.
        self._probes = np.arange(len(points))
        self._cells = cells
        self._weights = grid.element.values(reference)
        if isinstance(grid, Lattice):
            stencils = [grid.interpolation(point) for point in points]
            self._cells, self._weights = map(np.concatenate, zip(*stencils, strict=True))
            self._probes = np.repeat(self._probes, len(self._cells) // len(points))

    def __call__(self, band: Band, u: np.ndarray) -> np.ndarray:
        active = self._active
        terms = np.zeros(len(self._cells))
        pieces = places_among(band.cell_numbers, self._cells)
        here = pieces >= 0
        terms[here] = (self._weights[here] * band.by_piece(u)(pieces[here])).sum(axis=1)
        cells = self._cells - active.grid.first
        mine = np.flatnonzero((cells >= 0) & (cells < active.grid.count))
        mine = mine[active.is_resting[cells[mine]]]
        terms[mine] = self._weights[mine].sum(axis=1) * active.values_of(active.labels[cells[mine]])
        return band.comm.allreduce(np.bincount(self._probes, terms, self._count))
