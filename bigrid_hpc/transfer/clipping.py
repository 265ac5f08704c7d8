"""Assembles B_ij = (φ_i, ψ_j) over the overlaps of fine and coarse cells."""

from pathlib import Path

import libsupermesh
import numpy as np
import petsctools
import rtree
import scipy.sparse
from mpi4py import MPI

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.element import Lagrange, quadrature
from ..grids.search import bring, overlaps_in_batches
from ..runtime.exchange import distinct, run_starts
from ..runtime.machine import vector_bytes
from ..runtime.native import Library, table
from .interpolation import in_compact_order, locate
from .sparse_rows import batches, rows_from, summed
from .splitting import Splitting

#: The search takes this many fine cells at a time. The box of each may touch a hundred others.
_BATCH = 4096
#: A gap or an uncovered part below this share of a cell is rounding.
_ROUNDING = 1e-9
#: The kernel keeps up to this many vectors of quadrature points in registers.
_LARGEST_GROUP = 4
# As in clipping.c.
_WHOLE = -1
_NOT_INVERTED, _NO_MEMORY = 1, 2


class MixedMass:
    """Each rank clips its own fine cells against the coarse cells that are sent to it. All methods are collective.

    A matrix is returned as this rank's run of `owned_rows` rows. The overlapping pairs of cells are found first, and
    give its pattern. The kernel then adds straight to its entries, so no piece of the supermesh is ever stored.

    With the dual basis in place of φ, a simplex's block is its volume times the L² projection onto that cell alone.
    """

    def __init__(
        self,
        coarse: Cells,
        coarse_size: int,
        fine: Cells,
        owned_rows: int,
        comm: MPI.Comm,
        with_dual_basis: bool = False,
    ) -> None:
        self._coarse = coarse
        self._cells = fine
        self._comm = comm
        self._width = coarse_size
        self._starts = run_starts(owned_rows, comm)
        prefix = Path(libsupermesh.get_include()).parent
        macros = _macros(coarse, fine, with_dual_basis, comm)
        self._library = Library(Path(__file__).with_suffix(".c"), macros, comm, [prefix], _libraries())
        self._nearby = bring(coarse, fine.boxes(), _ROUNDING, comm)
        self._windows = np.ascontiguousarray(self._nearby.vertices)
        #: The share of each fine cell that `overlap` found under the coarse mesh.
        self.covered = np.zeros(len(fine))

    def overlap(self) -> scipy.sparse.csr_array:
        """The matrix B, over the part of the domain that both meshes cover."""
        counts, windows = self._meetings(self._cells)
        matrix, self.covered = self._integrated(self._cells, counts, windows, 1.0, self._nearby, windows)
        return matrix

    def overhang(self) -> scipy.sparse.csr_array | None:
        """The integrals of B over what `overlap` left uncovered, or None if it covered all.

        There, the basis of the nearest coarse cell is continued beyond that cell.
        """
        is_exposed = self.covered < 1 - _ROUNDING
        if not self._comm.allreduce(is_exposed.any(), op=MPI.LOR):
            return None
        exposed = self._cells.holding(self._cells.vertices[is_exposed], self._cells.unknowns[is_exposed])
        nearest = locate(self._coarse, exposed.vertices.mean(axis=1), self._comm, with_vertices=True)
        assert nearest.vertices is not None
        # The integral over each whole cell, less those over its covered parts.
        counts, windows = self._meetings(exposed)
        windows = np.insert(windows, np.cumsum(counts), _WHOLE)
        own_nearest = np.repeat(np.arange(len(exposed), dtype=np.int32), counts + 1)
        bases = self._coarse.holding(nearest.vertices, nearest.unknowns)
        return self._integrated(exposed, counts + 1, windows, -1.0, bases, own_nearest)[0]

    def _meetings(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Local. How many of the nearby coarse cells each cell may overlap, and those of one cell after another."""
        vertices = np.ascontiguousarray(cells.vertices)
        boxes = cells.boxes()
        order = in_compact_order(boxes[:, 0]).astype(np.int32)
        parts = [np.empty((2, 0), np.int32)]
        for query, index, near in overlaps_in_batches(boxes[order], self._nearby.boxes(), _BATCH):
            pairs = np.array([order[query], near[index]], np.int32)
            is_kept = np.empty(len(query), dtype=bool)
            self._library.call("sift", len(query), vertices, pairs[0], self._windows, pairs[1], is_kept)
            parts.append(pairs[:, is_kept])
        fine, windows = np.concatenate(parts, axis=1)
        return np.bincount(fine, minlength=len(cells)), windows[np.argsort(fine, kind="stable")]

    def _integrated(
        self, cells: Cells, counts: np.ndarray, windows: np.ndarray, sign: float, bases: Cells, basis: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The sum of `counts` terms for each cell, and the share of each cell that its windows cover.

        A term is `sign` times the integral over the cell's part in a window, with ψ from the cell `bases[basis]`.
        """
        terms = np.append(0, np.cumsum(counts))
        row_numbers, rows = _renumbered(cells.unknowns)
        column_numbers, columns = _renumbered(bases.unknowns)
        meets = rows_from(np.ones(len(basis), dtype=bool), basis, terms, len(bases))
        starts, indices = _pattern(_incidence(rows, len(row_numbers)), meets, _incidence(columns, len(column_numbers)))
        entries = np.zeros(len(indices))
        covered = np.empty(len(cells))
        status = self._library.call(
            "integrate",
            *(len(cells), np.ascontiguousarray(cells.vertices), rows, terms, sign),
            *(self._windows, windows, np.ascontiguousarray(bases.vertices), columns, basis),
            *(starts, indices, entries, np.zeros((len(column_numbers), rows.shape[1])), covered),
        )
        status = self._comm.allreduce(status, op=MPI.MAX)
        if status == _NO_MEMORY:
            raise MemoryError
        if status == _NOT_INVERTED:
            raise InputError(
                "the fine mesh reaches so far beyond a distorted coarse cell that its basis cannot be continued there. "
                "Give the finer space second, or use triangles or tetrahedra."
            )
        matrix = rows_from(entries, indices, starts, self._width)
        for _, some in batches(matrix):
            matrix.indices[some] = column_numbers[matrix.indices[some]]
        matrix.eliminate_zeros()  # of pairs that did not overlap after all
        return summed(matrix, row_numbers, self._starts, self._comm), covered


def _libraries() -> list[str]:
    """libsupermesh and what it needs. With gfortran 16.2 or later it is built as an archive, which names nothing."""
    libraries = ["-lsupermesh", str(Path(rtree.core.rt._name).absolute())]  # rtree's libspatialindex
    if libsupermesh.get_library().endswith(".a"):
        mpi_for_fortran = petsctools.get_petscvariables().get("MPIFC_SHOW", "").split()
        libraries += [word for word in mpi_for_fortran if word.startswith(("-L", "-l", "-Wl,"))]
        libraries += ["-lgfortran", "-lstdc++"]
    return libraries


def _renumbered(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct global numbers in rising order, and each unknown's place among them."""
    numbers, places = distinct(unknowns)
    order = np.argsort(numbers)
    return numbers[order], np.argsort(order).astype(np.int32)[places]


def _incidence(unknowns: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """(cell, unknown): whether the cell has it."""
    starts = np.arange(len(unknowns) + 1) * unknowns.shape[1]
    return rows_from(np.ones(unknowns.size, dtype=bool), unknowns.ravel(), starts, count)


def _pattern(
    fine: scipy.sparse.csr_array, meets: scipy.sparse.csr_array, coarse: scipy.sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The row starts and sorted columns of the matrix that joins the unknowns of cells that meet."""
    pattern = (fine.T.tocsr() @ meets @ coarse).tocsc().tocsr()  # transposing twice sorts in linear time
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)


def _macros(coarse: Cells, fine: Cells, with_dual_basis: bool, comm: MPI.Comm) -> dict[str, object]:
    dimension = fine.element.dimension
    macros: dict[str, object] = {"DIM": dimension}
    splittings = Splitting.of(fine, comm), Splitting.of(coarse, comm)
    for prefix, cells, splitting in zip(("FINE", "COARSE"), (fine, coarse), splittings, strict=True):
        element = cells.element
        side = {
            "VERTICES": len(cells.geometry.nodes),
            "SIMPLICES": len(splitting.simplices),
            "SPLIT": table(splitting.simplices),
            "AXES": table(splitting.axes),
            "IS_AFFINE": int(splitting.is_affine),
            "CENTRE": element.centre,
            "COUNT": len(element.nodes),
            "DEGREE": element.degree,
            "EXPONENTS": table(element.exponents),
            "COEFFICIENTS": table(element.coefficients),
        }
        macros |= {f"{prefix}_{name}": value for name, value in side.items()}
    if with_dual_basis:
        points, weights = quadrature(fine.element.simplex, dimension, 2 * fine.element.degree)
        basis = fine.element.values(points)
        mass = basis.T * (weights / weights.sum()) @ basis
        macros["FINE_COEFFICIENTS"] = table(fine.element.coefficients @ np.linalg.inv(mass))
    degree = sum(side.degree for side in splittings) + max(side.extra_degree for side in splittings)
    return macros | _rule_macros(dimension, degree)


def _rule_macros(dimension: int, degree: int) -> dict[str, object]:
    """A rule on a simplex, in groups of vectors. The last is filled up with points of no weight."""
    points, weights = quadrature(True, dimension, degree)
    lanes = vector_bytes() // 8
    vectors = -(-len(weights) // lanes)
    blocks = -(-vectors // _LARGEST_GROUP)
    group = -(-vectors // blocks)
    spare = blocks * group * lanes - len(weights)
    barycentric = np.pad(Lagrange.linear(True, dimension).values(points), ((0, spare), (0, 0)), mode="edge")
    return {
        "LANES": lanes,
        "BLOCKS": blocks,
        "GROUP": group,
        "BARYCENTRIC": table(barycentric.reshape(blocks, group, lanes, -1).swapaxes(2, 3)),
        "WEIGHTS": table(np.pad(weights / weights.sum(), (0, spare)).reshape(blocks, group, lanes)),
    }
