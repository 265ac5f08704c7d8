"""A multigrid preconditioner for σM + A, from AIJ matrices alone, kept until σ changes materially.

The top level adds a Jacobi step to a V-cycle on the levels below. That takes a few more iterations than
a V-cycle throughout, but no product with the largest matrix, and no smoother depends on the partition.
"""

import functools
from typing import Any

from firedrake.petsc import PETSc

from ..grids.grid import Grid
from ..options import defaults, prefixed
from ..timing import phase
from ..transfer.interpolation import interpolation_matrix

#: Unknowns up to which a grid other than the fine one is factorised, by dimension.
DIRECT_LIMIT = {2: 2000, 3: 1000}
#: Once σ(node spacing)² passes this, mass dominates every mode on a level, and Jacobi alone solves it.
_MASS_DOMINATES = 0.5

_JACOBI = {"ksp_type": "preonly", "pc_type": "jacobi"}
_CHOLESKY = {"pc_type": "redundant", "redundant_pc_type": "cholesky", "redundant_pc_factor_mat_ordering_type": "nd"}


def _chebyshev(steps: int, lowest: float) -> dict[str, Any]:
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": steps,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": f"0,{lowest},0,1.1",
        "pc_type": "jacobi",
    }


class _Rung:
    """One level, with the boundary's rows and columns taken out of its matrices."""

    def __init__(self, grid: Grid, tags: list[int | str]) -> None:
        self.grid, self._tags = grid, tags
        self._fixed = grid.boundary_nodes(*tags)

    def operator(self, sigma: float) -> PETSc.Mat:
        matrix = self.grid.assembled_mass.copy()
        matrix.scale(sigma)
        matrix.axpy(1.0, self.grid.stiffness, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if self._tags:
            matrix.zeroRowsColumns(self._fixed + matrix.getOwnershipRange()[0], 1.0)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def diagonal(self, sigma: float) -> PETSc.Mat:
        entries = self.grid.stiffness.getDiagonal()
        entries.axpy(sigma, self.grid.mass.getDiagonal())
        return PETSc.Mat().createDiagonal(entries)

    @functools.cached_property
    def below(self) -> "_Rung | None":
        grid = self.grid.below()
        return _Rung(grid, self._tags) if grid else None

    @functools.cached_property
    def prolongation(self) -> PETSc.Mat:
        assert self.below
        matrix = interpolation_matrix(self.below.grid, self.grid)
        matrix.diagonalScale(self._free(), self.below._free())
        return matrix

    def _free(self) -> PETSc.Vec:
        mask = self.grid.vector()
        mask.set(1)
        mask.array[self._fixed] = 0
        return mask


class Multigrid:
    """Gives `ksp` its operators and preconditioner.

    Without a `jacobian`, the KSP solves σM + A itself, and follows every change of σ.
    """

    def __init__(
        self, ksp: PETSc.KSP, jacobian: PETSc.Mat | None, grid: Grid, tags: list[int | str], is_fine: bool
    ) -> None:
        self._ksp, self._jacobian, self._is_fine = ksp, jacobian, is_fine
        self._top = _Rung(grid, tags)
        self.matrix: PETSc.Mat | None = None
        self.sigma = 0.0
        self.setups = 0

    def prepare(self, sigma: float) -> None:
        slack = 2.0 if self._jacobian else 1 + 1e-6
        if not self.sigma / slack < sigma < self.sigma * slack:
            self._set_up(sigma)

    @phase("preconditioner")
    def _set_up(self, sigma: float) -> None:
        prefix = self._ksp.getOptionsPrefix()
        given = PETSc.Options(prefix)
        rungs = [self._top]
        while given.getString("pc_type", "mg") == "mg" and not self._is_last(rungs[-1], sigma) and rungs[-1].below:
            rungs.append(rungs[-1].below)
        pc = PETSc.PC().create(self._ksp.comm)
        pc.setOptionsPrefix(prefix)
        self._ksp.getPC().reset()  # free the old levels before the new ones exist
        self._ksp.setPC(pc)

        options = self._bottom_options(rungs[-1], sigma) if len(rungs) == 1 else {"pc_type": "mg"}
        customised = any(name.startswith(("pc_", "mg_")) for name in given.getAll())
        jacobi_on_top = self._jacobian and not customised and options["pc_type"] in ("mg", "jacobi")
        self.matrix = self._top.diagonal(sigma) if jacobi_on_top else self._top.operator(sigma)
        self._ksp.setOperators(self._jacobian or self.matrix, self.matrix)
        if len(rungs) > 1:
            options |= self._stack(pc, rungs, sigma)
        with defaults({**options, "pc_use_amat": False}, prefix):
            pc.setFromOptions()
            pc.setUp()
            pc.apply(self._top.grid.vector(), self._top.grid.vector())  # inner solvers read options at first use
        self.sigma = sigma
        self.setups += 1

    def _stack(self, pc: PETSc.PC, rungs: list[_Rung], sigma: float) -> dict[str, Any]:
        """Hang the levels on `pc`, and return the options for their solvers."""
        matrices = [self.matrix, *(rung.operator(sigma) for rung in rungs[1:])]
        _set_levels(pc, rungs[:2], matrices[:2])
        lower = {"ksp_type": "preonly", **self._bottom_options(rungs[-1], sigma)}
        if len(rungs) > 2:
            _set_levels(pc.getMGCoarseSolve().getPC(), rungs[1:], matrices[1:])
            cycle = {"ksp_type": "preonly", "pc_type": "mg"} | prefixed("mg_levels_", _chebyshev(1, 0.25))
            lower = cycle | prefixed("mg_coarse_", lower)
        return {"pc_mg_type": "additive"} | prefixed("mg_levels_", _JACOBI) | prefixed("mg_coarse_", lower)

    def _is_small(self, rung: _Rung) -> bool:
        return rung.grid.size <= DIRECT_LIMIT[rung.grid.dimension] and not (self._is_fine and rung is self._top)

    def _is_last(self, rung: _Rung, sigma: float) -> bool:
        return self._is_small(rung) or _mass_dominates(rung.grid, sigma)

    def _bottom_options(self, rung: _Rung, sigma: float) -> dict[str, Any]:
        if self._is_small(rung):
            return _CHOLESKY
        if _mass_dominates(rung.grid, sigma):
            return {"pc_type": "jacobi"} if rung is self._top else _chebyshev(3, 0.12)
        # Without a small coarse limit, GAMG would factorise a small fine grid outright.
        return {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": min(50, rung.grid.size // 4)}


def _set_levels(pc: PETSc.PC, rungs: list[_Rung], matrices: list[PETSc.Mat]) -> None:
    pc.setType("mg")
    pc.setMGLevels(len(rungs))
    for level, (rung, matrix) in enumerate(zip(rungs[::-1], matrices[::-1], strict=True)):
        pc.getMGSmoother(level).setOperators(matrix, matrix)
        if level:
            pc.setMGInterpolation(level, rung.prolongation)


def _mass_dominates(grid: Grid, sigma: float) -> bool:
    return sigma * (grid.spacing / grid.degree) ** 2 >= _MASS_DOMINATES
