"""The equation that every scheme poses, in the increment d = v − u:

    (d − lag, φ)/(mobility Δt) + τ(d − τ_lag, φ) + a(u + θd, φ) + (DF, φ)/ε² = (s(t + θΔt), φ)/mobility

It is divided by θ, so that its Jacobian is A plus a weighted mass matrix for every scheme. Vectors are NumPy arrays of
the owned unknowns.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy
from mpi4py import MPI

from ..operators.band import Band
from ..operators.cell_loop import CellLoop
from ..operators.loop import Loop
from ..operators.pointwise import Factors, Kernel, PointwiseTerms, Sites
from ..transfer.embedding import Embedding, embedding_in
from .data import BoundaryValues, Walls, fixed_unknowns, source_load
from .jacobian import Jacobian
from .stand_in import StandIn


class StepFailure(Exception):
    """This step has no usable result, though a shorter one may."""


class Span(NamedTuple):
    """The reaction DF(u + start d, u + end d), for the increment d = v − u."""

    start: float
    end: float


EXPLICIT = Span(0.0, 0.0)
SECANT = Span(0.0, 1.0)
IMPLICIT = Span(1.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Terms:
    theta: float = 1.0
    reaction: Span = SECANT
    tau: float = 0.0


class StepEquation:
    """The residual and its Jacobian, without boundary values, walls or a source in UFL.

    That suffices on a coarse grid, whose equation gets its right-hand side from the fine one.
    """

    def __init__(self, kernel: Kernel, loop: Loop, fixed: np.ndarray, sites: Sites | None) -> None:
        self.model = kernel.model
        self.loop = loop
        self.space = loop.space
        self.fixed = fixed
        self.pointwise = PointwiseTerms(kernel, loop, sites)
        self.jacobian = Jacobian(loop, fixed, sites)
        self.terms = Terms()
        self.dt = 1.0
        self.time = 0.0
        self.multiplier = 0.0
        self.walls: Walls | None = None

    def pose(
        self,
        u: np.ndarray,
        constant: np.ndarray,
        time: float,
        dt: float,
        terms: Terms,
        lag: np.ndarray | None = None,
        tau_lag: np.ndarray | None = None,
    ) -> None:
        """`constant` is θ times the part of the residual that is known already, such as a(u, ·).

        Data are taken at `time`.
        """
        self.u = u
        self.constant = constant
        self.time = time
        self.dt = dt
        self.terms = terms
        self.lag = lag
        #: u at the points.
        self.old = self.loop.at_points(u)
        given = lag if tau_lag is None else tau_lag
        self._lag = self.old if given is None else self.loop.at_points(given)
        self._has_lag = lag is not None
        self._has_tau_lag = tau_lag is not None
        self.pointwise.move_to(time)
        self._drags = self.pointwise.drags(self.old) if self.pointwise.kernel.has_drag else None

    def residual(self, increment: np.ndarray, result: np.ndarray) -> None:
        """Also moves `jacobian` to this increment."""
        loop = self.loop
        theta = self.terms.theta
        jacobian = self.jacobian
        inertia = self.inertia(self.dt)
        tau = self.terms.tau / theta
        strength = 1 / (theta * self.model.epsilon**2)
        factors = Factors(
            inertia=inertia,
            tau=tau,
            inertia_lag=inertia if self._has_lag else 0.0,
            tau_lag=tau if self._has_tau_lag else 0.0,
            strength=strength,
            source=1 / theta,
            multiplier=self.multiplier / theta,
            constant=1 / theta if loop.collocated else 0.0,  # otherwise it is added at the nodes, below
            start=self.terms.reaction.start,
            end=self.terms.reaction.end,
        )
        change = loop.at_points(increment)
        if loop.collocated:
            values = result
            constant = self.constant
        else:
            values = np.empty(len(change))
            constant = loop.weights  # any array of this length serves, since its factor is zero
        self.pointwise.residual(factors, self.old, change, self._lag, constant, values, jacobian.slopes)
        if loop.collocated:
            loop.add_product(increment, result)
        else:
            np.divide(self.constant, theta, out=result)
            loop.add_loaded_product(increment, values, result)
        if jacobian.coupling is not None:
            self.pointwise.couple(
                self.pointwise.kernel.coupling * strength, self.old, change, jacobian.coupling, jacobian.slopes
            )
        if self.walls:
            self._add_walls(self.walls, increment, result)
        result[self.fixed] = 0

    def multiplied(self, increment: np.ndarray) -> np.ndarray:
        """−∂R/∂λ, for the Lagrange multiplier λ that conserves ∫u."""
        values = self.pointwise.multiplied(self.old, self.loop.at_points(increment), sum(self.terms.reaction) / 2)
        load = self.loop.tested(values) / self.terms.theta
        load[self.fixed] = 0
        return load

    def inertia(self, dt: float) -> float:
        """The time derivative's factor of the mass matrix."""
        return 1 / (self.model.mobility * dt * self.terms.theta)

    def sigma(self, dt: float, shift: float | None = None) -> float:
        """σ of the stand-in σM + A at the nominal mobility; `shift` is c, a typical slope of DF."""
        if shift is None:
            shift = sum(self.terms.reaction) / 2 * self.model.potential.lipschitz / 2
        return self.inertia(dt) + (self.terms.tau + shift / self.model.epsilon**2) / self.terms.theta

    def stand_in(self, dt: float, shift: float | None = None) -> StandIn:
        """Collective. For the Jacobian of the posed equation, with its local mobility."""
        sigma = self.sigma(dt, shift)
        if self._drags is None:
            return StandIn(sigma)
        inertia = self.inertia(dt)
        local = inertia * self._drags + (sigma - inertia)
        least = self.loop.comm.allreduce(float(local.min(initial=np.inf)), op=MPI.MIN)
        return StandIn(least, local) if least < np.inf else StandIn(sigma)

    def _add_walls(self, walls: Walls, increment: np.ndarray, result: np.ndarray) -> None:
        start, end = self.terms.reaction
        unknowns = walls.unknowns
        slopes = 0.0
        for point, weight in zip(*self.model.potential.secant_rule(), strict=True):
            along = start + point * (end - start)
            force, slope = walls.force(self.u[unknowns] + along * increment[unknowns])
            result[unknowns] += weight / self.terms.theta * force
            slopes = slopes + weight * along / self.terms.theta * slope
        self.jacobian.add_nodal(unknowns, slopes)


