"""When the next step ends: by step control, and by the data's switches and pulses."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .. import tuning
from ..errors import SolverError, warn
from ..schemes.base import Scheme
from .control import AdaptiveSteps, FixedSteps
from .forcing import Forcing
from .method import Interval
from .records import StepSettings
from .tracking import BandTracker

#: Switches and seeds are looked for this many steps ahead, so that step control can land on them evenly.
_STEPS_AHEAD = 2.5
#: A step shorter than this many of the forcing's margins is too near rounding to be halved for a pulse.
_SHORTEST_CHECKED = 1e4
#: In reaction times. A step of a smaller effective length is not solved, since it would change nothing.
_IDLE = 1e-9
#: A fixed step drops the past if it is this many times as long as the last, which then says little about it.
_SUDDEN = 4.0


class Clock:
    """`next_seed` gives the time of the first seed after one time, if it comes before another. All is collective."""

    def __init__(
        self, tracker: BandTracker, scheme: Scheme, stepping: StepSettings, next_seed: Callable[[float, float], float]
    ) -> None:
        self._tracker = tracker
        self._stepping = stepping
        self._effective = scheme.model.effective_time
        self._reaction_time = scheme.model.reaction_time
        self._next_seed = next_seed
        self._follows_jumps = not (scheme.is_published and stepping.step)
        self._has_warned = False
        self.control = _controller(scheme, stepping)
        self.forcing = Forcing(tracker.state, stepping)

    def restart(self, time: float) -> None:
        """Forget the past steps and start step control afresh, since no extrapolation holds across a jump."""
        self._tracker.state.past.forget()
        self.control.restart(time)

    def restart_at_a_jump(self, time: float) -> None:
        """Restart if the data switch at this time. Boundary values that jump are set before the step."""
        state = self._tracker.state
        margin = self.forcing.margin(time)
        has_switched = self.forcing.next_switch(time - margin, time + margin) < math.inf
        if state.boundary.moves and self._follows_jumps:
            unknowns = state.boundary.unknowns
            values = state.boundary.at(time + margin, SolverError)
            jump = state.band.comm.allreduce(np.abs(values - state.u[unknowns]).max(initial=0), op=MPI.MAX)
            if jump > self._stepping.tolerance * state.model.potential.amplitude / 2:
                state.u[unknowns] = values
                has_switched = True
                self._tracker.measure(time + margin)
        if has_switched and state.model.recovery:  # the forces kept from the last step have the old stored energies
            self._tracker.measure(time + margin)
        if has_switched:
            self.restart(time)

    def next_time(self, time: float, until: float) -> float:
        """Lands on switches and seeds, and stays short enough for what the data do in between."""
        control = self.control
        forcing = self.forcing
        start = time + forcing.margin(time)
        if self._effective.varies and math.isinf(until):  # the mobility may never rise again
            until = time + max(time, self._stepping.step or self._stepping.max_step or 1.0)
        lookahead = control.ahead(time, _STEPS_AHEAD, until)
        stop = min(
            until, forcing.next_switch(start, lookahead - forcing.margin(lookahead)), self._next_seed(time, lookahead)
        )
        while True:
            time_next = control.next_time(time, stop, self._tracker.method.longest_step)
            self._tracker.wake_for_data(time, time_next)
            if self._has_warned or not self._is_missed(time, time_next):
                return time_next
            if self._stepping.step:
                warn(
                    "a source, boundary value or the medium changes faster than time.step can follow. Lower it, or "
                    "remove it."
                )
                self._has_warned = True  # fixed steps are watched only for this warning
                return time_next
            control.dt = self._effective.between(time, time_next) / 2

    def is_idle(self, time: float, time_next: float) -> bool:
        """Whether the mobility rests throughout a step. One that step control has made that short does not count."""
        state = self._tracker.state
        if not (self._effective.varies or (state.kernel.given and not state.model.is_forced)):
            return False
        length = self._effective.between(time, time_next)
        return length < _IDLE * self._reaction_time and bool(self._stepping.step or length < self.control.dt / 4)

    def interval(self, time: float, time_next: float, shortfall: float) -> Interval:
        start = time + self.forcing.margin(time)
        end = time_next - self.forcing.margin(time_next)
        if end <= start:
            start, end = time, time_next
        length = self._effective.between(time, time_next)
        past = self._tracker.state.past
        if self._stepping.step and self._effective.varies and past.lengths and length > _SUDDEN * past.lengths[0]:
            past.forget()
        usual = self.control.usual_length(time, time_next)
        return Interval(time, length, start, end, usual, self.control.order, shortfall)

    def _is_missed(self, time: float, time_next: float) -> bool:
        """Whether the data do more within a step than it can follow."""
        forcing = self.forcing
        effective = self._effective
        start, end = time + forcing.margin(time), time_next - forcing.margin(time_next)
        if time_next - time <= _SHORTEST_CHECKED * forcing.margin(time):
            return False
        if effective.varies:
            # The pace counts all that moves u, so little can happen in a small effective length, whatever the data do.
            length = effective.between(time, time_next) / self._reaction_time
            if length < tuning.MISSED_FORCING_SHARE * self._stepping.tolerance:
                return False
            if self._stepping.step and length > tuning.LONG_STEP:  # was time.step chosen for a lower mobility?
                middle = (time + time_next) / 2
                halves = effective.between(time, middle), effective.between(middle, time_next)
                peak = effective.fastest(time, time_next) * (time_next - time) / 2
                if peak > 2 * min(halves):
                    return True
        return forcing.is_missed(start, end)


def _controller(scheme: Scheme, stepping: StepSettings) -> FixedSteps | AdaptiveSteps:
    effective = scheme.model.effective_time
    stable = scheme.stable_dt()
    if not stepping.step:
        max_step = stepping.max_step or math.inf
        longest = min(math.inf if effective.varies else max_step, tuning.STABLE_SHARE * stable)
        return AdaptiveSteps(stepping.tolerance, scheme.model.reaction_time, longest, max_step, effective)
    if stepping.step * (fastest := effective.fastest(0, stepping.horizon)) > stable:
        limit = stable / fastest
        warn(f"time.step = {stepping.step:g} is above {limit:.3g}, the stability limit of `{stepping.scheme}`.")
    return FixedSteps(stepping.step, not scheme.is_published, effective)
