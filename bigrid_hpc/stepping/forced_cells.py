"""The cells that must be active though their field is in a well: at walls, and where the data could move it."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import sympy

from ..formulas.intervals import bounds
from ..formulas.wells import U
from ..grids.grid import Tag
from ..model.fields import TIME, coordinate_ranges
from ..operators.active import ActiveSet

#: Cells are ruled out in blocks of this many, before each is looked at.
_BLOCK = 16
#: The forced cells are found for a window of at least this many steps, and kept for it.
_STEPS_IN_A_WINDOW = 4
#: Bounds on a formula are tighter over each of this many parts of a run than over the whole.
_PARTS_OF_A_RUN = 16

#: A formula, and the least and largest value that it may take on a resting cell.
_Limit = tuple[sympy.Expr, float, float]


class ForcedCells:
    """A shift of u within the active set's threshold counts as none. Building it is collective.

    `horizon` is the end of the run, or infinity.
    """

    def __init__(self, active: ActiveSet, horizon: float) -> None:
        self.active = active
        self._grid = active.grid
        model = active.model
        potential = model.potential
        threshold = active.threshold
        wells = model.resting_values.tolist()

        def is_well(value: object) -> bool:
            return isinstance(value, sympy.Expr) and value.is_number and float(value) in wells

        self.at_boundaries = self._touching(list(model.boundary))
        held = [tag for tag, value in model.boundary.items() if not is_well(value)]
        always = [self._touching([*held, *model.contact_angle])]
        limits: list[_Limit] = []
        for well, curvature in zip(wells, potential.resting_curvatures.tolist(), strict=False):
            force = threshold * potential.amplitude * curvature
            if potential.varies:
                at_well = {part: sympy.Float(value) for part, value in {U: well, **model.typical}.items()}
                limits.append((potential.force.xreplace(at_well), -force, force))
                limits.append((potential.curvature.xreplace(at_well), curvature / 4, np.inf))
                # If the well ever turns into a maximum, the deviation that resting drops would grow. So never rest.
                stable = limits[-1][0], 0.0, np.inf
                always += [self._leaving(stable, *window) for window in itertools.pairwise(_parts_of(horizon))]
            if isinstance(model.source, sympy.Expr):
                limits.append((model.source / model.mobility_field * model.epsilon**2, -force, force))
        limits = list(dict.fromkeys(limits))
        self._changing = [limit for limit in limits if limit[0].has(TIME)]
        always += [self._leaving(limit, 0.0, 0.0) for limit in limits if limit not in self._changing]
        self._always = np.unique(np.concatenate(always))
        self.changes = bool(self._changing)
        self._known: tuple[tuple[float, float] | None, np.ndarray] = None, self._always

    def during(self, start: float, end: float) -> np.ndarray:
        """Local. The cells that must be active in a step, perhaps with repeats.

        They are found for a window of a few such steps, whose ends are multiples of a power of two, and kept for it.
        """
        width = 2.0 ** math.ceil(math.log2(_STEPS_IN_A_WINDOW * (end - start))) if end > start else 0.0
        window = (math.floor(start / width) * width, math.ceil(end / width) * width) if width else (start, end)
        if self._known[0] != window:
            driven = [self._leaving(limit, *window) for limit in self._changing]
            self._known = window, np.concatenate([self._always, *driven])
        return self._known[1]

    def cells_where(self, may_hold: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Local.

        `may_hold` takes boxes, as (box, low or high, direction). Whole blocks of cells are ruled out first.
        """
        cells = (np.flatnonzero(may_hold(self._block_boxes))[:, None] * _BLOCK + np.arange(_BLOCK)).ravel()
        cells = cells[cells < self._grid.count]
        return cells[may_hold(self._grid.boxes[cells])]

    @functools.cached_property
    def _block_boxes(self) -> np.ndarray:
        boxes = self._grid.boxes
        starts = np.arange(0, self._grid.count, _BLOCK)
        return np.stack([np.minimum.reduceat(boxes[:, 0], starts), np.maximum.reduceat(boxes[:, 1], starts)], axis=1)

    def _leaving(self, limit: _Limit, start: float, end: float) -> np.ndarray:
        """The cells on which the formula may leave its range between these times."""
        formula, least, most = limit

        def may_leave(boxes: np.ndarray) -> np.ndarray:
            low, high = bounds(formula, **coordinate_ranges(boxes[:, 0], boxes[:, 1]), t=(start, end))
            return (low < least) | (high > most)

        return self.cells_where(may_leave)

    def _touching(self, tags: list[Tag]) -> np.ndarray:
        grid = self._grid
        found = [np.empty(0, np.int64)]
        if not tags:
            return found[0]
        for cells in grid.chunks(in_step=True):
            corners = grid.nodes(cells, grid.element.corners)
            found += [cells[grid.on_boundary(tag, corners).any(axis=1)] for tag in tags]
        return np.concatenate(found)


def _parts_of(horizon: float) -> list[float]:
    return np.linspace(0, horizon, _PARTS_OF_A_RUN + 1).tolist() if math.isfinite(horizon) else [0.0, horizon]
