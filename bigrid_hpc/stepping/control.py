"""How long the next step is, and of which order. A controller's whole state is `dt` and `order`.

A fixed `dt` is in the user's time, and an adaptive one in effective time.
"""

import math
from collections.abc import Mapping

from .. import tuning
from ..errors import SolverError
from ..formulas.effective_time import EffectiveTime

_NEARLY = 1e-9
_MAX_HALVINGS = 10
STALL_CURE = (
    "Check that the potential is smooth, that the mesh resolves the interfaces, and that the source and the boundary "
    "values are finite there; and any [solver] or PETSc options."
)


class FixedSteps:
    """Steps end on the multiples of `step`, and on any time asked for in between."""

    order = 2

    def __init__(self, step: float, may_split: bool, effective: EffectiveTime) -> None:
        self._effective = effective
        self.dt = self._step = step
        self._may_split = may_split

    def ahead(self, time: float, steps: float, until: float) -> float:
        """The time after this many steps of the present length."""
        return min(until, time + steps * self.dt)

    def usual_length(self, time: float, time_next: float) -> float:
        """The effective length that this step would have, had it not been cut short."""
        return self.dt * (self._effective.between(time, time_next) / (time_next - time))

    def next_time(self, time: float, until: float, method_limit: float) -> float:
        time_next = (math.floor(time / self.dt + 1e-6) + 1) * self.dt
        return until if until <= time_next + _NEARLY * self.dt + 4 * math.ulp(time_next) else time_next

    def judge(self, time: float, time_next: float, errors: Mapping[int, float], order: int, growth_rate: float) -> bool:
        # After a split, lengthen again where the longer step stays on its grid.
        if self.dt < self._step and abs(math.remainder(time_next / (2 * self.dt), 1)) < 1e-6:
            self.dt *= 2
        return True

    def shorten(self, time: float, time_next: float, cause: str) -> None:
        if not self._may_split or self.dt < self._step / 2**_MAX_HALVINGS:
            raise SolverError(
                f"at t = {time:.6g} with a step of {time_next - time:.3g}, {cause}. Lower time.step, or remove it so "
                "that steps adapt; the default scheme, auto, is the most robust."
            )
        self.dt /= 2

    def restart(self, time: float) -> None:
        pass


class AdaptiveSteps:
    """Keeps each step's estimated error under `tolerance`, at the order that allows the longest step."""

    def __init__(
        self, tolerance: float, reaction_time: float, longest: float, max_step: float, effective: EffectiveTime
    ) -> None:
        """`longest` is in effective time, and `max_step` in the user's."""
        self._tolerance = tolerance
        self._longest = longest
        self._max_step = max_step
        self._reaction_time = reaction_time
        self._effective = effective
        #: A step has collapsed if it is tiny beside this. A reaction time beyond the run's length is no measure.
        self._scale = reaction_time
        self.restart(0.0)

    def restart(self, time: float) -> None:
        """Without a past, a step's error is its whole change. The step must also show in both times' digits."""
        visible = max(1e-11 * self._effective.between(0, time), self._effective.between(time, time * (1 + 1e-11)))
        self.dt = min(max(self._tolerance * self._reaction_time, visible), self._longest)
        self.order = 1

    def ahead(self, time: float, steps: float, until: float) -> float:
        """The time after this many steps of the present length."""
        return self._effective.after(time, steps * self.dt, min(until, time + steps * self._max_step))

    def usual_length(self, time: float, time_next: float) -> float:
        """The effective length that this step would have, had it not been cut short."""
        return self.dt

    def next_time(self, time: float, until: float, method_limit: float) -> float:
        effective = self._effective
        self.dt = min(self.dt, self._longest)
        dt = min(self.dt, method_limit)
        remaining = effective.between(time, until)
        self._scale = min(self._reaction_time, remaining)
        is_last = remaining <= dt * (1 + _NEARLY)
        # Two equal steps, rather than a full one and a sliver.
        time_next = until if is_last else effective.after(time, min(dt, remaining / 2), until)
        if time_next - time > self._max_step * (1 + _NEARLY) + 4 * math.ulp(time_next):
            return time + min(self._max_step, (until - time) / 2)
        return time_next

    def judge(self, time: float, time_next: float, errors: Mapping[int, float], order: int, growth_rate: float) -> bool:
        """`errors` has the step's own, and may have those of other orders."""
        dt = self._effective.between(time, time_next)
        if self._effective.varies and dt < self._tolerance * self._reaction_time:
            growth_rate = 0.0  # no mode grows much in so short a step, but data that changed in a rest look like one
        factors = {q: self._factor(q, error, growth_rate * dt) for q, error in errors.items()}
        if errors[order] > self._tolerance or factors[order] < tuning.REJECTING_STEP_RATIO:
            self.order = max(1, max((q for q in factors if q <= order), key=factors.__getitem__))
            ratio = max(factors[order], tuning.LEAST_STEP_RATIO)
            self._reduce(time, time_next, ratio, "the error estimate stays above time.tolerance")
            return False
        best = max(factors, key=lambda q: factors[q] * tuning.HIGHER_ORDER_BONUS**q)
        factor = factors[best]
        self.order = max(best, 1)
        grown = dt * min(factor, tuning.LARGEST_STEP_RATIOS[best])
        self.dt = max(grown, min(self.dt, dt * factor))  # a step cut short to land need not shorten the next
        return True

    def shorten(self, time: float, time_next: float, cause: str) -> None:
        self.order = max(1, self.order - 2)
        self._reduce(time, time_next, tuning.FAILED_STEP_RATIO, cause)

    def _factor(self, order: int, error: float, growth: float) -> float:
        factor = tuning.SAFETY * max(error / self._tolerance, 1e-12) ** (-1 / (order + 1))
        if growth > 0:  # a small unstable mode escapes the absolute tolerance, yet decides the future
            order = max(order, 1)
            factor = min(
                factor, (tuning.UNSTABLE_MODE_ALLOWANCE * (order + 1) * self._tolerance) ** (1 / (order + 1)) / growth
            )
        return factor

    def _reduce(self, time: float, time_next: float, ratio: float, cause: str) -> None:
        effective = self._effective
        dt = ratio * effective.between(time, time_next)
        if effective.varies and time_next == math.nextafter(time, math.inf):
            raise SolverError(
                f"at t = {time:.6g}, the mobility is so high that a step would not show in the time's 16 digits. "
                "Shorten the wait before that time."
            )
        if dt < 1e-12 * max(self._scale, effective.between(0, time)):
            step = ratio * (time_next - time)
            raise SolverError(f"at t = {time:.6g}, {cause}, even with a step of {step:.3g}. {STALL_CURE}")
        self.dt = dt
