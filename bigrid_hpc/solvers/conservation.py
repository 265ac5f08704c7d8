"""Keeps ∫u at its first value, by a Lagrange multiplier that each Newton step corrects."""

import numpy as np

from .. import tuning
from .linear import LinearCorrection

#: A mean that is off by less than this, in amplitudes, is off by rounding alone.
_ROUNDING = 1e-13


def correct_multiplier(linear: LinearCorrection, increment: np.ndarray, shortfall: float, usual_dt: float) -> float:
    """After a solve, moves `linear.update` along J⁻¹w until ∫(increment − update) = shortfall. Returns λ's change.

    The integral holds to rounding, however rough that second solve is.
    """
    equation = linear.equation
    newton = linear.update.copy()
    loop = equation.loop

    def integral(values: np.ndarray) -> float:
        return loop.comm.allreduce(float(loop.weights @ loop.at_points(values)))

    linear.residual[:] = equation.multiplied(increment)
    linear.solve(usual_dt, tuning.ROUGH_TOLERANCE)
    response = integral(linear.update)
    missing = shortfall - integral(increment - newton)
    # Without an interface, w and so the response vanish. Dividing rounding errors by that would give a huge change.
    floor = _ROUNDING * equation.model.potential.amplitude * loop.comm.allreduce(float(loop.weights.sum()))
    change = missing / response if response and abs(missing) > floor else 0.0
    linear.update *= -change
    linear.update += newton
    return change
