"""Bounds of a formula over ranges of its variables. They may be too wide, but are never too narrow but for rounding."""

from collections.abc import Callable

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .functions import NUMERIC, power, translate

#: The low and the high end. If they are one and the same array, the rules take it for exact values.
Interval = tuple[np.ndarray, np.ndarray]


def bounds(expression: sympy.Expr, **variables: ArrayLike | tuple[ArrayLike, ArrayLike]) -> Interval:
    """Each variable is an array of values, or a (low, high) pair of arrays."""
    ranges = {name: _as_interval(value) for name, value in variables.items()}
    shape = np.broadcast(*(end for ends in ranges.values() for end in ends)).shape
    with np.errstate(all="ignore"):
        low, high = translate(expression, ranges, _RULES)
    # Where a bound is NaN, fmax and fmin take the infinity.
    return np.fmax(low, -np.inf, out=np.empty(shape)), np.fmin(high, np.inf, out=np.empty(shape))


def _as_interval(value: ArrayLike | tuple[ArrayLike, ArrayLike]) -> Interval:
    if isinstance(value, tuple):
        return np.asarray(value[0], float), np.asarray(value[1], float)
    return _hull(np.asarray(value, float))


def _hull(*values: np.ndarray) -> Interval:
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _is_exact(a: Interval) -> bool:
    return a[0] is a[1]


def _ends(a: Interval) -> tuple[np.ndarray, ...]:
    return a[:1] if _is_exact(a) else a


def _add(a: Interval, b: Interval) -> Interval:
    if _is_exact(a) and _is_exact(b):
        return _hull(a[0] + b[0])
    return a[0] + b[0], a[1] + b[1]


def _multiply(a: Interval, b: Interval) -> Interval:
    for (factor, other_end), (low, high) in ((a, b), (b, a)):
        if factor is other_end and factor.ndim == 0 and 0 < abs(factor) < np.inf:  # most factors are plain numbers
            if low is high:
                return _hull(factor * low)
            return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)
    low, high = _hull(*(x * y for x in _ends(a) for y in _ends(b)))
    if not np.isnan(low).any():
        return low, high
    vanishes = ((a[0] == 0) & (a[1] == 0)) | ((b[0] == 0) & (b[1] == 0))  # whatever the other factor's bounds
    return np.where(vanishes, 0.0, low), np.where(vanishes, 0.0, high)


def _size(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval | int) -> Interval:
    if not isinstance(exponent, int):
        return _hull(*(np.maximum(x, 0) ** y for x in base for y in exponent))
    if exponent < 0:
        low, high = _power(base, -exponent)
        return np.where((low < 0) & (high >= 0), -np.inf, 1 / high), np.where((low <= 0) & (high >= 0), np.inf, 1 / low)
    low, high = base if exponent % 2 else _size(base)
    return power(low, exponent), power(high, exponent)


def _passes(a: Interval, phase: float, period: float) -> np.ndarray:
    return np.ceil((a[0] - phase) / period) <= np.floor((a[1] - phase) / period)


def _wave(function: np.ufunc, crest: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        if _is_exact(a):
            return _hull(function(a[0]))
        low, high = _hull(*map(function, a))
        return np.where(_passes(a, crest + np.pi, 2 * np.pi), -1, low), np.where(_passes(a, crest, 2 * np.pi), 1, high)

    return rule


def _rising(name: str, least: float = -np.inf, most: float = np.inf) -> Callable[..., Interval]:
    """The rule for a function that rises in each argument, and is defined between these limits."""
    function = NUMERIC[name]

    def rule(*ranges: Interval) -> Interval:
        if least > -np.inf or most < np.inf:
            ranges = tuple((np.clip(low, least, most), np.clip(high, least, most)) for low, high in ranges)
        lows, highs = zip(*ranges, strict=True)
        return function(*lows), function(*highs)

    return rule


def _tan(a: Interval) -> Interval:
    has_pole = _passes(a, np.pi / 2, np.pi)
    return np.where(has_pole, -np.inf, np.tan(a[0])), np.where(has_pole, np.inf, np.tan(a[1]))


def _atan2(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(up, across) for up in y for across in x))
    meets_cut = (x[0] < 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(meets_cut, -np.pi, low), np.where(meets_cut, np.pi, high)


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always = (condition[0] > 0) | (condition[1] < 0)
    never = (condition[0] == 0) & (condition[1] == 0)
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    low, high = (np.where(always, a[end], np.where(never, b[end], either[end])) for end in (0, 1))
    return low, high


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in ("exp", "atan", "sinh", "tanh", "erf", "sign", "min", "max")},
    "sqrt": _rising("sqrt", 0),
    "log": _rising("log", 0),
    "asin": _rising("asin", -1, 1),
    "acos": lambda a: _rising("acos", -1, 1)(a)[::-1],
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "atan2": _atan2,
    "cosh": lambda a: _rising("cosh")(_size(a)),
    "abs": _size,
    "less": lambda a, b: (np.less(a[1], b[0]) * 1.0, 1.0 - np.greater_equal(a[0], b[1])),
    "where": _where,
    "number": lambda value: _hull(np.asarray(value)),
    "add": _add,
    "multiply": _multiply,
    "power": _power,
    "curve": lambda curve, a: curve.bounds(*a),
}
