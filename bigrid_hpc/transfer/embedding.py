"""Transfers to a lower degree on the same cells, without a matrix."""

import abc
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..grids.element import Lagrange
from ..grids.space import Space, Unknowns
from ..operators.band import Band
from ..operators.cell_loop import CellLoop, in_lanes
from ..operators.loop import Loop
from ..runtime.events import event
from ..runtime.native import Library, aligned_zeros
from ..tiles.loop import TileLoop


class Embedding(abc.ABC):
    """Transfers between a fine space and one of lower degree on the same cells. All is collective.

    The fine space's fixed unknowns get no share of a coarse field.
    """

    fine: Unknowns
    coarse: Space
    #: The coarse unknowns that are fixed.
    fixed: np.ndarray

    @abc.abstractmethod
    def weigh(self, shape: np.ndarray | float) -> None:
        """From now on, `prolong` multiplies its result by `shape`, which is given at the fine unknowns."""

    @abc.abstractmethod
    def prolong(self, coarse: np.ndarray, local: np.ndarray | None = None) -> np.ndarray:
        """The coarse field at the fine nodes. It is written into `local`, if that is given."""

    @abc.abstractmethod
    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """The fine field's values at the coarse nodes."""

    @abc.abstractmethod
    def restrict_residual(self, fine: np.ndarray) -> np.ndarray:
        """The transpose of `prolong`, with nothing at the fixed unknowns."""

    @abc.abstractmethod
    def coarse_nodes(self, band: Band) -> np.ndarray:
        """Local. For the owned coarse unknowns, numbers that are equal where they lie at one place."""

    def restrict_field(self, fine: np.ndarray) -> np.ndarray:
        return self.restrict(fine)


def embedding_in(loop: Loop, degree: int, fixed: np.ndarray, real: type = float) -> Embedding:
    """`degree` is 1, or 2 below an even degree. `real` is the precision of the fine vectors."""
    if isinstance(loop, TileLoop):
        return TileEmbedding(loop, degree, fixed, real)
    assert isinstance(loop, CellLoop)
    return ElementEmbedding(loop, degree, fixed, real)


