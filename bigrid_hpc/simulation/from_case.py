"""Builds the model and the stepper that a case describes."""

import warnings

from ..case.schema import Case
from ..errors import BigridWarning
from ..grids.pairs import GridPair
from ..model.equation import AllenCahn, manufactured_source
from ..model.fields import Field
from ..timing import phase
from ..transfer.projection import Transfer, transfer_between
from .initial import InitialField
from .stepper import Stepper

#: Nodes further apart than this many interface widths put the interface's speed off by several percent.
_WIDEST_NODE_SPACING = 0.8


def build_model(case: Case, grids: GridPair) -> AllenCahn:
    given = case.model
    density = case.formula(given.potential)
    source = case.formula(given.source) if given.source else None
    if given.exact and source is None:
        source = manufactured_source(case.formula(given.exact), given.epsilon, given.mobility, density)
    boundary = {grids.tag(name): case.formula(text) for name, text in case.boundary.items()}
    model = AllenCahn(given.epsilon, mobility=given.mobility, potential=density, source=source, boundary=boundary)
    widest = _WIDEST_NODE_SPACING * model.epsilon * model.potential.width * grids.degree
    if grids.fine.spacing > widest * (1 + 1e-9):
        warnings.warn(
            f"the fine grid does not resolve epsilon = {model.epsilon:g}: its cells are {grids.fine.spacing:.3g} "
            f"wide, and degree {grids.degree} needs at most {widest:.3g}. Refine the mesh, or raise mesh.degree.",
            BigridWarning,
            stacklevel=1,
        )
    return model


def build_initial_field(case: Case, grids: GridPair, field: Field = None) -> InitialField:
    """`field` stands in for the case's formula."""
    field = case.formula(case.initial.u or case.model.exact or "0") if field is None else field
    return InitialField(field, case.initial.noise, case.initial.seed, grids.fine.grid(grids.degree))


def build_transfer(grids: GridPair) -> Transfer:
    return transfer_between(grids.coarse.grid(grids.coarse_degree), grids.fine.grid(grids.degree), grids.nested)


@phase("setup")
def build_stepper(case: Case, grids: GridPair, field: Field = None) -> Stepper:
    model = build_model(case, grids)
    start = build_initial_field(case, grids, field)
    return Stepper(model, start, lambda: build_transfer(grids), case.time, case.solver, case.petsc)
