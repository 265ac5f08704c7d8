"""The potential F, its derivatives, and the constants that solvers and warnings take from it."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.flat_interface import FlatInterface
from ..formulas.functions import call, evaluate
from ..formulas.switches import conditions, first_flip
from ..formulas.wells import U, find_wells, interface_width, tilt

_NON_POLYNOMIAL_POINTS = 5
_PROFILE_DEGREE = 12
_MAX_KINKS = 50
#: In amplitudes. Nearer than this to a singularity, F goes on as a parabola.
_SINGULAR_MARGIN = 1e-4
#: In amplitudes. Further from the wells, the rounding of u² exceeds the square of their distance.
_FURTHEST = 1e8


class Potential:
    """F, f = F' and f', as formulas in u and perhaps x, y, z and t.

    The phases are `wells`, or else the wells around `span`, the range of the field. Where F varies, its constants
    are those at `place`, with the `typical` values of the caller's coefficients.
    """

    def __init__(
        self,
        density: sympy.Expr,
        span: tuple[float, float] = (-1.0, 1.0),
        wells: tuple[float, float] | None = None,
        place: Mapping[str, float] | None = None,
        typical: Mapping[sympy.Expr, float] | None = None,
    ) -> None:
        given = {stand_in: sympy.Float(value) for stand_in, value in (typical or {}).items()}
        self.density = density
        self.force = density.diff(U)
        self.curvature = self.force.diff(U)
        self.degree = _polynomial_degree(density)
        self.varies = bool(density.free_symbols - {U, *given})
        self._place = {**dict.fromkeys("xyzt", 0.0), **(place or {})}
        coordinates = {sympy.Symbol(name): sympy.Float(at) for name, at in self._place.items()}
        self._nominal = density.xreplace(coordinates | given)
        self._place |= {stand_in.name: float(value) for stand_in, value in given.items()}
        landscape = find_wells(self._nominal, (span[0], span[1]), wells)
        self.wells = landscape.pair
        self.domain = landscape.domain
        self._all_wells = landscape.wells
        between = np.linspace(*self.wells, 1001)
        values = self._at(density, between)
        curvatures = self._at(self.curvature, between)
        defined = np.isfinite(values) & np.isfinite(curvatures)
        if not defined.any():
            raise InputError("model.potential is not finite for any u that was tried. Check the formula.")
        self.barrier = float(np.ptp(values[defined]))
        #: Where F is highest between the wells.
        self.top = float(between[defined][values[defined].argmax()])
        #: L = max |f'|, which sets the stability limits.
        self.lipschitz = float(np.abs(curvatures[defined]).max())
        #: The least λ for which F + λu²/2 is convex.
        self.concavity = max(0.0, -float(curvatures[defined].min()))
        self.width = interface_width(self._nominal, self.wells)

    @property
    def amplitude(self) -> float:
        """Half the distance between the wells: the unit in which errors in u are measured."""
        return (self.wells[1] - self.wells[0]) / 2

    @property
    def middle(self) -> float:
        return (self.wells[0] + self.wells[1]) / 2

    @property
    def is_singular(self) -> bool:
        return any(map(math.isfinite, self.domain))

    @functools.cached_property
    def smooth_range(self) -> tuple[float, float]:
        """Beyond it, F is continued by its Taylor parabola, so that an overshoot is pushed back and not undefined."""
        low, high = self.domain
        gaps = [abs(edge - self._all_wells).min(initial=np.inf) for edge in self.domain]
        margins = [min(gap / 4, _SINGULAR_MARGIN * self.amplitude) for gap in gaps]
        return float(low + margins[0]), float(high - margins[1])

    @functools.cached_property
    def resting_values(self) -> np.ndarray:
        """The wells near the two phases that hold a field firmly, rising."""
        wells = self._all_wells[np.abs(self._all_wells - self.middle) < 20 * self.amplitude]
        return wells[self._at(self.curvature, wells) > 0.02 * (self.concavity or self.lipschitz)]

    @property
    def resting_curvatures(self) -> np.ndarray:
        return self._at(self.curvature, self.resting_values)

    @functools.cached_property
    def profile(self) -> np.polynomial.Polynomial:
        """√(2F) as a polynomial in s = (u − middle)/amplitude that changes sign at the wells.

        F is taken without its tilt. This is exact for the quartic well.
        """
        s = np.polynomial.chebyshev.chebpts1(4 * _PROFILE_DEGREE)
        fitted = np.polynomial.chebyshev.chebfit(s, np.sqrt(2 * self._untilted(s)) / (1 - s**2), _PROFILE_DEGREE)
        kept = np.polynomial.chebyshev.chebtrim(fitted, 1e-7 * abs(fitted[0]))
        return np.polynomial.Polynomial(np.polynomial.chebyshev.cheb2poly(kept)) * np.polynomial.Polynomial([1, 0, -1])

    def profile_formula(self) -> sympy.Expr:
        s = (U - self.middle) / self.amplitude
        cofactor = (self.profile // np.polynomial.Polynomial([1, 0, -1])).coef.tolist()
        within = call("max", -1, call("min", s, 1))
        return (1 - s**2) * functools.reduce(lambda total, term: total * within + term, cofactor[::-1])

    @property
    def profile_width(self) -> float:
        """Like `width`, but that of the tanh profile which fits a flat interface at its middle. 0 if none does."""
        barrier = float(self._untilted(np.zeros(1))[0])
        return self.amplitude / (2 * math.sqrt(barrier)) if barrier else 0.0

    @functools.cached_property
    def flat_interface(self) -> FlatInterface:
        return FlatInterface.between(self._nominal, self.wells, self._all_wells)

    def is_unstable(self, u: float) -> bool:
        return bool(self._at(self.curvature, np.array(u)) < 0)

    def secant_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Legendre points and weights for DF(u, v) = ∫₀¹ f(u + θ(v − u)) dθ."""
        count = _NON_POLYNOMIAL_POINTS if self.degree is None else min(max(1, (self.degree + 1) // 2), 12)
        return _gauss_rule(count)

    def check_usable(self, span: tuple[float, float]) -> None:
        """For a field in this range."""
        slack = 1e-12 * self.amplitude
        if span[0] < self.domain[0] - slack or span[1] > self.domain[1] + slack:
            raise InputError(
                f"the initial field and boundary values lie in [{span[0]:.6g}, {span[1]:.6g}], but the potential is "
                f"only defined in [{self.domain[0]:.6g}, {self.domain[1]:.6g}]. Keep them where it is defined."
            )
        if max(abs(end - self.middle) for end in span) > _FURTHEST * self.amplitude:
            raise InputError(
                f"the initial field and boundary values lie in [{span[0]:.6g}, {span[1]:.6g}], far beyond the wells at "
                f"{self.wells[0]:.6g} and {self.wells[1]:.6g}. Give them, any noise and the wells in the same unit."
            )
        margin = 0.05 * self.amplitude
        low, high = min(span[0], self.wells[0]) - margin, max(span[1], self.wells[1]) + margin
        scale = self.barrier / self.amplitude
        for condition in conditions(self._nominal, U):
            kink = low
            for _ in range(_MAX_KINKS):
                if (kink := first_flip(condition, "u", kink + 1e-6 * margin, high)) > high:
                    break
                sides = kink + np.array([-1e-7, 1e-7]) * margin
                jumps = np.ptp(self._at(self.force, sides)), np.ptp(self._at(self.density, sides)) / self.amplitude
                if max(jumps) > 1e-3 * scale:
                    raise InputError(
                        f"model.potential has a kink or a jump at u = {round(kink / margin, 9) * margin + 0:.6g}, "
                        "where no step can converge. Smooth it: write abs(a) as sqrt(a^2 + 1e-4), or a double "
                        'obstacle as "u * (1 - u) + 100 * (min(u, 0)^2 + max(u - 1, 0)^2)".'
                    )

    def _at(self, formula: sympy.Expr, u: np.ndarray) -> np.ndarray:
        return evaluate(formula, u=u, **self._place)

    def _untilted(self, s: np.ndarray) -> np.ndarray:
        low, high = self._at(self.density, np.array(self.wells))
        return np.maximum(self._at(self.density, self.middle + self.amplitude * s) - tilt(low, high, s), 0)


@functools.cache
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights between 0 and 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _polynomial_degree(expression: sympy.Expr) -> int | None:
    """In u. Found without expanding, which could take for ever."""
    if not expression.args or not expression.has(U):
        return int(expression == U)
    degrees = [degree for degree in map(_polynomial_degree, expression.args) if degree is not None]
    if len(degrees) < len(expression.args):
        return None
    if expression.is_Pow:
        return degrees[0] * int(expression.exp) if expression.exp.is_Integer and expression.exp > 0 else None
    if expression.is_Add:
        return max(degrees)
    return sum(degrees) if expression.is_Mul else None
