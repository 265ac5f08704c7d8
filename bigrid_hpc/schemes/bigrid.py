"""The bi-grid step: a nonlinear solve on the coarse grid, its prolongation, and a linear correction on the fine one."""

import math

import numpy as np

from .. import tuning
from ..solvers.linear import Guess
from ..solvers.stand_in import rough_norm
from ..solvers.step_equation import BandEquation
from .base import SchemeSetup, Step
from .corrected import Extrapolated
from .prediction import CoarseLevel, coarse_level


class Bigrid(Extrapolated):
    """In every step, the coarse grid improves the extrapolated increment before the fine grid's Newton step."""

    wants_last_miss = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._coarse: CoarseLevel | None = None
        #: The size of this step's coarse correction, as in `newton_sizes`, or None if there was no coarse solve.
        self._correction: float | None = None
        #: The fine solve need be no more exact than after the plain guess, whose residual had about this size.
        self._missed = 0.0

    def bind(self, fine: BandEquation) -> None:
        super().bind(fine)
        self._coarse_level()

    def release(self) -> None:
        super().release()
        self._coarse = None

    def solve(self, step: Step, increment: np.ndarray) -> None:
        self._missed = self._smooth_guess(step, increment)
        super().solve(step, increment)

    def _smooth_guess(self, step: Step, increment: np.ndarray) -> float:
        """Makes the guess an extrapolation of the means (u + v)/2. Returns the size of the residual that it spares.

        The midpoint formula flips stiff modes at each step. Their means are smooth, while a polynomial through the
        levels magnifies them eightfold, into a rough error that no coarse grid can remove. The smooth error doubles
        in exchange, which must not cost a second Newton step.
        """
        miss = step.last_miss
        if miss is None or not 2 * self._largest(miss) * self._nonlinearity(step) < tuning.NEWTON_REMAINDER:
            return 0.0
        increment -= miss
        fine = self.fine
        sigma = fine.sigma(step.inertia_dt)
        # Interfaces shift against the inertia alone, so that is the least share of σM + A that the Jacobian has.
        return fine.inertia(step.inertia_dt) / sigma * rough_norm(fine.loop, miss, sigma)

    def _levels_up_to(self) -> float:
        return math.inf

    def _predict(self, step: Step, increment: np.ndarray) -> Guess | None:
        guess = self._coarse_guess(step, increment)
        if guess is None:
            self._coarse_level().warn_if_mostly_dropped()
        return guess

    def _coarse_guess(self, step: Step, increment: np.ndarray) -> Guess | None:
        """None if the coarse grid's prediction was dropped."""
        level = self._coarse_level()
        linear = self._linear
        prediction = level.predict(increment, linear.residual)
        if prediction is None:
            return None
        self._correction = self._largest(prediction.correction) * self._nonlinearity(step)
        if self._correction < tuning.SMALL_PREDICTION and not self.model.potential.is_singular:
            # The linearisation holds that far, so the prediction needs no second residual. It starts the linear solve.
            slack = 1.0 if step.tolerance or self.settings.tolerance else tuning.SLACK_AFTER_PREDICTION
            return Guess(slack * max(prediction.size, self._missed), -prediction.correction)
        is_adopted = level.adopt(prediction, increment, linear.residual, linear.linearize)
        return Guess(max(prediction.size, self._missed)) if is_adopted else None

    def _coarse_level(self) -> CoarseLevel:
        if self._coarse is None:
            self._coarse = coarse_level(self.setup, self.fine)
            for depth, solver in enumerate(self._coarse.solvers):
                self.solvers[f"coarse {depth + 1}" if depth else "coarse"] = solver
        return self._coarse
