"""Prolongation and restriction as L² projections, for the paper's schemes and the public `Supermesh`.

They take and return the owned values of two cell loops' spaces, and are collective.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..operators.cell_loop import CellLoop, Product, shell_matrix
from ..runtime.options import defaults
from ..runtime.timing import phase
from .interpolation import REACH, OutsideMesh, evaluation_matrix, interpolation_matrix, times
from .overlap import Overlap, check_meshes, check_simplices
from .sparse_rows import as_petsc

#: The relative tolerance of a mass solve that is to be exact.
TIGHT = 1e-13


class MassSolver:
    """Solves with the mass matrix, by CG with Jacobi, whose iteration count does not depend on the mesh size."""

    def __init__(self, loop: CellLoop) -> None:
        self._space = space = loop.space
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOptionsPrefix("transfer_")
        given = PETSc.Options("transfer_")
        diagonal = PETSc.Mat().createDiagonal(space.as_vector(loop.mass_diagonal))
        stored = loop.assembled(1.0, 0.0) if given.hasName("pc_type") else diagonal
        self.ksp.setOperators(shell_matrix(space, space, Product(loop.mass_product)), stored)
        self._tolerance_is_given = given.hasName("ksp_rtol")
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_atol": 1e-150}
        with defaults(options, "transfer_"):
            self.ksp.setFromOptions()

    def solve(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        if not self._tolerance_is_given:
            self.ksp.setTolerances(rtol=tolerance)
        solution = np.zeros(len(load))
        self.ksp.solve(self._space.as_vector(load), self._space.as_vector(solution))
        if self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            return solution + np.nan  # the fault lies with the field, and whoever solves for it will say so
        if self.ksp.getConvergedReason() < 0:
            raise SolverError(
                f"a transfer between the grids did not converge (KSP reason {self.ksp.getConvergedReason()}). "
                "Remove any transfer_ options."
            )
        return solution


class Nested:
    """The coarse space lies in the fine one, so prolongation is interpolation."""

    def __init__(self, coarse: CellLoop, fine: CellLoop, interpolation: PETSc.Mat | None = None) -> None:
        self.coarse = coarse
        self.fine = fine
        self._interpolation = interpolation or interpolation_matrix(coarse.space, fine.space)
        self._coarse_mass = MassSolver(coarse)

    @phase("transfer")
    def prolong(self, coarse: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        return times(self._interpolation, coarse)

    @phase("transfer")
    def restrict(self, fine: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        return self._coarse_mass.solve(self.restrict_residual(self.fine.mass_product(fine)), tolerance)

    @phase("transfer")
    def restrict_residual(self, fine: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        """The transpose of `prolong`."""
        return times(self._interpolation, fine, transposed=True)


class NonNested:
    """Prolongs by solving M_h ũ = B u_H, and restricts by solving M_H u_H = Bᵀ u.

    At a curved wall, where one mesh overhangs the other, the loads are completed so that constants stay constant.
    """

    def __init__(self, coarse: CellLoop, fine: CellLoop) -> None:
        from .clipping import MixedMass

        check_meshes(coarse.space, fine.space)
        self.coarse = coarse
        self.fine = fine
        comm = fine.comm
        assembler = MixedMass(coarse.space.cells(), coarse.space.size, fine.space.cells(), fine.space.owned, comm)
        self.matrix = as_petsc(assembler.overlap(), coarse.space.owned, comm)
        covered = times(self.matrix, np.ones(fine.space.owned), transposed=True)
        self.overlap = fine.comm.allreduce(float(covered.sum()))
        overlap = Overlap(self.overlap, *(fine.comm.allreduce(float(loop.weights.sum())) for loop in (fine, coarse)))
        overlap.check(max(fine.space.spacing, coarse.space.spacing), fine.space.dimension)
        with overlap.explaining():
            overhang = assembler.overhang()
            self._fine_overhang = None if overhang is None else as_petsc(overhang, coarse.space.owned, comm)
            self._coarse_overhang = self._lumped_overhang(covered)
        self._coarse_mass = MassSolver(coarse)
        self._fine_mass = MassSolver(fine)

    @phase("transfer")
    def prolong(self, coarse: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        mean = self._mean(coarse, self.coarse)
        load = times(self.matrix, coarse - mean)
        if self._fine_overhang:
            load += times(self._fine_overhang, coarse - mean)
        return self._fine_mass.solve(load, tolerance) + mean

    @phase("transfer")
    def restrict(self, fine: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        mean = self._mean(fine, self.fine)
        load = times(self.matrix, fine - mean, transposed=True)
        if self._coarse_overhang:
            load += self._coarse_overhang(fine - mean)
        return self._coarse_mass.solve(load, tolerance) + mean

    @phase("transfer")
    def restrict_residual(self, fine: np.ndarray, tolerance: float = TIGHT) -> np.ndarray:
        """The transpose of `prolong`."""
        field = self._fine_mass.solve(fine, tolerance)
        load = times(self.matrix, field, transposed=True)
        if self._fine_overhang:
            load += times(self._fine_overhang, field, transposed=True)
        return load

    @staticmethod
    def _mean(field: np.ndarray, loop: CellLoop) -> float:
        """The mean of the nodal values. It bypasses the solve, so that a constant is exact at any tolerance."""
        return loop.comm.allreduce(float(field.sum())) / loop.space.size

    def _lumped_overhang(self, covered: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function from u to the coarse load beyond the fine mesh, or None if no ψ_j reaches there.

        `covered` is ∫ ψ_j over the overlap. Over the rest of ψ_j, u counts with its value at ψ_j's node.
        """
        coarse = self.coarse.space
        fine = self.fine.space
        missing = self.coarse.mass_product(np.ones(coarse.owned)) - covered
        rows = np.flatnonzero(np.abs(missing) > 1e-9 * self.coarse.mass_diagonal)
        if not fine.comm.allreduce(len(rows)):
            return None
        # The gap is a small part of a coarse cell, but may be many fine ones.
        reach = REACH * max(1.0, coarse.spacing / fine.spacing / 4)
        overhang = evaluation_matrix(fine.cells(), coarse.points()[rows], fine.owned, fine.comm, reach, clamp=True)
        return lambda field: np.bincount(rows, missing[rows] * times(overhang, field), len(missing))


Transfer = Nested | NonNested


def transfer_between(coarse: CellLoop, fine: CellLoop, nested: bool | None = None) -> Transfer:
    """The transfer for two grids.

    If `nested` is None, they count as nested if interpolation keeps the L² norm of a random field.
    """
    if nested:
        return Nested(coarse, fine)
    if nested is None:
        with contextlib.suppress(OutsideMesh):
            interpolation = interpolation_matrix(coarse.space, fine.space)
            rough = np.random.default_rng(coarse.comm.rank).standard_normal(coarse.space.owned)
            if np.isclose(fine.norm(times(interpolation, rough)), coarse.norm(rough), rtol=1e-10, atol=0):
                return Nested(coarse, fine, interpolation)
    check_simplices(coarse.space, fine.space)
    return NonNested(coarse, fine)
