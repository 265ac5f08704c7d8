"""A multigrid preconditioner on the active cells, kept until σ changes materially or the band does.

The top level adds a Jacobi step to a solve with degree 1 on the same cells, so the fine grid needs no matrix. That
level is factorised if it is small, and swept where its mass term dominates. Otherwise a V-cycle goes on down through
coarser meshes, or on a strongly graded mesh through GAMG.

It stands in for one of two operators. Where the mesh is fine beside σ, that is σM + A. In a long step, the slow modes
are instead the shifts of the interfaces, w φ with w = √(2F(u)). Since w is nearly in the null space of the rest of the
Jacobian, their energy is ∫ w² (inertia φ² + |∇φ|²), and the lower level holds that.
"""

import enum
import functools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import tuning
from ..grids.space import Space
from ..operators.cell_loop import CellLoop, Product, shell_matrix
from ..operators.loop import Loop
from ..runtime.options import Options, defaults, prefixed, steering
from ..runtime.timing import phase
from ..transfer.embedding import embedding_in
from . import level_solvers
from .box_levels import BoxLevel
from .settings import Level, PreconditionerUse, Work
from .stand_in import StandIn, with_fixed

#: A preconditioner that is the solve itself must follow every change of σ.
_EXACT_SIGMA_SLACK = 1 + 1e-6