class BandEquation(StepEquation):
    """With the model's boundary values, walls and source."""

    def __init__(self, kernel: Kernel, band: Band, loop: Loop, boundary: BoundaryValues) -> None:
        model = kernel.model
        self.band = band
        self.boundary = boundary
        sites = Sites(loop, band.nodes, band.cell_numbers, band.fields) if kernel.coupling else None
        super().__init__(kernel, loop, fixed_unknowns(model, band, boundary), sites)
        self.walls = Walls(model, band) if model.contact_angle else None
        self._load: Callable[[float], np.ndarray] | None = None
        if model.source is not None and not isinstance(model.source, sympy.Expr):
            self._load = source_load(model, band, loop.quadrature_degree or 2 * band.degree)

    def with_source(self, diffusion: np.ndarray, time: float) -> np.ndarray:
        """The `constant` of a step from a(u, ·). A source that is a formula is among the pointwise terms instead."""
        return diffusion - self._load(time) / self.model.mobility if self._load else diffusion

    def lowered(self, degree: int) -> tuple[StepEquation, Embedding]:
        """The same equation on the same cells, at a lower degree."""
        embedding = embedding_in(self.loop, degree, self.fixed)
        loop = CellLoop(embedding.coarse, None if self.loop.collocated else 2 * degree)
        sites = self.pointwise.sites and Sites(
            loop, embedding.coarse_nodes(self.band), self.band.cell_numbers, self.band.fields
        )
        return StepEquation(self.pointwise.kernel, loop, embedding.fixed, sites), embedding
