"""What the solvers are told, and what they count."""

import collections
import dataclasses

ACCELERATORS = ("anderson", "picard", "lemarechal", "delta")


@dataclasses.dataclass(frozen=True)
class SolverSettings:
    accelerator: str = "anderson"
    kappa: int = 2
    depth: int = 10
    restart: int | None = None
    shift: float | None = None
    tolerance: float | None = None
    max_iterations: int = 1000


class Work(collections.Counter[str]):
    """Outlives the solvers, which are built again for each band."""

    NAMES = tuple(
        f"{grid}_{kind}" for grid in ("coarse", "fine") for kind in ("solves", "iterations", "preconditioner_setups")
    )

    def note_solve(self, grid_name: str, iterations: int) -> None:
        self[f"{grid_name}_solves"] += 1
        self[f"{grid_name}_iterations"] += iterations
