"""The equation that every scheme poses, in the increment d = v − u:

    (d, φ)(1/(mobility Δt) + τ) + a(u + θd, φ) + (DF, φ)/ε² = (s(t + θΔt), φ)/mobility + τ(lag, φ)

It is divided by θ, so that its Jacobian is A plus a weighted mass matrix for every scheme.
"""

import dataclasses

from firedrake.petsc import PETSc

from ..grids.grid import Grid
from ..model.equation import AllenCahn
from .data import BoundaryValues, SourceLoad
from .reaction import SECANT, Reaction, Span


class StepFailure(Exception):
    """This step has no usable result, though a shorter one may."""


@dataclasses.dataclass(frozen=True)
class Terms:
    theta: float = 1.0
    reaction: Span = SECANT
    tau: float = 0.0


class StepEquation:
    def __init__(self, model: AllenCahn, grid: Grid, quadrature_degree: int | None = None) -> None:
        self.model, self.grid = model, grid
        self.quadrature_degree = max(quadrature_degree or 0, 2 * grid.degree)
        self.reaction = Reaction(grid, model.potential, self.quadrature_degree)
        self.boundary = BoundaryValues(model, grid)
        self._source: SourceLoad | None = None
        #: The part of the residual that does not depend on d.
        self.constant = grid.vector()
        self.terms, self.dt = Terms(), 1.0
        product = _JacobianProduct(grid.stiffness, self.reaction, self.boundary)
        self.jacobian = PETSc.Mat().createPython(grid.stiffness.getSizes(), product, comm=grid.comm)
        self.jacobian.setUp()

    def pose(self, u: PETSc.Vec, dt: float, terms: Terms) -> None:
        """Leaves `constant` to the caller."""
        self.terms, self.dt = terms, dt
        self.reaction.start_from(u)

    def set_load(self, diffusion: PETSc.Vec, time: float, lag: PETSc.Vec | None = None) -> None:
        """`diffusion` is a(u, ·), and `time` the start of the step."""
        if lag:
            self.grid.mass.mult(lag, self.constant)
            self.constant.aypx(-self.terms.tau, diffusion)
        else:
            diffusion.copy(self.constant)
        if self.model.source is not None:
            self._source = self._source or SourceLoad(self.model.source, self.grid, self.quadrature_degree)
            self._source.add(time + self.terms.theta * self.dt, -1 / self.model.mobility, self.constant)
        self.constant.scale(1 / self.terms.theta)

    def residual(self, increment: PETSc.Vec, result: PETSc.Vec) -> None:
        """Also moves `jacobian` to this increment."""
        self.grid.stiffness.multAdd(increment, self.constant, result)
        strength = 1 / (self.terms.theta * self.model.epsilon**2)
        self.reaction.add_residual(increment, self._inertia(self.dt), strength, self.terms.reaction, result)
        self.boundary.clear(result)

    def sigma(self, dt: float, shift: float | None = None) -> float:
        """σ of the definite stand-in σM + A for the Jacobian; `shift` is c, a typical slope of DF."""
        if shift is None:
            shift = sum(self.terms.reaction) / 2 * self.model.potential.lipschitz / 2
        return self._inertia(dt) + shift / (self.terms.theta * self.model.epsilon**2)

    def _inertia(self, dt: float) -> float:
        return (1 / (self.model.mobility * dt) + self.terms.tau) / self.terms.theta


@dataclasses.dataclass
class _JacobianProduct:
    """Solvers only pass it directions that vanish on the Dirichlet boundary."""

    stiffness: PETSc.Mat
    reaction: Reaction
    boundary: BoundaryValues

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        self.stiffness.multAdd(direction, self.reaction.jacobian_product(direction), result)
        self.boundary.clear(result)
