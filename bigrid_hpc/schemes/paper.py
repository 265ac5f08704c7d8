"""The bi-grid schemes of Abboud, Al Kosseifi and Chehab (arXiv:1707.09859).

u_H advances by `implicit` on its own. With its prolongation ũ and the fluctuation z = u − ũ,

    (v − u, φ)/Δt + τ(z_new − z_old, φ) + a(v, φ) + (f̃, φ)/ε² = 0
"""

from collections.abc import Callable

import numpy as np

from ..operators.band import Band
from ..operators.cell_loop import CellLoop
from ..operators.element_band import ElementBand
from ..solvers.data import BoundaryValues
from ..solvers.linear import Guess, LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.step_equation import EXPLICIT, SECANT, BandEquation, Terms
from ..transfer.projection import Nested, transfer_between
from .base import PUBLISHED_TOLERANCE, Scheme, SchemeSetup, Step, explicit_limit, pose


class BigridStabilized(Scheme):
    """Scheme 4.1: f̃ = f(u)."""

    reaction = EXPLICIT

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self.tau = setup.stabilization / self.model.epsilon**2
        self._band = band = setup.coarse.band
        # The coarse grid does not resolve ε, so its result depends on the quadrature: make it exact.
        self._loop = band.loop(max(2, min(self.model.potential.degree or 4, 6)) * band.degree)
        self.coarse = BandEquation(setup.kernel, band, self._loop, BoundaryValues(self.model, band))
        self._u_coarse = np.zeros(band.owned)
        self._d_coarse = np.zeros(band.owned)

    def bind(self, fine: BandEquation) -> None:
        super().bind(fine)
        assert isinstance(fine.loop, CellLoop)
        self.transfer = transfer_between(self._loop, fine.loop, self.setup.coarse.nested)
        kind = "nested" if isinstance(self.transfer, Nested) else "supermesh"
        self._use = self.setup.work.coarse_grid(0, self.coarse.band.degree, self.coarse.band.size, kind)
        self._implicit = ImplicitSolver(self.coarse, self.settings, self.setup.work, "coarse", self._use)
        self.solvers["coarse"] = self._implicit
        self.solvers["fine"] = self._linear = LinearCorrection(fine, self.settings, self.setup.work)

    def start(self, initial: Callable[[Band], np.ndarray | None], u: np.ndarray) -> None:
        interpolant = initial(self.coarse.band)
        self._u_coarse[:] = self.transfer.restrict(u) if interpolant is None else interpolant
        self._u_coarse[self.coarse.boundary.unknowns] = self.coarse.boundary.at(0.0)

    def solve(self, step: Step, increment: np.ndarray) -> None:
        tolerance = self.settings.tolerance or PUBLISHED_TOLERANCE
        linear = self._linear
        self._d_coarse[:] = 0
        diffusion = self.coarse.loop.stiffness_product(self._u_coarse)
        pose(self.coarse, step, self._u_coarse, diffusion, Terms(reaction=SECANT), self._d_coarse)
        self._implicit.solve(self._d_coarse, tolerance)

        mean_change = self.transfer.prolong(self._d_coarse, tolerance)
        self._use.prolongations += 1
        increment[:] = self.transfer.prolong(self._u_coarse, tolerance) + mean_change - step.u  # ũ_new − u
        self._pose(step, Terms(reaction=self.reaction, tau=self.tau), increment, tau_lag=mean_change)
        linear.linearize(increment)
        # z changes little in a step. The tolerance is relative to the whole increment, as in `implicit`.
        start = increment - mean_change
        start[self.fine.fixed] = 0
        size = self.coarse.stand_in(step.inertia_dt).norm(self._loop, self._d_coarse)
        linear.solve(step.usual_dt, tolerance, Guess(size, start))
        increment -= linear.update

    def accept(self) -> None:
        self._u_coarse += self._d_coarse

    def fields(self) -> dict[str, tuple[ElementBand, np.ndarray]]:
        return {"u_coarse": (self._band, self._u_coarse)}

    def stable_dt(self) -> float:
        return explicit_limit(self)


class BigridLinearized(BigridStabilized):
    """Scheme 4.2: f̃ = DF(u, ũ_new) + ∂₂DF(u, ũ_new) z_new, which is a Newton step from ũ_new."""

    reaction = SECANT
    stable_dt = Scheme.stable_dt
