"""A table of values over time, as a function in formulas."""

import functools
import hashlib

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .functions import Curve, CurveCall

#: Steps can afford to follow each row of a shorter table, and its bends are more likely meant than noise.
_LONG = 1000
#: Noise is averaged over this many rows.
_AVERAGED = 101
#: In medians of |second difference|, which is 1.65 σ of white noise. A row further from the average is an event.
_NOISE_REACH = 3.0


class Table(Curve):
    """Linear between its rows, and constant beyond them. The times do not fall, and one that repeats is a jump."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times = np.ascontiguousarray(times, float)
        self.values = np.ascontiguousarray(values, float)
        super().__init__("table_" + hashlib.sha256(self.times.tobytes() + self.values.tobytes()).hexdigest()[:16])

    def at(self, times: ArrayLike) -> np.ndarray:
        return np.asarray(np.interp(np.asarray(times), self.times, self.values))

    def bounds(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the ends, and the rows between them. Those are covered by a few runs whose lengths are powers of 2."""
        if start is end:
            return (value := self.at(start)), value
        ends = self.at(start), self.at(end)
        low, high = np.minimum(*ends), np.maximum(*ends)
        first, stop = np.searchsorted(self.times, start, "right"), np.searchsorted(self.times, end, "right")
        for lows, highs in self._extremes:
            if not (is_open := first < stop).any():
                break
            for is_odd, run in ((first % 2 == 1, first), (stop % 2 == 1, stop - 1)):
                low = np.where(is_open & is_odd, np.minimum(low, lows.take(run, mode="clip")), low)
                high = np.where(is_open & is_odd, np.maximum(high, highs.take(run, mode="clip")), high)
            first, stop = (first + 1) // 2, stop // 2
        return low, high

    @functools.cached_property
    def slope(self) -> "Table":
        spans = np.diff(self.times)
        slopes = np.divide(np.diff(self.values), spans, out=np.zeros(len(spans)), where=spans > 0)
        return Table(self.times.repeat(2), np.concatenate([[0], slopes.repeat(2), [0]]))

    @functools.cached_property
    def jumps(self) -> list[float]:
        """Their times. In a long table, a time that repeats only shows that the logger's clock is coarse."""
        is_jump = (np.diff(self.times) == 0) & (np.diff(self.values) != 0)
        return self.times[1:][is_jump].tolist() if len(self.times) < _LONG else []

    @functools.cached_property
    def quiet(self) -> "Table":
        """Without its noise, but with every event that stands out from that."""
        if len(self.times) < _LONG:
            return self
        reach = _NOISE_REACH * np.median(np.abs(np.diff(self.values, 2)))
        padded = np.pad(self.values, _AVERAGED // 2, mode="edge")
        averages = np.convolve(padded, np.full(_AVERAGED, 1 / _AVERAGED), "valid")
        return Table(self.times, averages.clip(self.values - reach, self.values + reach))

    @functools.cached_property
    def _extremes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The least and the largest values in runs of 1, 2, 4, … rows."""
        levels = [(self.values, self.values)]
        while len(levels[-1][0]) > 1:
            lows, highs = levels[-1]
            levels.append((np.minimum(lows[:-1:2], lows[1::2]), np.maximum(highs[:-1:2], highs[1::2])))
        return levels


def tables_in(formula: sympy.Expr) -> list[tuple[Table, sympy.Expr]]:
    """Each with the formula for the time at which it is read."""
    calls = sorted(formula.atoms(CurveCall), key=sympy.default_sort_key)
    return [(node.curve, node.args[0]) for node in calls if isinstance(node.curve, Table)]


@functools.lru_cache(maxsize=64)
def without_noise(formula: sympy.Expr) -> sympy.Expr:
    return formula.xreplace({table.of(time): table.quiet.of(time) for table, time in tables_in(formula)})
