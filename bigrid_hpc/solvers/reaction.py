"""The potential's terms on one grid. Energy and residual share one quadrature, as the energy law needs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..grids.element import quadrature
from ..grids.ghosts import Ghosted
from ..grids.grid import Grid
from ..model.potential import Potential
from ..native import Library, table

_LANES = 4


class Span(NamedTuple):
    """The reaction DF(u + start d, u + end d), for the increment d = v − u."""

    start: float
    end: float


EXPLICIT, SECANT, IMPLICIT = Span(0.0, 0.0), Span(0.0, 1.0), Span(1.0, 1.0)


class Reaction:
    def __init__(self, grid: Grid, potential: Potential, quadrature_degree: int) -> None:
        points, weights = quadrature(grid.space.finat_element.cell, quadrature_degree)
        measures = grid.cells().measures(points)
        if grid.comm.allreduce(measures.shape[1] > 1):  # all ranks share one compiled loop
            measures = np.broadcast_to(measures, (len(measures), len(points)))
        secant_points, secant_weights = potential.secant_rule()
        macros = {
            "NODES": len(grid.element.nodes),
            "POINTS": len(points),
            "LANES": _LANES,
            "BASIS": table(grid.element.values(points)),
            "WEIGHTS": table(weights),
            "MEASURES": measures.shape[1],
            "SECANT_COUNT": len(secant_points),
            "SECANT_POINTS": table(secant_points),
            "SECANT_WEIGHTS": table(secant_weights),
            **potential.as_c(),
        }
        self._library = Library(Path(__file__).with_suffix(".c"), macros, grid.comm)
        self._nodes = _in_lanes(grid.cell_nodes.astype(np.int32), "edge")
        self._measures = _in_lanes(measures, "constant")
        self._slopes = np.zeros((len(self._nodes), len(points), _LANES))
        self._old, self._given, self._result = Ghosted(grid), Ghosted(grid), Ghosted(grid)

    def start_from(self, u: PETSc.Vec) -> None:
        self._old.fill(u)

    def add_residual(self, increment: PETSc.Vec, mass: float, strength: float, span: Span, result: PETSc.Vec) -> None:
        """result += (mass d + strength DF, φ). The Jacobian is then the one at this increment."""
        self._result.array[:] = 0
        self._library.call(
            "residual", len(self._nodes), self._nodes, self._measures, self._old.array, self._given.fill(increment),
            float(mass), float(strength), *span, self._result.array, self._slopes,
        )  # fmt: skip
        result.axpy(1, self._result.collect())

    def jacobian_product(self, direction: PETSc.Vec) -> PETSc.Vec:
        """In a work vector, which the next call overwrites."""
        self._result.array[:] = 0
        given = self._given.fill(direction)
        self._library.call("jacobian", len(self._nodes), self._nodes, self._slopes, given, self._result.array)
        return self._result.collect()

    def survey(self, increment: PETSc.Vec) -> np.ndarray:
        """This rank's part of the integrals of F(v), v, d² and (f(v) − f(u)) d."""
        integrals, given = np.zeros(4), self._given.fill(increment)
        self._library.call("survey", len(self._nodes), self._nodes, self._measures, self._old.array, given, integrals)
        return integrals


def _in_lanes(by_cell: np.ndarray, padding: str) -> np.ndarray:
    """(batch, column, lane). The last batch is filled up with cells of no measure."""
    padded = np.pad(by_cell, ((0, -len(by_cell) % _LANES), (0, 0)), padding)  # type: ignore[call-overload]
    return np.ascontiguousarray(padded.reshape(-1, _LANES, by_cell.shape[1]).transpose(0, 2, 1))
