"""The effective time τ = ∫ m dt, in which steps are taken. The *pace* m is a formula in t, such as the mobility.

In τ, a run does not see how fast or slowly its mobility made it pass, be that by thirty orders of magnitude.
"""

import math

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .functions import evaluate
from .intervals import bounds

#: Over a panel, the pace's range times the panel's length is at most this share of τ. That bounds what a pulse between
#: the samples could add. The error of the integral itself is far smaller.
_PANEL_SHARE = 1e-6
#: Beyond this many panels, as for a million cycles, that share is raised: so many samples give a true mean.
_MOST_PANELS = 1_000_000
#: A panel is cut into at most this many at a time.
_MOST_PARTS = 16
#: Bounds are infinite around a few poles, which are closed in on. If they are so on more panels, they say nothing.
_MOST_UNBOUNDED = 1000
#: Enough to go from 1e100 to 1e-100, where the pace jumps at t = 0.
_MOST_ROUNDS = 170
_GAUSS_POINTS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)


class EffectiveTime:
    """For a pace of 1, it is the time itself."""

    pace: sympy.Expr = sympy.S.One
    varies = False
    #: The first time at which the pace is known to be negative or not finite.
    invalid_from = math.inf

    def between(self, start: float, end: float) -> float:
        return end - start

    def after(self, start: float, length: float, limit: float) -> float:
        """The time at which τ has grown by `length`, or `limit` if that comes first."""
        return min(start + length, limit)

    def within(self, start: float, end: float, shares: ArrayLike) -> np.ndarray:
        """The times at these shares of the effective time between two."""
        return start + (end - start) * np.asarray(shares)

    def fastest(self, start: float, end: float) -> float:
        """The largest pace between two times."""
        return 1.0


class VaryingTime(EffectiveTime):
    """τ is tabulated at the edges of panels, and is linear on each. Nothing is in it that differs between ranks.

    `unit` is an effective time in which the field changes much. `horizon` is the end of the run, or infinity.
    """

    varies = True

    def __init__(self, pace: sympy.Expr, unit: float, horizon: float) -> None:
        self.pace = pace
        self._unit = unit
        self._times = np.zeros(1)
        self._totals = np.zeros(1)
        self._paces = np.zeros(0)
        if math.isfinite(horizon):
            self._cover(horizon)

    def between(self, start: float, end: float) -> float:
        if math.isinf(end):
            return math.inf
        self._cover(end)
        before, after = np.interp([start, end], self._times, self._totals).tolist()
        return after - before

    def after(self, start: float, length: float, limit: float) -> float:
        if self.between(start, limit) <= length:
            return limit
        time = float(np.interp(self.between(0, start) + length, self._totals, self._times))
        if self.between(start, time) > length:  # so that a shorter step ends sooner, even in the time's last digit
            time = math.nextafter(time, 0)
        return min(max(time, math.nextafter(start, math.inf)), limit)

    def within(self, start: float, end: float, shares: ArrayLike) -> np.ndarray:
        shares = np.asarray(shares)
        totals = self.between(0, start) + self.between(start, end) * shares
        times = np.interp(totals, self._totals, self._times).clip(start, end)
        return np.where(shares <= 0, start, np.where(shares >= 1, end, times))

    def fastest(self, start: float, end: float) -> float:
        if math.isinf(end):
            return float(bounds(self.pace, t=(start, end))[1])
        self._cover(end)
        first, stop = np.searchsorted(self._times, start, "right") - 1, np.searchsorted(self._times, end)
        return float(self._paces[max(first, 0) : stop].max(initial=0))

    def _cover(self, end: float) -> None:
        if end <= self._times[-1]:
            return
        edges = np.array([self._times[-1], max(end, 2 * self._times[-1])])
        paces, spreads, is_valid = self._sampled(edges[:-1], edges[1:])
        share = _PANEL_SHARE
        for _ in range(_MOST_ROUNDS):
            lengths = np.diff(edges)
            totals = self._unit + self._totals[-1] + np.cumsum(paces * lengths)
            is_unbounded = np.isinf(spreads)
            counted = spreads if is_unbounded.sum() <= _MOST_UNBOUNDED else np.where(is_unbounded, paces, spreads)
            with np.errstate(all="ignore"):
                # Both the length and the spread fall with the number of parts.
                parts = np.nan_to_num(np.ceil(np.sqrt(counted * lengths / (share * totals))), nan=1)
            parts = np.minimum(parts, lengths // np.spacing(edges[1:])).clip(1, _MOST_PARTS).astype(int)
            if parts.max() == 1:
                break
            if parts.sum() > max(_MOST_PANELS, 1.1 * len(parts)):
                share *= 4
                continue
            old = np.repeat(np.arange(len(parts)), parts)
            places = np.arange(len(old)) - (np.cumsum(parts) - parts)[old]
            edges = np.append(edges[old] + lengths[old] * places / parts[old], edges[-1])
            paces, spreads, is_valid = paces[old], spreads[old], is_valid[old]
            new = np.flatnonzero(parts[old] > 1)
            paces[new], spreads[new], is_valid[new] = self._sampled(edges[new], edges[new + 1])
        self.invalid_from = float(edges[:-1][~is_valid].min(initial=self.invalid_from))
        self._times = np.append(self._times, edges[1:])
        self._totals = np.append(self._totals, self._totals[-1] + np.cumsum(paces * np.diff(edges)))
        self._paces = np.append(self._paces, paces)

    def _sampled(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By panel: the mean pace, how far its bounds lie apart, and whether it is a number of at least 0."""
        values = evaluate(self.pace, t=starts + (ends - starts) * _GAUSS_POINTS)
        is_valid = np.isfinite(values) & (values >= 0)
        low, high = bounds(self.pace, t=(starts, ends))
        spreads = np.subtract(high, low, out=np.zeros(len(starts)), where=high > low)
        return np.where(is_valid, values, 0).mean(axis=0), spreads, is_valid.all(axis=0)
