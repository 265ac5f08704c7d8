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


class Clock:
    """`next_seed` gives the time of the first seed after one time, if it comes before another. All is collective."""

    def __init__(
        self, tracker: BandTracker, scheme: Scheme, stepping: StepSettings, next_seed: Callable[[float, float], float]
    ) -> None:
        self._tracker = tracker
        self._stepping = stepping
        self._next_seed = next_seed
        self._follows_jumps = not (scheme.is_published and stepping.step)
        self._has_warned = False
        self.control = _controller(scheme, stepping)
        self.forcing = Forcing(tracker.state, stepping.tolerance, bool(stepping.step or stepping.max_step))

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
        if has_switched:
            self.restart(time)

    def next_time(self, time: float, until: float) -> float:
        """Lands on switches and seeds, and stays short enough for what the data do in between."""
        control = self.control
        forcing = self.forcing
        start = time + forcing.margin(time)
        lookahead = min(until, time + _STEPS_AHEAD * control.dt)
        stop = min(
            until, forcing.next_switch(start, lookahead - forcing.margin(lookahead)), self._next_seed(time, lookahead)
        )
        while True:
            time_next = control.next_time(time, stop, self._tracker.method.longest_step)
            self._tracker.wake_for_data(time, time_next)
            is_long = time_next - time > _SHORTEST_CHECKED * forcing.margin(time)
            if self._has_warned or not is_long or not forcing.is_missed(start, time_next - forcing.margin(time_next)):
                return time_next
            if self._stepping.step:
                warn(
                    "a source, boundary value or the medium changes faster than time.step can follow. Lower it, or "
                    "remove it."
                )
                self._has_warned = True  # fixed steps are watched only for this warning
                return time_next
            control.dt = (time_next - time) / 2

    def interval(self, time: float, time_next: float, shortfall: float) -> Interval:
        start = time + self.forcing.margin(time)
        end = time_next - self.forcing.margin(time_next)
        if end <= start:
            start, end = time, time_next
        return Interval(time, time_next - time, start, end, self.control.dt, self.control.order, shortfall)


def _controller(scheme: Scheme, stepping: StepSettings) -> FixedSteps | AdaptiveSteps:
    stable = scheme.stable_dt()
    if not stepping.step:
        longest = min(stepping.max_step or math.inf, tuning.STABLE_SHARE * stable)
        return AdaptiveSteps(stepping.tolerance, scheme.model.reaction_time, longest)
    if stepping.step > stable:
        warn(f"time.step = {stepping.step:g} is above {stable:.3g}, the stability limit of `{stepping.scheme}`.")
    return FixedSteps(stepping.step, may_split=not scheme.is_published)
