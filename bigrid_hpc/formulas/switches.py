"""Where a formula jumps or has a kink, as one of its variables grows."""

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .functions import call, evaluate
from .intervals import bounds
from .tables import tables_in

_PARTS = 16
_SUSPECTS_KEPT = 32
_MAX_ROUNDS = 300


def conditions(expression: sympy.Expr, variable: sympy.Symbol) -> list[sympy.Expr]:
    """Comparisons in `variable` that flip wherever the expression stops being smooth.

    The kinks that come with a table's rows are left out, since each row has one.
    """
    found = set()
    for node in expression.atoms(sympy.Function):
        is_kink = node.label in ("min", "max", "abs") and not tables_in(node)
        if (is_kink or node.label in ("less", "sign")) and node.has(variable):
            found.add(call("less", *(*node.args, 0)[:2]))
    for table, time in tables_in(expression):
        found |= {call("less", time, jump) for jump in table.jumps if time.has(variable)}
    return sorted(found, key=sympy.default_sort_key)


def first_flip(condition: sympy.Expr, name: str, start: float, end: float, **points: ArrayLike) -> float:
    """The first value in (start, end] at which the condition changes at any of the points, to rounding; else infinity.

    Ranges whose bounds rule a change out are dropped, and the others split, so no pulse is too short to be found.
    """
    ranges = np.array([[start, end]])
    for _ in range(_MAX_ROUNDS):
        lows, highs = ranges[:, :1], ranges[:, 1:]
        least, most = bounds(condition, **{name: (lows, highs)}, **points)
        suspect = (least != most).any(axis=1)
        if not suspect.any():
            break
        before, after = (evaluate(condition, **{name: ends}, **points) for ends in (lows, highs))
        flips = np.flatnonzero((before != after).any(axis=1))[:1]
        if len(flips) and (highs - lows)[flips[0], 0] <= 4 * np.spacing(np.abs(ranges[flips[0]]).max()):
            return _tidied(float(highs[flips[0], 0]))
        kept = np.flatnonzero(suspect[: flips[0] if len(flips) else None])[:_SUSPECTS_KEPT]
        kept = kept[(highs - lows)[kept, 0] > 4 * np.spacing(np.abs(ranges[kept]).max(axis=1))]
        ranges = ranges[np.concatenate([kept, flips])]
        edges = np.linspace(ranges[:, 0], ranges[:, 1], _PARTS + 1).T
        ranges = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
    else:
        return float(ranges[-1, 1]) if len(flips) else np.inf  # it flips at zero, where floats are dense
    return np.inf


def _tidied(value: float) -> float:
    """0.35, rather than the float after it."""
    return float(f"{value:.14g}")
