"""A V-cycle for σM + A, from AIJ matrices alone, kept until σ changes materially."""

import functools
from typing import Any

from firedrake.petsc import PETSc

from ..grids.grid import Grid
from ..options import inserted
from ..timing import phase
from ..transfer.interpolation import interpolation_matrix

#: Unknowns up to which a grid other than the fine one is factorised, by dimension.
DIRECT_LIMIT = {2: 5000, 3: 1500}
#: Once σh² passes this, mass dominates every mode on a level, and a smoother alone solves it.
_MASS_DOMINATES = 1.0

_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none", "pc_type": "sor"}
_CHOLESKY = {"pc_type": "redundant", "redundant_pc_type": "cholesky", "redundant_pc_factor_mat_ordering_type": "nd"}


class _Rung:
    """One level, with the boundary's rows and columns taken out of its matrices."""

    def __init__(self, grid: Grid, tags: list[int | str]) -> None:
        self.grid, self._tags = grid, tags
        self._fixed = grid.boundary_nodes(*tags)

    def operator(self, sigma: float) -> PETSc.Mat:
        matrix = self.grid.stiffness.copy()
        matrix.axpy(sigma, self.grid.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._tags:
            matrix.zeroRowsColumns(self._fixed + self.grid.mass.getOwnershipRange()[0], 1.0)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
        return matrix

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
    """Gives `ksp` its operators and preconditioner. `slack` is the factor by which σ may drift."""

    def __init__(
        self, ksp: PETSc.KSP, jacobian: PETSc.Mat, grid: Grid, tags: list[int | str], is_fine: bool, slack: float = 2.0
    ) -> None:
        self._ksp, self._jacobian, self._is_fine, self.slack = ksp, jacobian, is_fine, slack
        self._top = _Rung(grid, tags)
        self.matrix: PETSc.Mat | None = None
        self.sigma = 0.0
        self.setups = 0

    def prepare(self, sigma: float) -> None:
        if not self.sigma / self.slack < sigma < self.sigma * self.slack:
            self._set_up(sigma)

    @phase("preconditioner")
    def _set_up(self, sigma: float) -> None:
        rungs = [self._top]
        while not self._is_last(rungs[-1], sigma) and rungs[-1].below:
            rungs.append(rungs[-1].below)
        prefix = self._ksp.getOptionsPrefix()
        pc = PETSc.PC().create(self._ksp.comm)
        pc.setOptionsPrefix(prefix)
        self._ksp.getPC().reset()  # free the old levels before the new ones exist
        self._ksp.setPC(pc)
        if self.matrix:
            self.matrix.destroy()
        self.matrix = self._top.operator(sigma)
        self._ksp.setOperators(self._jacobian, self.matrix)
        options = self._bottom_options(rungs[-1], sigma)
        if len(rungs) > 1 and PETSc.Options(prefix).getString("pc_type", "mg") == "mg":
            self._stack(pc, rungs, sigma)
            options = {f"mg_coarse_{name}": value for name, value in {"ksp_type": "preonly", **options}.items()}
            options |= {f"mg_levels_{name}": value for name, value in _SMOOTHER.items()}
        with inserted({**options, "pc_use_amat": False}, prefix):
            pc.setFromOptions()
            pc.setUp()
            pc.apply(*self.matrix.createVecs())  # inner solvers read their options at their first use
        self.sigma = sigma
        self.setups += 1

    def _stack(self, pc: PETSc.PC, rungs: list[_Rung], sigma: float) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(rungs))
        for level, rung in enumerate(reversed(rungs)):
            matrix = self.matrix if rung is self._top else rung.operator(sigma)
            pc.getMGSmoother(level).setOperators(matrix, matrix)
            if level:
                pc.setMGInterpolation(level, rung.prolongation)

    def _is_small(self, rung: _Rung) -> bool:
        return rung.grid.size <= DIRECT_LIMIT[rung.grid.dimension] and not (self._is_fine and rung is self._top)

    def _is_last(self, rung: _Rung, sigma: float) -> bool:
        return self._is_small(rung) or _mass_dominates(rung.grid, sigma)

    def _bottom_options(self, rung: _Rung, sigma: float) -> dict[str, Any]:
        if self._is_small(rung):
            return _CHOLESKY
        if _mass_dominates(rung.grid, sigma):
            return {"pc_type": "sor", "pc_sor_its": 2}
        return {"pc_type": "gamg", "pc_gamg_threshold": 0.01}


def _mass_dominates(grid: Grid, sigma: float) -> bool:
    return sigma * (grid.spacing / grid.degree) ** 2 >= _MASS_DOMINATES
