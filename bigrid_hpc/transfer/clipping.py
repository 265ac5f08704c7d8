"""Assembles B_ij = (φ_i, ψ_j) over the overlaps of fine and coarse cells."""

from collections.abc import Iterator
from pathlib import Path

import libsupermesh
import numpy as np
import petsctools
import rtree
import scipy.sparse
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ..grids.cells import Cells
from ..grids.element import Lagrange, quadrature
from ..grids.search import bring, overlaps_in_batches
from ..runtime.native import Library, table
from .interpolation import locate

_ENTRIES_PER_BATCH = 2_000_000
_LEAST_BATCH = 100
#: A gap or an uncovered part below this share of a cell is rounding.
_ROUNDING = 1e-9


class MixedMass:
    """Each rank clips its own fine cells against the coarse cells that are sent to it.

    The sizes are this rank's and the global count of each side's unknowns. With the dual basis in place of φ, a
    cell's block is its volume times the L² projection onto that cell alone.
    """

    def __init__(
        self,
        coarse: Cells,
        coarse_sizes: tuple[int, int],
        fine: Cells,
        fine_sizes: tuple[int, int],
        comm: MPI.Comm,
        with_dual_basis: bool = False,
    ) -> None:
        self._coarse = coarse
        self._cells = fine
        self._comm = comm
        self._sizes = (fine_sizes, coarse_sizes)
        self._shape = (fine_sizes[1], coarse_sizes[1])
        prefix = Path(libsupermesh.get_include()).parent
        macros = _macros(coarse.element, fine.element, with_dual_basis)
        self._library = Library(Path(__file__).with_suffix(".c"), macros, comm, [prefix], _libraries())
        self._nearby = bring(coarse, fine.boxes(), _ROUNDING, comm)
        self._block = (len(fine.element.nodes), len(coarse.element.nodes))
        #: The share of each fine cell that `overlap` found under the coarse mesh.
        self.covered = np.zeros(len(fine))

    def overlap(self) -> PETSc.Mat:
        """The matrix B, over the part of the domain that both meshes cover."""
        entries = []
        for fine, coarse in self._pairs(np.arange(len(self._cells))):
            window = self._nearby.vertices[coarse]
            fractions, part = self._integrate(fine, window, window, self._nearby.unknowns[coarse])
            np.add.at(self.covered, fine, fractions)
            entries.append(part)
        return self._matrix(entries)

    def overhang(self) -> PETSc.Mat | None:
        """The integrals of B over what `overlap` left uncovered, or None if it covered all.

        There, the basis of the nearest coarse cell is continued beyond that cell.
        """
        exposed = np.flatnonzero(self.covered < 1 - _ROUNDING)
        if not self._comm.allreduce(len(exposed)):
            return None
        whole = self._cells.vertices[exposed]
        nearest = locate(self._coarse, whole.mean(axis=1), self._comm, with_vertices=True)
        assert nearest.vertices is not None
        # The integral over each whole cell, less those over its covered parts.
        entries = [self._integrate(exposed, whole, nearest.vertices, nearest.unknowns)[1]]
        for index, coarse in self._pairs(exposed):
            window = self._nearby.vertices[coarse]
            entries.append(
                -self._integrate(exposed[index], window, nearest.vertices[index], nearest.unknowns[index])[1]
            )
        return self._matrix(entries)

    def _pairs(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields batches of cells whose boxes overlap: indices into `chosen`, and into the nearby coarse cells."""
        block_size = self._block[0] * self._block[1]
        crowding = (self._cells.element.dimension - 1) ** 2  # a cell's box meets more others in 3D
        batch = max(_LEAST_BATCH, _ENTRIES_PER_BATCH // block_size // crowding)
        for index, coarse, near in overlaps_in_batches(self._cells.boxes()[chosen], self._nearby.boxes(), batch):
            yield index, near[coarse]

    def _integrate(
        self, fine: np.ndarray, windows: np.ndarray, bases: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, scipy.sparse.coo_array]:
        """Integrates over each fine cell's overlap with its window, which is a simplex.

        ψ is the basis of the coarse cell with the vertices `bases` and the unknowns `columns`. Returns the share of
        each fine cell that its window covers, and the entries of B.
        """
        fractions = np.empty(len(fine))
        blocks = np.empty((len(fine), *self._block))
        self._library.call("integrate", len(fine), self._cells.vertices[fine], windows, bases, fractions, blocks)
        met = np.flatnonzero(fractions)
        # Merge repeated entries at once, through a compact numbering of this batch's rows.
        rows, compact = np.unique(self._cells.unknowns[fine[met]].ravel(), return_inverse=True)
        indices = (
            np.repeat(compact.astype(PETSc.IntType), self._block[1]),
            np.tile(columns[met], self._block[0]).ravel(),
        )
        merged = scipy.sparse.csr_array((blocks[: len(met)].ravel(), indices), (len(rows), self._shape[1])).tocoo()
        return fractions, scipy.sparse.coo_array(
            (merged.data.copy(), (rows[merged.row], merged.col.copy())), self._shape
        )

    def _matrix(self, entries: list[scipy.sparse.coo_array]) -> PETSc.Mat:
        """Collective. The sum of all ranks' entries. It empties the list, to free their memory."""

        def joined(field: str, dtype: DTypeLike) -> np.ndarray:
            return np.concatenate([np.empty(0, dtype), *(getattr(part, field) for part in entries)], dtype=dtype)

        matrix = PETSc.Mat().createAIJ(self._sizes, comm=self._comm)
        matrix.setPreallocationCOO(joined("row", PETSc.IntType), joined("col", PETSc.IntType))
        matrix.setValuesCOO(joined("data", float))
        entries.clear()
        lean = matrix.copy()  # without the maps that would speed up a second assembly
        matrix.destroy()
        return lean


def _libraries() -> list[str]:
    """libsupermesh and what it needs. With gfortran 16.2 or later it is built as an archive, which names nothing."""
    libraries = ["-lsupermesh", str(Path(rtree.core.rt._name).absolute())]  # rtree's libspatialindex
    if libsupermesh.get_library().endswith(".a"):
        mpi_for_fortran = petsctools.get_petscvariables().get("MPIFC_SHOW", "").split()
        libraries += [word for word in mpi_for_fortran if word.startswith(("-L", "-l", "-Wl,"))]
        libraries += ["-lgfortran", "-lstdc++"]
    return libraries


def _macros(coarse: Lagrange, fine: Lagrange, with_dual_basis: bool) -> dict[str, object]:
    points, weights = quadrature(True, fine.dimension, coarse.degree + fine.degree)
    macros: dict[str, object] = {
        "DIM": fine.dimension,
        "POINTS": len(weights),
        "BARYCENTRIC": table(np.column_stack([1 - points.sum(axis=1), points])),
        "WEIGHTS": table(weights / weights.sum()),
        "CENTRE": fine.centre,
    }
    for prefix, element in (("FINE", fine), ("COARSE", coarse)):
        macros[f"{prefix}_COUNT"] = len(element.nodes)
        macros[f"{prefix}_DEGREE"] = element.degree
        macros[f"{prefix}_EXPONENTS"] = table(element.exponents)
        macros[f"{prefix}_COEFFICIENTS"] = table(element.coefficients)
    if with_dual_basis:
        points, weights = quadrature(True, fine.dimension, 2 * fine.degree)
        basis = fine.values(points)
        mass = basis.T * (weights / weights.sum()) @ basis
        macros["FINE_COEFFICIENTS"] = table(fine.coefficients @ np.linalg.inv(mass))
    return macros
