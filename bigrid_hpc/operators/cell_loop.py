"""A space's operators, applied cell by cell without a matrix.

An array "at the points" has a value for each quadrature point of this rank. Where the points are the nodes, it is just
the owned unknowns; otherwise it is laid out as (batch, point, lane), with cells of no weight in the last batch.
"""

import functools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..grids.cells import adjugates, determinants, jacobians
from ..grids.space import Space, Unknowns
from ..runtime.events import event
from ..runtime.native import Library
from .loop import Loop
from .reference import LANES, LOOK_AHEAD, ReferenceCell


class CellLoop(Loop):
    """Building it is collective."""

    space: Space

    def __init__(self, space: Space, quadrature_degree: int | None) -> None:
        self.space = space
        self.comm = space.comm
        self.quadrature_degree = quadrature_degree
        self.reference = ReferenceCell.of(space.element, space.shape, quadrature_degree)
        self.collocated = self.reference.collocated
        self._libraries: dict[np.dtype, Library] = {np.dtype(float): self.reference.library(float, self.comm)}
        self._batches = -(-len(space.cell_nodes) // LANES)
        self._layout = self._planned()
        metrics, measures = zip(*(self._geometry(space.vertices[some]) for some in space.chunks()), strict=True)
        self._metrics: dict[np.dtype, np.ndarray] = {np.dtype(float): in_lanes(np.concatenate(metrics))}
        #: |det J| by cell, and by point too where it varies.
        self.measures = np.concatenate(measures)
        self._form = np.zeros(1)

    def prepare_single_precision(self) -> None:
        if np.dtype(np.float32) in self._libraries:
            return
        self._libraries[np.dtype(np.float32)] = self.reference.library(np.float32, self.comm)
        self._metrics[np.dtype(np.float32)] = self._metrics[np.dtype(float)].astype(np.float32)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return self.mass_diagonal if self.collocated else in_lanes(self.measures * self.reference.weights).ravel()

    @functools.cached_property
    def mass_diagonal(self) -> np.ndarray:
        table = self.reference.weights[:, None] * self.reference.basis**2
        return self._combination(in_lanes(self.measures), table if self.measures.shape[1] > 1 else table.sum(axis=0))

    @functools.cached_property
    def stiffness_diagonal(self) -> np.ndarray:
        return self._combination(self._metrics[np.dtype(float)], self.reference.stiffness_diagonals)

    @functools.cached_property
    def points(self) -> np.ndarray:
        if self.collocated:
            return self.space.points()
        positions = self.space.geometry.values(self.reference.points) @ self.space.vertices
        return np.stack([self.by_point(positions[..., axis]) for axis in range(self.space.dimension)], axis=1)

    @functools.cached_property
    def radius(self) -> float:
        """Local. For aligned cells with a diagonal mass, a bound on the eigenvalues of −Δ."""
        sides = np.ptp(self.space.vertices, axis=1)
        return self.reference.line_radius * float((sides**-2.0).sum(axis=1).max(initial=0))

    def by_point(self, by_cell: np.ndarray) -> np.ndarray:
        """Local. From (cell, quadrature point), or one column for all, where the points are not the nodes."""
        return in_lanes(np.broadcast_to(by_cell, (len(by_cell), len(self.reference.points))), repeat_last=True).ravel()

    def at_points(self, owned: np.ndarray) -> np.ndarray:
        if self.collocated:
            return owned
        values = np.empty(self._batches * len(self.reference.points) * LANES, owned.dtype)
        local = self.space.with_ghosts(owned)
        with event("CellToPoints", len(self.measures) * self.reference.sampling_flops):
            self._libraries[owned.dtype].call("interpolate", self._layout, local, values)
        return values

    def tested(self, values: np.ndarray) -> np.ndarray:
        if self.collocated:
            return values
        result = np.zeros(self.space.local, values.dtype)
        with event("CellToNodes", len(self.measures) * self.reference.sampling_flops + self.space.cell_nodes.size):
            self._libraries[values.dtype].call("add_tested", self._layout, values, result)
        return self.space.collect(result)

    def diagonal_of(self, slopes: np.ndarray) -> np.ndarray:
        return slopes if self.collocated else self._combination(slopes, self.reference.basis**2)

    def add_product(self, owned: np.ndarray, result: np.ndarray, slopes: np.ndarray | None = None) -> float:
        form = 0.0
        if self.collocated and slopes is not None:
            term = slopes * owned
            slopes = None
            result += term
            form = float(term @ owned)
        local = self._with_room_for_ghosts(result)
        form += self.local_product(self.space.with_ghosts(owned), local, slopes)()
        if local is not result:
            result[:] = self.space.collect(local)
        return form

    def add_loaded_product(self, owned: np.ndarray, loads: np.ndarray, result: np.ndarray) -> None:
        """In one pass over the cells."""
        if self.collocated:
            super().add_loaded_product(owned, loads, result)
            return
        local = self._with_room_for_ghosts(result)
        given = self._metrics[local.dtype], None, loads, self.space.with_ghosts(owned), local, self._form
        flops = self.reference.product_flops(False) + self.reference.sampling_flops
        with event("CellProduct", len(self.measures) * flops):
            self.bound("apply", float)(*given)
        if local is not result:
            result[:] = self.space.collect(local)

    def local_product(self, local: np.ndarray, result: np.ndarray, slopes: np.ndarray | None) -> Callable[[], float]:
        arguments = self._layout, self._metrics[local.dtype], slopes, None, local, result, self._form
        apply = self._libraries[local.dtype].bound("apply", *arguments)
        form = self._form
        flops = len(self.measures) * self.reference.product_flops(slopes is not None)

        def product() -> float:
            with event("CellProduct", flops):
                apply()
            return float(form[0])

        return product

    def ranges(self, owned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest nodal value of each cell."""
        lows, highs = np.empty((2, self._batches * LANES))
        self._libraries[owned.dtype].call("ranges", self._layout, self.space.with_ghosts(owned), lows, highs)
        return lows[: len(self.measures)], highs[: len(self.measures)]

    def cell_counts(self) -> np.ndarray:
        """Local. How many of this rank's cells have each local unknown."""
        counts = np.zeros(self.space.local)
        ones = in_lanes(np.ones((len(self.measures), 1)))
        self.bound("add_combination", float)(1, ones, np.ones(self.space.cell_nodes.shape[1]), counts)
        return counts

    def cell_means(self, owned: np.ndarray) -> np.ndarray:
        return self.space.with_ghosts(owned)[self.space.cell_nodes] @ self.reference.node_shares.astype(owned.dtype)

    def point_means(self, values: np.ndarray) -> np.ndarray:
        return self._by_cell(values) @ (self.reference.weights / self.reference.weights.sum())

    def assembled(self, mass: np.ndarray | float, stiffness: np.ndarray | float = 1.0) -> PETSc.Mat:
        """For low multigrid levels, and on request. `stiffness` may also have a factor for each cell."""
        reference = self.reference
        space = self.space
        metrics = self._metrics[np.dtype(float)].transpose(0, 2, 1)
        metrics = metrics.reshape(-1, metrics.shape[2])[: len(self.measures)]
        masses = np.einsum("q,qi,qj->qij", reference.weights, reference.basis, reference.basis, optimize=True)
        factors = self.measures * (self._by_cell(mass) if isinstance(mass, np.ndarray) else mass)
        masses = masses.reshape(len(masses), -1) if factors.shape[1] > 1 else masses.sum(axis=0).reshape(1, -1)
        entries = (metrics * np.reshape(stiffness, (-1, 1))) @ reference.stiffness_matrices
        entries += factors @ masses
        numbers = space.numbering[space.cell_nodes].astype(PETSc.IntType)
        width = space.cell_nodes.shape[1]
        matrix = PETSc.Mat().createAIJ(((space.owned, space.size),) * 2, comm=self.comm)
        matrix.setPreallocationCOO(np.repeat(numbers, width), np.tile(numbers, width).ravel())
        matrix.setValuesCOO(entries.ravel())
        lean = matrix.copy()  # without the maps that would speed up a second assembly
        matrix.destroy()
        return lean

    def bound(self, name: str, real: type, *arguments: object) -> Callable[..., int]:
        """One of cell_loop.c's loops over these cells."""
        return self._libraries[np.dtype(real)].bound(name, self._layout, *arguments)

    def _with_room_for_ghosts(self, result: np.ndarray) -> np.ndarray:
        ghosts = np.zeros(len(self.space.ghosts), result.dtype)
        return result if self.comm.size == 1 else np.concatenate([result, ghosts])

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """From the points to (cell, quadrature point)."""
        if self.collocated:
            return self.space.with_ghosts(values)[self.space.cell_nodes]
        count = len(self.reference.points)
        return values.reshape(-1, count, LANES).transpose(0, 2, 1).reshape(-1, count)[: len(self.measures)]

    def _planned(self) -> np.ndarray:
        """The C loop's `Layout`."""
        library = self._libraries[np.dtype(float)]
        starts = np.zeros(self._batches + 1, np.int64)
        nodes = in_lanes(self.space.cell_nodes, repeat_last=True)
        library.call("plan", self._batches, nodes, starts, None, None)
        moves = np.zeros((starts[-1] + LOOK_AHEAD, library.call("move_size")), np.uint8)
        places = np.empty(starts[-1], np.uint16)
        library.call("plan", self._batches, nodes, starts, moves, places)
        self._pointed_at = starts, moves, places
        return np.array([self._batches, self.space.local, *(part.ctypes.data for part in self._pointed_at)], np.int64)

    def _combination(self, factors: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The assembled vector whose part on each cell is that cell's `factors` times `table`."""
        result = np.zeros(self.space.local)
        table = np.ascontiguousarray(np.atleast_2d(table))
        with event("CellDiagonal", (2 * len(table) + 1) * self.space.cell_nodes.size):
            self._libraries[result.dtype].call("add_combination", self._layout, len(table), factors, table, result)
        return self.space.collect(result)

    def _geometry(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By cell: the metric's entries, and |det J|."""
        maps = jacobians(self.space.geometry, vertices, self.reference.metric_points)
        rows = adjugates(maps)
        measures = np.abs(determinants(maps))
        entries = [
            sum(x * y for x, y in zip(rows[a], rows[b], strict=True)) / measures for a, b in self.reference.components
        ]
        return np.stack(entries, axis=2).reshape(len(vertices), measures.shape[1] * len(entries)), measures


def in_lanes(by_cell: np.ndarray, repeat_last: bool = False) -> np.ndarray:
    """From (cell, column) to (batch, column, lane). The last batch is filled up with zeros, or with the last cell."""
    whole, rest = divmod(len(by_cell), LANES)
    laid_out = np.zeros((whole + bool(rest), by_cell.shape[1], LANES), by_cell.dtype)
    laid_out[:whole] = by_cell[: whole * LANES].reshape(whole, LANES, by_cell.shape[1]).transpose(0, 2, 1)
    if rest:
        laid_out[-1, :, :rest] = by_cell[whole * LANES :].T
        laid_out[-1, :, rest:] = by_cell[-1, :, None] if repeat_last else 0
    return laid_out


def shell_matrix(rows: Unknowns, columns: Unknowns, context: "Product") -> PETSc.Mat:
    """A PETSc matrix whose products are the context's methods."""
    matrix = PETSc.Mat().createPython(((rows.owned, rows.size), (columns.owned, columns.size)), context, comm=rows.comm)
    matrix.setUp()
    return matrix


class Product:
    """The context of a shell matrix, from functions of the owned values."""

    def __init__(
        self, forward: Callable[[np.ndarray], np.ndarray], transposed: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        self._forward = forward
        self._transposed = transposed or forward

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._forward(given.array_r)

    def multTranspose(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._transposed(given.array_r)
