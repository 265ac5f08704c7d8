"""Schemes on the fine grid alone. u is the old level, v the new one, and τ = S/ε²."""

from firedrake.petsc import PETSc

from ..solvers.equation import Terms
from ..solvers.linear import LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.reaction import EXPLICIT, IMPLICIT, SECANT
from .base import BACKWARD_EULER, MIDPOINT, PUBLISHED_TOLERANCE, Scheme, Step, Workshop, explicit_limit


class SemiImplicit(Scheme):
    """(v − u, φ)/Δt + a(v, φ) + (f(u), φ)/ε² = 0"""

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.solvers["fine"] = self._solver = LinearCorrection(self.fine, self.settings)

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        increment.zeroEntries()
        self._pose(step, Terms(reaction=EXPLICIT, tau=self.tau), increment)
        self._solver.linearize(increment)
        self._solver.correct(increment, step.usual_dt, self.settings.tolerance or PUBLISHED_TOLERANCE)

    def stable_dt(self) -> float:
        return explicit_limit(self)


class Stabilized(SemiImplicit):
    """(v − u, φ)/Δt + τ(v − u, φ) + a(v, φ) + (f(u), φ)/ε² = 0"""

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.tau = self.stabilization / self.model.epsilon**2


class Implicit(Scheme):
    """(v − u, φ)/Δt + a(v, φ) + (DF(u, v), φ)/ε² = 0"""

    reaction = SECANT

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.solvers["fine"] = self._solver = ImplicitSolver(self.fine, self.settings, "fine")

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        increment.zeroEntries()
        self._pose(step, Terms(reaction=self.reaction, tau=self.tau), increment)
        self._solver.solve(increment, self.settings.tolerance or PUBLISHED_TOLERANCE)


class ConvexSplitting(Implicit):
    """(v − u, φ)/Δt + a(v, φ) + (f(v) + λ(v − u), φ)/ε² = 0, with F + λu²/2 convex: v³ − u by default."""

    reaction = IMPLICIT

    def __init__(self, workshop: Workshop) -> None:
        super().__init__(workshop)
        self.tau = self.model.potential.concavity / self.model.epsilon**2


class Midpoint(Implicit):
    """(v − u, φ)/Δt + a((u + v)/2, φ) + (DF(u, v), φ)/ε² = 0"""

    order = 2
    enforces_energy_law = True

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        step.guess.copy(increment)
        self._pose(step, BACKWARD_EULER if step.damped else MIDPOINT, increment)
        # At one tolerance, Anderson leaves about five times CG's error in the interfaces' positions.
        self._solver.solve(increment, self.settings.tolerance or self._tolerance(step) / 5)
