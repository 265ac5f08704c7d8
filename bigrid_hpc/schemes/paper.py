"""The bi-grid schemes of Abboud, Al Kosseifi and Chehab (arXiv:1707.09859).

u_H advances by `implicit` on its own. With its prolongation ũ and the fluctuation z = u − ũ,

    (v − u, φ)/Δt + τ(z_new − z_old, φ) + a(v, φ) + (f̃, φ)/ε² = 0
"""

import math
from collections.abc import Callable

from firedrake.petsc import PETSc

from ..grids.grid import Grid
from ..solvers.equation import StepEquation, Terms
from ..solvers.linear import Guess, LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.reaction import EXPLICIT, SECANT
from .base import PUBLISHED_TOLERANCE, Scheme, Step, Workshop, explicit_limit


class BigridStabilized(Scheme):
    """Scheme 4.1: f̃ = f(u)."""

    uses_coarse_grid = True
    reaction = EXPLICIT

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.tau = self.stabilization / self.model.epsilon**2
        self.transfer = workshop.transfer()
        grid = self.transfer.coarse
        # The coarse grid does not resolve ε, so its result depends on the quadrature: make it exact.
        self.coarse = StepEquation(self.model, grid, min(self.model.potential.degree or 4, 6) * grid.degree)
        self.solvers["coarse"] = self._implicit = ImplicitSolver(self.coarse, self.settings, "coarse")
        self.solvers["fine"] = self._linear = LinearCorrection(self.fine, self.settings)
        self._u_coarse, self._d_coarse, self._work = grid.vector(), grid.vector(), grid.vector()
        self._mean_change = self.fine.grid.vector()

    def start(self, initial: Callable[[Grid], PETSc.Vec | None], u: PETSc.Vec) -> None:
        if interpolant := initial(self.coarse.grid):
            interpolant.copy(self._u_coarse)
        else:
            self.transfer.restrict(u, self._u_coarse)
        self.coarse.boundary.impose(0.0, self._u_coarse)

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        tolerance = self.settings.tolerance or PUBLISHED_TOLERANCE
        self.coarse.pose(self._u_coarse, step.dt, Terms(reaction=SECANT))
        self.coarse.grid.stiffness.mult(self._u_coarse, self._work)
        self.coarse.set_load(self._work, step.time)
        self._d_coarse.zeroEntries()
        self.coarse.boundary.impose_on_increment(step.time + step.dt, self._u_coarse, self._d_coarse)
        self._implicit.solve(self._d_coarse, tolerance)

        self.transfer.prolong(self._d_coarse, self._mean_change, tolerance)
        self.transfer.prolong(self._u_coarse, increment, tolerance)
        increment.maxpy([1.0, -1.0], [self._mean_change, step.u])  # ũ_new − u

        self._pose(step, Terms(reaction=self.reaction, tau=self.tau), increment, lag=self._mean_change)
        self._linear.linearize(increment)
        # z changes little in a step. The tolerance is relative to the whole increment, as in `implicit`.
        self._linear.correct(increment, step.usual_dt, tolerance, Guess(self._mean_change, self._increment_size(step)))

    def _increment_size(self, step: Step) -> float:
        grid, d = self.coarse.grid, self._d_coarse
        grid.mass.mult(d, self._work)
        self._work.scale(self.coarse.sigma(step.dt))
        grid.stiffness.multAdd(d, self._work, self._work)
        return math.sqrt(abs(d.dot(self._work)))

    def accept(self) -> None:
        self._u_coarse.axpy(1, self._d_coarse)

    def fields(self) -> dict[str, tuple[Grid, PETSc.Vec]]:
        return {"u_coarse": (self.coarse.grid, self._u_coarse)}

    def stable_dt(self) -> float:
        return explicit_limit(self)


class BigridLinearized(BigridStabilized):
    """Scheme 4.2: f̃ = DF(u, ũ_new) + ∂₂DF(u, ũ_new) z_new, which is a Newton step from ũ_new."""

    reaction = SECANT
    stable_dt = Scheme.stable_dt
