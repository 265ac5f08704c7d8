"""Builds the model and the simulation that a case describes."""

import warnings
from typing import Any

import sympy

from ..case.schema import Case
from ..errors import BigridWarning
from ..grids.pairs import GridPair
from ..model.equation import AllenCahn, manufactured_source
from ..model.fields import Field
from ..timing import phase
from ..transfer.projection import Transfer, transfer_between
from .simulation import Simulation

#: Nodes further apart than this many interface widths pin the interface or move it at the wrong speed.
_WIDEST_NODE_SPACING = 1.0


def build_model(case: Case, grids: GridPair) -> AllenCahn:
    given = case.model
    density = case.formula(given.potential)
    source = case.formula(given.source) if given.source else None
    if given.exact and source is None:
        source = manufactured_source(case.formula(given.exact), given.epsilon, given.mobility, density)
    boundary = {grids.tag(name): case.formula(text) for name, text in case.boundary.items()}
    return AllenCahn(given.epsilon, mobility=given.mobility, potential=density, source=source, boundary=boundary)


def initial_formula(case: Case) -> sympy.Expr:
    return case.formula(case.initial.u or case.model.exact or "0")


def build_transfer(grids: GridPair) -> Transfer:
    return transfer_between(grids.coarse.grid(grids.coarse_degree), grids.fine.grid(grids.degree), grids.nested)


@phase("setup")
def build_simulation(case: Case, grids: GridPair, initial: Field = None, options: Any = None) -> Simulation:
    model = build_model(case, grids)
    fine = grids.fine.grid(grids.degree)
    warn_if_unresolved(model, fine.spacing, grids.degree)
    return Simulation(
        model,
        fine,
        initial_formula(case) if initial is None else initial,
        coarse=lambda: build_transfer(grids),
        noise=case.initial.noise,
        seed=case.initial.seed,
        solver=case.solver.model_dump(),
        options=case.petsc | (options or {}),
        **case.time.model_dump(exclude={"end", "steady"}),
    )


def warn_if_unresolved(model: AllenCahn, spacing: float, degree: int) -> None:
    widest = _WIDEST_NODE_SPACING * model.epsilon * model.potential.width * degree
    if spacing > widest * (1 + 1e-9):
        warnings.warn(
            f"the fine grid does not resolve epsilon = {model.epsilon:g}: its cells are {spacing:.3g} wide, and "
            f"degree {degree} needs at most {widest:.3g}, or half of that for accuracy. Refine the mesh, or raise "
            "mesh.degree.",
            BigridWarning,
            stacklevel=1,
        )