class _Method(enum.Enum):
    FACTORISED_ON_EVERY_RANK = enum.auto()
    FACTORISED = enum.auto()
    JACOBI = enum.auto()
    SWEEPS = enum.auto()
    LOWER_DEGREE = enum.auto()
    V_CYCLE = enum.auto()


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

    Without a `jacobian`, the KSP solves σM + A itself, and follows every change of σ. It has lower levels where it
    needs them, and also wherever the mass share is below `levels_up_to`.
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
        levels_up_to: float = 0.0,
    ) -> None:
        self._ksp = ksp
        self._jacobian = jacobian
        self._loop = loop
        self._fixed = fixed
        self._work = work
        self._name = name
        self._real = real
        self._is_fused = real is not float
        self._levels_up_to = levels_up_to
        self._shape: np.ndarray | None = None
        self.stand_in = StandIn(0.0)
        self.setups = 0
        self.lower: LowerLevel | None = None
        self._boxes: BoxLevel | None = None
        self._use: PreconditionerUse | None = None

    @property
    def reusable_sigma(self) -> float:
        """What `prepare` needs to set up the same again, or 0 if that depends on the field or the place."""
        return self.stand_in.sigma if self._shape is None and self.stand_in.local is None else 0.0

    def needs_lower_level(self, sigma: float) -> bool:
        # In the fused CG, Jacobi alone is so cheap that the lower level pays only at a weaker mass term.
        return _mass_share(self._loop, sigma) < (tuning.JACOBI_SUFFICES if self._is_fused else tuning.MASS_DOMINATES)

    def prepare(self, stand_in: StandIn, fronts: Fronts | None = None) -> None:
        """Set up again, unless the present preconditioner is near enough. With `fronts`, their inertia replaces σ."""
        comm = self._loop.comm
        if fronts:
            stand_in = StandIn(fronts.inertia)
        slack = tuning.SIGMA_SLACK if self._jacobian else _EXACT_SIGMA_SLACK
        is_stale = (fronts is None) != (self._shape is None) or not stand_in.is_near(self.stand_in, slack, comm)
        if fronts and self._shape is not None and self.lower and not is_stale:
            self.lower.embedding.weigh(fronts.shape)
            drift = np.abs(self.lower.embedding.restrict(fronts.shape) - self._shape).max(initial=0)
            is_stale = comm.allreduce(drift, op=MPI.MAX) > tuning.STALE_INTERFACE_SHAPE
        if is_stale:
            self._set_up(stand_in, fronts)

    def note_solve(self) -> None:
        assert self._use
        if self._loop.space.size:  # once every cell rests, there is nothing to solve for
            self._use.solves += 1

    @functools.cached_property
    def _level_below(self) -> LowerLevel:
        return LowerLevel(self._loop, self._fixed, self._real)

    @property
    def _prefix(self) -> str:
        return self._ksp.getOptionsPrefix()

    @property
    def _is_customised(self) -> bool:
        return any(name.startswith(("pc_", "mg_")) for name in steering(self._prefix))

    def _choose(self, sigma: float, fronts: Fronts | None) -> _Method:
        space = self._loop.space
        if self._name != "fine" and space.size <= tuning.MOST_FACTORISED[space.dimension]:
            return _Method.FACTORISED_ON_EVERY_RANK
        if self._jacobian is None and is_worth_factorising(self._loop, self._prefix):
            return _Method.FACTORISED
        wants_levels = self.needs_lower_level(sigma) or _mass_share(self._loop, sigma) <= self._levels_up_to
        if not (wants_levels or fronts or self._is_customised):
            # An iteration of the coarse SNES costs as much as many products with a stored matrix of low degree.
            has_sweeps = self._name == "coarse" and self._jacobian and not self._loop.collocated and space.degree <= 2
            return _Method.SWEEPS if has_sweeps else _Method.JACOBI
        is_ours = PETSc.Options(self._prefix).getString("pc_type", "mg") == "mg"
        return _Method.LOWER_DEGREE if space.degree > 1 and is_ours else _Method.V_CYCLE

    @phase("preconditioner")
    def _set_up(self, stand_in: StandIn, fronts: Fronts | None) -> None:
        space = self._loop.space
        method = self._choose(stand_in.sigma, fronts)
        pc = PETSc.PC().create(self._ksp.comm)
        pc.setOptionsPrefix(self._prefix)
        self._ksp.getPC().reset()  # free the old levels before the new ones exist
        self._ksp.setPC(pc)
        top = self._top_matrix(method, stand_in)
        self._ksp.setOperators(self._jacobian or stand_in.shell(self._loop, self._fixed), top)
        self.lower = self._level_below if method is _Method.LOWER_DEGREE else None
        self._shape = None
        options = self._build(method, pc, top, stand_in, fronts)
        with defaults({**options, "pc_use_amat": "false"}, self._prefix):
            pc.setFromOptions()
            pc.setUp()
            # Inner solvers read their options at first use, so use them once while those are in the database.
            if self.lower and self._is_fused:
                self.lower.ksp.setUp()
                self.lower.correct(*np.zeros((2, space.local), self._real))
            elif method is not _Method.JACOBI:
                pc.apply(space.vector(), space.vector())
        self.stand_in = stand_in
        self.setups += 1
        levels = [Level(space.size, "jacobi")] if method is _Method.JACOBI else level_solvers.levels_of(pc)
        self._use = self._work.note_setup(self._name, levels)

    def _top_matrix(self, method: _Method, stand_in: StandIn) -> PETSc.Mat:
        """What the preconditioner reads on this grid itself. Jacobi needs only the diagonal."""
        if self._is_customised or method not in (_Method.JACOBI, _Method.LOWER_DEGREE):
            return stand_in.stored(self._loop, self._fixed)
        return PETSc.Mat().createDiagonal(self._loop.space.as_vector(stand_in.diagonal(self._loop)))

    def _build(
        self, method: _Method, pc: PETSc.PC, top: PETSc.Mat, stand_in: StandIn, fronts: Fronts | None
    ) -> Options:
        """Gives `pc` its levels, and returns its options."""
        match method:
            case _Method.FACTORISED_ON_EVERY_RANK:
                return level_solvers.REDUNDANT_CHOLESKY
            case _Method.FACTORISED:
                return level_solvers.distributed_cholesky(self._loop.comm)
            case _Method.JACOBI:
                return {"pc_type": "jacobi"}
            case _Method.SWEEPS:
                return {"pc_type": "ksp", **prefixed("ksp_", level_solvers.mass_sweeps(top))}
            case _Method.LOWER_DEGREE:
                return self._stack(pc, top, self._level_below, stand_in, fronts)
            case _Method.V_CYCLE:
                return self._cycle(pc, top, self._loop, self._fixed, stand_in.sigma)

    def _stack(
        self, pc: PETSc.PC, top: PETSc.Mat, lower: LowerLevel, stand_in: StandIn, fronts: Fronts | None
    ) -> Options:
        """An additive PCMG of Jacobi and the lower level."""
        sigma = stand_in.sigma
        weights: np.ndarray | float = 1.0
        lower.embedding.weigh(fronts.shape if fronts else 1.0)
        if fronts:
            self._shape = lower.embedding.restrict(fronts.shape)
            weights = self._loop.cell_means(fronts.shape**2) + tuning.BULK_WEIGHT
        masses = stand_in.by_cell(self._loop) * weights
        if isinstance(masses, np.ndarray):
            masses = lower.loop.by_point(masses[:, None])
        matrix = with_fixed(lower.loop.assembled(masses, weights), lower.embedding.fixed)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, lower.prolongation())
        pc.getMGSmoother(1).setOperators(top, top)
        lower.ksp = pc.getMGCoarseSolve()
        lower.ksp.setOperators(matrix, matrix)
        space = lower.loop.space
        share = _mass_share(lower.loop, sigma)
        if space.size <= tuning.MOST_FACTORISED[space.dimension] and not fronts:
            bottom = {"ksp_type": "preonly", **level_solvers.REDUNDANT_CHOLESKY}
        elif share >= tuning.SWEEPS_SUFFICE or fronts:
            bottom = level_solvers.chebyshev(matrix, share, space.dimension)
        else:
            cycle = self._cycle(lower.ksp.getPC(), matrix, lower.loop, lower.embedding.fixed, sigma)
            bottom = {"ksp_type": "preonly", **cycle}
        return (
            {"pc_type": "mg", "pc_mg_type": "additive"}
            | prefixed("mg_levels_", level_solvers.JACOBI)
            | prefixed("mg_coarse_", bottom)
        )

    def _cycle(self, pc: PETSc.PC, matrix: PETSc.Mat, loop: Loop, fixed: np.ndarray, sigma: float) -> Options:
        """A V-cycle for the matrix, down to where the mass dominates."""
        space = loop.space
        given = steering(self._prefix)
        names_a_solver = any("gamg" in name or name in ("pc_type", "mg_coarse_pc_type") for name in given)
        if names_a_solver or space.degree > 1:
            return level_solvers.algebraic(space.size)
        assert isinstance(space, Space)
        if _is_graded(space) or loop.comm.allreduce(len(fixed)) == space.size:
            return level_solvers.algebraic(space.size)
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
            options |= prefixed(f"mg_levels_{index}_", level_solvers.smoother(given))
            matrix = matrix.ptap(level.prolongation)
        pc.getMGCoarseSolve().setOperators(matrix, matrix)
        bottom = level_solvers.chebyshev(matrix, sigma * levels[-1].spacing ** 2, space.dimension)
        return options | prefixed("mg_coarse_", bottom)


def is_worth_factorising(loop: Loop, prefix: str) -> bool:
    """For exact solves with σM + A. MUMPS keeps the factors distributed, but not every PETSc has it."""
    is_customised = any(name.startswith(("ksp_", "pc_", "mg_")) for name in steering(prefix))
    is_possible = loop.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
    return (
        is_possible
        and not is_customised
        and loop.space.size <= tuning.MOST_FACTORISED_FOR_EXACT_SOLVES[loop.space.dimension]
    )


def _mass_share(loop: Loop, sigma: float) -> float:
    """σh² for the nodes' spacing h: the weight of the mass term beside the stiffness."""
    return sigma * (loop.space.spacing / loop.space.degree) ** 2


def _is_graded(space: Space) -> bool:
    return space.spacing > tuning.GRADED_MESH * space.comm.allreduce(space.cell_sizes.min(initial=np.inf), op=MPI.MIN)
