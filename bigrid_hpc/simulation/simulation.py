"""The library's time loop, on the user's own Firedrake objects."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import sympy

from .. import tuning
from ..case.idle_keys import idle_solver_keys
from ..case.rules import CORRECTED, EXPLICIT, STABILIZED, WITH_COARSE_GRID, Features, check_features, default_scheme
from ..case.sections import Grains, Initial, NucleationKeys, Solver, Stepping, petsc_text
from ..errors import InputError, warn
from ..json_types import JsonMapping
from ..keys.kinds import real_number
from ..keys.section import validated
from ..measuring.census import census
from ..measuring.leaders import leaders
from ..model.allen_cahn import AllenCahn
from ..model.fields import TIME, Field, as_ufl
from ..model.grains import GrainGrowth
from ..operators.element_band import ElementBand
from ..runtime import stack
from ..runtime.exchange import Delivery
from ..schemes.coarse_grid import CoarseGrid
from ..starts.initial import InitialField, Start
from ..stepping.records import Record
from . import from_case
from .changes import up_to_date
from .problem import Problem
from .stepper import begin

if TYPE_CHECKING:
    from firedrake import Function
    from firedrake.functionspaceimpl import WithGeometry


class Simulation:
    """Solves `model` in a Firedrake Lagrange space, from the field `initial` at t = 0.

    For `GrainGrowth`, `initial` has the keys of a case's [grains]. `coarse` is any Lagrange space on the same domain,
    or a list of ever coarser ones; by default it is two levels down the mesh's hierarchy, or a lower degree on the
    same mesh. `solver` and `nucleation` take the keys of a case's sections, and `options` those of its [petsc]. The
    other arguments are the case keys of the same name.
    """

    def __init__(
        self,
        model: AllenCahn,
        space: "WithGeometry",
        initial: Field,
        *,
        coarse: "WithGeometry | Sequence[WithGeometry] | None" = None,
        scheme: str | None = None,
        step: float | None = None,
        tolerance: float = tuning.TOLERANCE,
        max_step: float | None = None,
        stabilization: float = 1.0,
        noise: float = 0.0,
        seed: int = 1,
        solver: JsonMapping | None = None,
        options: JsonMapping | None = None,
        nucleation: JsonMapping | None = None,
    ) -> None:
        from ..grids.meshed import MeshGrid

        scheme = default_scheme(coarse is not None) if scheme is None else scheme
        given = {"scheme": scheme, "step": step, "tolerance": tolerance, "max_step": max_step}
        stepping = validated(Stepping, {**given, "stabilization": stabilization})
        settings = validated(Solver, solver or {})
        randomness = validated(Initial, {"noise": noise, "seed": seed})
        if stepping.scheme == EXPLICIT:
            raise InputError(
                f"the scheme {EXPLICIT} needs a diagonal mass matrix, which a Firedrake space does not have here. Use "
                "auto, or run a case with a rectangle or box."
            )
        for sentence in idle_solver_keys(stepping, settings):
            warn(sentence)
        context = {"scope": model.scope}
        has_grains = isinstance(model, GrainGrowth)
        seeds = validated(NucleationKeys, nucleation or {}, context)
        scalar_only = {
            "noise": randomness.noise,
            "solver.active_cells = false": not settings.active_cells,
        }
        check_features(
            Features(
                stepping.scheme,
                has_grains,
                bool(model.conserve),
                bool(model.contact_angle),
                seeds.is_given,
                scalar_only,
            )
        )

        self._grid = grid = MeshGrid(space)
        if not has_grains:
            field = initial if _is_array(initial) else model.field(initial, "the initial field")
            start: Start = InitialField(field, randomness.noise, randomness.seed, grid)
        elif isinstance(initial, Mapping) and (grains := validated(Grains, initial, context)).is_given:
            assert isinstance(model, GrainGrowth)
            start = from_case.polycrystal(grains, model.scope)
            model = model.with_laws(grains.laws(model.scope), grains.recovery_law(model.scope))
        else:
            raise InputError('grains start from the keys of [grains]. Give a dictionary such as {"count": 100}.')
        values = None
        if model.given.parts:
            from .given import GivenValues

            values = GivenValues(model, grid)
            model = model.with_typical(values.means)
        problem = Problem(
            model,
            grid,
            _coarse_grid(coarse, space, stepping.scheme),
            from_case.step_settings(stepping, settings, grid),
            from_case.solver_settings(settings),
            petsc_text(options or {}),
            from_case.nucleation(seeds, model.scope, grid, model, math.inf),
            values,
        )
        self._stepper = begin(problem, start)
        self._function = stack.firedrake().Function(space, name="grain" if has_grains else "u")
        #: What `u` held when it was last read, until the next step.
        self._shown: np.ndarray | None = None

    @property
    def record(self) -> Record:
        """The last accepted step; step 0 is the initial field."""
        return self._stepper.record

    @property
    def time(self) -> float:
        return self._stepper.time

    @property
    def u(self) -> "Function":
        """The current field, or the grains' numbers, copied into one and the same Function at each reading."""
        self._warn_if_copy_changed()
        state = self._stepper.state
        model = self._stepper.model
        native = self._grid.native
        band = state.band
        active = state.active
        resting = state.active.resting_cells()
        assert isinstance(band, ElementBand)
        if isinstance(model, GrainGrowth):
            fields = leaders(
                band, np.append(band.cell_starts, len(band.fields)), band.by_piece(state.u)(slice(None))
            ).first
            nodes = band.local_nodes[band.cell_nodes[band.cell_starts]].ravel()
            values = model.shown_numbers[fields].ravel()
            at_rest = model.shown_numbers[active.labels[resting]]
        else:
            nodes = band.nodes
            values = state.u
            at_rest = active.values_of(active.labels[resting])
        local = np.full(native.local, -np.inf)
        local[native.cell_nodes[resting]] = at_rest[:, None]
        owned = native.collect(local, stack.require("mpi4py.MPI").MAX)
        delivery = Delivery.by_range(nodes, native.starts, native.comm)
        owned[delivery.send(nodes) - native.starts[native.comm.rank]] = delivery.send(values)
        self._function.dat.data_wo[:] = self._shown = owned
        return self._function

    @u.setter
    def u(self, field: Field) -> None:
        """Takes all that `initial` does. The boundary values stay."""
        model = self._stepper.model
        if isinstance(model, GrainGrowth):
            raise InputError("the u of grains only shows their numbers, and cannot be set. Build a new simulation.")
        if not _is_array(field):
            field = model.field(field, "the new field")
            if field is None:
                raise InputError("the new field is None. Give a number, a formula, UFL or an array.")
            if isinstance(field, sympy.Expr):
                field = field.xreplace({TIME: sympy.Float(self.time)})
            else:
                field = as_ufl(field, stack.firedrake().Constant(self.time))
        start = InitialField(field, 0.0, 0, self._grid)
        self._stepper = up_to_date(self._stepper)
        self._stepper.set_field(start)
        self._shown = None

    @property
    def work(self) -> dict[str, int]:
        """Solves, iterations and preconditioner set-ups on each grid, since this object was built."""
        return self._stepper.work

    def grains(self) -> dict[str, np.ndarray]:
        """The columns of grains.csv at the current time, on every rank."""
        if not isinstance(self._stepper.model, GrainGrowth):
            raise InputError("this simulation has one field, and no grains. Build it with GrainGrowth.")
        return census(self._stepper.state)

    def advance(self, until: float = math.inf) -> Record:
        """Take one accepted step that does not pass `until`. A `SolverError` leaves the field as it was."""
        until = real_number(until, "until")
        self._warn_if_copy_changed()
        self._stepper = up_to_date(self._stepper)
        return self._stepper.advance(until)

    def steps(self, until: float) -> Iterator[Record]:
        """Advance to exactly `until`, yielding each accepted step."""
        until = real_number(until, "until")
        while self.time < until:
            yield self.advance(until)

    def _warn_if_copy_changed(self) -> None:
        shown, self._shown = self._shown, None
        is_changed = shown is not None and not np.array_equal(shown, self._function.dat.data_ro)
        if self._grid.comm.allreduce(is_changed):
            warn("simulation.u is a copy, so changing it has no effect. To set the field, write simulation.u = ...")


