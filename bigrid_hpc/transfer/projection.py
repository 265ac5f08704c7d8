"""Prolongation and restriction as L² projections, between nested grids or through a supermesh."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError, SolverError
from ..grids.grid import Grid
from ..options import defaults
from ..timing import phase
from .interpolation import OutsideMesh, evaluation_matrix, interpolation_matrix

TIGHT = 1e-13


class MassSolver:
    """CG with Jacobi, whose iteration count on a mass matrix does not depend on the mesh size."""

    def __init__(self, grid: Grid) -> None:
        self.ksp = PETSc.KSP().create(grid.comm)
        self.ksp.setOptionsPrefix("transfer_")
        self.ksp.setOperators(grid.mass)
        self._tolerance_is_given = PETSc.Options("transfer_").hasName("ksp_rtol")
        with defaults(
            {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_atol": 1e-150}, "transfer_"
        ):
            self.ksp.setFromOptions()

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, tolerance: float) -> None:
        if not self._tolerance_is_given:
            self.ksp.setTolerances(rtol=tolerance)
        self.ksp.solve(load, solution)
        if self.ksp.getConvergedReason() < 0:
            raise SolverError(
                f"a transfer between the grids did not converge (KSP reason {self.ksp.getConvergedReason()}). "
                "Check that the field is finite, and remove any transfer_ options."
            )


class Nested:
    """The coarse space lies in the fine one, so prolongation is interpolation."""

    def __init__(self, coarse: Grid, fine: Grid, interpolation: PETSc.Mat | None = None) -> None:
        self.coarse, self.fine = coarse, fine
        self._interpolation = interpolation or interpolation_matrix(coarse, fine)
        self._coarse_mass = MassSolver(coarse)
        self._coarse_load, self._fine_load = self._interpolation.createVecs()

    @phase("transfer")
    def prolong(self, coarse: PETSc.Vec, fine: PETSc.Vec, tolerance: float = TIGHT) -> None:
        self._interpolation.mult(coarse, fine)

    @phase("transfer")
    def restrict(self, fine: PETSc.Vec, coarse: PETSc.Vec, tolerance: float = TIGHT) -> None:
        self.fine.mass.mult(fine, self._fine_load)
        self._interpolation.multTranspose(self._fine_load, self._coarse_load)
        self._coarse_mass.solve(self._coarse_load, coarse, tolerance)

    @phase("transfer")
    def restrict_residual(self, fine: PETSc.Vec, coarse: PETSc.Vec, tolerance: float = TIGHT) -> None:
        """The transpose of `prolong`."""
        self._interpolation.multTranspose(fine, coarse)


class NonNested:
    """M_h ũ = B u_H, and M_H u_H = Bᵀ u, mended at a curved wall so that constants stay constant."""

    def __init__(self, coarse: Grid, fine: Grid) -> None:
        from .clipping import MixedMass

        if coarse.dimension != fine.dimension or not all(g.cells().geometry.is_affine for g in (coarse, fine)):
            raise InputError("a supermesh needs two meshes of straight triangles, or of straight tetrahedra.")
        if coarse.comm.Compare(fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the two meshes live on different communicators. Build both on the same one.")
        self.coarse, self.fine = coarse, fine
        assembler = MixedMass(coarse, fine)
        self.matrix = assembler.overlap()
        self._coarse_load, self._fine_load = self.matrix.createVecs()
        self._fine_load.set(1)
        self.matrix.multTranspose(self._fine_load, self._coarse_load)
        self.overlap = self._coarse_load.sum()
        try:
            self._check_overlap()
            self._fine_overhang = assembler.overhang()
            self._coarse_overhang = self._lumped_overhang(covered=self._coarse_load)
        except OutsideMesh:
            raise self._different_domains() from None
        self._coarse_mass, self._fine_mass = MassSolver(coarse), MassSolver(fine)

    @phase("transfer")
    def prolong(self, coarse: PETSc.Vec, fine: PETSc.Vec, tolerance: float = TIGHT) -> None:
        mean = self._without_mean(coarse, self._coarse_load)
        self.matrix.mult(self._coarse_load, self._fine_load)
        if self._fine_overhang:
            self._fine_overhang.multAdd(self._coarse_load, self._fine_load, self._fine_load)
        self._fine_mass.solve(self._fine_load, fine, tolerance)
        fine.shift(mean)

    @phase("transfer")
    def restrict(self, fine: PETSc.Vec, coarse: PETSc.Vec, tolerance: float = TIGHT) -> None:
        mean = self._without_mean(fine, self._fine_load)
        self.matrix.multTranspose(self._fine_load, self._coarse_load)
        if self._coarse_overhang:
            rows, overhang, values = self._coarse_overhang
            overhang.mult(self._fine_load, values)
            self._coarse_load.array[rows] += values.array_r
        self._coarse_mass.solve(self._coarse_load, coarse, tolerance)
        coarse.shift(mean)

    @phase("transfer")
    def restrict_residual(self, fine: PETSc.Vec, coarse: PETSc.Vec, tolerance: float = TIGHT) -> None:
        """The transpose of `prolong`."""
        self._fine_mass.solve(fine, self._fine_load, tolerance)
        self.matrix.multTranspose(self._fine_load, coarse)
        if self._fine_overhang:
            self._fine_overhang.multTransposeAdd(self._fine_load, coarse, coarse)

    @staticmethod
    def _without_mean(field: PETSc.Vec, rest: PETSc.Vec) -> float:
        """A constant passes outside the solve, and so is exact at any tolerance."""
        mean = field.sum() / field.getSize()
        field.copy(rest)
        rest.shift(-mean)
        return mean

    def _check_overlap(self) -> None:
        """Polygons in one smooth curve differ by O(H²); anything more is another domain."""
        largest, dimension = max(self.fine.volume, self.coarse.volume), self.fine.dimension
        spacing = max(self.fine.spacing, self.coarse.spacing) / largest ** (1 / dimension)
        if self.overlap < largest * (1 - np.clip(1.5 * (dimension - 1) * spacing**2, 0.03, 0.2)):
            raise self._different_domains()

    def _different_domains(self) -> InputError:
        return InputError(
            f"the two meshes cover different domains: their overlap is {self.overlap / self.fine.volume:.1%} of the "
            f"fine mesh and {self.overlap / self.coarse.volume:.1%} of the coarse one. "
            "Mesh the same geometry, in the same units."
        )

    def _lumped_overhang(self, covered: PETSc.Vec) -> tuple[np.ndarray, PETSc.Mat, PETSc.Vec] | None:
        """Where ψ_j reaches beyond the fine mesh, u counts with its value at ψ_j's node."""
        ones, whole = self.coarse.mass.createVecs()
        ones.set(1)
        self.coarse.mass.mult(ones, whole)
        missing = whole.array_r - covered.array_r
        rows = np.flatnonzero(np.abs(missing) > 1e-9 * self.coarse.mass.getDiagonal().array_r)
        if not self.fine.comm.allreduce(len(rows)):
            return None
        # The gap is a small part of a coarse cell, but may be many fine ones.
        reach = 1.5 * max(1.0, self.coarse.spacing / self.fine.spacing / 4)
        points = self.coarse.points()[rows]
        overhang = evaluation_matrix(self.fine.cells(), points, self.fine.owned, self.fine.comm, reach, clamp=True)
        values = overhang.createVecLeft()
        values.array[:] = missing[rows]
        overhang.diagonalScale(L=values)
        return rows, overhang, values


Transfer = Nested | NonNested


def transfer_between(coarse: Grid, fine: Grid, nested: bool | None = None) -> Transfer:
    """Unless `nested` says, the grids are nested if interpolation keeps the L² norm of a rough field."""
    if nested is not None:
        return Nested(coarse, fine) if nested else NonNested(coarse, fine)
    try:
        interpolation = interpolation_matrix(coarse, fine)
    except OutsideMesh:
        return NonNested(coarse, fine)
    rough, prolonged = interpolation.createVecs()
    rough.array[:] = np.random.default_rng(coarse.comm.rank).standard_normal(coarse.owned)
    interpolation.mult(rough, prolonged)
    if np.isclose(prolonged.dot(fine.mass @ prolonged), rough.dot(coarse.mass @ rough), rtol=1e-10, atol=0):
        return Nested(coarse, fine, interpolation)
    return NonNested(coarse, fine)
