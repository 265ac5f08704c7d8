"""A mass matrix that is applied cell by cell. Stored, it would be the largest array of a run."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from ..native import Library, table
from .element import quadrature
from .ghosts import Ghosted

if TYPE_CHECKING:
    from .grid import Grid


def mass_operator(grid: "Grid") -> PETSc.Mat | None:
    """None unless every cell's Jacobian determinant is constant."""
    points, weights = quadrature(grid.space.finat_element.cell, 2 * grid.degree)
    measures = grid.cells().measures(points)
    if grid.comm.allreduce(measures.shape[1] > 1):
        return None
    basis = grid.element.values(points)
    context = _MassProduct(grid, basis.T * weights @ basis, np.ascontiguousarray(measures[:, 0]))
    matrix = PETSc.Mat().createPython(((grid.owned, grid.size),) * 2, context, comm=grid.comm)
    matrix.setUp()
    return matrix


class _MassProduct:
    def __init__(self, grid: "Grid", reference: np.ndarray, measures: np.ndarray) -> None:
        macros = {"NODES": len(reference), "REFERENCE_MASS": table(reference)}
        self._library = Library(Path(__file__).with_suffix(".c"), macros, grid.comm)
        self._nodes = np.ascontiguousarray(grid.cell_nodes, dtype=np.int32)
        self._reference, self._measures = reference, measures
        self._given, self._result = Ghosted(grid), Ghosted(grid)

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        self._result.array[:] = 0
        values = self._given.fill(given)
        self._library.call("multiply", len(self._nodes), self._nodes, self._measures, values, self._result.array)
        self._result.collect().copy(result)

    def getDiagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        self._result.array[:] = 0
        for nodes, entry in zip(self._nodes.T, self._reference.diagonal(), strict=True):
            np.add.at(self._result.array, nodes, entry * self._measures)
        self._result.collect().copy(result)
