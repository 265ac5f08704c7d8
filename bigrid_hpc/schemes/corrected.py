"""Schemes that predict a step, and correct it by a Newton step on the fine grid.

The step is that of `midpoint` if its length is fixed, and a backward difference formula if it adapts.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..operators.band import Band
from ..operators.cell_loop import CellLoop
from ..solvers.conservation import correct_multiplier
from ..solvers.equation import BandEquation, StepEquation, StepFailure
from ..solvers.linear import LinearCorrection
from ..solvers.local import Patch, patch_around
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.settings import Work
from ..timing import phase
from ..transfer.embedding import Embedding
from ..transfer.projection import Transfer, transfer_between
from .base import Scheme, SchemeSetup, Step

_MAX_NEWTON_STEPS = 10
#: Near a singularity Newton's steps are short at first, so they get more, and end by the residual, in amplitudes.
_MAX_SINGULAR_NEWTON_STEPS, _SINGULAR_RESIDUAL = 40, 1e-4
#: A Newton step δ leaves a remainder of about δ² min(1, Δt/ε²). Go on while that is over this share of δ.
_REMAINDER_SHARE = 0.03
#: If few cells go on, they are those whose remainder is over this share of that.
_PATCH_SHARE = 0.3
#: The coarse step only predicts, so this is enough for its solve and its transfers.
_PREDICTOR_TOLERANCE = 1e-2
_MAX_PREDICTOR_ITERATIONS = 200
#: In units of ε². Longer steps are all slow interface motion, which a coarse grid pins instead of predicting.
_LONGEST_COARSE_STEP = 16
#: A coarse solve has paid if it leaves the fine grid at most this share of its own correction.
_WORTH_IT = 0.4


class Extrapolated(Scheme):
    """The predictor is the polynomial through the last levels."""

    order = 2
    is_published = False
    takes_multistep_formulas = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._multiplier = 0.0
        self._sizes: list[float] = []  # of the last solve's Newton steps, times the step's nonlinearity

    def bind(self, fine: BandEquation) -> None:
        super().bind(fine)
        self.solvers["fine"] = LinearCorrection(fine, self.settings, self.setup.work, loose=True)

    @property
    def _linear(self) -> Any:
        return self.solvers["fine"]

    def solve(self, step: Step, increment: np.ndarray) -> None:
        linear = self._linear
        self.fine.multiplier, self._sizes = self._multiplier, []
        self._pose(step, step.terms, increment)
        linear.linearize(increment)
        self._improve_prediction(step, increment)
        self._correct(linear, step, increment)

    def _correct(self, linear: LinearCorrection, step: Step, increment: np.ndarray, is_patch: bool = False) -> None:
        """Newton steps from the last linearisation, until what remains is small."""
        is_singular, conserves = self.model.potential.is_singular, bool(self.model.conserve)
        most = _MAX_SINGULAR_NEWTON_STEPS if is_singular else _MAX_NEWTON_STEPS
        # A first step has no guess to make its remainder of a higher order.
        share = _REMAINDER_SHARE if step.guess_order else _REMAINDER_SHARE / 30
        for repeat in range(is_patch, most):
            tolerance = (
                (self.settings.tolerance or (0.1 if step.tolerance else 0.03)) if repeat else self._tolerance(step)
            )
            linear.solve(step.usual_dt, tolerance, definite=bool(step.tolerance) and not repeat and not conserves)
            if conserves:
                self.fine.multiplier += correct_multiplier(linear, increment, step.shortfall, step.usual_dt)
            increment -= linear.update
            peak = self._largest(linear.update)
            size = peak * self._nonlinearity(step)
            self._sizes += [] if is_patch else [size]
            if not is_singular and not size > share:
                return
            if (
                step.tolerance
                and not (is_patch or is_singular or conserves or self.fine.walls)
                and linear.is_local(step.usual_dt)
            ):
                limit = _PATCH_SHARE * share / size * peak * self.model.potential.amplitude
                if patch := patch_around(self.fine, linear.update, limit):
                    self._correct_on(patch, step, increment)
                    return
            linear.linearize(increment)
            if is_singular and not self._soft_residual() > _SINGULAR_RESIDUAL:
                return
        raise StepFailure(f"the fine correction did not settle in {most} Newton steps")

    @phase("fine_solve")
    def _correct_on(self, patch: Patch, step: Step, increment: np.ndarray) -> None:
        linear, part = LinearCorrection(patch.equation, self.settings, Work(), loose=True), increment[patch.kept]
        linear.linearize(part)
        self._correct(linear, step, part, is_patch=True)
        increment[patch.kept] = part

    def accept(self) -> None:
        self._multiplier = self.fine.multiplier

    def state(self) -> dict[str, Any]:
        return {"multiplier": self._multiplier}

    def restore(self, state: dict[str, Any]) -> None:
        self._multiplier = state.get("multiplier", 0.0)

    def _improve_prediction(self, step: Step, increment: np.ndarray) -> None:
        """Must leave the fine equation linearised at `increment`."""

    def _nonlinearity(self, step: Step) -> float:
        length = (step.end - step.time) / self.model.reaction_time
        if step.tolerance is None:
            return min(1.0, length)
        # Adaptive steps keep the mean remainder small. Its peak matters little at a passing event, where steps are
        # short, but in long steps it adds up to a shift of the interface.
        return math.sqrt(length**3 / (50 + length**2) * 1e-3 / step.tolerance)

    def _soft_residual(self) -> float:
        """How far the residual would move an unknown that the potential does not hold."""
        loop = self.fine.loop
        softness = loop.stiffness_diagonal + self.fine.inertia(self.fine.dt) * loop.mass_diagonal
        return self._largest(self._linear.residual / softness)

    def _largest(self, values: np.ndarray) -> float:
        mine = max(values.max(initial=0), -values.min(initial=0))
        return (
            self.fine.loop.comm.allreduce(np.nan_to_num(mine, nan=np.inf), op=MPI.MAX) / self.model.potential.amplitude
        )


class Bigrid(Extrapolated):
    """Where one Newton step is not enough, the extrapolated increment d is first improved on the coarse grid.

    With u_H and d_H the restrictions of u and d, and R the residual, the full approximation scheme is

        R_H(d_H + e) = R_H(d_H) − Pᵀ R_h(d),    d ← d + P e

    A coarse mesh serves while every cell is active, and a lower degree on the active cells from then on.
    """

    uses_coarse_grid = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._coarse: tuple[StepEquation, Transfer | Embedding] | None = None
        self._is_asked_for = setup.coarse.named or bool(PETSc.Options("coarse_").getAll())
        #: Whether the last step had use for a coarse solve, or None before the first.
        self._is_due: bool | None = None
        #: Steps to go without it, since it did not pay, and the length of the next such pause.
        self._pause, self._next_pause = 0, 4
        self._correction: float | None = None

    def bind(self, fine: BandEquation) -> None:
        super().bind(fine)
        if self.setup.coarse.named and self.setup.coarse.build and not self.setup.coarse.is_checked:
            self._check_named_grid()

    def release(self) -> None:
        super().release()
        self._coarse = None

    def accept(self) -> None:
        super().accept()
        self._pause = max(0, self._pause - 1)
        self._is_due = len([size for size in self._sizes if size > _REMAINDER_SHARE]) >= self._affordable
        if self._correction is not None:
            if self._correction > _REMAINDER_SHARE and self._sizes[0] < _WORTH_IT * self._correction:
                self._is_due, self._next_pause = self._is_due or self._affordable == 1, 4
            else:
                self._pause, self._next_pause = self._next_pause, 4 * self._next_pause

    def state(self) -> dict[str, Any]:
        return {**super().state(), "coarse_due": self._is_due, "coarse_pauses": [self._pause, self._next_pause]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._is_due = state.get("coarse_due", False)
        self._pause, self._next_pause = state.get("coarse_pauses", (0, 4))

    def _wants_coarse_solve(self, step: Step) -> bool:
        length = (step.end - step.time) / self.model.reaction_time
        if self._is_due is None and self._is_asked_for:
            return True
        is_due = length > 0.2 and self.fine.band.is_whole if self._is_due is None else self._is_due
        return is_due and not self._pause and length <= _LONGEST_COARSE_STEP and not self.model.potential.is_singular

    def _improve_prediction(self, step: Step, increment: np.ndarray) -> None:
        # After an adaptive step's guess, a second Newton step is short, and costs less than a coarse solve.
        self._correction, self._affordable = None, 2 if step.tolerance else 1
        if not self._wants_coarse_solve(step) or not (coarse := self._coarse or self._build_coarse()):
            return
        self._correction, linear, comm = 0.0, self._linear, self.fine.loop.comm
        try:
            correction = coarse[1].prolong(self._solve_coarse(*coarse, step, increment), _PREDICTOR_TOLERANCE)
        except StepFailure:
            return  # it only predicts, and the pause that follows saves its time
        correction[self.fine.fixed] = 0
        slope = linear.residual @ correction
        increment += correction
        linear.linearize(increment)
        if comm.allreduce(slope + linear.residual @ correction) <= 0:
            self._correction = self._largest(correction) * self._nonlinearity(step)
        else:  # the step's functional rose: the coarse grid misled
            increment -= correction
            linear.linearize(increment)

    @phase("coarse_solve")
    def _solve_coarse(
        self, coarse: StepEquation, transfer: Transfer | Embedding, step: Step, increment: np.ndarray
    ) -> np.ndarray:
        u, start = (
            transfer.restrict(step.u, _PREDICTOR_TOLERANCE / 10),
            transfer.restrict(increment, _PREDICTOR_TOLERANCE),
        )
        constant, own = np.zeros(len(u)), np.empty(len(u))
        coarse.pose(u, constant, self.fine.time, self.fine.dt, self.fine.terms)
        coarse.residual(start, own)
        constant[:] = self.fine.terms.theta * (
            transfer.restrict_residual(self._linear.residual, _PREDICTOR_TOLERANCE) - own
        )
        solver: Any = self.solvers["coarse"]
        solver.solve(solution := start.copy(), self.settings.tolerance or _PREDICTOR_TOLERANCE)
        return solution - start

    @phase("setup")
    def _build_coarse(self) -> tuple[StepEquation, Transfer | Embedding] | None:
        fine, plan, degree = self.fine, self.setup.coarse, self.fine.band.degree
        if plan.build and fine.band.is_whole:
            quadrature_degree = fine.loop.quadrature_degree and max(fine.loop.quadrature_degree, 2 * plan.band.degree)
            coarse = BandEquation(self.setup.kernel, plan.band, quadrature_degree)
            self._coarse = coarse, transfer_between(coarse.loop, fine.loop, plan.nested)
        elif degree > 1:
            self._coarse = fine.lowered(2 if degree in (4, 6) else 1)
        else:
            return None
        settings = dataclasses.replace(
            self.settings, max_iterations=min(self.settings.max_iterations, _MAX_PREDICTOR_ITERATIONS)
        )
        self.solvers["coarse"] = ImplicitSolver(self._coarse[0], settings, self.setup.work, "coarse")
        return self._coarse

    def _check_named_grid(self) -> None:
        """A coarse grid of the wrong domain is refused at the start, rather than when it is first needed."""
        plan, fine = self.setup.coarse, self.fine
        if fine.band.is_whole:
            self._build_coarse()
        elif not plan.nested:
            whole = CellLoop(Band.whole(fine.band.grid), 2 * fine.band.degree)
            transfer_between(CellLoop(plan.band, 2 * plan.band.degree), whole, plan.nested)
        plan.is_checked = True