class TileEmbedding(Embedding):
    """Each tile is a small dense product with its cell's coarse values."""

    def __init__(self, loop: TileLoop, degree: int, fixed: np.ndarray, real: type) -> None:
        self.fine = self._band = band = loop.space
        self.coarse = self._elements = coarse = band.with_elements(degree)
        self._real = real
        self._fine_fixed = fixed
        self._shape: np.ndarray | float = 1.0
        self._basis = _table(coarse.element, band.grid.element, real)
        self._at_coarse_nodes = _table(band.grid.element, coarse.element, float)
        self._valences = self._summed(np.ones(coarse.cell_nodes.shape))
        is_frozen_piece = np.isin(np.arange(len(band.fields)), fixed // band.tile_size)
        is_frozen = self._summed(is_frozen_piece[:, None].astype(float)) > 0
        self.fixed = np.union1d(coarse.rim, np.flatnonzero(is_frozen))

    def weigh(self, shape: np.ndarray | float) -> None:
        self._shape = shape

    def prolong(self, coarse: np.ndarray, local: np.ndarray | None = None) -> np.ndarray:
        local = np.empty(self.fine.local, self._real) if local is None else local
        nodal: np.ndarray = self.coarse.with_ghosts(coarse).astype(self._real)[self.coarse.cell_nodes]
        with event("DegreeTransfer", 2 * len(nodal) * self._basis.size):
            np.matmul(nodal, self._basis, out=self._band.tiles(local))
        local *= self._shape
        local[self._fine_fixed] = 0
        return local

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return self._summed(self._band.tiles(fine) @ self._at_coarse_nodes) / self._valences

    def restrict_residual(self, fine: np.ndarray) -> np.ndarray:
        with event("DegreeTransfer", 2 * len(self._band.fields) * self._basis.size):
            by_cell = self._band.tiles(fine * self._shape) @ self._basis.T
        coarse = self._summed(by_cell)
        coarse[self.fixed] = 0
        return coarse

    def coarse_nodes(self, band: Band) -> np.ndarray:
        return self._elements.nodes

    def _summed(self, by_cell: np.ndarray) -> np.ndarray:
        """Collective. Sums values given as (piece, coarse node) into the owned coarse unknowns."""
        nodes = self.coarse.cell_nodes
        sums = np.bincount(nodes.ravel(), np.broadcast_to(by_cell, nodes.shape).ravel(), self.coarse.local)
        return self.coarse.collect(sums.astype(float, copy=False))


class ElementEmbedding(Embedding):
    """The coarse nodes are among the fine ones."""

    def __init__(self, loop: CellLoop, degree: int, fixed: np.ndarray, real: type) -> None:
        self.fine = fine = loop.space
        element = Lagrange.standard(fine.element.simplex, fine.dimension, degree)
        self.real = real
        self._loop = loop
        self.coarse, self.kept = fine.lowered(element)
        table = _table(element, fine.element, real)
        self._scales: np.ndarray = np.zeros(fine.local, real)
        if degree == 1 and fine.degree == 2 and element.simplex:
            self._shares: np.ndarray = np.full(fine.owned, 0.5, real)
            self._prolong, self._add_restricted = self._along_edges(table)
            self._flops = 2 * fine.owned
        else:
            # Every cell here that has an owned unknown gives it the same value, so their sum is divided by their count.
            self._shares = (1 / loop.cell_counts()[: fine.owned]).astype(real)
            self._prolong, self._add_restricted = self._cell_by_cell(loop, table)
            self._flops = 2 * len(fine.cell_nodes) * table.size
        self._shares[fixed] = 0
        self.fixed = np.flatnonzero(self._shares[self.kept] == 0)
        self.weigh(1.0)

    def _cell_by_cell(self, loop: CellLoop, table: np.ndarray) -> tuple[Callable[..., int], Callable[..., int]]:
        """The kernels that prolong and add the transpose, for any two degrees."""
        if self.real is np.float32:
            loop.prepare_single_precision()
        given = len(table), in_lanes(self.coarse.cell_nodes + 1) - 1, table, self._scales
        work = self.fine.owned, aligned_zeros(self.fine.local, self.real)
        return loop.bound("prolong", self.real, *given), loop.bound("add_restricted", self.real, *given, *work)

    def _along_edges(self, table: np.ndarray) -> tuple[Callable[..., int], Callable[..., int]]:
        """The kernels from degree 1 to 2 on simplices, which are several times faster than the cell loop.

        A node takes the mean of its edge's two ends. A vertex counts as both ends.
        """
        fine = self._loop.space
        is_end = table > 0
        first_end = is_end.argmax(axis=0)
        last_end = len(table) - 1 - is_end[::-1].argmax(axis=0)
        corners = np.column_stack([first_end, last_end])
        ends = np.zeros((fine.local, 2), np.int32)
        ends[fine.cell_nodes] = self.coarse.cell_nodes[:, corners]
        macros = {"REAL": "float" if self.real is np.float32 else "double"}
        library = Library(Path(__file__).with_name("edges.c"), macros, fine.comm)
        given = fine.owned, ends, self._scales
        return library.bound("prolong", *given), library.bound("add_restricted", *given)

    def weigh(self, shape: np.ndarray | float) -> None:
        np.multiply(self._shares, shape, out=self._scales[: self.fine.owned])

    def prolong(self, coarse: np.ndarray, local: np.ndarray | None = None) -> np.ndarray:
        local = np.empty(self.fine.local, self.real) if local is None else local
        given = self.coarse.with_ghosts(coarse)
        with event("DegreeTransfer", self._flops):
            self._prolong(given, local)
        return local[: self.fine.owned]

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return fine[self.kept]

    def coarse_nodes(self, band: Band) -> np.ndarray:
        return band.nodes_of(band.owned_keys[self.kept])

    def restrict_residual(self, fine: np.ndarray) -> np.ndarray:
        coarse = np.zeros(self.coarse.local)
        with event("DegreeTransfer", self._flops):
            self._add_restricted(fine.astype(self.real, copy=False), coarse)
        coarse = self.coarse.collect(coarse)
        coarse[self.fixed] = 0
        return coarse


@functools.cache
def _table(coarse: Lagrange, fine: Lagrange, real: type) -> np.ndarray:
    """The basis of `coarse` at the nodes of `fine`, as (basis function, node)."""
    return np.ascontiguousarray(coarse.values(fine.nodes).T, dtype=real)
