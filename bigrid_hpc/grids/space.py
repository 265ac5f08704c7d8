"""Unknowns on some cells of a grid, shared out among the ranks."""

import abc
import functools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.events import event
from ..runtime.exchange import run_starts
from .cells import Cells, Shape
from .element import Lagrange

_ENTRIES_AT_ONCE = 1 << 20
_MPI_TYPES = {"d": MPI.DOUBLE, "f": MPI.FLOAT, "l": MPI.LONG, "i": MPI.INT}


class Unknowns(abc.ABC):
    """A distributed vector's layout. A local array has the `owned` unknowns, and then any ghosts."""

    def __init__(self, owned: int, dimension: int, degree: int, comm: MPI.Comm) -> None:
        self.owned = owned
        self.local = owned
        self.dimension = dimension
        self.degree = degree
        self.comm = comm
        self.starts = run_starts(owned, comm)
        self.size = int(self.starts[-1])
        #: Other ranks' unknowns, by global number.
        self.ghosts = np.empty(0, np.int64)
        #: The length of each periodic direction, and 0 for the others.
        self.periods = np.zeros(dimension)

    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """Collective. Where the owned unknowns lie."""

    @property
    @abc.abstractmethod
    def unknown_fields(self) -> np.ndarray:
        """The field of each owned unknown."""

    @property
    @abc.abstractmethod
    def spacing(self) -> float:
        """Collective. The mean cell size."""

    def vector(self) -> PETSc.Vec:
        return self.as_vector(np.zeros(self.owned))

    def as_vector(self, values: np.ndarray) -> PETSc.Vec:
        """A PETSc vector that shares the array's memory."""
        return PETSc.Vec().createWithArray(values, (self.owned, self.size), comm=self.comm)

    @property
    def numbering(self) -> np.ndarray:
        """The global number of each local unknown."""
        return np.concatenate([np.arange(*self.starts[self.comm.rank : self.comm.rank + 2]), self.ghosts])

    def fill(self, local: np.ndarray) -> np.ndarray:
        """Bring the ghosts up to date."""
        return local

    def collect(self, local: np.ndarray, how: MPI.Op = MPI.SUM) -> np.ndarray:
        """Fold the ghosts into their owners, and return the owned part."""
        return local


class Space(Unknowns):
    """Continuous elements, whose cells share nodes."""

    def __init__(
        self,
        geometry: Lagrange,
        element: Lagrange,
        shape: Shape,
        vertices: np.ndarray,
        cell_nodes: np.ndarray,
        owned: int,
        ghosts: np.ndarray,
        comm: MPI.Comm,
    ) -> None:
        super().__init__(owned, element.dimension, element.degree, comm)
        self.geometry = geometry
        self.element = element
        self.shape = shape
        self.vertices = vertices
        self.cell_nodes = np.ascontiguousarray(cell_nodes, dtype=np.int32)
        self.ghosts = ghosts
        self.local = owned + len(ghosts)
        self._source: tuple[Space, np.ndarray] | None = None
        if comm.size > 1:
            owners = np.searchsorted(self.starts[1:-1], ghosts, side="right")
            remote = np.column_stack([owners, ghosts - self.starts[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, remote.ravel())

    def fill(self, local: np.ndarray) -> np.ndarray:
        if self.comm.size > 1:
            exchange = _MPI_TYPES[local.dtype.char], local[: self.owned], local[self.owned :], MPI.REPLACE
            with event("GhostExchange"):
                self._forest.bcastBegin(*exchange)
                self._forest.bcastEnd(*exchange)
        return local

    def collect(self, local: np.ndarray, how: MPI.Op = MPI.SUM) -> np.ndarray:
        if self.comm.size > 1:
            exchange = _MPI_TYPES[local.dtype.char], local[self.owned :], local[: self.owned], how
            with event("GhostExchange"):
                self._forest.reduceBegin(*exchange)
                self._forest.reduceEnd(*exchange)
        return local[: self.owned]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Collective. The local array of these owned values. Do not write to it: on one rank it is the same array."""
        if self.comm.size == 1:
            return owned
        local = np.empty(self.local, owned.dtype)
        local[: self.owned] = owned
        return self.fill(local)

    @property
    def unknown_fields(self) -> np.ndarray:
        if self._source is None:
            return np.zeros(self.owned, np.int64)
        parent, kept = self._source
        return parent.unknown_fields[kept]

    def cells(self) -> Cells:
        return Cells(self.geometry, self.element, self.vertices, self.numbering[self.cell_nodes])

    def chunks(self) -> Iterator[slice]:
        """The cells a few at a time, to bound memory."""
        length = max(1, _ENTRIES_AT_ONCE // self.cell_nodes.shape[1])
        return (slice(start, start + length) for start in range(0, max(len(self.cell_nodes), 1), length))

    def points(self) -> np.ndarray:
        """Where the owned unknowns lie. One on a periodic seam is at its low side, on any partition."""
        basis = self.geometry.values(self.element.nodes).T
        points = np.empty((self.owned, self.dimension))
        for axis in range(self.dimension):
            along = np.full(self.local, np.inf)
            for some in self.chunks():
                np.minimum.at(along, self.cell_nodes[some].ravel(), (self.vertices[some, :, axis] @ basis).ravel())
            points[:, axis] = self.collect(along, MPI.MIN)
        return points

    @functools.cached_property
    def cell_sizes(self) -> np.ndarray:
        """The side of the square or cube that a cell of this size is cut from."""
        return Cells(self.geometry, self.element, self.vertices, self.cell_nodes).sizes()

    @functools.cached_property
    def spacing(self) -> float:
        totals = self.comm.allreduce(np.array([(self.cell_sizes**self.dimension).sum(), len(self.vertices)]))
        return float(totals[0] / totals[1]) ** (1 / self.dimension) if totals[1] else math.inf

    def lowered(self, element: Lagrange) -> tuple["Space", np.ndarray]:
        """Collective.

        The same cells with an element whose nodes are among ours, and the owned unknowns that it keeps.
        """
        space, kept = self._part(element, self.vertices, self.cell_nodes[:, self.element.nearest(element.nodes)])
        space.cell_sizes = self.cell_sizes
        return space, kept

    def restricted(self, cells: np.ndarray) -> tuple["Space", np.ndarray]:
        """Collective. The space on some of the cells, and the owned unknowns that it keeps."""
        return self._part(self.element, self.vertices[cells], self.cell_nodes[cells])

    def _part(self, element: Lagrange, vertices: np.ndarray, cell_nodes: np.ndarray) -> tuple["Space", np.ndarray]:
        is_kept = np.zeros(self.local, dtype=np.int32 if self.comm.size > 1 else bool)
        is_kept[cell_nodes] = 1
        self.collect(is_kept, MPI.MAX)
        kept = np.flatnonzero(is_kept)
        places = np.empty(self.local, np.int32)
        places[kept] = np.arange(len(kept))
        mine, ghosts = np.split(kept, [np.searchsorted(kept, self.owned)])
        if self.comm.size > 1:
            ghosts = self.fill(places + run_starts(len(mine), self.comm)[self.comm.rank])[ghosts]
        part = Space(self.geometry, element, self.shape, vertices, places[cell_nodes], len(mine), ghosts, self.comm)
        part.periods = self.periods
        part._source = (self, mine)
        return part, mine
