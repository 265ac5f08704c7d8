"""A way to take steps, as the time loop sees it: implicit, or by explicit stages."""

import abc
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..operators.band import Band
from .state import StepDiagnostics


@dataclasses.dataclass(frozen=True)
class Interval:
    """Data are taken between `start` and `end`, which lie just inside the step, and so on one side of any switch."""

    time: float
    dt: float  # in effective time, as all lengths of steps are from here on down
    start: float
    end: float
    usual_dt: float  # longer than dt when the step is cut short to land on a time
    order: int  # that step control asks for
    shortfall: float  # what a conserved ∫u lacks


class Attempt(NamedTuple):
    field: np.ndarray
    diagnostics: StepDiagnostics
    order: int


class Method(abc.ABC):
    """It works on a `State`, from `bind` to `release`. All methods are collective."""

    @abc.abstractmethod
    def bind(self) -> None:
        """Work on the state's present band. `measure` must follow."""

    @abc.abstractmethod
    def release(self) -> None:
        """Free what belongs to the band, before the next one is built."""

    @abc.abstractmethod
    def measure(self, time: float) -> StepDiagnostics:
        """The diagnostics of u itself, after it has changed other than by a step."""

    @abc.abstractmethod
    def solve(self, interval: Interval) -> Attempt:
        """Attempt the step, and leave u as it is. Raises `StepFailure` if there is no usable result."""

    @abc.abstractmethod
    def errors(self, attempt: Attempt, dt: float) -> dict[int, float]:
        """Error estimates in amplitudes, by order: that of the last attempt, and perhaps those beside it."""

    @abc.abstractmethod
    def accept(self, attempt: Attempt, interval: Interval) -> np.ndarray:
        """Returns the new u."""

    def prepare(self, time: float, dt: float) -> StepDiagnostics | None:
        """Before a step of about this length. Returns u's diagnostics if they have changed."""
        return None

    @property
    def longest_step(self) -> float:
        """That an adaptive step may have."""
        return math.inf

    def room_for(self, band: Band) -> np.ndarray | None:
        """After `release`: a spare array for u on the next band."""
        return None

    def retire(self) -> None:
        """Free everything, since another method takes over."""
        self.release()
