"""How long the next step is. A controller's whole state is `dt`."""

import math

from ..errors import SolverError

_NEARLY = 1e-9
_MAX_HALVINGS = 10
_SAFETY, _MAX_GROWTH, _MAX_SHRINK = 0.85, 3.0, 0.1
_GROWTH_ALLOWANCE = 2.0


class FixedSteps:
    """Steps end on the multiples of `step`, and on any time asked for in between."""

    def __init__(self, step: float, may_split: bool) -> None:
        self.dt = self._step = step
        self._may_split = may_split

    def next_time(self, time: float, until: float) -> float:
        time_next = (math.floor(time / self.dt + 1e-6) + 1) * self.dt
        return until if until <= time_next + _NEARLY * self.dt + 4 * math.ulp(time_next) else time_next

    def judge(self, time: float, dt: float, error: float, order: int, growth_rate: float) -> bool:
        # After a split, lengthen again where the longer step stays on its grid.
        if self.dt < self._step and abs(math.remainder((time + dt) / (2 * self.dt), 1)) < 1e-6:
            self.dt *= 2
        return True

    def shorten(self, time: float, dt: float, cause: str) -> None:
        if not self._may_split or self.dt < self._step / 2**_MAX_HALVINGS:
            raise SolverError(
                f"at t = {time:.6g} with a step of {dt:.3g}, {cause}. Lower time.step, or remove it so that "
                "steps adapt; the default scheme, bigrid, is the most robust."
            )
        self.dt /= 2


class AdaptiveSteps:
    """Keeps each step's estimated error, in the maximum norm, under `tolerance`."""

    def __init__(self, tolerance: float, reaction_time: float, longest: float) -> None:
        self._tolerance, self._longest, self._shortest = tolerance, longest, 1e-13 * reaction_time
        self.dt = min(tolerance * reaction_time, longest)

    def next_time(self, time: float, until: float) -> float:
        self.dt = min(self.dt, self._longest)
        remaining = until - time
        if remaining <= self.dt * (1 + _NEARLY):
            return until
        return time + min(self.dt, remaining / 2)  # two equal steps, rather than a full one and a sliver

    def judge(self, time: float, dt: float, error: float, order: int, growth_rate: float) -> bool:
        excess = error / self._tolerance
        factor = _SAFETY * max(excess, 1e-12) ** (-1 / (order + 1))
        if excess > 1:
            self._reduce(time, dt * max(factor, _MAX_SHRINK), "the error estimate stays above time.tolerance")
            return False
        # The estimate depends on the ratio of successive steps; growing at half pace stops it see-sawing.
        grown = dt * min(factor, math.sqrt(factor), _MAX_GROWTH)
        self.dt = max(grown, min(self.dt, dt * factor))  # a step cut short to land need not shorten the next
        if growth_rate > 0:  # a small unstable mode escapes the absolute tolerance, yet decides the future
            self.dt = min(self.dt, (12 * self._tolerance) ** (1 / 3) / growth_rate * _GROWTH_ALLOWANCE)
        return True

    def shorten(self, time: float, dt: float, cause: str) -> None:
        self._reduce(time, dt / 3, cause)

    def _reduce(self, time: float, dt: float, cause: str) -> None:
        if dt < max(self._shortest, 1e-13 * time):
            raise SolverError(
                f"at t = {time:.6g}, {cause}, even with a step of {dt:.3g}. Check that the potential, the source "
                "and the boundary values are finite and continuous there, and any [solver] or PETSc options."
            )
        self.dt = dt
