"""The accelerators as a SNES type for any problem R(v) = b.

The time step's `Accelerator` knows that R is a gradient, and is given a definite K. Here nothing is known. So K is the
problem's own Jacobian, kept while it serves, and progress is measured by the plain norm of R, as in PETSc's own types.
"""

import collections
import itertools
import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from .accelerator import Accelerator, least_squares

#: A step is slow if it leaves more than this share of the residual.
_SLOW = 0.5
#: The problem has shown itself nonlinear once a residual misses its linear prediction by this share.
_NONLINEAR = 0.1
#: A step that leaves less than this share of the residual is longer than the error that it leaves.
_DECISIVE = 0.1
#: A trial step that fails is cut to this share, at most `_MAX_CUTS` times.
_CUT = 0.25
_MAX_CUTS = 40
#: Relative to v. Over a shorter trial step, rounding would spoil the difference of the residuals.
_SHORTEST_TRIAL = 1e-8
#: A residual is rounding if a relative change of v by this much would change it by as much as itself.
_ROUNDING = 1e-13

_Reason = PETSc.SNES.ConvergedReason
#: A step from some v, and the change that it made in R.
_Secant = tuple[PETSc.Vec, PETSc.Vec]


class _Failure(Exception):
    """Its argument is the SNES's reason."""


