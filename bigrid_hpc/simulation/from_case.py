"""Builds the problem that a case describes, and what it starts from."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING

import sympy

from ..case.rules import CORRECTED
from ..case.schema import Case
from ..case.sections import Grains, NucleationKeys, Solver, Stepping
from ..case.values import of_a_grain, table_column
from ..formulas.parser import Scope
from ..grids.grid import Grid
from ..grids.pairs import GridPair
from ..model.allen_cahn import AllenCahn, manufactured_source
from ..model.grains import GrainGrowth
from ..runtime.timing import phase
from ..schemes.coarse_grid import CoarseGrid
from ..solvers.settings import SolverSettings
from ..starts.grain_data import GrainData
from ..starts.initial import InitialField, Sampled, Start
from ..starts.polycrystal import GrainSettings, Polycrystal
from ..starts.seeds import Seeds
from ..stepping.records import StepSettings
from .problem import Problem

if TYPE_CHECKING:
    from ..starts.nucleation import Nucleation


def build_model(case: Case, grids: GridPair) -> AllenCahn:
    given = case.model
    density, mobility, source = case.equation
    if case.grains.is_given:
        laws = case.grains.laws(case.scope), case.grains.recovery_law(case.scope)
        return GrainGrowth(given.epsilon, mobility=mobility).with_laws(*laws)
    if given.exact and not given.source and source == 0:
        source = manufactured_source(case.formula(given.exact), given.epsilon, sympy.S(mobility), density)
    return AllenCahn(
        given.epsilon,
        mobility=mobility,
        potential=density,
        source=source,
        boundary={grids.tag(name): case.formula(text) for name, text in case.boundary.items()},
        wells=given.wells,
        conserve=given.conserve,
        contact_angle={grids.tag(name, "contact_angle"): degrees for name, degrees in case.contact_angle.items()},
    )


def build_start(case: Case, grids: GridPair, stored: Sampled | None = None) -> Start:
    """`stored` is the field of initial.checkpoint."""
    grid = grids.fine.grid(grids.degree)
    initial = case.initial
    if case.grains.is_given:
        return polycrystal(case.grains, case.scope, case.mesh.file)
    if initial.image:
        from ..starts.pixels import GreyField

        levels = initial.levels or build_model(case, grids).potential.wells
        stored = Sampled(
            GreyField(Path(initial.image), grid, levels, is_given=bool(initial.levels), array=initial.array)
        )
    return InitialField(stored or case.formula(initial.u or case.model.exact or "0"), initial.noise, initial.seed, grid)


@phase("setup")
def build_problem(case: Case, grids: GridPair) -> Problem:
    grid = grids.fine.grid(grids.degree)
    is_lumped = case.mesh.quadrature == "lobatto"
    stepping = dataclasses.replace(step_settings(case.time, case.solver, grid, is_lumped), horizon=case.time.end)
    coarse = _coarse_grid(grids, case.coarse.is_given)
    if not case.coarse.is_given and case.time.scheme in CORRECTED and grids.coarse.cell_count == grids.fine.cell_count:
        coarse = CoarseGrid()
    model = build_model(case, grids)
    seeds = nucleation(case.nucleation, case.scope, grid, model, case.time.end)
    return Problem(model, grid, coarse, stepping, solver_settings(case.solver), case.petsc, seeds)


def _coarse_grid(grids: GridPair, is_named: bool) -> CoarseGrid:
    build = functools.partial(grids.coarse.grid, grids.coarse_degree)
    return CoarseGrid(build, grids.nested, is_named, _coarse_grid(grids.coarser, is_named) if grids.coarser else None)


def step_settings(stepping: Stepping, solver: Solver, grid: Grid, is_lumped: bool = False) -> StepSettings:
    quadrature_degree = None if is_lumped else max(solver.quadrature_degree or 0, 2 * grid.degree)
    given = {name: getattr(stepping, name) for name in Stepping.model_fields}
    return StepSettings(**given, quadrature_degree=quadrature_degree, active_cells=solver.active_cells)


def solver_settings(solver: Solver) -> SolverSettings:
    return SolverSettings(**{field.name: getattr(solver, field.name) for field in dataclasses.fields(SolverSettings)})


def polycrystal(grains: Grains, scope: Scope, mesh_file: str | None = None) -> Start:
    shapes = grains.shapes and [scope.parse(text, "xyz") for text in grains.shapes]
    given = grains.stored_energy
    stored = (table_column(given) or of_a_grain(given, scope)) if isinstance(given, str) else given
    recovery = of_a_grain(grains.recovery or 1, scope)
    data = GrainData(grains.orientations, grains.angle_unit, grains.symmetry, stored, grains.seed, recovery)
    names = {field.name for field in dataclasses.fields(GrainSettings)} - {"shapes", "blocks", "data"}
    keys = {name: getattr(grains, name) for name in names}
    return Polycrystal(GrainSettings(shapes=shapes, blocks=grains.blocks_file(mesh_file), data=data, **keys))


def given_seeds(keys: NucleationKeys, scope: Scope) -> Seeds:
    listed = [(seed.time, seed.radius or keys.radius or 0.0, *seed.at) for seed in keys.seeds]
    rate = scope.parse(keys.rate, "xyzt") if keys.rate else None
    return Seeds(keys.radius or math.inf, listed, keys.count or 0, keys.during or (0.0, 0.0), rate, keys.seed)


def nucleation(keys: NucleationKeys, scope: Scope, grid: Grid, model: AllenCahn, horizon: float) -> "Nucleation | None":
    if not keys.is_given:
        return None
    from ..starts.grain_seeds import GrainNucleation  # SciPy is slow to import
    from ..starts.nucleation import Nucleation

    seeds = given_seeds(keys, scope)
    if isinstance(model, GrainGrowth):
        return GrainNucleation(seeds, grid, model, horizon, keys.sites == "boundaries")
    return Nucleation(seeds, grid, model, horizon)
