"""The potential F(u), its derivatives, and the constants that solvers and warnings take from it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ..case.functions import DEFINITIONS, evaluate, translate
from ..errors import InputError

_U = sympy.Symbol("u")
_SAMPLES = np.sinh(np.linspace(-7, 7, 28001)) / 2  # dense near 0, reaching ±274
_NON_POLYNOMIAL_POINTS = 5


class Potential:
    """F, f = F' and f', sampled between the two wells nearest the origin."""

    def __init__(self, density: sympy.Expr) -> None:
        self.density = density
        self.force = density.diff(_U)
        self.curvature = self.force.diff(_U)
        self.degree = _polynomial_degree(density)
        self.wells = self._find_wells()
        between = np.linspace(*self.wells, 1001)
        values, curvatures = evaluate(density, u=between), evaluate(self.curvature, u=between)
        defined = np.isfinite(values) & np.isfinite(curvatures)
        if not defined.any():
            raise InputError("model.potential is not finite for any u that was tried. Check the formula.")
        self.barrier = float(np.ptp(values[defined]))
        #: L = max |f'|, which sets the stability limits.
        self.lipschitz = float(np.abs(curvatures[defined]).max())
        #: The least λ for which F + λu²/2 is convex.
        self.concavity = max(0.0, -float(curvatures[defined].min()))

    @property
    def amplitude(self) -> float:
        """Half the distance between the wells: the unit in which errors in u are measured."""
        return (self.wells[1] - self.wells[0]) / 2

    @property
    def width(self) -> float:
        """The interface's width in units of ε, scaled to be 1 for the default well."""
        return self.amplitude / (2 * math.sqrt(self.barrier)) if self.barrier else math.inf

    def secant_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Legendre points and weights for DF(u, v) = ∫₀¹ f(u + θ(v − u)) dθ."""
        count = _NON_POLYNOMIAL_POINTS if self.degree is None else min(max(1, (self.degree + 1) // 2), 12)
        points, weights = np.polynomial.legendre.leggauss(count)
        return (points + 1) / 2, weights / 2

    def as_c(self) -> dict[str, str]:
        """F, f and f' as C expressions in u."""
        parts = {"DENSITY": self.density, "FORCE": self.force, "CURVATURE": self.curvature}
        return {f"{name}(u)": translate(part, {"u": "(u)"}, _C) for name, part in parts.items()}

    def _find_wells(self) -> tuple[float, float]:
        force = evaluate(self.force, u=_SAMPLES)
        rising = np.flatnonzero((force[:-1] < 0) & (force[1:] >= 0))
        low, high = _SAMPLES[rising], _SAMPLES[rising + 1]
        for _ in range(45):
            middle = (low + high) / 2
            below = evaluate(self.force, u=middle) < 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        wells = np.round(high[np.argsort(np.abs(high))[:2]], 12)
        if len(wells) == 2:
            return float(wells.min()), float(wells.max())
        centre = float(wells[0]) if len(wells) else 0.0
        return centre - 1, centre + 1


def _polynomial_degree(expression: sympy.Expr) -> int | None:
    """Found without expanding, which could take for ever."""
    if not expression.args:
        return int(expression == _U)
    degrees = [degree for degree in map(_polynomial_degree, expression.args) if degree is not None]
    if len(degrees) < len(expression.args):
        return None
    if expression.is_Pow:
        return degrees[0] * int(expression.exp) if expression.exp.is_Integer and expression.exp > 0 else None
    return max(degrees) if expression.is_Add else sum(degrees) if expression.is_Mul else None


def _c_call(name: str) -> Callable[..., str]:
    return lambda *arguments: f"{name}({', '.join(arguments)})"


_C: dict[str, Callable[..., Any]] = {name: _c_call(name) for name in DEFINITIONS}
_C.update(
    abs=_c_call("fabs"),
    min=_c_call("fmin"),
    max=_c_call("fmax"),
    sign=lambda a: f"copysign(1.0, {a})",
    less=lambda a, b: f"({a} < {b} ? 1.0 : 0.0)",
    where=lambda condition, a, b: f"({condition} != 0.0 ? {a} : {b})",
    number=lambda value: f"({value!r})" if math.isfinite(value) else "NAN",
    add=lambda a, b: f"({a} + {b})",
    multiply=lambda a, b: f"({a} * {b})",
    power=lambda base, exponent: f"pow({base}, {exponent})",
)