class AcceleratedSNES(Accelerator):
    """For `-snes_type python -snes_python_type bigrid_hpc.AcceleratedSNES`, or for `SNES.createPython`.

    Options, under the SNES's prefix: -snes_accelerator_{type,kappa,depth,restart}.
    """

    def setUp(self, snes: PETSc.SNES) -> None:
        snes.setUpMatrices()

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, x: PETSc.Vec) -> None:
        """PETSc subtracts the right-hand side in `computeFunction`."""
        if snes.hasNPC() or _has_bounds(snes):
            raise InputError(
                "AcceleratedSNES takes neither bounds nor a nonlinear preconditioner. Remove them, or use the SNES "
                "type vinewtonrsls for the first and ngmres for the second."
            )
        shown = snes.getFunction()[0]
        residual = shown.duplicate()  # Firedrake writes every evaluation into the SNES's own vector too
        previous = x.copy()
        snes.computeFunction(x, residual)
        norm = residual.norm()
        size = x.norm()
        length = 0.0
        steps = (self._safe_anderson if self.method == "anderson" else self._as_published)(snes, x, residual)
        try:
            for count in itertools.count():
                residual.copy(shown)
                self._report(snes, count, norm, size, length)
                if snes.getConvergedReason():
                    return
                if update := snes.getUpdate():
                    function, arguments, keywords = update
                    function(snes, count, *arguments, **keywords)
                if (jacobian := snes.getJacobian()[0]).getType() == PETSc.Mat.Type.MFFD:
                    jacobian.assemble()  # it differences about x itself, which has moved
                x.copy(previous)
                proposed = next(steps)
                previous.axpy(-1, x)
                length = max(proposed, previous.norm())
                last_norm, norm = norm, residual.norm()
                size = x.norm()
                # A short step may only mean that K is poor, or that the iteration has stalled. Such a step is reported
                # as just too long for -snes_stol.
                shortest = snes.getTolerances()[2] * size
                if length < shortest and norm > _DECISIVE * last_norm:
                    has_stalled = norm >= last_norm
                    if not (has_stalled and _is_rounding(snes, x, residual)):
                        length = shortest
        except _Failure as failure:
            snes.setConvergedReason(failure.args[0])

    def _linearize(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """K becomes the Jacobian at x, unless -snes_lag_jacobian says otherwise."""
        jacobian, stored = snes.getJacobian()[:2]
        snes.computeJacobian(x, jacobian, stored)
        snes.getKSP().setOperators(jacobian, stored)
        self._unit_rows = np.empty(0, int)
        if jacobian.getType() != PETSc.Mat.Type.MFFD:
            probe, image = x.duplicate(), x.duplicate()
            probe.array[:] = _noise(x)
            jacobian.mult(probe, image)
            self._unit_rows = np.flatnonzero(probe.array_r == image.array_r)

    def _precondition(self, snes: PETSc.SNES, residual: PETSc.Vec, drop: PETSc.Vec) -> None:
        """A KSP that runs out of iterations is just a rougher K."""
        ksp = snes.getKSP()
        ksp.solve(residual, drop)
        if ksp.getConvergedReason() < 0 and ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise _Failure(_Reason.DIVERGED_LINEAR_SOLVE)
        # A Dirichlet value has a row of the identity, and in Firedrake a residual of 0 whatever it is. A rough K, such
        # as a cycle of algebraic multigrid, would move it unseen.
        rows = self._unit_rows
        drop.array[rows[residual.array_r[rows] == 0]] = 0

    def _as_published(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> Iterator[float]:
        """Yields ‖K⁻¹R‖ of the iterate that each step has left. K stays that of the first, so that φ is one map."""
        self._linearize(snes, x)
        drop = x.duplicate()
        while True:
            self._precondition(snes, residual, drop)
            self._delta_step(snes, x, drop)
            snes.computeFunction(x, residual)
            yield drop.norm()

    def _safe_anderson(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> Iterator[float]:
        """Yields as `_as_published`. The iterates are Anderson's least-squares points, and their residuals fall."""
        drop = x.duplicate()
        history = _History(self.depth)
        while True:
            self._linearize(snes, x)
            history.clear()
            is_nonlinear = False
            scale = 1.0  # of the trial step, in drops
            for age in itertools.count():
                self._precondition(snes, residual, drop)
                norm = residual.norm()
                proposed = drop.norm()
                if not math.isfinite(proposed):
                    raise _Failure(_Reason.DIVERGED_LINEAR_SOLVE)
                # With a history, or an old K, a restart is a better cure than a shorter step.
                outcome = history.advance(snes, x, residual, drop, scale, 0 if age else _MAX_CUTS) if proposed else None
                if outcome is None and age:
                    break
                yield proposed
                if outcome is None:  # and the convergence test has not taken the residual for rounding
                    raise _Failure(_Reason.DIVERGED_LINE_SEARCH)
                new_norm, predicted, length = outcome
                scale = min(1.0, length / proposed)
                is_nonlinear |= abs(new_norm - predicted) > _NONLINEAR * new_norm
                if (is_nonlinear and new_norm > _SLOW * norm) or age + 1 == self.restart:
                    break
            self.restarts += 1


class _History:
    """The last secants, and the products of their changes in R."""

    def __init__(self, depth: int) -> None:
        self._secants: collections.deque[_Secant] = collections.deque(maxlen=depth)
        self._gram = np.zeros((0, 0))

    def clear(self) -> None:
        self._secants.clear()

    def advance(
        self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, drop: PETSc.Vec, scale: float, cuts: int
    ) -> tuple[float, float, float] | None:
        """Try x − scale × drop, and move to where the secants predict the least residual.

        Returns the new norm, its prediction and the step's length; or None, with x as it was, if the norm did not fall.
        """
        norm = residual.norm()
        least_scale = _SHORTEST_TRIAL * x.norm() / drop.norm()
        scale = max(scale, least_scale)
        point, found, move, change = (x.duplicate() for _ in range(4))
        for cut in range(cuts + 1):
            drop.copy(move)
            move.scale(-scale)
            point.waxpy(1, move, x)
            snes.computeFunction(point, change)
            trial_norm = change.norm()
            if math.isfinite(trial_norm):
                change.axpy(-1, residual)
                weights, predicted = self._best_with((move, change), residual, norm)
                if cut:  # never further than the trial before, which has failed
                    weights = weights.clip(-0.5 / _CUT, 0.5 / _CUT)
                x.copy(point)
                point.maxpy(weights, [move for move, _ in self._secants])
                snes.computeFunction(point, found)
                new_norm = found.norm()
                if trial_norm < norm and not new_norm <= trial_norm:  # the secants mislead, but the trial is good
                    point.waxpy(1, move, x)
                    snes.computeFunction(point, found)
                    new_norm = found.norm()
                # A trial far beyond the best point gives a poor secant, and a needlessly short step.
                has_overshot = cut < cuts and abs(weights[-1]) < _CUT and new_norm > _SLOW * norm
                if new_norm < norm and not (has_overshot and scale * _CUT >= least_scale):
                    x.axpy(-1, point)
                    length = x.norm()
                    point.copy(x)
                    found.copy(residual)
                    return new_norm, predicted, length
                if not cut:  # the step that failed may have been far longer than its trial
                    scale *= max(1.0, abs(weights[-1]))
            self.clear()
            scale *= _CUT
            if scale < least_scale:
                break
        snes.computeFunction(x, residual)  # the caller's function may keep the point at which it was last called
        return None

    def _best_with(self, secant: _Secant, residual: PETSc.Vec, norm: float) -> tuple[np.ndarray, float]:
        """Adds the secant. Returns the weights that minimise ‖R + Σ weight × change‖, and that minimum."""
        self._secants.append(secant)
        changes = [change for _, change in self._secants]
        older = len(changes) - 1
        gram = np.empty((older + 1, older + 1))
        kept = slice(len(self._gram) - older, None)
        gram[:older, :older] = self._gram[kept, kept]
        gram[older] = gram[:, older] = secant[1].mDot(changes)
        self._gram = gram
        projections = residual.mDot(changes)
        weights = -least_squares(gram, projections)
        return weights, math.sqrt(max(norm * norm + projections @ weights, 0))


def _has_bounds(snes: PETSc.SNES) -> bool:
    """PETSc tells this only by an error, which the program's own handler should not see."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        snes.getVariableBounds()
    except PETSc.Error:
        return False
    finally:
        PETSc.Sys.popErrorHandler()
    return True


def _noise(like: PETSc.Vec) -> np.ndarray:
    """Irregular values in [−1, 1], the same on any partition."""
    return np.cos((1.0 + np.arange(*like.getOwnershipRange())) ** 2)


def _is_rounding(snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> bool:
    """Whether the last digits of x account for the residual."""
    shaken = x.duplicate()
    shaken.array[:] = x.array_r * (1 + _ROUNDING * _noise(x))
    change = residual.duplicate()
    snes.computeFunction(shaken, change)
    snes.computeFunction(x, residual)
    change.axpy(-1, residual)
    return bool(residual.norm() <= change.norm() < math.inf)
