"""A multigrid preconditioner on the active cells, kept until σ changes materially or the band does.

The top level adds a Jacobi step to a solve with degree 1 on the same cells, so the fine grid needs no matrix. That
level is factorised if it is small, and swept where its mass term dominates. Otherwise a V-cycle goes on down through
coarser meshes, or on a strongly graded mesh through GAMG.

It stands in for one of two operators. Where the mesh is fine beside σ, that is σM + A. In a long step, the slow modes
are instead the shifts of the interfaces, w φ with w = √(2F(u)). Since w is nearly in the null space of the rest of the
Jacobian, their energy is ∫ w² (inertia φ² + |∇φ|²), and the lower level holds that.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import tuning
from ..grids.space import Space
from ..operators.cell_loop import CellLoop, Product, shell_matrix
from ..operators.loop import Loop
from ..runtime.options import Options, defaults, prefixed
from ..runtime.timing import phase
from ..transfer.embedding import embedding_in
from .box_levels import BoxLevel
from .settings import Work

#: A preconditioner that is the solve itself must follow every change of σ.
_EXACT_SIGMA_SLACK = 1 + 1e-6
#: With rows scaled by their sums, the eigenvalues are at most 1. This is 2/(1/4 + 1), the best damping for [1/4, 1].
_SMOOTHER_DAMPING = 1.6
#: Bounds the cost of a Chebyshev solve when the mass term is weak.
_MOST_SWEEPS = 40

_JACOBI: Options = {"ksp_type": "preonly", "pc_type": "jacobi"}
_CHOLESKY: Options = {
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_ordering_type": "nd",
}


class Fronts(NamedTuple):
    """The interfaces' shape w, with its peak near 1, and the mass term of their shifts."""

    shape: np.ndarray
    inertia: float


class LowerLevel:
    """Degree 1 on the same cells. `real` is the precision of the fine vectors."""

    def __init__(self, loop: Loop, fixed: np.ndarray, real: type) -> None:
        self.embedding = embedding_in(loop, 1, fixed, real)
        self.loop = CellLoop(self.embedding.coarse, 2)
        space = self.embedding.coarse
        self._load = np.zeros(space.owned)
        self._solution = np.zeros(space.owned)
        self._vectors = space.as_vector(self._load), space.as_vector(self._solution)
        #: PCMG's coarse solver, once `Multigrid` has been set up.
        self.ksp: PETSc.KSP = None

    def prolongation(self) -> PETSc.Mat:
        embedding = self.embedding
        return shell_matrix(embedding.fine, embedding.coarse, Product(embedding.prolong, embedding.restrict_residual))

    def correct(self, residual: np.ndarray, correction: np.ndarray) -> float:
        """`correction` is a local array. Returns this rank's part of residual · correction."""
        self._load[:] = self.embedding.restrict_residual(residual)
        self._vectors[0].stateIncrease()
        self.ksp.solve(*self._vectors)
        self.embedding.prolong(self._solution, local=correction)
        return float(self._load @ self._solution)


