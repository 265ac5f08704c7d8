"""How long the next step is, and of which order. A controller's whole state is `dt` and `order`."""

import math
from collections.abc import Mapping

from .. import tuning
from ..errors import SolverError

_NEARLY = 1e-9
_MAX_HALVINGS = 10
STALL_CURE = (
    "Check that the potential is smooth, that the mesh resolves the interfaces, and that the source and the boundary "
    "values are finite there; and any [solver] or PETSc options."
)


class FixedSteps:
    """Steps end on the multiples of `step`, and on any time asked for in between."""

    order = 2

    def __init__(self, step: float, may_split: bool) -> None:
        self.dt = self._step = step
        self._may_split = may_split

    def next_time(self, time: float, until: float, method_limit: float) -> float:
        time_next = (math.floor(time / self.dt + 1e-6) + 1) * self.dt
        return until if until <= time_next + _NEARLY * self.dt + 4 * math.ulp(time_next) else time_next

    def judge(self, time: float, dt: float, errors: Mapping[int, float], order: int, growth_rate: float) -> bool:
        # After a split, lengthen again where the longer step stays on its grid.
        if self.dt < self._step and abs(math.remainder((time + dt) / (2 * self.dt), 1)) < 1e-6:
            self.dt *= 2
        return True

    def shorten(self, time: float, dt: float, cause: str) -> None:
        if not self._may_split or self.dt < self._step / 2**_MAX_HALVINGS:
            raise SolverError(
                f"at t = {time:.6g} with a step of {dt:.3g}, {cause}. Lower time.step, or remove it so that "
                "steps adapt; the default scheme, auto, is the most robust."
            )
        self.dt /= 2

    def restart(self, time: float) -> None:
        pass


class AdaptiveSteps:
    """Keeps each step's estimated error under `tolerance`, at the order that allows the longest step."""

    def __init__(self, tolerance: float, reaction_time: float, longest: float) -> None:
        self._tolerance = tolerance
        self._longest = longest
        self._reaction_time = reaction_time
        self.restart(0.0)

    def restart(self, time: float) -> None:
        """Without a past, a step's error is its whole change. The step must also show in the time's digits."""
        self.dt = min(max(self._tolerance * self._reaction_time, 1e-11 * time), self._longest)
        self.order = 1

    def next_time(self, time: float, until: float, method_limit: float) -> float:
        self.dt = min(self.dt, self._longest)
        dt = min(self.dt, method_limit)
        remaining = until - time
        if remaining <= dt * (1 + _NEARLY):
            return until
        return time + min(dt, remaining / 2)  # two equal steps, rather than a full one and a sliver

    def judge(self, time: float, dt: float, errors: Mapping[int, float], order: int, growth_rate: float) -> bool:
        """`errors` has the step's own, and may have those of other orders."""
        factors = {q: self._factor(q, error, growth_rate * dt) for q, error in errors.items()}
        if errors[order] > self._tolerance or factors[order] < tuning.REJECTING_STEP_RATIO:
            self.order = max(1, max((q for q in factors if q <= order), key=factors.__getitem__))
            self._reduce(
                time, dt * max(factors[order], tuning.LEAST_STEP_RATIO), "the error estimate stays above time.tolerance"
            )
            return False
        best = max(factors, key=lambda q: factors[q] * tuning.HIGHER_ORDER_BONUS**q)
        factor = factors[best]
        self.order = max(best, 1)
        grown = dt * min(factor, tuning.LARGEST_STEP_RATIOS[best])
        self.dt = max(grown, min(self.dt, dt * factor))  # a step cut short to land need not shorten the next
        return True

    def shorten(self, time: float, dt: float, cause: str) -> None:
        self.order = max(1, self.order - 2)
        self._reduce(time, dt * tuning.FAILED_STEP_RATIO, cause)

    def _factor(self, order: int, error: float, growth: float) -> float:
        factor = tuning.SAFETY * max(error / self._tolerance, 1e-12) ** (-1 / (order + 1))
        if growth > 0:  # a small unstable mode escapes the absolute tolerance, yet decides the future
            order = max(order, 1)
            factor = min(
                factor, (tuning.UNSTABLE_MODE_ALLOWANCE * (order + 1) * self._tolerance) ** (1 / (order + 1)) / growth
            )
        return factor

    def _reduce(self, time: float, dt: float, cause: str) -> None:
        if dt < 1e-12 * max(self._reaction_time, time):
            raise SolverError(f"at t = {time:.6g}, {cause}, even with a step of {dt:.3g}. {STALL_CURE}")
        self.dt = dt
