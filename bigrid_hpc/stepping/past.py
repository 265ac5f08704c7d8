"""The last few increments, which give a step its first guess, its multistep formula and its error estimate."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..model.potential import Potential
from ..runtime.events import event
from ..runtime.native import Library, aligned_zeros

MAX_ORDER = 4
#: A step that was cut short is not kept on its own if the one before was this many times as long.
_SLIVER_RATIO = 10
#: Steps whose lengths differ by less than this share count as even.
_EVEN = 1e-2


class PastSteps:
    """Increments and their lengths, newest first. The level before increment j is u − d_0 − … − d_j."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.increments: list[np.ndarray] = []
        self.lengths: list[float] = []

    @functools.cached_property
    def _library(self) -> Library:
        """Collective at first."""
        return Library(Path(__file__).with_suffix(".c"), {"KEPT": MAX_ORDER}, self._comm)

    def add_increment(self, u: np.ndarray, increment: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, float]:
        """v = u + increment. Returns this rank's −min v, max v and max |increment|; and its product with the last."""
        peaks = np.empty(3)
        alignment = np.empty(1)
        last = self.increments[0] if self.increments else increment
        with event("PastIncrements", 3 * len(u)):
            self._library.call("add_increment", len(u), u, increment, last, v, peaks, alignment)
        return peaks, float(alignment[0])

    def forget(self) -> None:
        self.increments = []
        self.lengths = []

    def remember(self, increment: np.ndarray, dt: float, is_sliver: bool, kept: int) -> np.ndarray:
        """Keeps the increment's array without a copy, and returns a free one in exchange."""
        if is_sliver and self.lengths and dt < self.lengths[0] / _SLIVER_RATIO:
            # A very short step, cut to land on a time, would spoil the extrapolation. So it joins the step before.
            self.increments[0] += increment
            self.lengths[0] += dt
            return increment
        self.increments.insert(0, increment)
        self.lengths = [dt, *self.lengths[: kept - 1]]
        return self.increments.pop() if len(self.increments) > kept else aligned_zeros(len(increment))

    def predict(self, dt: float, degree: int, order: int, guess: np.ndarray, lag: np.ndarray) -> float:
        """Sets the increment's `guess` by a polynomial of this degree, and the `lag` of the backward difference
        formula of this order, u_t = (d − lag)/h. Returns h."""
        spans = self._spans(dt)[:order]
        length = 1 / sum(1 / span for span in spans)
        # The formula's polynomial is that of degree order − 1 through the old levels, bent to pass through v.
        values, slopes = self._extrapolation(dt, order - 1)
        weights = np.array([self._extrapolation(dt, degree)[0], values - length * slopes])
        with event("PastIncrements", 4 * MAX_ORDER * len(guess)):
            self._library.call("combine", len(guess), self._addresses(guess), weights, guess, lag)
        return length

    def last_miss(self, dt: float) -> np.ndarray | None:
        """What the quadratic guess of the last step lacked, if that step and the two before had this length."""
        if len(self.lengths) < 3 or not all(math.isclose(length, dt, rel_tol=_EVEN) for length in self.lengths[:3]):
            return None
        miss = self.increments[0] + self.increments[2]
        miss -= self.increments[1]
        miss -= self.increments[1]
        return miss

    def misses(
        self,
        dt: float,
        degrees: Sequence[int],
        increment: np.ndarray,
        field: np.ndarray,
        mass: np.ndarray,
        potential: Potential,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Collective. How far up to three extrapolations fell from the increment, in amplitudes: the mean
        over the interfaces, and the peak. Also the interfaces' measure."""
        padded = [*degrees, *degrees, *degrees][:3]  # the C loop always takes three
        weights = np.array([self._extrapolation(dt, degree)[0] for degree in padded])
        sums = np.zeros(4)
        peaks = np.zeros(3)
        scale = 1 / potential.amplitude
        given = self._addresses(increment), weights, increment, field, mass, float(potential.middle), float(scale)
        with event("PastIncrements", (6 * MAX_ORDER + 12) * len(increment)):
            self._library.call("misses", len(increment), *given, sums, peaks)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        self._comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        means = np.minimum(sums[:3], peaks * sums[3]) / sums[3] if sums[3] else peaks
        return scale * means[: len(degrees)], scale * peaks[: len(degrees)], float(sums[3])

    def span(self, dt: float, degree: int) -> float:
        """From the oldest level of an extrapolation to the end of the step."""
        return self._spans(dt)[degree]

    def _spans(self, dt: float) -> list[float]:
        return [dt + sum(self.lengths[:age]) for age in range(len(self.lengths) + 1)]

    def _extrapolation(self, dt: float, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the increments in the polynomial's rise over the step, and in its slope at the end."""
        spans = self._spans(dt)[: degree + 1]
        values = np.zeros(MAX_ORDER)
        slopes = np.zeros(MAX_ORDER)
        for level in range(1, degree + 1):
            others = spans[:level] + spans[level + 1 :]
            lagrange = math.prod(span / (span - spans[level]) for span in others)
            values[:level] -= lagrange
            slopes[:level] -= lagrange * sum(1 / span for span in others)
        return values, slopes

    def _addresses(self, like: np.ndarray) -> np.ndarray:
        """Pointers to MAX_ORDER increments. Any array stands in for those that are missing, as their weights are 0."""
        self._stand_in = self.increments[0] if self.increments else np.zeros(len(like))
        arrays = [*self.increments, *[self._stand_in] * MAX_ORDER][:MAX_ORDER]
        return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
