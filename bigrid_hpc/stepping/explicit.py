"""Steps by stabilised explicit stages, wherever the mass is diagonal. They need no solve and no past."""

import math

import numpy as np

from .. import tuning
from ..operators.band import Band
from ..runtime.native import aligned_copy
from ..runtime.timing import phase
from ..solvers.settings import Work
from ..solvers.step_equation import StepFailure
from . import chebyshev
from .method import Attempt, Interval, Method
from .passes import Passes, Rates
from .records import StepSettings
from .separation import is_decided
from .state import State, StepDiagnostics
from .time_formulas import local_error

_ORDER = 2

_SINGLE_ROUNDING = 2.0**-24
#: An energy in single precision is rounded up by this many roundings, so that it falls when double takes over.
_ENERGY_ROUNDINGS = 4
#: Single precision needs a step to lower the energy by this many, and twice as many to begin.
_VISIBLE_FALL = 4 * _ENERGY_ROUNDINGS
#: Its range must hold the squares of the potential's scales.
_SINGLE_RANGE = 1e12


class ExplicitMethod(Method):
    def __init__(self, state: State, passes: Passes, stepping: StepSettings, work: Work) -> None:
        self._state = state
        self._passes = passes
        self._stepping = stepping
        self._work = work
        model = state.model
        potential = state.model.potential
        self._unit_of_time = model.epsilon**2 / model.mobility
        scales = potential.amplitude, potential.barrier, model.epsilon
        self._may_use_single = (
            passes.may_use_single_precision
            and all(1 / _SINGLE_RANGE < scale < _SINGLE_RANGE for scale in scales)
            and abs(potential.middle) <= potential.amplitude
        )
        #: Of u, and of the last attempt.
        self._rates: Rates | None = None
        self._attempted: Rates | None = None
        #: The spectral radius of the rate's derivative at u, with a margin. It outlasts a change of method.
        self.radius = 0.0

    def bind(self) -> None:
        self._passes.bind()

    def release(self) -> None:
        self._passes.release()

    def retire(self) -> None:
        self._passes.retire()

    def room_for(self, band: Band) -> np.ndarray | None:
        return self._passes.room_for(band)

    @phase("stages")
    def measure(self, time: float) -> StepDiagnostics:
        rates = self._passes.measure(time)
        self._take(rates)
        return self._diagnose(rates, time)

    def stages_for(self, dt: float) -> int:
        return chebyshev.stages_for(dt * self.radius)

    @property
    def longest_step(self) -> float:
        return chebyshev.stable_length(tuning.MOST_STAGES) / self.radius

    def prepare(self, time: float, dt: float) -> StepDiagnostics | None:
        state = self._state
        real = self._precision(dt)
        if real == state.u.dtype:
            return None
        self._passes.retire()
        state.take(aligned_copy(state.u, real))
        self._passes.bind()
        diagnostics = self.measure(time)
        # An energy in single precision is rounded up. The step must undercut the one that the history has.
        return None if real == np.float32 else diagnostics

    @phase("stages")
    def solve(self, interval: Interval) -> Attempt:
        radius = self._radius_over(interval)
        count = chebyshev.stages_for(interval.dt * radius)
        length = interval.dt / self._unit_of_time
        if count > 2 * tuning.MOST_STAGES and not self._stepping.step:  # cells woke after the step was chosen
            raise StepFailure("a step would need too many explicit stages")
        stages = chebyshev.stages(count)
        times = self._state.model.effective_time.within(interval.start, interval.end, np.minimum(stages.times, 1))
        v, rates = self._passes.step(stages.weights * [1, 1, length, length], times, length)
        self._work["stages"] += count
        diagnostics = self._diagnose(rates, interval.end)
        if not math.isfinite(diagnostics.energy + diagnostics.change + rates.error):
            raise StepFailure("the solution is no longer finite")
        if length * (rates.mobility * rates.diffusion_radius + rates.reaction_radius) > chebyshev.stable_length(count):
            raise StepFailure("the reaction stiffens faster than explicit stages can follow")
        if self._stepping.step and rates.worst_error > tuning.GROSS_ERROR * self._state.model.potential.amplitude:
            raise StepFailure("the field changes too much in one step for explicit stages")
        self._attempted = rates
        return Attempt(v, diagnostics, _ORDER)

    def errors(self, attempt: Attempt, dt: float) -> dict[int, float]:
        """The norm is that of the multistep formulas: the mean over the interfaces, with a limit on the peak."""
        rates = self._attempted
        state = self._state
        assert rates
        scale = 1 / state.model.potential.amplitude
        mean = min(rates.error / rates.measure, rates.worst_error) if rates.measure else rates.worst_error
        local = local_error(
            scale * rates.worst_error, rates.measure, state.model, state.band.dimension, self._stepping.tolerance
        )
        return {_ORDER: max(scale * mean, float(local))}

    def accept(self, attempt: Attempt, interval: Interval) -> np.ndarray:
        assert self._attempted
        self._take(self._attempted)
        return self._passes.accept()

    def _diagnose(self, rates: Rates, time: float) -> StepDiagnostics:
        sums = rates.sums
        if self._state.u.dtype == np.float32:
            sums = sums._replace(other_energy=sums.other_energy + _ENERGY_ROUNDINGS * self._energy_rounding(rates))
        return self._state.diagnose(sums, time)

    def _energy_rounding(self, rates: Rates) -> float:
        """In single precision: of the sums, and at random of each node's u Δu, whose terms nearly cancel."""
        sums = rates.sums
        band = self._state.band
        node_energy = max(sums.low**2, sums.high**2) * rates.diffusion_radius / self._state.model.epsilon**2
        scatter = node_energy * band.grid.volume / band.grid.size * math.sqrt(band.size) if band.size else 0.0
        return _SINGLE_ROUNDING * (abs(sums.gradient_energy) + abs(sums.other_energy) + scatter / 2)

    def _take(self, rates: Rates) -> None:
        mobility = rates.mobility  # which is 0 if nothing is active
        reaction = max(rates.reaction_radius, mobility * self._state.model.potential.lipschitz)
        self._rates = rates
        self.radius = (
            mobility * rates.diffusion_radius + tuning.REACTION_MARGIN * reaction
        ) / self._unit_of_time or 1e-100

    def _radius_over(self, interval: Interval) -> float:
        """Under data that vary in time, u's rate is renewed too, since they may have jumped since it was taken."""
        if not self._state.kernel.varies_in_time:
            return self.radius
        self.measure(interval.end)
        later = self.radius
        self.measure(interval.start)
        return max(self.radius, later)

    def _precision(self, dt: float) -> np.dtype:
        """Rounding errors grow as the square of the stage count, and must hide neither the motion nor a rise."""
        rates = self._rates
        is_single = self._state.u.dtype == np.float32
        assert rates
        noise = max(self.stages_for(dt), 10) ** 2 * _SINGLE_ROUNDING
        least_fall = _VISIBLE_FALL * (1 if is_single else 2) * self._energy_rounding(rates)
        is_enough = noise < self._stepping.tolerance and rates.dissipation * dt / self._unit_of_time > least_fall
        if not (self._may_use_single and is_enough):
            return np.dtype(float)
        # What single precision cannot hold is lost as it begins, so that is when the phases must be decided.
        is_safe = is_single or is_decided(self._state, self._stepping.tolerance / _SINGLE_ROUNDING)
        return np.dtype(np.float32 if is_safe else float)
