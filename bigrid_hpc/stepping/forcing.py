"""Follows the data that change in time, whatever the field does: their switches, their pulses, and their end."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from mpi4py import MPI
from numpy.typing import ArrayLike

from .. import tuning
from ..errors import SolverError, warn
from ..formulas.functions import evaluate
from ..formulas.intervals import Interval, bounds
from ..formulas.pace import LEAST_PACE
from ..formulas.switches import conditions, first_flip
from ..formulas.tables import without_noise
from ..model.fields import SPACE, TIME, coordinate_ranges, coordinates, is_function_of_time, values_at
from ..operators.c_formulas import Coefficients
from ..runtime.parallel import together
from .records import StepSettings
from .state import State

#: Data are taken this much, relatively, before a step's end or after its start, and so on one side of a switch there.
_MARGIN = 3e-13
#: A step is cut into this many parts, over each of which a formula's bounds are tighter.
_PARTS = 8


class _Watched(NamedTuple):
    """A formula whose changes in time must not be stepped over, and where it is sampled."""

    formula: sympy.Expr
    points: np.ndarray
    absolute: float  # what may be missed regardless, in the formula's units
    relative: float  # the same, as a share of its size
    pace: sympy.Expr = sympy.S.One  # by which the formula is divided

    def at(self, times: np.ndarray) -> np.ndarray:
        paces = np.maximum(evaluate(self.pace, t=times), LEAST_PACE)
        return evaluate(self.formula, **coordinates(self.points), t=times) / paces

    def between(self, start: ArrayLike, end: ArrayLike, some: np.ndarray | slice = slice(None)) -> Interval:
        """The formula and its pace are taken to peak together, or the noise of a log would count in full."""
        low, high = bounds(self.formula, **coordinates(self.points[some]), t=(start, end))
        least, most = np.maximum(bounds(self.pace, t=(start, end)), LEAST_PACE)
        with np.errstate(over="ignore"):
            return low / least, high / most


class _Term(NamedTuple):
    """A term of the data that changes in time."""

    effect: sympy.Expr  # on u_t, or else on u
    is_rate: bool
    is_medium: bool


class Forcing:
    """All methods are collective."""

    def __init__(self, state: State, stepping: StepSettings) -> None:
        model = state.model
        self._state = state
        self._model = model
        self._grid = state.band.grid
        self._tolerance = stepping.tolerance
        self._effective = effective = model.effective_time
        #: Near t = 0, margins are a share of this.
        self._least_time = 1e-100 if effective.varies else min(model.reaction_time, stepping.horizon, 1.0)
        #: The effective time follows the rest of the mobility.
        self._has_uneven_pace = effective.varies and model.relative_mobility.has(TIME)
        medium = Coefficients()
        for formula in [model.pointwise.density] + ([] if effective.varies else [model.mobility_field]):
            medium.as_c(formula)
        self._medium = [formula for formula in medium.formulas if formula.has(TIME)]
        self._sources = [model.source] if isinstance(model.source, sympy.Expr) and model.source.has(TIME) else []
        data = [*model.boundary.values(), model.source]
        formulas = [*self._medium, *(field for field in data if isinstance(field, sympy.Expr) and field.has(TIME))]
        self._is_idle = not (formulas or model.recovery)
        self._factors = list(
            dict.fromkeys(part for formula in formulas if formula.has(*SPACE) for part in _in_time_alone(formula))
        )
        if self._has_uneven_pace:
            formulas.append(model.mobility_field)
            self._is_idle = False
        formulas += [model.recovery.formula] if model.recovery else []
        self._conditions = {formula: conditions(formula, TIME) for formula in formulas}
        if any(map(is_function_of_time, data)) and not (stepping.step or stepping.max_step):
            warn(
                "a source or boundary value is a function that cannot be examined, so a step may pass over a pulse "
                "in it. Set max_step below the length of its shortest feature."
            )

    def margin(self, time: float) -> float:
        return _MARGIN * max(time, self._least_time)

    def next_switch(self, start: float, end: float) -> float:
        """The first time in (start, end] at which a condition in the data flips, or infinity."""
        if not any(self._conditions.values()):
            return math.inf
        everywhere = {
            condition for found in self._conditions.values() for condition in found if not condition.has(*SPACE)
        }
        flips = [first_flip(condition, "t", start, end) for condition in everywhere]
        # Each fixed unknown, and each grain's stored energy, jumps when its own condition does.
        placed = [(part.field, part.points) for part in self._state.boundary.parts]
        if recovery := self._model.recovery:
            placed.append((recovery.formula, recovery.points))
        for formula, points in placed:
            if isinstance(formula, sympy.Expr) and len(points):
                own = set(self._conditions.get(formula, ())) - everywhere
                flips += [first_flip(condition, "t", start, end, **coordinates(points)) for condition in own]
        return self._grid.comm.allreduce(min(flips, default=math.inf), op=MPI.MIN)

    def is_missed(self, start: float, end: float) -> bool:
        """Whether some datum strays from the straight line between its values at the ends of a step."""
        if self._is_idle:
            return False
        centres = self._state.band.centres
        error = self._tolerance * self._model.potential.amplitude
        watched = list(self._watched(centres, error, end - start, self._effective.between(start, end) or LEAST_PACE))
        return any(self._strays(item, start, end) and not self._is_faint(item, start, end) for item in watched)

    def is_over(self, start: float, end: float, rate: float) -> bool:
        """Whether the data change too little from now on to move u faster than `rate`."""
        if self._is_idle:
            return True
        start = max(start - self.margin(start), 0)
        if self.next_switch(start, end) <= end:
            return False
        length = self._model.reaction_time
        time_scale = length / max(self._effective.fastest(start, end), 1e-100)
        excess = False
        for item in self._watched(self._grid.boxes.mean(axis=1), rate * time_scale, time_scale, length):
            low, high = item.between(start, end)
            share = rate * time_scale / self._model.potential.amplitude if item.relative else 0.0
            allowed = item.absolute + share * np.minimum(np.abs(low), np.abs(high)).max(initial=0)
            excess |= item.formula not in self._factors and bool((np.abs(high - low) > allowed).any())
        return not self._grid.comm.allreduce(excess, op=MPI.LOR)

    def check(self, time: float) -> None:
        """That the stored energies and the mobility make sense at this time."""
        if self._model.recovery:
            self._model.recovery.check(time)
        if time > self._effective.invalid_from:
            raise SolverError(
                f"at t = {self._effective.invalid_from:.6g}, model.mobility is negative or not a number. Keep it at 0 "
                "or more."
            )
        if self._model.mobility_field.has(TIME):
            with together(self._grid.comm):
                if not (values_at(self._model.mobility_field, self._state.band.centres, time) >= 0).all():
                    raise SolverError(
                        f"at t = {time:.6g}, model.mobility is negative or not a number. Keep it at 0 or more."
                    )

    def _watched(self, centres: np.ndarray, error: float, duration: float, length: float) -> Iterator[_Watched]:
        """Each formula in time, with allowances such that what is missed in `duration` moves u by about `error`.

        `length` is that duration in effective time.
        """
        share = 10 * self._tolerance
        yield from (_Watched(formula, centres, error / duration, 0) for formula in self._sources)
        yield from (_Watched(formula, centres, 0, share) for formula in self._medium)
        if self._has_uneven_pace:
            model = self._model
            pull = 2 * model.potential.amplitude / model.reaction_time
            yield _Watched(model.mobility_field, centres, error / (pull * length), share, self._effective.pace)
        # A narrow source may lie between the cells' centres, so its factors in time alone are watched too.
        yield from (_Watched(formula, np.zeros((1, 3)), 1e-300, 10 * share) for formula in self._factors)
        for part in self._state.boundary.parts:
            if isinstance(part.field, sympy.Expr) and part.field.has(TIME):
                yield _Watched(part.field, part.points, error, 0)
        if recovery := self._model.recovery:  # a stored energy E changes u at about M E/ε
            allowed = error * self._model.epsilon / (self._model.mobility * length)
            yield _Watched(recovery.formula, recovery.points, allowed, 0)

    @functools.cached_property
    def _terms(self) -> list[_Term]:
        model = self._model
        wholes = []
        for field, is_rate in ((model.source, True), *((value, False) for value in model.boundary.values())):
            if isinstance(field, sympy.Expr):
                wholes.append((field, sympy.S.One, is_rate, False))
        pull = 2 * model.potential.amplitude / (model.mobility * model.reaction_time)
        wholes.append((model.mobility_field, pull, True, True))
        wholes.append((model.potential.force, model.mobility_field / model.epsilon**2, True, True))
        return [
            _Term(term * scale, is_rate, is_medium)
            for whole, scale, is_rate, is_medium in wholes
            for term in sympy.Add.make_args(whole)
            if term.has(TIME)
        ]

    def _is_faint(self, item: _Watched, start: float, end: float) -> bool:
        """Whether a formula with a relative allowance is too small in this step to move u noticeably."""
        if not item.relative or item.pace != 1:
            return False
        is_medium = item.formula in self._medium
        potential = self._model.potential
        terms = [term for term in self._terms if (term.is_medium and is_medium) or term.effect.has(item.formula)]
        given = self._state.kernel.given
        ranges = coordinate_ranges(*self._grid.bounds) | (given.ranges() if given else {})
        u = potential.middle - 1.5 * potential.amplitude, potential.middle + 1.5 * potential.amplitude
        effects = (
            np.abs(bounds(term.effect, **ranges, u=u, t=(start, end))).max() * (end - start if term.is_rate else 1)
            for term in terms
        )
        return bool(terms) and sum(effects) < tuning.FAINT_FORCING_SHARE * self._tolerance * potential.amplitude

    def _strays(self, item: _Watched, start: float, end: float) -> bool:
        """Whether the formula leaves the range between its values at the step's ends, or bends within it."""
        if item.pace == 1:  # steps that follow a table's noise would end on each of its rows
            item = item._replace(formula=without_noise(item.formula))
        times = self._effective.within(start, end, np.linspace(0, 1, _PARTS + 1))[:, None]
        first, middle, last = item.at(times[:: _PARTS // 2])
        scales = np.nan_to_num([np.abs(last - first).max(initial=0), np.abs([first, middle, last]).max(initial=0)])
        self._grid.comm.Allreduce(MPI.IN_PLACE, scales, op=MPI.MAX)
        change, size = scales
        allowed = item.absolute + tuning.MISSED_FORCING_SHARE * change + item.relative * size
        bends = (np.abs(middle - (first + last) / 2) > allowed).any()
        strays = bends or _leaves(item, times, np.minimum(first, last) - allowed, np.maximum(first, last) + allowed)
        return self._grid.comm.allreduce(bool(strays), op=MPI.LOR)


def _leaves(item: _Watched, times: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> bool:
    """Local. Whether the formula's bounds pass these limits at any point, in any of the spans between the times."""
    low, high = item.between(times[0, 0], times[-1, 0])
    suspects = np.flatnonzero((low < floor) | (high > ceiling))
    if not len(suspects):
        return False
    # Bounds are wider than the truth, the more so over a long range. Where they are unbounded, only samples tell.
    low, high = item.between(times[:-1], times[1:], suspects)
    is_below = (low < floor[suspects]) & np.isfinite(low)
    is_above = (high > ceiling[suspects]) & np.isfinite(high)
    return bool((is_below | is_above).any())


def _in_time_alone(formula: sympy.Expr) -> Iterator[sympy.Expr]:
    """The formula's largest parts that depend on time but not on space, and have a function or a power in them."""
    if formula.has(*SPACE):
        for argument in formula.args:
            yield from _in_time_alone(argument)
    elif formula.has(TIME) and formula.atoms(sympy.Function, sympy.Pow):
        yield formula