class Multigrid:
    """Gives `ksp` its operators and preconditioner, and counts its set-ups in `work` under `name`.

    Without a `jacobian`, the KSP solves σM + A itself, and follows every change of σ.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        jacobian: PETSc.Mat | None,
        loop: Loop,
        fixed: np.ndarray,
        work: Work,
        name: str,
        real: type = float,
    ) -> None:
        self._ksp = ksp
        self._jacobian = jacobian
        self._loop = loop
        self._fixed = fixed
        self._work = work
        self._name = name
        self._real = real
        self._shape: np.ndarray | None = None
        self.sigma = 0.0
        self.setups = 0
        self.lower: LowerLevel | None = None
        self._boxes: BoxLevel | None = None

    @property
    def reusable_sigma(self) -> float:
        """What `prepare` needs to set up the same again, or 0 if that depends on the field."""
        return self.sigma if self._shape is None else 0.0

    def needs_lower_level(self, sigma: float) -> bool:
        # In the fused CG, Jacobi alone is so cheap that the lower level pays only at a weaker mass term.
        is_fused = self._real is not float
        return _mass_share(self._loop, sigma) < (tuning.JACOBI_SUFFICES if is_fused else tuning.MASS_DOMINATES)

    def prepare(self, sigma: float, fronts: Fronts | None = None) -> None:
        """Set up again, unless the present preconditioner is near enough. With `fronts`, their inertia replaces σ."""
        if fronts:
            sigma = fronts.inertia
        slack = tuning.SIGMA_SLACK if self._jacobian else _EXACT_SIGMA_SLACK
        is_stale = (fronts is None) != (self._shape is None) or not self.sigma / slack < sigma < self.sigma * slack
        if fronts and self._shape is not None and self.lower and not is_stale:
            self.lower.embedding.weigh(fronts.shape)
            drift = np.abs(self.lower.embedding.restrict(fronts.shape) - self._shape).max(initial=0)
            is_stale = self._loop.comm.allreduce(drift, op=MPI.MAX) > tuning.STALE_INTERFACE_SHAPE
        if is_stale:
            self._set_up(sigma, fronts)

    @functools.cached_property
    def _level_below(self) -> LowerLevel:
        return LowerLevel(self._loop, self._fixed, self._real)

    @phase("preconditioner")
    def _set_up(self, sigma: float, fronts: Fronts | None) -> None:
        loop = self._loop
        space = self._loop.space
        prefix = self._ksp.getOptionsPrefix()
        given = PETSc.Options(prefix)
        # First choose the method, and the matrix that it is built from. Empty options stand for a V-cycle on that.
        is_small = self._name != "fine" and space.size <= tuning.MOST_FACTORISED[space.dimension]
        is_direct = is_small or (self._jacobian is None and is_worth_factorising(loop, prefix))
        is_customised = any(name.startswith(("pc_", "mg_")) for name in given.getAll())
        needs_multigrid = bool(fronts) or self.needs_lower_level(sigma) or is_customised
        has_levels = needs_multigrid and space.degree > 1 and not is_direct and given.getString("pc_type", "mg") == "mg"
        if is_direct or is_customised or (needs_multigrid and not has_levels):
            stored = _stored(loop, self._fixed, sigma)
            options: Options = {}
            if is_small:
                options = _CHOLESKY
            elif is_direct:
                options = _distributed_cholesky(loop)
        elif self._real is not float and not has_levels:  # the fused CG does its own Jacobi step
            stored = self._jacobian
            options = {"pc_type": "none"}
        else:
            stored = PETSc.Mat().createDiagonal(space.as_vector(loop.stiffness_diagonal + sigma * loop.mass_diagonal))
            options = {"pc_type": "jacobi"}
        pc = PETSc.PC().create(self._ksp.comm)
        pc.setOptionsPrefix(prefix)
        self._ksp.getPC().reset()  # free the old levels before the new ones exist
        self._ksp.setPC(pc)
        self._ksp.setOperators(self._jacobian or _shifted(loop, self._fixed, sigma), stored)
        self.lower = self._level_below if has_levels else None
        self._shape = None
        if self.lower:
            options = self._stack(pc, stored, self.lower, sigma, fronts)
        elif not options:
            options = self._cycle(pc, stored, loop, self._fixed, sigma)
        with defaults({**options, "pc_use_amat": "false"}, prefix):
            pc.setFromOptions()
            pc.setUp()
            # Inner solvers read their options at first use, so use them once while those are in the database.
            if self.lower and self._real is not float:
                self.lower.ksp.setUp()
                self.lower.correct(*np.zeros((2, space.local), self._real))
            elif options["pc_type"] not in ("jacobi", "none"):
                pc.apply(space.vector(), space.vector())
        self.sigma = sigma
        self.setups = self.setups + 1
        self._work[f"{self._name}_preconditioner_setups"] += 1

    def _stack(self, pc: PETSc.PC, top: PETSc.Mat, lower: LowerLevel, sigma: float, fronts: Fronts | None) -> Options:
        """Make `pc` an additive PCMG of Jacobi and the lower level. Returns its options."""
        weights: np.ndarray | float = 1.0
        lower.embedding.weigh(fronts.shape if fronts else 1.0)
        if fronts:
            self._shape = lower.embedding.restrict(fronts.shape)
            weights = self._loop.cell_means(fronts.shape**2) + tuning.BULK_WEIGHT
        matrix = _stored(lower.loop, lower.embedding.fixed, sigma, weights)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, lower.prolongation())
        pc.getMGSmoother(1).setOperators(top, top)
        lower.ksp = pc.getMGCoarseSolve()
        lower.ksp.setOperators(matrix, matrix)
        space = lower.loop.space
        share = _mass_share(lower.loop, sigma)
        if space.size <= tuning.MOST_FACTORISED[space.dimension] and not fronts:
            bottom = {"ksp_type": "preonly", **_CHOLESKY}
        elif share >= tuning.SWEEPS_SUFFICE or fronts:
            bottom = _chebyshev(matrix, share, space.dimension)
        else:
            bottom = {
                "ksp_type": "preonly",
                **self._cycle(lower.ksp.getPC(), matrix, lower.loop, lower.embedding.fixed, sigma),
            }
        return (
            {"pc_type": "mg", "pc_mg_type": "additive"}
            | prefixed("mg_levels_", _JACOBI)
            | prefixed("mg_coarse_", bottom)
        )

    def _cycle(self, pc: PETSc.PC, matrix: PETSc.Mat, loop: Loop, fixed: np.ndarray, sigma: float) -> Options:
        """Make `pc` a V-cycle for the matrix, down to where the mass dominates. Returns its options."""
        space = loop.space
        given = PETSc.Options(self._ksp.getOptionsPrefix()).getAll()
        names_a_solver = any("gamg" in name or name in ("pc_type", "mg_coarse_pc_type") for name in given)
        if names_a_solver or space.degree > 1:
            return _algebraic(space.size)
        assert isinstance(space, Space)
        if _is_graded(space) or loop.comm.allreduce(len(fixed)) == space.size:
            return _algebraic(space.size)
        self._boxes = self._boxes or BoxLevel.under(space, fixed)
        levels = [self._boxes]
        while sigma * levels[-1].spacing ** 2 < tuning.MASS_DOMINATES and not levels[-1].is_last:
            levels.append(levels[-1].coarser)
        pc.setType("mg")
        pc.setMGLevels(len(levels) + 1)
        options: Options = {"pc_type": "mg"}
        for index, level in zip(range(len(levels), 0, -1), levels, strict=True):
            pc.getMGSmoother(index).setOperators(matrix, matrix)
            pc.setMGInterpolation(index, level.prolongation)
            options |= prefixed(f"mg_levels_{index}_", _smoother(given))
            matrix = matrix.ptap(level.prolongation)
        pc.getMGCoarseSolve().setOperators(matrix, matrix)
        return options | prefixed("mg_coarse_", _chebyshev(matrix, sigma * levels[-1].spacing ** 2, space.dimension))


def is_worth_factorising(loop: Loop, prefix: str) -> bool:
    """For exact solves with σM + A. MUMPS keeps the factors distributed, but not every PETSc has it."""
    is_customised = any(name.startswith(("ksp_", "pc_", "mg_")) for name in PETSc.Options(prefix).getAll())
    is_possible = loop.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
    return (
        is_possible
        and not is_customised
        and loop.space.size <= tuning.MOST_FACTORISED_FOR_EXACT_SOLVES[loop.space.dimension]
    )


def _distributed_cholesky(loop: Loop) -> Options:
    package = {"pc_factor_mat_solver_type": "mumps"} if loop.comm.size > 1 else {"pc_factor_mat_ordering_type": "nd"}
    return {"pc_type": "cholesky", **package}


def _mass_share(loop: Loop, sigma: float) -> float:
    """σh² for the nodes' spacing h: the weight of the mass term beside the stiffness."""
    return sigma * (loop.space.spacing / loop.space.degree) ** 2


