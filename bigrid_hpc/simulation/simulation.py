"""The library's time loop, on the user's own Firedrake objects."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake

from ..case.reading import validated
from ..case.schema import Initial, Solver, Stepping
from ..grids.grid import Grid
from ..model.equation import AllenCahn
from ..model.fields import Field
from ..transfer.projection import Transfer, transfer_between
from .initial import InitialField
from .stepper import Record, Stepper


class Simulation:
    """Solves `model` in a Firedrake Lagrange space, from the field `initial` at t = 0.

    `coarse` is any Lagrange space on the same domain; by default it is two levels down the mesh's
    hierarchy, or a lower degree on the same mesh. `solver` takes the keys of a case's [solver], and
    `options` those of its [petsc]. The other arguments are the case keys of the same name.
    """

    def __init__(
        self,
        model: AllenCahn,
        space: Any,
        initial: Field,
        *,
        coarse: Any = None,
        scheme: str = "bigrid",
        step: float | None = None,
        tolerance: float = 1e-3,
        max_step: float | None = None,
        stabilization: float = 1.0,
        noise: float = 0.0,
        seed: int = 1,
        solver: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        given = {"scheme": scheme, "step": step, "tolerance": tolerance, "max_step": max_step}
        stepping = validated(Stepping, {**given, "stabilization": stabilization})
        settings = validated(Solver, solver or {})
        randomness = validated(Initial, {"noise": noise, "seed": seed})
        grid = Grid(space)
        start = InitialField(model.field(initial), randomness.noise, randomness.seed, grid)
        self._stepper = Stepper(model, start, lambda: _transfer(coarse, grid), stepping, settings, options or {})
        self._function = firedrake.Function(space, name="u")

    @property
    def record(self) -> Record:
        """The last accepted step; step 0 is the initial field."""
        return self._stepper.record

    @property
    def time(self) -> float:
        return self._stepper.time

    @property
    def u(self) -> firedrake.Function:
        """The current field, copied into one and the same Function at each reading."""
        with self._function.dat.vec_wo as values:
            self._stepper.u.copy(values)
        return self._function

    @property
    def work(self) -> dict[str, int]:
        """Solves, iterations and preconditioner set-ups on each grid, since this object was built."""
        return self._stepper.work

    def advance(self, until: float = math.inf) -> Record:
        """Take one accepted step that does not pass `until`. A `SolverError` leaves the field as it was."""
        return self._stepper.advance(until)

    def steps(self, until: float) -> Iterator[Record]:
        """Advance to exactly `until`, yielding each accepted step."""
        while self.time < until:
            yield self.advance(until)


def _transfer(coarse: Any, fine: Grid) -> Transfer:
    if coarse is not None:
        return transfer_between(Grid(coarse), fine)
    if below := fine.level.coarser:
        return transfer_between((below.coarser or below).grid(fine.degree), fine)
    return transfer_between(fine.level.grid(max(1, fine.degree // 2)), fine, nested=True)
