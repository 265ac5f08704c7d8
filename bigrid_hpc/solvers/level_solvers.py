"""PETSc's options for the solvers on a multigrid's levels, and the names of those that have been set up."""

import math
from collections.abc import Collection

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.options import Options
from .settings import Level

#: With rows scaled by their sums, the eigenvalues are at most 1. This is 2/(1/4 + 1), the best damping for [1/4, 1].
_SMOOTHER_DAMPING = 1.6
#: Bounds the cost of a Chebyshev solve when the mass term is weak.
_MOST_SWEEPS = 40
#: The least eigenvalue of a Jacobi-scaled mass matrix of degree 2 on tetrahedra (Wathen, 1987). Others' are near it.
_LOWEST_OF_A_MASS = 0.25

JACOBI: Options = {"ksp_type": "preonly", "pc_type": "jacobi"}
REDUNDANT_CHOLESKY: Options = {
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_ordering_type": "nd",
}


def distributed_cholesky(comm: MPI.Comm) -> Options:
    package = {"pc_factor_mat_solver_type": "mumps"} if comm.size > 1 else {"pc_factor_mat_ordering_type": "nd"}
    return {"pc_type": "cholesky", **package}


def smoother(given: Collection[str]) -> Options:
    """One Jacobi step, damped for the upper three quarters of the spectrum. Options for all levels overrule it.

    Each row is scaled by its own sum, so that the slivers of boxes at a curved wall do not weaken it elsewhere.
    """
    options: Options = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_richardson_scale": _SMOOTHER_DAMPING}
    options |= {"pc_type": "jacobi", "pc_jacobi_type": "rowl1"}
    return {name: value for name, value in options.items() if f"mg_levels_{name}" not in given}


def chebyshev(matrix: PETSc.Mat, mass_share: float, dimension: int) -> Options:
    """A fixed number of Chebyshev sweeps. The spectrum's lower end comes from the mass term."""
    highest = _highest_eigenvalue(matrix)
    lowest = min(mass_share / (1.5 * dimension), highest / 4)
    return _sweeps(min(math.ceil(0.5 * math.sqrt(highest / lowest)), _MOST_SWEEPS), lowest, highest)


def mass_sweeps(matrix: PETSc.Mat) -> Options:
    """Chebyshev sweeps that nearly invert a matrix in which a consistent mass dominates."""
    highest = _highest_eigenvalue(matrix)
    return _sweeps(math.ceil(math.sqrt(highest / _LOWEST_OF_A_MASS)), _LOWEST_OF_A_MASS, highest)


def _sweeps(count: int, lowest: float, highest: float) -> Options:
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": count,
        "ksp_norm_type": "none",
        "ksp_chebyshev_eigenvalues": f"{float(lowest)!r},{float(highest)!r}",
        "pc_type": "jacobi",
    }


def algebraic(size: int) -> Options:
    """GAMG. Without a small coarse limit, it would factorise a small fine grid outright."""
    return {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": min(50, size // 4)}


def levels_of(pc: PETSc.PC, method: str = "preonly") -> list[Level]:
    """From the finest down, as PETSc has them, so that a user's options show. `method` is the KSP around `pc`."""
    kind = pc.getType()
    if kind == "ksp":
        return levels_of(pc.getKSP().getPC(), pc.getKSP().getType())
    if kind not in ("mg", "gamg"):
        name = "cholesky" if kind == "redundant" else kind  # that is, a factorisation on every rank
        return [Level(pc.getOperators()[1].getSize()[0], name if method == "preonly" else f"{method} with {name}")]
    solvers = [*(pc.getMGSmoother(index) for index in range(pc.getMGLevels() - 1, 0, -1)), pc.getMGCoarseSolve()]
    return [level for ksp in solvers for level in levels_of(ksp.getPC(), ksp.getType())]


def _highest_eigenvalue(matrix: PETSc.Mat) -> float:
    """Gershgorin's bound for the Jacobi-scaled matrix. Unlike an estimate, it does not depend on the partition."""
    starts, _, values = matrix.getValuesCSR()
    sums = np.add.reduceat(np.abs(values), starts[:-1]) if len(values) else values
    return float(matrix.comm.tompi4py().allreduce((sums / matrix.getDiagonal().array_r).max(initial=1), op=MPI.MAX))
