"""The time loop: tries a step, has it judged, and retries until one is accepted."""

import collections
import dataclasses
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import tuning
from ..errors import InputError, warn
from ..json_types import JsonDict
from ..model.allen_cahn import AllenCahn
from ..operators.active import ActiveSet, Activity
from ..operators.band import Band
from ..operators.pointwise import Kernel
from ..runtime.native import aligned_copy
from ..runtime.options import inserted
from ..runtime.timing import phase
from ..schemes.base import Scheme, SchemeSetup
from ..solvers.settings import GridUse, PreconditionerUse, Work
from ..solvers.stand_in import StandIn
from ..solvers.step_equation import StepFailure
from ..starts.initial import Start
from ..stepping.checks import EnergyLaw, StallWatch, effective_rate, stays_below
from ..stepping.clock import Clock
from ..stepping.element_passes import ElementPasses
from ..stepping.explicit import ExplicitMethod
from ..stepping.forced_cells import ForcedCells
from ..stepping.implicit import ImplicitMethod
from ..stepping.method import Attempt, Interval, Method
from ..stepping.records import Record
from ..stepping.resolution import ResolutionWatch
from ..stepping.state import State, StepDiagnostics
from ..stepping.tile_passes import TilePasses
from ..stepping.tracking import BandTracker
from ..tiles.band import TileBand
from .locating import located
from .loop_state import LoopState, Saved
from .problem import Problem

#: The grid's resolution is checked, and PETSc's garbage is freed, in each of the first steps and then this seldom.
_STEPS_BETWEEN_CHECKS = 10
#: A change below this share of |u| is rounding, so its growth says nothing about stability.
_ROUNDING = 1e-13


@phase("setup")
def begin(problem: Problem, start: Start) -> "Stepper":
    """Collective. A stepper at t = 0, on the band that the initial field needs."""
    model, span = start.model_and_range(problem.model, problem.grid)
    model = located(problem.with_seeds(model), problem.grid, span, problem.stepping.horizon, problem.given)
    active = problem.active_set(model)
    forced = ForcedCells(active, problem.stepping.horizon)
    hot = start.hot_pieces(active)
    band = active.first_band(*hot, np.concatenate([forced.at_boundaries, forced.during(0.0, 0.0)]))
    return Stepper(problem, forced, band, start)