def _stored(loop: Loop, fixed: np.ndarray, sigma: float, weights: np.ndarray | float = 1.0) -> PETSc.Mat:
    """The matrix of weights × (σM + A). The rows and columns of fixed unknowns keep only their diagonal."""
    matrix = loop.assembled(sigma * weights, weights)  # type: ignore[arg-type]  # only a CellLoop is given arrays
    diagonal = matrix.getDiagonal()
    matrix.zeroRowsColumns((fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _shifted(loop: Loop, fixed: np.ndarray, sigma: float) -> PETSc.Mat:
    """σM + A as a shell matrix."""
    slopes = sigma * loop.weights

    def product(direction: np.ndarray) -> np.ndarray:
        result = np.zeros(len(direction))
        loop.add_product(direction, result, slopes)
        result[fixed] = 0
        return result

    return shell_matrix(loop.space, loop.space, Product(product))


def _is_graded(space: Space) -> bool:
    return space.spacing > tuning.GRADED_MESH * space.comm.allreduce(space.cell_sizes.min(initial=np.inf), op=MPI.MIN)


def _highest_eigenvalue(matrix: PETSc.Mat) -> float:
    """Gershgorin's bound for the Jacobi-scaled matrix. Unlike an estimate, it does not depend on the partition."""
    starts, _, values = matrix.getValuesCSR()
    sums = np.add.reduceat(np.abs(values), starts[:-1]) if len(values) else values
    return float(matrix.comm.tompi4py().allreduce((sums / matrix.getDiagonal().array_r).max(initial=1), op=MPI.MAX))


def _smoother(given: Mapping[str, str]) -> Options:
    """One Jacobi step, damped for the upper three quarters of the spectrum. Options for all levels overrule it.

    Each row is scaled by its own sum, so that the slivers of boxes at a curved wall do not weaken it elsewhere.
    """
    options: Options = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_richardson_scale": _SMOOTHER_DAMPING}
    options |= {"pc_type": "jacobi", "pc_jacobi_type": "rowl1"}
    return {name: value for name, value in options.items() if f"mg_levels_{name}" not in given}


def _chebyshev(matrix: PETSc.Mat, mass_share: float, dimension: int) -> Options:
    """Options for a fixed number of Chebyshev sweeps. The spectrum's lower end comes from the mass term."""
    highest = _highest_eigenvalue(matrix)
    lowest = min(mass_share / (1.5 * dimension), highest / 4)
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": min(math.ceil(0.5 * math.sqrt(highest / lowest)), _MOST_SWEEPS),
        "ksp_norm_type": "none",
        "ksp_chebyshev_eigenvalues": f"{float(lowest)!r},{float(highest)!r}",
        "pc_type": "jacobi",
    }


def _algebraic(size: int) -> Options:
    """Options for GAMG. Without a small coarse limit, it would factorise a small fine grid outright."""
    return {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": min(50, size // 4)}