def _is_array(field: Field) -> bool:
    return isinstance(field, np.ndarray) and field.ndim > 0


def _coarse_grid(
    coarse: "WithGeometry | Sequence[WithGeometry] | None", space: "WithGeometry", scheme: str
) -> CoarseGrid:
    from ..grids.meshed import MeshGrid

    if coarse is not None:
        if scheme not in WITH_COARSE_GRID:
            warn(f"`coarse` has no effect with the scheme {scheme}. To solve on it, use the scheme bigrid.")
        plan = None
        spaces = coarse if isinstance(coarse, list | tuple) else [coarse]
        if not all(hasattr(given, "dim") for given in spaces):
            raise InputError(
                "`coarse` is not a function space, or a list of them. Use FunctionSpace(mesh, 'CG', degree)."
            )
        if len(spaces) > 1 and scheme in STABILIZED:
            warn(f"the scheme {scheme} has two grids, so only the first of `coarse` has an effect.")
        for given in reversed(spaces):
            grid = MeshGrid(given)
            plan = CoarseGrid(lambda grid=grid: grid, named=True, coarser=plan)  # type: ignore[misc]
        if plan is None:
            raise InputError("`coarse` is an empty list. Give a space, or several with the finest first.")
        return plan
    firedrake = stack.firedrake()
    mesh = space.mesh()
    degree = int(np.max(space.ufl_element().degree()))
    hierarchy, level = stack.require("firedrake.mg.utils").get_level(mesh)
    if hierarchy is not None and level >= 1:
        return CoarseGrid(lambda: MeshGrid(firedrake.FunctionSpace(hierarchy[max(int(level) - 2, 0)], "CG", degree)))
    if scheme in CORRECTED:
        return CoarseGrid()
    return CoarseGrid(lambda: MeshGrid(firedrake.FunctionSpace(mesh, "CG", max(1, degree // 2))), nested=True)
