"""Improves a step's first guess on coarser grids, by the full approximation scheme.

With u_H and d_H the restrictions of the field and its increment d, P the prolongation and R the residual,

    R_H(d_H + e) = R_H(d_H) − Pᵀ R_h(d),    d ← d + P e

With more than two grids, that coarse solve starts from the same improvement by the next coarser one.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from .. import tuning
from ..errors import warn
from ..operators.band import Band
from ..operators.cell_loop import CellLoop
from ..operators.pointwise import Sites
from ..runtime.timing import phase
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.settings import GridUse
from ..solvers.step_equation import BandEquation, StepEquation, StepFailure
from .base import SchemeSetup
from .coarse_grid import CoarseGrid

_NOTHING_COARSER = (
    "there is no coarser grid: the coarse solve has at least the unknowns of the grid that it should spare. Name a "
    "coarser mesh or a lower degree, or use the scheme auto without one."
)
_MOSTLY_DROPPED = (
    "most predictions of the coarse grid are dropped, since its solve stalls or misleads. That costs time, but not "
    "accuracy. Use a finer coarse grid, with nodes about ε apart, or a shorter step, or time.scheme = auto."
)


class Transfer(Protocol):
    def prolong(self, coarse: np.ndarray) -> np.ndarray: ...

    def restrict(self, fine: np.ndarray) -> np.ndarray: ...

    def restrict_field(self, fine: np.ndarray) -> np.ndarray: ...

    def restrict_residual(self, fine: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Prediction:
    correction: np.ndarray
    #: The functional's slope along the correction, which is negative.
    slope: float
    #: A lower bound of the norm of the residual before the correction, in (σM + A)⁻¹. The next solve need only reach
    #: its tolerance relative to this.
    size: float


class CoarseLevel:
    """One coarse grid's part of a step, on the cells around a band. All methods are collective."""

    def __init__(
        self,
        setup: SchemeSetup,
        finer: StepEquation,
        equation: StepEquation,
        transfer: Transfer,
        use: GridUse,
        coarser: "CoarseLevel | None" = None,
    ) -> None:
        self._finer = finer
        self._equation = equation
        self._transfer = transfer
        self._coarser = coarser
        self._use = use
        self._tolerance = setup.settings.tolerance or tuning.COARSE_TOLERANCE
        self.solver = ImplicitSolver(equation, setup.settings, setup.work, "coarse", use, tuning.COARSE_PATIENCE)

    @property
    def solvers(self) -> list[ImplicitSolver]:
        """From this level down."""
        return [self.solver, *(self._coarser.solvers if self._coarser else ())]

    def warn_if_mostly_dropped(self) -> None:
        use = self._use
        if use.dropped >= tuning.TELLING_DROPS and use.dropped > use.solves / 2:
            warn(_MOSTLY_DROPPED)

    def predict(self, increment: np.ndarray, residual: np.ndarray) -> Prediction | None:
        """A correction of the finer grid's `increment`, whose residual is given. None if it was dropped."""
        try:
            change, norm = self._solve(increment, residual)
        except StepFailure:  # it only predicts
            self._use.dropped += 1
            return None
        correction = self._transfer.prolong(change)
        correction[self._finer.fixed] = 0
        self._use.prolongations += 1
        slope = self._finer.loop.comm.allreduce(float(residual @ correction))
        if not slope <= 0:
            self._use.dropped += 1
            return None
        return Prediction(correction, slope, -slope / norm if norm else 0.0)  # by the Cauchy–Schwarz inequality

    def adopt(
        self,
        prediction: Prediction,
        increment: np.ndarray,
        residual: np.ndarray,
        linearize: Callable[[np.ndarray], None],
    ) -> bool:
        """Corrects `increment`, unless that would raise the step's functional. `linearize` updates `residual`."""
        increment += prediction.correction
        linearize(increment)
        # The trapezoid rule on the functional's slopes at both ends.
        if prediction.slope + self._finer.loop.comm.allreduce(float(residual @ prediction.correction)) <= 0:
            return True
        self._use.dropped += 1
        increment -= prediction.correction
        linearize(increment)
        return False

    @phase("coarse_solve")
    def _solve(self, fine_increment: np.ndarray, fine_residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The change e of the increment on this grid, and its norm in σM + A."""
        equation = self._equation
        finer = self._finer
        transfer = self._transfer
        u = transfer.restrict_field(finer.u)
        start = transfer.restrict(fine_increment)
        residual = transfer.restrict_residual(fine_residual)
        residual[equation.fixed] = 0
        constant = np.zeros(len(u))
        own_residual = np.empty(len(u))
        equation.pose(u, constant, finer.time, finer.dt, finer.terms)
        equation.residual(start, own_residual)
        constant[:] = finer.terms.theta * (residual - own_residual)
        increment = start.copy()
        size = 0.0
        if self._coarser and (prediction := self._coarser.predict(increment, residual)):
            is_adopted = self._coarser.adopt(
                prediction, increment, residual, lambda at: equation.residual(at, residual)
            )
            size = prediction.size if is_adopted else 0.0
        self.solver.solve(increment, self._tolerance, size)
        change = increment - start
        return change, self.solver.multigrid.stand_in.norm(equation.loop, change)


@phase("setup")
def coarse_level(setup: SchemeSetup, fine: BandEquation) -> CoarseLevel:
    """The grid that was named. Otherwise the default mesh while all cells are active, and then a lower degree."""
    plan = setup.coarse
    degree = fine.band.degree
    if plan.build and (plan.named or fine.band.is_whole or degree == 1):
        return _on_mesh(setup, plan, fine, fine.band, setup.resting_values, 0)
    if degree == 1:
        warn(_NOTHING_COARSER)
    equation, embedding = fine.lowered(2 if degree in (4, 6) else 1)
    use = setup.work.coarse_grid(0, equation.space.degree, equation.space.size, "lower degree")
    return CoarseLevel(setup, fine, equation, embedding, use)


def _on_mesh(
    setup: SchemeSetup,
    plan: CoarseGrid,
    finer: StepEquation,
    finer_band: Band,
    resting_values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    depth: int,
) -> CoarseLevel:
    from ..transfer.link import BandTransfer

    link = plan.link_to(finer_band.grid)
    if plan.grid.size >= finer_band.grid.size:
        warn(_NOTHING_COARSER)
    transfer = BandTransfer(link, finer_band, resting_values)
    band = transfer.coarse
    # Only a nested grid of Gauss–Lobatto cells can lump its mass too.
    loop = CellLoop(band, None if finer.loop.collocated and link.is_nested else 2 * band.degree)
    # A coarse unknown is fixed where the fine ones are. So the coarse mesh needs no names for its boundaries.
    is_fixed = np.zeros(finer_band.owned)
    is_fixed[finer.fixed] = 1
    fixed = np.flatnonzero(transfer.restrict(is_fixed) > 0.5)
    sites = Sites(loop, band.nodes, band.cell_numbers, band.fields) if setup.kernel.coupling else None
    equation = StepEquation(setup.kernel, loop, fixed, sites)
    use = setup.work.coarse_grid(depth, band.degree, band.grid.size, "nested" if link.is_nested else "supermesh")

    def resting_below(cells: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return resting_values(link.cells_under(cells), fields)

    coarser = _on_mesh(setup, plan.coarser, equation, band, resting_below, depth + 1) if plan.coarser else None
    return CoarseLevel(setup, finer, equation, transfer, use, coarser)
