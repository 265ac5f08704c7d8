"""Explicit stages on Gauss–Lobatto elements, whose rate is a step equation's residual over the diagonal mass."""

import math

import numpy as np
from mpi4py import MPI

from ..errors import SolverError
from ..model.fields import values_at
from ..operators.cell_loop import CellLoop
from ..schemes.base import BACKWARD_EULER
from .candidate import Candidate
from .passes import Passes, Rates
from .state import BandSums, State


class ElementPasses(Passes):
    def __init__(self, state: State) -> None:
        self._state = state
        self._bound: Candidate | None = None
        self._start_rate = self._end_rate = np.empty(0)

    @property
    def _candidate(self) -> Candidate:
        assert self._bound
        return self._bound

    def bind(self) -> None:
        self._bound = Candidate(self._state)

    def release(self) -> None:
        self._bound = None
        self._start_rate = self._end_rate = np.empty(0)

    def measure(self, time: float) -> Rates:
        sums = self._candidate.measure(time)
        self._start_rate = self._end_rate = self._rate(self._state.u, time)
        return self._rates(sums, 0.0, time)

    def step(self, weights: np.ndarray, times: np.ndarray, length: float) -> tuple[np.ndarray, Rates]:
        u = self._state.u
        boundary = self._state.boundary
        candidate = self._candidate
        last = older = rate = np.zeros(len(u))  # the last two stages less u, and the last one's rate
        with np.errstate(all="ignore"):
            for (of_last, of_older, of_rate, of_start_rate), time in zip(weights, times.tolist(), strict=True):
                newest = of_last * last + of_older * older + of_rate * rate + of_start_rate * self._start_rate
                older = last
                last = newest
                last[boundary.unknowns] = boundary.at(time, SolverError) - u[boundary.unknowns]
                rate = self._rate(u + last, time)
            candidate.increment[:] = last
            self._end_rate = rate
            return candidate.v, self._rates(candidate.sums(time, u), length, time)

    def accept(self) -> np.ndarray:
        self._start_rate = self._end_rate
        return self._candidate.accept()

    def _mobilities(self, time: float) -> np.ndarray | float:
        """The mobility over the nominal one, for the field whose rate was taken last."""
        model = self._state.model
        of_grains = 1 / self._candidate.equation.pointwise.pair_drags
        if not model.relative_mobility.free_symbols:
            return of_grains
        return of_grains * values_at(model.relative_mobility, self._state.loop.points, time) / model.mobility

    def _rate(self, y: np.ndarray, time: float) -> np.ndarray:
        equation = self._candidate.equation
        zeros = np.zeros(len(y))
        residual = np.empty(len(y))
        equation.pose(zeros, equation.with_source(zeros, time), time, math.inf, BACKWARD_EULER)
        equation.residual(y, residual)
        return -(equation.model.epsilon**2) * self._mobilities(time) * residual / equation.loop.mass_diagonal

    def _rates(self, sums: BandSums, length: float, time: float) -> Rates:
        """After `_rate` of the candidate, which left its slopes in the Jacobian."""
        candidate = self._candidate
        loop = self._state.loop
        model = self._state.model
        assert isinstance(loop, CellLoop)
        mass = loop.mass_diagonal
        mobilities = self._mobilities(time)
        potential = model.potential
        curvatures = np.maximum(model.epsilon**2 * mobilities * candidate.equation.jacobian.slopes / mass, 0)
        # The error estimate that `Passes` states.
        errors = 0.4 * length * (self._start_rate + self._end_rate) - 0.8 * candidate.increment
        errors = np.abs(errors) / (1 + length * curvatures)
        errors[candidate.equation.fixed] = 0
        inside = np.maximum(1 - ((candidate.v - potential.middle) / potential.amplitude) ** 2, 0)
        totals = np.array([mass @ self._end_rate**2 / model.epsilon**2, mass @ errors, mass @ inside])
        peaks = np.array([np.max(values, initial=0) for values in (loop.radius, curvatures, mobilities, errors)])
        loop.comm.Allreduce(MPI.IN_PLACE, totals)
        loop.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        dissipation, error, measure = totals.tolist()
        radius, curvature, mobility, worst_error = peaks.tolist()
        return Rates(sums, dissipation, radius * model.epsilon**2, curvature, mobility, error, worst_error, measure)
