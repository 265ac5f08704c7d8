"""Accelerated fixed-point iterations for a time step, as a PETSc SNES type.

The SNES's function is the residual R, the gradient of the step's functional, and its KSP applies K⁻¹
for a definite K. The fixed-point map is φ(v) = v − K⁻¹R(v). The norm that is monitored and tested is
√(R·K⁻¹R) = ‖φ(v) − v‖_K: the plain norm of R would hide the smooth errors, which matter most.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from .. import tuning
from ..errors import InputError, suggestion
from .settings import ACCELERATORS

#: The line search evaluates the residual at most this often.
_MAX_TRIALS = 12
#: Added to the scaled Gram matrix's diagonal, since Anderson's history becomes linearly dependent.
_REGULARISATION = 1e-10


class Accelerator:
    """Options, under the SNES's prefix: -snes_accelerator_{type,kappa,depth,restart}."""

    def __init__(self, method: str = "anderson", kappa: int = 2, depth: int = 10, restart: int | None = None) -> None:
        if method not in ACCELERATORS:
            raise InputError(f"the accelerator {method} is unknown. {suggestion(method, ACCELERATORS)}")
        if min(kappa, depth) < 1:
            raise InputError(f"the accelerator has kappa = {kappa} and depth = {depth}. Both must be 1 or more.")
        self.method = method
        self.kappa = int(kappa)
        self.depth = int(depth)
        self.restart = int(restart or 0)
        self.restarts = 0
        self._work: list[PETSc.Vec] = []

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        prefix = f"{snes.getOptionsPrefix() or ''}snes_accelerator_"
        options = PETSc.Options(prefix)
        self.method = options.getString("type", self.method)
        if self.method not in ACCELERATORS:
            raise InputError(f"-{prefix}type {self.method} is unknown. {suggestion(self.method, ACCELERATORS)}")
        self.kappa = max(1, options.getInt("kappa", self.kappa))
        self.depth = max(1, options.getInt("depth", self.depth))
        self.restart = options.getInt("restart", self.restart)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        details = {
            "anderson": f", depth {self.depth}, restart {self.restart or 'on demand'}, {self.restarts} restarts so far",
            "delta": f", kappa {self.kappa}",
        }
        viewer.printfASCII(f"  accelerator: {self.method}{details.get(self.method, '')}\n")

    def reset(self, snes: PETSc.SNES) -> None:
        """The next problem may have another size."""
        self._work = []

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, x: PETSc.Vec) -> None:
        residual = snes.getFunction()[0]
        snes.computeFunction(x, residual)
        iterate = self._anderson if self.method == "anderson" else self._delta
        for count, square in enumerate(iterate(snes, x, residual)):
            self._report(snes, count, math.sqrt(abs(square)))
            if snes.getConvergedReason():
                return

    def _report(self, snes: PETSc.SNES, count: int, norm: float, size: float = 0.0, step: float = math.inf) -> None:
        """Give an iterate to the convergence test and the monitors. `size` is its norm, and `step` that of its step."""
        snes.setIterationNumber(count)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        if math.isfinite(norm):
            snes.converged(count, size, step, norm)
        else:
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_NANORINF)
        snes.monitor(count, norm)

    def _precondition(self, snes: PETSc.SNES, residual: PETSc.Vec, drop: PETSc.Vec) -> None:
        """drop = K⁻¹R = v − φ(v)."""
        snes.getKSP().solve(residual, drop)

    def _vector(self, index: int, like: PETSc.Vec) -> PETSc.Vec:
        """Work vectors come into being when first needed: most solves never fill the history."""
        while len(self._work) <= index:
            self._work.append(like.duplicate())
        return self._work[index]

    def _delta(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> Iterator[float]:
        drop = self._vector(0, x)
        while True:
            self._precondition(snes, residual, drop)
            yield residual.dot(drop)
            self._delta_step(snes, x, drop)
            snes.computeFunction(x, residual)

    def _delta_step(self, snes: PETSc.SNES, x: PETSc.Vec, first_drop: PETSc.Vec) -> None:
        """v ← v − ⟨Δ¹v, Δᵏ⁺¹v⟩ / ⟨Δᵏ⁺¹v, Δᵏ⁺¹v⟩ Δᵏv. Lemaréchal is κ = 1, and Picard v ← φ(v)."""
        kappa = {"picard": 0, "lemarechal": 1}.get(self.method, self.kappa)
        if not kappa:
            x.axpy(-1, first_drop)
            return
        point, residual, higher, *later = (self._vector(index, x) for index in range(1, kappa + 4))
        drops = [first_drop, *later]  # drops[j] = φʲ(v) − φʲ⁺¹(v)
        x.copy(point)
        for drop, next_drop in itertools.pairwise(drops):
            point.axpy(-1, drop)
            snes.computeFunction(point, residual)
            self._precondition(snes, residual, next_drop)
        higher.zeroEntries()
        higher.maxpy(_difference_weights(kappa), drops)
        overlap, size = higher.mDot([drops[0], higher])
        x.maxpy((overlap / size if size else -1.0) * _difference_weights(kappa - 1), drops[:-1])

    def _anderson(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> Iterator[float]:
        """Least squares in the norm of K⁻¹, with every step made to descend. Two reductions an iteration."""
        drop, last_drop, step = (self._vector(index, x) for index in range(3))
        changes: list[PETSc.Vec] = []  # ΔR
        moves: list[PETSc.Vec] = []  # Δφ
        gram = np.zeros((self.depth, self.depth))  # ΔR · K⁻¹ΔR
        age = 0  # iterations since the last restart
        slot = 0  # of the newest entry in the history, which is a ring
        while True:
            drop, last_drop = last_drop, drop
            self._precondition(snes, residual, drop)
            if age:
                moves[slot].axpy(-1, drop)
            now, before, slopes = _dots((drop, changes), (last_drop, changes), (residual, [drop, *moves]))
            yield slopes[0]
            gram[slot, : len(now)] = gram[: len(now), slot] = now - before
            weights = least_squares(gram[: len(now), : len(now)], now)
            slope = -slopes[0] - slopes[1:] @ weights
            # An uphill step heads for a saddle, so the history is misleading.
            if age and (not slope < 0 or age == self.restart):
                changes = []
                moves = []
                weights = weights[:0]
                slope = -slopes[0]
                age = 0
                self.restarts += 1
            step.zeroEntries()
            step.maxpy([-1.0, *-weights], [drop, *moves])

            slot = age % self.depth
            age = age + 1
            if slot == len(changes):
                changes.append(self._vector(3 + 2 * slot, x))
                moves.append(self._vector(4 + 2 * slot, x))
            residual.copy(changes[slot])
            length = _descend(snes, x, residual, step, slope)
            changes[slot].aypx(-1, residual)
            moves[slot].waxpy(length, step, drop)


def _descend(snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, step: PETSc.Vec, slope: float) -> float:
    """Stretch or shorten the step until the functional decreases enough. Returns its length.

    The decrease is the trapezoid rule on the slopes, which unlike a difference of values survives rounding.
    """
    length = 1.0
    taken = 0.0
    for _ in range(_MAX_TRIALS):
        x.axpy(length - taken, step)
        taken = length
        snes.computeFunction(x, residual)
        new_slope = residual.dot(step)
        if new_slope < tuning.STILL_STEEP * slope and length >= 1:  # no minimum is near, as beside a saddle
            length *= tuning.STRETCH
            continue
        if new_slope <= -slope:
            break
        secant_root = slope / (slope - new_slope) if math.isfinite(new_slope) and slope < 0 else 0.0
        length *= max(tuning.LEAST_CUT, secant_root)
    return taken


def _dots(*groups: tuple[PETSc.Vec, list[PETSc.Vec]]) -> list[np.ndarray]:
    """Each vector's products with its list, all in one reduction."""
    results = [np.zeros(len(others)) for _, others in groups]
    pending = [(vector, others, out) for (vector, others), out in zip(groups, results, strict=True) if others]
    for vector, others, out in pending:
        vector.mDotBegin(others, out)
    for vector, others, out in pending:
        vector.mDotEnd(others, out)
    return results


def least_squares(gram: np.ndarray, projections: np.ndarray) -> np.ndarray:
    if not len(gram) or not np.isfinite(gram).all() or not (gram.diagonal() > 0).all():
        return np.zeros(len(gram))
    scale = gram.diagonal() ** -0.5
    scaled_gram = gram * np.outer(scale, scale) + _REGULARISATION * np.eye(len(gram))
    return scale * np.linalg.solve(scaled_gram, scale * projections)


def _difference_weights(order: int) -> np.ndarray:
    return np.array([(-1.0) ** (order - j) * math.comb(order, j) for j in range(order + 1)])
