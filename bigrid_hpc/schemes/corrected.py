"""Second-order schemes that predict a step, and correct it by a Newton step of the fine `midpoint` equation."""

import warnings

from firedrake.petsc import PETSc

from ..errors import BigridWarning
from ..solvers.equation import StepEquation, StepFailure
from ..solvers.linear import LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..timing import phase
from .base import BACKWARD_EULER, MIDPOINT, Scheme, Step, Workshop

_MAX_NEWTON_STEPS = 10
#: A Newton step δ leaves a remainder of about δ² min(1, Δt/ε²). Go on while that is over this share of δ.
_REMAINDER_SHARE = 0.03
#: The coarse step only predicts, so this is enough for its solve and its transfers.
_PREDICTOR_TOLERANCE = 1e-2
_MAX_PREDICTOR_ITERATIONS = 200
#: In units of ε². Longer steps are all slow interface motion, which a coarse grid pins instead of predicting.
_LONGEST_COARSE_STEP = 16


class Extrapolated(Scheme):
    """The predictor is the parabola through the last three levels."""

    order = 2
    enforces_energy_law = True

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.solvers["fine"] = self._linear = LinearCorrection(self.fine, self.settings)

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        step.guess.copy(increment)
        self._pose(step, BACKWARD_EULER if step.damped else MIDPOINT, increment)
        self._linear.linearize(increment)
        self._improve_prediction(step, increment)
        nonlinearity = min(1.0, step.dt / self.model.reaction_time) / self.model.potential.amplitude
        for repeat in range(_MAX_NEWTON_STEPS):
            tolerance = (self.settings.tolerance or _REMAINDER_SHARE) if repeat else self._tolerance(step)
            self._linear.correct(increment, step.usual_dt, tolerance)
            if not self._linear.update.norm(PETSc.NormType.INFINITY) * nonlinearity > _REMAINDER_SHARE:
                return
            self._linear.linearize(increment)
        raise StepFailure(f"the fine correction did not settle in {_MAX_NEWTON_STEPS} Newton steps")

    def _improve_prediction(self, step: Step, increment: PETSc.Vec) -> None:
        """Must leave the fine equation linearised at `increment`."""


class Bigrid(Extrapolated):
    """The extrapolated increment d is improved by the full approximation scheme on the coarse grid.

    With u_H and d_H the L² projections of u and d, and R the `midpoint` residual:

        R_H(d_H + e) = R_H(d_H) − Pᵀ R_h(d),    d ← d + P e
    """

    uses_coarse_grid = True

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.transfer = workshop.transfer()
        grid = self.transfer.coarse
        self.coarse = StepEquation(self.model, grid, self.fine.quadrature_degree)
        patience = {"max_iterations": min(self.settings.max_iterations, _MAX_PREDICTOR_ITERATIONS)}
        self._implicit = ImplicitSolver(self.coarse, self.settings.model_copy(update=patience), "coarse")
        self.solvers["coarse"] = self._implicit
        self._u_coarse, self._start, self._d_coarse, self._defect = (grid.vector() for _ in range(4))

    def _improve_prediction(self, step: Step, increment: PETSc.Vec) -> None:
        if step.dt > _LONGEST_COARSE_STEP * self.model.reaction_time:
            return
        try:
            self._solve_coarse(step, increment)
        except StepFailure:
            warnings.warn(
                "the coarse solve did not always converge; those steps were solved on the fine grid alone.",
                BigridWarning,
                stacklevel=1,
            )
            return
        correction, residual = self._linear.update, self._linear.residual
        self.transfer.prolong(self._d_coarse, correction, _PREDICTOR_TOLERANCE)
        self.fine.boundary.clear(correction)
        slope = residual.dot(correction)
        increment.axpy(1, correction)
        self._linear.linearize(increment)
        if not slope + residual.dot(correction) <= 0:  # the step's functional rose: the coarse grid misled
            increment.axpy(-1, correction)
            self._linear.linearize(increment)

    @phase("coarse_solve")
    def _solve_coarse(self, step: Step, increment: PETSc.Vec) -> None:
        """Leaves e in `_d_coarse`."""
        self.transfer.restrict(step.u, self._u_coarse, _PREDICTOR_TOLERANCE / 10)
        self.transfer.restrict(increment, self._start, _PREDICTOR_TOLERANCE)
        self.transfer.restrict_residual(self._linear.residual, self._defect, _PREDICTOR_TOLERANCE)
        self.coarse.pose(self._u_coarse, step.dt, self.fine.terms)
        self.coarse.constant.zeroEntries()
        self.coarse.residual(self._start, self._d_coarse)
        self.coarse.constant.waxpy(-1, self._d_coarse, self._defect)
        self._start.copy(self._d_coarse)
        self._implicit.solve(self._d_coarse, self.settings.tolerance or _PREDICTOR_TOLERANCE)
        self._d_coarse.axpy(-1, self._start)
