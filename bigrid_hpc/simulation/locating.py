"""Gives a model the constants that depend on its field and its domain: the wells, and the scales of its mobility."""

from typing import TYPE_CHECKING

import numpy as np
import sympy
from mpi4py import MPI

from ..errors import InputError
from ..formulas.intervals import bounds
from ..formulas.pace import parts_of_a_run
from ..grids.grid import Grid
from ..model.allen_cahn import AllenCahn
from ..model.fields import TIME, coordinates, values_at
from ..runtime.parallel import together

if TYPE_CHECKING:
    from .given import GivenValues

#: The nominal mobility while the caller keeps it at 0. Any step is then too short to need solving.
_AT_REST = 1e-50


def located(
    model: AllenCahn, grid: Grid, span: tuple[float, float], horizon: float, given: "GivenValues | None" = None
) -> AllenCahn:
    """Collective. `span` is the range of the initial field."""
    constants = [float(value) for value in model.boundary.values() if isinstance(value, sympy.Expr) and value.is_number]
    span = min([span[0], *constants]), max([span[1], *constants])
    model = model.for_field(span, grid.bounds.mean(axis=0), model.mobility).paced(grid.bounds, horizon)
    model = model.with_mobility(largest_mobility(model, grid, horizon, given))
    model.potential.check_usable(span)
    if (model.conserve == "interface" or model.contact_angle) and not model.potential.profile_width:
        key = "model.conserve" if model.conserve == "interface" else "[contact_angle]"
        raise InputError(f"{key} needs a potential with a barrier between two wells. Remove it, or give model.wells.")
    return model


def largest_mobility(model: AllenCahn, grid: Grid, horizon: float, given: "GivenValues | None") -> float:
    """Collective. Over the pace of the model's effective time."""
    formula = model.mobility_field
    if not formula.free_symbols:
        return model.mobility
    centres = grid.boxes.mean(axis=1)
    with together(grid.comm):
        first = values_at(formula, centres, **(given.by_cell if given else {}))
        if not (is_fine := np.isfinite(first) & (first >= 0)).all():
            raise InputError(
                f"model.mobility is {first[~is_fine][0]:.3g} near {centres[~is_fine][0].tolist()}. Keep it at 0 or "
                "more."
            )
    if model.effective_time.varies:
        return 1.0
    largest = float(first.max(initial=0))
    if formula.has(TIME):
        for part in zip(*parts_of_a_run(horizon), strict=True):
            later = bounds(formula, **coordinates(centres), t=part)[1]
            largest = float(later[np.isfinite(later)].max(initial=largest))
    return float(f"{grid.comm.allreduce(largest, op=MPI.MAX):.6g}") or (
        _AT_REST if given and not model.is_forced else 1.0
    )
