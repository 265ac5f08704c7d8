"""CG as a PETSc KSP type of our own, in single precision, with its vector operations fused.

A Newton correction needs three digits, and the residual that drives it is in double precision. The preconditioner is
that of `Multigrid`: Jacobi, added to a solve on the level below if there is one. The norm is the natural one.
"""

import functools
import math
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.events import event
from ..runtime.native import Library, aligned_zeros
from .jacobian import Jacobian
from .multigrid import LowerLevel

_Reason = PETSc.KSP.ConvergedReason
#: A residual whose squared norm is outside this range is rescaled, lest single precision underflow or overflow.
_LEAST_SQUARE = 1e-14
_MOST_SQUARE = 1e14
#: However good a guess, one iteration follows it, unless no more than this share of the goal is left to correct.
_FIRST_GOAL_SHARE = 1e-3


class FusedCG:
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        loop = jacobian.loop
        self._space = space = loop.space
        self.lower: LowerLevel | None = None
        #: A guess of the solution. The solve first goes as far along it as is best, which counts as no iteration.
        self.first_direction: np.ndarray | None = None
        loop.prepare_single_precision()
        self._library = Library(Path(__file__).with_suffix(".c"), {}, space.comm)
        self._solution, self._residual, self._inverse, self._nodal = (
            aligned_zeros(space.owned, np.float32) for _ in range(4)
        )
        self._direction, self._image = (aligned_zeros(space.local, np.float32) for _ in range(2))
        self._slopes = None if loop.collocated else np.empty(len(loop.weights), np.float32)
        self._product = loop.local_product(self._direction, self._image, self._slopes)
        self._sums = np.zeros(1)
        self._part = np.zeros(1)
        self._descend = self._library.bound(
            "descend", space.owned, self._image, self._inverse, self._residual, self._sums
        )
        self._by_site = np.zeros(jacobian.sites.count if jacobian.sites else 0, np.float32)

    def linearize(self) -> None:
        """Copy the Jacobian's present slopes to single precision, and invert its diagonal."""
        jacobian = self._jacobian
        loop = self._jacobian.loop
        slopes = jacobian.slopes
        coupling = jacobian.coupling
        if coupling is not None and jacobian.sites:
            tied = np.flatnonzero(coupling != 0).astype(np.int32)
            self._couple = self._library.bound(
                "couple", len(tied), tied, jacobian.sites.of_point[tied], coupling[tied], self._by_site
            )
        if self._slopes is None:
            diagonals: tuple[np.ndarray | None, ...] = loop.stiffness_diagonal, slopes, coupling, slopes
        else:
            self._slopes[:] = slopes
            reaction = loop.diagonal_of(slopes if coupling is None else slopes + coupling**2)
            diagonals = loop.stiffness_diagonal, reaction, None, jacobian.nodal
        self._library.call("linearize", self._space.owned, *diagonals, self._inverse, self._nodal)
        self._inverse[jacobian.fixed] = 0

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  fused CG in single precision\n")

    def buildSolution(self, ksp: PETSc.KSP, result: PETSc.Vec) -> None:
        """For monitors, such as that of the true residual."""
        result.array[:] = self._iterate()

    @functools.cached_property
    def _correction(self) -> np.ndarray:
        """The lower level's part of the preconditioned residual."""
        return aligned_zeros(self._space.local, np.float32)

    def solve(self, ksp: PETSc.KSP, given: PETSc.Vec, result: PETSc.Vec) -> None:
        sums = self._sums
        count = self._space.owned
        relative, absolute, _, most = ksp.getTolerances()
        correction = None if self.lower is None else self._correction
        vectors = self._residual, self._inverse, self._nodal, correction, self._solution, self._direction, self._image
        turn = self._library.bound("turn", count, *vectors, sums)
        unit = self._start(given.array_r)
        # Of the step along the direction: CG's α.
        length = 0.0 if self.first_direction is None else self._follow(self.first_direction, unit)
        last = math.inf  # the squared norm before that step
        goal = 0.0
        reason = _Reason.DIVERGED_MAX_IT
        self._iterate = lambda: unit * (self._solution + length * self._direction[:count])
        for iteration in range(most + 1):
            if self.lower is not None and correction is not None:
                sums[0] += self.lower.correct(self._residual, correction)
            square = self._total()
            norm = math.sqrt(abs(square)) * unit
            goal = goal or max(relative * norm, absolute)
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)
            ksp.monitor(iteration, norm)
            if not norm > (goal if iteration else _FIRST_GOAL_SHARE * goal):
                reason = _Reason.CONVERGED_RTOL if norm <= goal else _Reason.DIVERGED_NANORINF
                break
            if iteration == most:
                break
            with event("FusedCGVectors", 10 * count):
                turn(length, square / last)
            curvature = self._curvature()
            if not curvature > 0:
                length = 0.0
                reason = _Reason.DIVERGED_INDEFINITE_MAT if curvature <= 0 else _Reason.DIVERGED_NANORINF
                break
            length = square / curvature
            last = square
            with event("FusedCGVectors", 5 * count):
                self._descend(length)
        self._library.call("finish", count, self._solution, self._direction, length, unit, result.array)
        self._iterate = lambda: result.array_r
        ksp.setConvergedReason(reason)

    def _curvature(self) -> float:
        """Completes the direction's image, of which the vector pass has made the nodal part. Returns their product."""
        self._space.fill(self._direction)
        self._image[self._space.owned :] = 0
        self._sums[0] += self._product()
        self._space.collect(self._image)
        if self._jacobian.sites:
            self._sums[0] += self._add_coupling()
        return self._total()

    def _follow(self, guess: np.ndarray, unit: float) -> float:
        """Descend along the guess. Returns the length of that step."""
        along = np.zeros(1)
        vectors = guess, self._residual, self._nodal, self._direction, self._image
        self._library.call("aim", len(guess), *vectors, self._sums, along, 1 / unit)
        curvature = self._curvature()
        length = self._space.comm.allreduce(float(along[0])) / curvature if curvature > 0 else 0.0
        self._descend(length)
        return length

    def _start(self, given: np.ndarray) -> float:
        """Take the right-hand side as the first residual. Returns the factor that it was divided by."""
        start = self._library.bound("start", len(given), given, self._inverse, self._residual, self._sums)
        start(1.0)
        square = self._space.comm.allreduce(float(self._sums[0]))
        if not 0 < square < math.inf or _LEAST_SQUARE < square < _MOST_SQUARE:
            return 1.0
        start(square**-0.5)
        return square**0.5

    def _total(self) -> float:
        if self._space.comm.size > 1:
            self._space.comm.Allreduce(MPI.IN_PLACE, self._sums)
        return float(self._sums[0])

    def _add_coupling(self) -> float:
        loop = self._jacobian.loop
        count = self._space.owned
        if loop.collocated:
            self._couple(self._direction, self._image, self._part)
        else:
            values = loop.at_points(self._direction[:count])
            terms = np.zeros_like(values)
            self._couple(values, terms, self._part)
            self._image[:count] += loop.tested(terms)
        return float(self._part[0])
