"""Splits a mobility that varies in time into a pace, which is a formula in t, and a relative mobility of at most 1."""

import functools
import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .effective_time import EffectiveTime, VaryingTime
from .functions import Curve, call
from .intervals import Interval, bounds

_TIME = sympy.Symbol("t")
_SPACE = sympy.symbols("x y z")
#: By the number of directions in which a formula varies: the zones along each, over which its bounds are tighter.
_ZONES = (1, 16, 6, 4)
_TIMES_AT_ONCE = 1024
#: A run is cut into this many parts, for bounds on a formula over all of it.
_PARTS_OF_A_RUN = 256
#: A pace of 0 counts as this where it divides. What it divides is then 0 too.
LEAST_PACE = 1e-200

#: The lowest and the highest corner of a domain.
Box = tuple[tuple[float, ...], tuple[float, ...]]


class Pacing(NamedTuple):
    time: EffectiveTime
    relative_mobility: sympy.Expr


class _Peak(Curve):
    """At each time, a bound on a formula over the whole box."""

    def __init__(self, formula: sympy.Expr, box: Box) -> None:
        super().__init__("peak_" + hashlib.sha256(f"{sympy.srepr(formula)} {box}".encode()).hexdigest()[:16])
        self._formula = formula
        axes = [(axis.name, *ends) for axis, *ends in zip(_SPACE, *box, strict=False) if formula.has(axis)]
        edges = [np.linspace(low, high, _ZONES[len(axes)] + 1) for _, low, high in axes]
        zones = np.array(list(itertools.product(*map(itertools.pairwise, edges))))
        self._zones: dict[str, Interval | float] = {"z": 0.0}
        self._zones |= {name: (zones[:, k, :1], zones[:, k, 1:]) for k, (name, _, _) in enumerate(axes)}

    def at(self, times: ArrayLike) -> np.ndarray:
        return self.of_zones(times, times)[1]

    def bounds(self, start: np.ndarray, end: np.ndarray) -> Interval:
        """The lower one is an estimate: the lesser end's value, less any dip in the zones' own lower bounds."""
        low, high = self.of_zones(start, end)
        low_at_ends, high_at_ends = np.minimum(self.of_zones(start, start), self.of_zones(end, end))
        return np.maximum(high_at_ends - np.fmax(low_at_ends - low, 0), 0), high

    def of_zones(self, start: ArrayLike, end: ArrayLike) -> np.ndarray:
        """The largest of their lower bounds, and of their upper ones."""
        starts, ends = np.broadcast_arrays(start, end)
        spans = np.stack([starts.ravel(), ends.ravel()])
        found = np.empty(spans.shape)
        for first in range(0, starts.size, _TIMES_AT_ONCE):
            some = slice(first, first + _TIMES_AT_ONCE)
            limits = bounds(self._formula, **self._zones, t=(spans[:1, some], spans[1:, some]))
            found[:, some] = np.max(limits, axis=1)
        return found.reshape(2, *starts.shape)


def parts_of_a_run(horizon: float) -> Interval:
    """Their starts and ends."""
    is_finite = math.isfinite(horizon)
    ends = np.linspace(0, horizon, _PARTS_OF_A_RUN + 1)[1:] if is_finite else np.geomspace(1e-30, 1e30, _PARTS_OF_A_RUN)
    return np.append(0, ends[:-1]), ends


def factored(mobility: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Its factor that is the same everywhere, and the rest."""
    return mobility.as_independent(*_SPACE, as_Add=False)


def pacing(
    mobility: sympy.Expr, corners: ArrayLike, epsilon: float, horizon: float, others: Sequence[sympy.Expr] = ()
) -> Pacing | None:
    """None if the mobility has no bound that could serve as the pace.

    The pace also counts the `others`, which are rates that move the field whatever the mobility.
    """
    low, high = map(tuple, np.asarray(corners, float).tolist())
    # Without a horizon, the table of τ grows as it is asked, so no two runs may share it.
    build = _pacing if math.isfinite(horizon) else _pacing.__wrapped__
    return build(mobility, (low, high), epsilon, horizon, tuple(others))


@functools.lru_cache(maxsize=4)  # a case is checked and built in several passes
def _pacing(
    mobility: sympy.Expr, box: Box, epsilon: float, horizon: float, others: tuple[sympy.Expr, ...]
) -> Pacing | None:
    factor, rest = factored(mobility)
    if not (others or rest.has(_TIME)) and 0 < (size := float(_Peak(rest, box).at(0.0))) < math.inf:
        return Pacing(VaryingTime(size * factor, epsilon**2, horizon), rest if size == 1 else rest / size)
    peak = _Peak(sympy.Add(call("max", mobility, 0), *(epsilon**2 * call("abs", rate) for rate in others)), box)
    if not np.isfinite(peak.of_zones(*parts_of_a_run(horizon))[1]).all():
        return None
    pace = peak.of(_TIME)
    return Pacing(VaryingTime(pace, epsilon**2, horizon), mobility / call("max", pace, LEAST_PACE))
