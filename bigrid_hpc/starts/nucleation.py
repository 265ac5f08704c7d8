"""Plants seeds in the field.

Seeds that follow closely on each other share a step. They are planted at its end, each with the radius that a sharp
interface would have reached by then. So the number of steps does not grow with the domain. Speeds are by the
effective time, in which steps are measured.
"""

import math
from collections.abc import Iterable

import numpy as np
import sympy

from .. import tuning
from ..formulas.functions import evaluate
from ..formulas.intervals import bounds
from ..formulas.wells import U
from ..model.allen_cahn import AllenCahn
from ..model.fields import coordinate_ranges, coordinates
from ..stepping.state import State
from ..stepping.tracking import BandTracker
from .places import Places, band_cells, in_chunks, node_points
from .seeds import SeedList

#: A seed's tail is cut this many widths beyond its radius.
_REACH = 9.0


class Nucleation(SeedList):
    """Seeds of the upper phase."""

    def with_fields(self, model: AllenCahn, horizon: float) -> AllenCahn:
        """The model with any fields that the seeds up to the horizon need."""
        return model

    def next_time(self, state: State, time: float, sight: float) -> float:
        """The latest end for a step from `time`, or infinity if the seeds up to the time `sight` set none.

        It is the time of the last seed that the first can wait for.
        """
        first = self.first_after(time, sight)
        model = state.model
        if math.isinf(first) or not _is_known(model):
            return first
        ranges = coordinate_ranges(*self._grid.bounds) | {"t": (np.array(first), np.array(sight))}
        formulas = self._top_speeds(model, max(self._least_radius, model.epsilon), first)
        speed = max(float(np.abs(bounds(formula, **ranges)).max()) for formula in formulas)
        wait = tuning.WAITING_TRAVEL * model.epsilon / speed if speed else math.inf
        waiting = self.between(time, model.effective_time.after(first, wait, sight))
        # No more share a step than the domain has room for.
        return float(self._times[min(waiting.stop - 1, waiting.start + int(self._room))])

    def plant(self, tracker: BandTracker, start: float, time: float) -> float:
        """Adds the seeds after `start` and up to `time` to the field, as far as the upper well.

        Returns the share of the band that they reach.
        """
        due = self.seeds[self.between(start, time)]
        state = tracker.state
        if not len(due):
            return 0.0
        grid = self._grid
        model = state.model
        low, high = model.potential.wells
        width = _width(model)
        radii = due[:, 1].copy()
        if (is_late := due[:, 0] < time).any():
            radii[is_late] += self._growth(model, due[is_late], time)
        reaches = np.maximum(radii, 0) + _REACH * width
        # A search goes as far as its largest seed reaches, so seeds are grouped by size, within a factor of two.
        octaves = np.floor(np.log2(reaches / reaches.min()))
        groups = [(Places(due[octaves == octave, 2:], grid), octaves == octave) for octave in np.unique(octaves)]
        cells = np.unique(np.concatenate([at.cells_near(tracker.forced, reaches[own])[0] for at, own in groups]))
        tracker.wake(cells, time)
        band = state.band
        by_piece = band.by_piece(state.u)

        def raised(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = node_points(grid, band.corners(pieces)).reshape(-1, grid.dimension)
            added = np.zeros(len(points))
            for places, own in groups:
                nodes, seeds, distances = places.pairs(points, reaches[own].max())
                profiles = (1 - np.tanh((distances - radii[own][seeds]) / width)) / 2
                added += np.bincount(nodes, (high - low) * profiles, len(added))
            old = by_piece(pieces)
            return pieces, np.minimum(old + added.reshape(old.shape), np.maximum(old, high))

        write(state, map(raised, in_chunks(grid, band_cells(band, cells))))
        return grid.comm.allreduce(len(cells)) / band.piece_count

    def _top_speeds(self, model: AllenCahn, radius: float, time: float) -> list[sympy.Expr]:
        """Formulas for the speeds that the drive and the curvature give a seed of this radius. The two are opposed."""
        return [_flat_speed(model), model.relative_mobility * (self._grid.dimension - 1) / radius]

    def _growth(self, model: AllenCahn, seeds: np.ndarray, time: float) -> np.ndarray:
        """Of these seeds' radii, from their own times to this one."""
        curvatures = (self._grid.dimension - 1) / np.maximum(seeds[:, 1], model.epsilon)
        flat, mobilities = (
            integral_since(model, formula, seeds[:, 2:], seeds[:, 0], time)
            for formula in (_flat_speed(model), model.relative_mobility)
        )
        return flat - mobilities * curvatures


def integral_since(
    model: AllenCahn, speed: sympy.Expr, points: np.ndarray, starts: np.ndarray, end: float
) -> np.ndarray:
    """Of a speed at each point, over the effective time from its start. Within a step, the midpoint rule is enough."""
    effective = model.effective_time
    lengths = np.array([effective.between(start, end) for start in starts.tolist()])
    middles = np.array([effective.within(start, end, 0.5) for start in starts.tolist()])
    return lengths * evaluate(speed, **coordinates(points), t=middles)


def write(state: State, changes: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Collective. Each change is some pieces and their new values. The rim and boundary values stay as they are."""
    held = np.concatenate([state.band.rim, state.boundary.unknowns])
    values = state.u[held]
    state.band.overwrite(state.u, changes)
    state.u[held] = values


def _is_known(model: AllenCahn) -> bool:
    """Whether formulas give the speed of an interface. A caller's own coefficients may change at any time."""
    has_plain_source = model.source is None or isinstance(model.source, sympy.Expr)
    return has_plain_source and not model.typical


def _width(model: AllenCahn) -> float:
    return math.sqrt(2) * model.epsilon * (model.potential.profile_width or 1)


def _flat_speed(model: AllenCahn) -> sympy.Expr:
    """Of a flat interface with a seed's profile, into the lower phase: the work done on it, over ∫ u_x² dx."""
    potential = model.potential
    low, high = (potential.density.xreplace({U: sympy.Float(well)}) for well in potential.wells)
    work = model.relative_mobility * (low - high) / model.epsilon**2 + 2 * potential.amplitude * model.pointwise.source
    return work / (4 / 3 * potential.amplitude**2 / _width(model))
