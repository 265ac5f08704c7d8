"""The implicit step of the scheme `auto`: `bigrid` where the coarse solve saves Newton steps, else `extrapolated`."""

import numpy as np

from .. import tuning
from ..json_types import JsonDict
from ..runtime.options import steering
from ..solvers.linear import Guess
from ..solvers.step_equation import BandEquation
from .base import SchemeSetup, Step
from .bigrid import Bigrid
from .corrected import Extrapolated


class Auto(Bigrid):
    wants_last_miss = False

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._is_asked_for = setup.coarse.named or bool(steering("coarse_"))
        #: Whether the last step had use for a coarse solve, or None before the first.
        self._is_due: bool | None = None
        self._pause = 0
        self._next_pause = tuning.COARSE_PAUSE
        self._is_adaptive = False

    def bind(self, fine: BandEquation) -> None:
        Extrapolated.bind(self, fine)
        if self.setup.coarse.named:  # a grid of the wrong domain is refused at the start, not when first needed
            self.setup.coarse.link_to(fine.band.grid)

    def accept(self) -> None:
        super().accept()
        self._pause = max(0, self._pause - 1)
        # After an adaptive step's guess, a second Newton step is short, and costs less than a coarse solve.
        repeats = sum(size > tuning.NEWTON_REMAINDER for size in self.newton_sizes)
        self._is_due = bool(repeats >= (2 if self._is_adaptive else 1))
        if self._correction is None:
            return
        # The coarse solve has paid if its correction was worth a Newton step, and left the fine grid a smaller one.
        if self._correction > max(tuning.NEWTON_REMAINDER, self.newton_sizes[0]):
            self._is_due = self._is_due or not self._is_adaptive
            self._next_pause = tuning.COARSE_PAUSE
        else:
            self._pause = self._next_pause
            self._next_pause *= tuning.COARSE_PAUSE

    def state(self) -> JsonDict:
        return {**super().state(), "coarse_due": self._is_due, "coarse_pauses": [self._pause, self._next_pause]}

    def restore(self, state: JsonDict) -> None:
        super().restore(state)
        self._is_due = state.get("coarse_due", False)
        self._pause, self._next_pause = state.get("coarse_pauses", (0, tuning.COARSE_PAUSE))

    def _levels_up_to(self) -> float:
        return Extrapolated._levels_up_to(self)

    def _predict(self, step: Step, increment: np.ndarray) -> Guess | None:
        self._correction = None
        self._is_adaptive = step.tolerance is not None
        if not self._wants_coarse_solve(step):
            return None
        guess = self._coarse_guess(step, increment)
        if guess is None:
            self._correction = 0.0
        return guess

    def _wants_coarse_solve(self, step: Step) -> bool:
        if self.fine.band.degree == 1 and not self.setup.coarse.build:  # nothing is coarser
            return False
        if self._is_due is None and self._is_asked_for:
            return True
        if self._pause or self.model.potential.is_singular:
            return False
        if self._is_due is None:  # the first step
            length = step.length / self.model.reaction_time
            return length > tuning.NEARLY_LINEAR_STEP and self.fine.band.is_whole
        return self._is_due
