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


@dataclasses.dataclass
class GridUse:
    """A coarse grid, how it meets the grid above, and what was done on it."""

    degree: int
    unknowns: int
    transfer: str
    solves: int = 0
    iterations: int = 0
    prolongations: int = 0
    dropped: int = 0  # predictions that failed or misled


@dataclasses.dataclass
class Level:
    """One level of a preconditioner, and what smooths or solves on it."""

    unknowns: int
    solver: str


@dataclasses.dataclass
class PreconditionerUse:
    """`name` is "multigrid" if there are several levels, and otherwise that of the one level's solver."""

    grid: str
    name: str
    levels: list[Level]
    setups: int = 0
    solves: int = 0

    def __str__(self) -> str:
        if len(self.levels) == 1:
            return self.name
        levels = "; ".join(f"{level.unknowns:,} unknowns, {level.solver}" for level in self.levels)
        return f"{self.name} of {len(self.levels)} levels ({levels})"


class Work(collections.Counter[str]):
    """Outlives the solvers, which are built again for each band."""

    NAMES = tuple(
        f"{grid}_{kind}" for grid in ("coarse", "fine") for kind in ("solves", "iterations", "preconditioner_setups")
    )

    def __init__(self) -> None:
        super().__init__()
        self._coarse_grids: dict[tuple[int, str], GridUse] = {}
        self._preconditioners: dict[tuple[str, ...], PreconditionerUse] = {}

    def coarse_grid(self, depth: int, degree: int, unknowns: int, transfer: str) -> GridUse:
        """The record of the grid `depth` levels below the first coarse one."""
        use = self._coarse_grids.setdefault((depth, transfer), GridUse(degree, unknowns, transfer))
        use.unknowns = max(use.unknowns, unknowns)  # a lower degree has as many as its band
        return use

    @property
    def coarse_grids(self) -> list[GridUse]:
        """Those that were solved on, finest first."""
        return [use for _, use in sorted(self._coarse_grids.items()) if use.solves]

    def note_setup(self, grid: str, levels: list[Level]) -> PreconditionerUse:
        """Counts a set-up, and returns the record of all with these solvers. Its sizes are those of the largest."""
        self[f"{grid}_preconditioner_setups"] += 1
        name = "multigrid" if len(levels) > 1 else levels[0].solver
        key = grid, *(level.solver for level in levels)
        use = self._preconditioners.setdefault(key, PreconditionerUse(grid, name, levels))
        if levels[0].unknowns > use.levels[0].unknowns:
            use.levels = levels
        use.setups += 1
        return use

    @property
    def preconditioners(self) -> list[PreconditionerUse]:
        """Those that have served a solve, the most used first."""
        return sorted((use for use in self._preconditioners.values() if use.solves), key=lambda use: -use.solves)

    def totals(self) -> dict[str, int]:
        first_level = [use for (depth, _), use in self._coarse_grids.items() if depth == 0]
        return {name: self[name] for name in (*self.NAMES, "stages")} | {
            "prolongations": sum(use.prolongations for use in first_level),
            "dropped_predictions": sum(use.dropped for use in first_level),
        }