class Stepper:
    """Advances an initial field, or one that was saved on this band. All methods are collective."""

    @phase("setup")
    def __init__(
        self,
        problem: Problem,
        forced: ForcedCells,
        band: Band,
        origin: Start | tuple[np.ndarray, Saved],
        work: Work | None = None,
    ) -> None:
        active: ActiveSet = forced.active
        self.problem = problem
        self.model = active.model
        self.grid = problem.grid
        self.stepping = problem.stepping
        self.nucleation = problem.nucleation
        stepping = problem.stepping
        self._work = Work() if work is None else work
        self._used_options = set[str]()
        #: Of the caller's coefficients, when they were last followed.
        self.given_version = 0
        self._is_past_suspect = False
        kernel = Kernel(self.model, self.grid.comm, problem.given)
        self.state = State(kernel, active, stepping.quadrature_degree, band, _first_field(origin, active, band))
        self._choice = problem.method_choice(kernel)
        resumed = LoopState.from_stored(origin[1].state) if isinstance(origin, tuple) else None
        if resumed and self._choice.may_change:
            self._choice.is_explicit, self._choice.steps_since_change = resumed.choice

        with inserted(problem.options, used=self._used_options):
            setup = SchemeSetup(
                kernel, problem.coarse, problem.settings, stepping.stabilization, self._work, active.at_rest
            )
            self.scheme = scheme = problem.scheme_class(setup)
            passes = TilePasses(self.state) if isinstance(band, TileBand) else ElementPasses(self.state)
            self._explicit = ExplicitMethod(self.state, passes, stepping, self._work)
            self._implicit = ImplicitMethod(self.state, scheme, stepping)
            self.tracker = BandTracker(self.state, self._method, forced)
            self._clock = Clock(self.tracker, scheme, stepping, self._next_seed)
            self._energy_law = EnergyLaw(self.model, self.grid.volume, stepping.scheme, not scheme.is_published)
            self._stalls = StallWatch(self.model, stepping)
            self._resolution = ResolutionWatch(self.state, stepping.horizon)
            self._growth_rate = 0.0
            if isinstance(origin, tuple):
                assert resumed
                self.record, diagnostics = self._resume(resumed, origin[1])
            else:
                self.record, diagnostics = self._begin(origin)
        #: The energy of u as it is now, which the next step must not exceed.
        self._energy = diagnostics.energy
        self._conserved_mean = resumed.conserved_mean if resumed else self.record.mean

    def saved_state(self) -> JsonDict:
        """The `LoopState`, ready for JSON."""
        return LoopState(
            record=self.record,
            fixed_step=self.stepping.step,
            is_paced=self.model.effective_time.varies,
            next_dt=self._clock.control.dt,
            order=self._clock.control.order,
            past_steps=self.state.past.lengths,
            damped=self._implicit.formula.is_damped,
            conserved_mean=self._conserved_mean,
            growth_rate=self._growth_rate,
            settled_cold_share=self.state.active.last_cold_share,
            choice=(self._choice.is_explicit, self._choice.steps_since_change),
            radius=self._explicit.radius,
            scheme=self.scheme.state(),
            preconditioners={name: solver.multigrid.reusable_sigma for name, solver in self.scheme.solvers.items()},
        ).stored()

    @property
    def time(self) -> float:
        return self.record.time

    @property
    def unused_options(self) -> list[str]:
        return [name for name in self.problem.options if name not in self._used_options]

    @property
    def work(self) -> dict[str, int]:
        """Stages, and the solves, iterations and preconditioner set-ups on each grid, since this object was built."""
        return self._work.totals()

    @property
    def coarse_grids(self) -> list[GridUse]:
        return self._work.coarse_grids

    @property
    def preconditioners(self) -> list[PreconditionerUse]:
        return self._work.preconditioners

    def is_steady(self, rate: float, end: float) -> bool:
        """Whether max |u_t| is below `rate`, and nothing before `end` will raise it: no seed, instability or data."""
        if not self.record.rate < rate or self._next_seed(self.time, end) <= end:
            return False
        is_stable = stays_below(rate, self.record, self._growth_rate, end, self.model)
        return is_stable and self._clock.forcing.is_over(self.time, end, rate)

    @phase("step_control")
    def advance(self, until: float = math.inf) -> Record:
        """Take one accepted step that does not pass `until`. A `SolverError` leaves the field as it was."""
        if not until > self.time:
            raise InputError(f"cannot advance to t = {until}, since the simulation is at t = {self.time}.")
        self._stalls.check()
        before = collections.Counter(self._work)
        rejected = 0
        with inserted(self.problem.options, used=self._used_options):
            self._clock.restart_at_a_jump(self.time)
            self._choose_method()
            while True:
                time_next = self._clock.next_time(self.time, until)
                if self._clock.is_idle(self.time, time_next):
                    outcome = None
                    break
                if outcome := self._try(time_next):
                    break
                rejected += 1
                if self._is_past_suspect and rejected == 2:  # one rejection is usual in a smooth run too
                    self._clock.restart(self.time)
            if outcome:
                self._is_past_suspect = False
                attempt, interval, activity = outcome
                self.state.take(self._method.accept(attempt, interval), activity)
                stepped = attempt.diagnostics
                self._growth_rate = -stepped.decay_rate
            else:
                self._clock.forcing.check(time_next - self._clock.forcing.margin(time_next))
                stepped = self.tracker.measure(time_next)
            final = self._follow_and_plant(stepped, time_next)
        self._energy = final.energy
        dt = time_next - self.time
        self.record = Record(
            step=self.record.step + 1,
            time=time_next,
            dt=dt,
            energy=final.energy,
            mean=final.mean,
            min=final.min,
            max=final.max,
            rejected=rejected,
            rate=stepped.change / dt,
            active=self.state.active.share,
            **{name: self._work[name] - before[name] for name in ("coarse_iterations", "fine_iterations", "stages")},
        )
        if outcome:
            self._stalls.note(self.record, interval.dt)
            self._resolution.note_motion(stepped, self.record, interval.dt)
        if self.record.step % _STEPS_BETWEEN_CHECKS == 0 or self.record.step < _STEPS_BETWEEN_CHECKS:
            self._resolution.check_cells(self.time)
            self._resolution.check_source(self.tracker.forced, self.time)
            PETSc.garbage_cleanup(self.grid.comm)
        return self.record

    def note_change(self) -> StepDiagnostics:
        """After the caller has changed a coefficient or the field, across which the past steps may not extrapolate.

        They are kept until the error estimate rejects the next step twice, since a restart costs many short steps, and
        a coupled solver makes a small change before each. Fixed steps have no estimate, so they drop them at once.
        """
        self._is_past_suspect = not self.stepping.step
        if self.stepping.step:
            self._clock.restart(self.time)
        diagnostics = self.tracker.measure(self.time)
        self._energy = diagnostics.energy
        return diagnostics

    def set_field(self, start: Start) -> None:
        """Replace a scalar field. If the new one is refused, the old one stays."""
        state = self.state
        self.model.potential.check_usable(start.model_and_range(self.model, self.grid)[1])
        with inserted(self.problem.options, used=self._used_options):
            self.tracker.wake_all()
            old = state.u
            u = start.on(state.band)
            assert u is not None
            u[state.boundary.unknowns] = old[state.boundary.unknowns]
            state.take(aligned_copy(u, float))
            if not math.isfinite(self.tracker.measure(self.time).energy):
                state.take(old)
                self.tracker.measure(self.time)
                raise InputError("the new field's energy is not finite. Keep it where the potential is defined.")
            self.scheme.start(start.on, state.u)
        jump = self.grid.comm.allreduce(np.abs(u - old).max(initial=0), op=MPI.MAX)
        if jump > self.record.rate * self.record.dt:  # more than the last step's own change
            self._clock.restart(self.time)
        state.active.last_cold_share = 0.0
        new = self.note_change()
        self._conserved_mean = new.mean
        self.record = dataclasses.replace(
            self.record, energy=new.energy, mean=new.mean, min=new.min, max=new.max, active=state.active.share
        )

    def rebuilt(self, problem: Problem, model: AllenCahn) -> "Stepper":
        """A successor with another model's scales, as from a checkpoint. Resting cells keep their labels."""
        state = self.state
        active = problem.active_set(model)
        active.labels[:] = state.active.labels
        fields = self.scheme.fields()

        def copy_fields(scheme: Scheme) -> None:
            for name, (_, values) in scheme.fields().items():
                values[:] = fields[name][1]

        saved = Saved(self.saved_state() | {"preconditioners": {}}, state.past.increments, copy_fields)
        forced = ForcedCells(active, problem.stepping.horizon)
        successor = Stepper(problem, forced, state.band, (state.u, saved), self._work)
        if model.mobility < self.stepping.tolerance * self.model.mobility:  # even a first step may now be longer
            successor._clock.restart(self.time)
        return successor

    @property
    def _method(self) -> Method:
        return self._explicit if self._choice.is_explicit else self._implicit

    def _begin(self, start: Start) -> tuple[Record, StepDiagnostics]:
        state = self.state
        state.u[state.boundary.unknowns] = state.boundary.at(0.0)
        self.scheme.start(start.on, state.u)
        if isinstance(state.band, TileBand):
            self.tracker.cover_jumps(0.0)
        start.account(state)
        self._plant(-math.inf, 0.0)
        first = self.tracker.measure(0.0)
        if not math.isfinite(first.energy):
            raise InputError(
                f"the initial energy is not finite for u in [{first.min:.6g}, {first.max:.6g}]. "
                "Keep the initial field where the potential is defined."
            )
        self._resolution.check_cells(0.0)
        return Record(0, 0.0, 0.0, first.energy, first.mean, first.min, first.max, active=state.active.share), first

    def _resume(self, known: LoopState, saved: Saved) -> tuple[Record, StepDiagnostics]:
        """The settings may have changed since the checkpoint was written."""
        state = self.state
        record = known.record
        formula = self._implicit.formula
        if known.fixed_step == self.stepping.step:
            self._clock.control.dt = known.next_dt
            self._clock.control.order = known.order
        formula.is_damped = known.damped
        self._growth_rate = known.growth_rate
        self._explicit.radius = known.radius
        self.scheme.restore(known.scheme)
        saved.load_scheme_fields(self.scheme)
        state.past.lengths = known.past_steps[: formula.kept_increments]
        state.past.increments = saved.increments[: formula.kept_increments]
        if known.is_paced != self.model.effective_time.varies:  # its lengths of steps are in another time
            self._clock.restart(record.time)
        state.active.last_cold_share = known.settled_cold_share
        for name, sigma in known.preconditioners.items():
            if sigma and name in self.scheme.solvers:
                self.scheme.solvers[name].multigrid.prepare(StandIn(sigma))
        if not state.active.is_enabled:
            self.tracker.wake_all()
        self.tracker.wake(self.tracker.forced.during(record.time, record.time), record.time)  # the end may be later
        return record, self.tracker.measure(record.time)

    def _next_seed(self, time: float, until: float) -> float:
        return self.nucleation.next_time(self.state, time, until) if self.nucleation else math.inf

    def _choose_method(self) -> None:
        """Hand over between explicit stages and implicit steps, if the other has become the cheaper."""
        control = self._clock.control
        state = self.state
        if not self._choice.changes(self._explicit.stages_for(control.dt), state.band.size, bool(state.past.lengths)):
            return
        self._energy = self.tracker.hand_over(self._method, self.time).energy
        if not self._choice.is_explicit:
            # With no past steps to extrapolate from, a step's error estimate is its whole change.
            allowed = self.stepping.tolerance * self.model.potential.amplitude / 2
            rate = effective_rate(self.record, self.model) if self.record.step else 0.0
            control.dt = min(control.dt, allowed / rate if rate else math.inf)
            control.order = 1

    def _try(self, time_next: float) -> tuple[Attempt, Interval, Activity] | None:
        """Attempt one step. If it is rejected, this returns None, and step control has shortened the next."""
        shortfall = (self._conserved_mean - self.record.mean) * self.grid.volume
        interval = self._clock.interval(self.time, time_next, shortfall)
        control = self._clock.control
        if remeasured := self._method.prepare(self.time, interval.dt):
            self._energy = remeasured.energy
        try:
            attempt, activity = self._solve(interval, time_next)
            self._energy_law.check(attempt.diagnostics, self._most_energy(time_next), self.time)
        except StepFailure as failure:
            self._stalls.cause = str(failure)
            control.shorten(self.time, time_next, str(failure))
            if self.stepping.step:
                warn("some steps failed at time.step and were split; the history's dt column shows where.")
            return None
        errors = {} if self.stepping.step else self._method.errors(attempt, interval.dt)
        diagnostics = attempt.diagnostics
        is_above_rounding = diagnostics.change > _ROUNDING * max(abs(diagnostics.min), abs(diagnostics.max))
        growth_rate = -diagnostics.decay_rate if is_above_rounding else 0.0
        if not control.judge(self.time, time_next, errors, attempt.order, growth_rate):
            return None
        return attempt, dataclasses.replace(interval, usual_dt=control.usual_length(self.time, time_next)), activity

    def _most_energy(self, time_next: float) -> float:
        """What the energy law allows after a step to this time."""
        return self._energy + self._energy_law.supplied(self.time, time_next, self._clock.forcing.margin(time_next))

    def _solve(self, interval: Interval, time_next: float) -> tuple[Attempt, Activity]:
        """Solve the step. If an interface leaves the band in it, widen the band and solve it again."""
        self._clock.forcing.check(interval.end)
        margins = 1
        while True:
            attempt = self._method.solve(interval)
            activity = self.state.activity_of(attempt.field)
            if not self.tracker.widen_if_outrun(activity, self.time, time_next, margins):
                return attempt, activity
            margins *= 2

    def _follow_and_plant(self, diagnostics: StepDiagnostics, time: float) -> StepDiagnostics:
        """Lets the band follow the field, and plants the seeds that are due."""
        mean = self._conserved_mean if self.model.conserve else None
        before = self._most_energy(time)
        diagnostics = self.tracker.follow(
            diagnostics, self.time, time, mean, lambda energy: self._energy_law.allows(energy, before)
        )
        share = self._plant(self.time, time)
        if not share:
            return diagnostics
        if share > tuning.MINOR_SEEDS:
            self._clock.restart(time)
        return self.tracker.measure(time)

    def _plant(self, start: float, time: float) -> float:
        return self.nucleation.plant(self.tracker, start, time) if self.nucleation else 0.0


def _first_field(origin: Start | tuple[np.ndarray, Saved], active: ActiveSet, band: Band) -> np.ndarray:
    if isinstance(origin, tuple):
        return origin[0]
    u = origin.on(band)
    assert u is not None
    return active.with_rim_at_rest(u, band)
