"""What the time loop is told, and what it tells of each step."""

import dataclasses
import math

from .. import tuning


@dataclasses.dataclass(frozen=True)
class StepSettings:
    scheme: str = "auto"
    step: float | None = None
    tolerance: float = tuning.TOLERANCE
    max_step: float | None = None
    stabilization: float = 1.0
    quadrature_degree: int | None = None  # without one, the points are the nodes
    active_cells: bool = True
    horizon: float = math.inf  # the end of the run, if that is known


@dataclasses.dataclass(frozen=True)
class Record:
    """One accepted step. Iterations and stages include those of its rejected attempts."""

    step: int
    time: float
    dt: float
    energy: float
    mean: float
    min: float
    max: float
    coarse_iterations: int = 0
    fine_iterations: int = 0
    rejected: int = 0
    rate: float = math.inf  # max |v − u|/Δt
    active: float = 1.0  # the share of the cells that are not at rest
    stages: int = 0  # explicit ones; an implicit step has none
