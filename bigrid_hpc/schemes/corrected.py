"""Predicts a step, and corrects it by a Newton step on the fine grid.

The step is that of `midpoint` if its length is fixed, and a backward difference formula if it adapts.
"""

import math

import numpy as np
from mpi4py import MPI

from .. import tuning
from ..json_types import JsonDict
from ..runtime.timing import phase
from ..solvers.conservation import correct_multiplier
from ..solvers.linear import Guess, LinearCorrection
from ..solvers.local import Patch, patch_around
from ..solvers.settings import Work
from ..solvers.step_equation import BandEquation, StepFailure
from .base import Scheme, SchemeSetup, Step

_MAX_NEWTON_STEPS = 10
#: Near a singularity Newton's steps are short at first, so they get more, and end by the residual, in amplitudes.
_MAX_SINGULAR_NEWTON_STEPS = 40
_SINGULAR_RESIDUAL = 1e-4


class Extrapolated(Scheme):
    """The predictor is the polynomial through the last levels."""

    order = 2
    is_published = False
    takes_multistep_formulas = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._multiplier = 0.0
        self.newton_sizes: list[float] = []  # of the last solve's Newton steps, times the step's nonlinearity

    def bind(self, fine: BandEquation) -> None:
        super().bind(fine)
        self.solvers["fine"] = LinearCorrection(
            fine, self.settings, self.setup.work, loose=True, levels_up_to=self._levels_up_to()
        )

    def _levels_up_to(self) -> float:
        """The mass share up to which a multigrid is used, where Jacobi alone would also do.

        Jacobi is weak on a consistent mass matrix, but a band that moves would not repay a multigrid's set-up.
        """
        return tuning.MASS_DOMINATES if self.fine.band.is_whole and not self.fine.loop.collocated else 0.0

    @property
    def _linear(self) -> LinearCorrection:
        solver = self.solvers["fine"]
        assert isinstance(solver, LinearCorrection)
        return solver

    def solve(self, step: Step, increment: np.ndarray) -> None:
        linear = self._linear
        self.fine.multiplier = self._multiplier
        self.newton_sizes = []
        self._pose(step, step.terms, increment)
        linear.linearize(increment)
        self._correct(linear, step, increment, guess=self._predict(step, increment))

    def _correct(
        self,
        linear: LinearCorrection,
        step: Step,
        increment: np.ndarray,
        is_patch: bool = False,
        guess: Guess | None = None,
    ) -> None:
        """Newton steps from the last linearisation, until what remains is small."""
        is_singular = self.model.potential.is_singular
        conserves = bool(self.model.conserve)
        most = _MAX_SINGULAR_NEWTON_STEPS if is_singular else _MAX_NEWTON_STEPS
        # A first fixed step has no guess to make its remainder of a higher order, so it takes two Newton steps. If it
        # did so only for some lengths, that would spoil a study of the order in time.
        least_repeats = 0 if step.guess_order or step.tolerance else 1
        may_patch = step.tolerance and not (is_patch or is_singular or conserves or self.fine.walls)
        for repeat in range(1 if is_patch else 0, most):
            if repeat:
                linear.solve(step.usual_dt, self.settings.tolerance or tuning.ROUGH_TOLERANCE)
            else:
                # Negative curvature fails an adaptive step, since a shorter one is cheaper than MINRES.
                definite = bool(step.tolerance) and not conserves
                linear.solve(step.usual_dt, self._tolerance(step), guess, definite)
            if conserves:
                self.fine.multiplier += correct_multiplier(linear, increment, step.shortfall, step.usual_dt)
            increment -= linear.update
            size = self._largest(linear.update) * self._nonlinearity(step)
            if not is_patch:
                self.newton_sizes.append(size)
            if not is_singular and not size > tuning.NEWTON_REMAINDER and repeat >= least_repeats:
                return
            if may_patch and linear.is_local(step.usual_dt):
                limit = tuning.NEWTON_REMAINDER / self._nonlinearity(step) * self.model.potential.amplitude
                if patch := patch_around(self.fine, linear.update, limit):
                    self._correct_on(patch, step, increment)
                    return
            linear.linearize(increment)
            if is_singular and not self._soft_residual() > _SINGULAR_RESIDUAL:
                return
        raise StepFailure(f"the fine correction did not settle in {most} Newton steps")

    @phase("fine_solve")
    def _correct_on(self, patch: Patch, step: Step, increment: np.ndarray) -> None:
        linear = LinearCorrection(patch.equation, self.settings, Work(), loose=True)
        part = increment[patch.kept]
        linear.linearize(part)
        self._correct(linear, step, part, is_patch=True)
        increment[patch.kept] = part

    def accept(self) -> None:
        self._multiplier = self.fine.multiplier

    def state(self) -> JsonDict:
        return {"multiplier": self._multiplier}

    def restore(self, state: JsonDict) -> None:
        self._multiplier = state.get("multiplier", 0.0)

    def _predict(self, step: Step, increment: np.ndarray) -> Guess | None:
        """May improve `increment`, or guess its Newton step. Leaves the fine equation linearised at `increment`."""
        return None

    def _nonlinearity(self, step: Step) -> float:
        length = step.length / self.model.reaction_time
        if step.tolerance is None:
            return min(1.0, length)
        # What a Newton step leaves shifts the interfaces in proportion to Δt, and must stay within the tolerance.
        return math.sqrt(length * tuning.TOLERANCE / step.tolerance)

    def _soft_residual(self) -> float:
        """How far the residual would move an unknown that the potential does not hold."""
        loop = self.fine.loop
        softness = loop.stiffness_diagonal + self.fine.inertia(self.fine.dt) * loop.mass_diagonal
        return self._largest(self._linear.residual / softness)

    def _largest(self, values: np.ndarray) -> float:
        """In amplitudes, over all ranks. A NaN counts as infinite, since a maximum might pass it over."""
        mine = float(max(values.max(initial=0), -values.min(initial=0)))
        largest = self.fine.loop.comm.allreduce(math.inf if math.isnan(mine) else mine, op=MPI.MAX)
        return largest / self.model.potential.amplitude
