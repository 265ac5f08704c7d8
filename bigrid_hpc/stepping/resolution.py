"""Warns when the grid cannot follow the interfaces: its cells are too wide for them, or it pins gently curved ones."""

import math

import numpy as np
import sympy

from ..errors import warn
from ..formulas.functions import call
from ..grids.element import Lagrange, quadrature
from ..grids.grid import Grid
from ..grids.lattice import Lattice
from ..model.allen_cahn import AllenCahn
from ..model.fields import SPACE
from ..operators.active import held_by_tails
from ..operators.cell_loop import CellLoop
from ..operators.integrals import Quadrature
from .forced_cells import ForcedCells
from .records import Record
from .state import State, StepDiagnostics

#: Nodes further apart than this many interface widths put the interface's speed off by several percent.
_WIDEST_NODE_SPACING = 0.8
_WIDEST_LATTICE_SPACING = 1.3
#: In units of 1/ε. No grid that resolves the interfaces pins any with more curvature than this.
_GENTLE = 0.05
#: Within this factor of the curvature that stops it, an interface is already slowed by over a tenth.
_NEARLY_HELD = 2.0
#: In units of ε. Pinning is reported if it could leave an interface further than this from its true place.
_MISPLACED = 1.0
#: In units of ε. Nodes that are closer than this pin nothing that double precision could show.
_HOLDS_NOTHING = 0.12
#: A source is checked on about this many cells.
_CELLS_SAMPLED = 500
#: By dimension: the points to a node's spacing in the finer rule that checks it.
_FINER = {2: 6, 3: 3}
#: The share of a source's integral by which the two rules may differ without a warning.
_MISSED_SOURCE = 0.1


def widest_cell(model: AllenCahn, degree: int, is_lattice: bool) -> float:
    spacing = _WIDEST_LATTICE_SPACING if is_lattice else _WIDEST_NODE_SPACING
    return spacing * model.sharpest_epsilon * model.potential.width * degree


def warn_of_resolution(model: AllenCahn, degree: int, is_lattice: bool, size: float, place: str = "") -> None:
    grid, cure = ("a lattice", "") if is_lattice else (f"degree {degree}", ", or raise mesh.degree")
    warn(
        f"the fine grid does not resolve epsilon = {model.epsilon:g}: its cells{place} are {size:.3g} wide, and "
        f"{grid} needs at most {widest_cell(model, degree, is_lattice):.3g}. Refine the mesh{cure}."
    )


class ResolutionWatch:
    """Each warning comes once. `horizon` is the end of the run, if that is known. All methods are collective."""

    def __init__(self, state: State, horizon: float) -> None:
        self._state = state
        self._model = state.model
        self._horizon = horizon
        self._grid = state.band.grid
        self._has_warned = not state.model.potential.concavity
        #: The widest cell that an interface crossed at the last check.
        self._cell_size = 0.0
        #: By a cell's width in units of ε: the curvature that such cells pin.
        self._pinning: dict[float, float] = {}
        self._slow_since: float | None = None
        self._has_checked_source = False

    def check_cells(self, time: float) -> None:
        """Warns if an interface crosses a cell that is too wide for it."""
        if self._has_warned:
            return
        grid = self._grid
        is_lattice = isinstance(self._grid, Lattice)
        self._cell_size, centre = max(grid.comm.allgather(self._widest_crossed_cell()))
        if self._cell_size > widest_cell(self._model, grid.degree, is_lattice) * (1 + 1e-9):
            place = f" at the interface near ({', '.join(f'{along:.3g}' for along in centre)}) at t = {time:.3g}"
            warn_of_resolution(self._model, grid.degree, is_lattice, self._cell_size, place)
            self._has_warned = True

    def check_source(self, forced: ForcedCells, time: float) -> None:
        """Warns if the grid's points miss a source, or catch too much of it, on the cells where it acts."""
        source = self._model.source
        grid = self._grid
        loop = self._state.loop
        if self._has_checked_source or not (isinstance(source, sympy.Expr) and source.has(*SPACE)):
            return
        cells = np.unique(forced.during(time, time)) if forced.active.is_enabled else np.arange(grid.count)
        vertices = grid.vertices(cells[:: 1 + grid.comm.allreduce(len(cells)) // _CELLS_SAMPLED])
        own = Quadrature(grid, 2 * grid.degree)
        if isinstance(loop, CellLoop):
            own = Quadrature(grid, 0, (loop.reference.points, loop.reference.weights))
        finer = Quadrature(grid, 0, _composite_rule(grid))
        totals = np.array(
            [
                rule.by_cell(call("abs", source), vertices, rule.measures(vertices), t=time).sum()
                for rule in (own, finer)
            ]
        )
        seen, true = grid.comm.allreduce(totals)
        self._has_checked_source = bool(true)
        if abs(seen - true) > _MISSED_SOURCE * true:
            warn(
                f"model.source is too narrow for the grid, whose points get {seen / true:.0%} of it. Widen it to a few "
                "times epsilon, or lower mesh.spacing."
            )

    def note_motion(self, diagnostics: StepDiagnostics, record: Record, length: float) -> None:
        """After a step of this effective length. Interfaces that hardly move may be flat, or pinned."""
        model = self._model
        if self._has_warned or not self._cell_size or diagnostics.max - diagnostics.min < model.potential.amplitude:
            return
        curvature = diagnostics.travel / length / model.mobility * model.epsilon
        end = self._horizon if math.isfinite(self._horizon) else record.time
        slow_since = record.time - record.dt if self._slow_since is None else self._slow_since
        # How far a unit curvature could move an interface in the time left, in units of ε. Without a driving force, it
        # moves only until it is straight.
        span = float((self._grid.bounds[1] - self._grid.bounds[0]).max()) / model.epsilon
        reach = model.effective_time.between(slow_since, end) * model.mobility / model.epsilon**2
        if not model.is_driven:
            reach = min(reach, 2 * (span / math.pi) ** 2)
        if curvature > _GENTLE or (math.isfinite(self._horizon) and _GENTLE * reach < _MISPLACED):
            self._slow_since = None
            return
        by_grid = self._held_by_grid()
        by_tails = held_by_tails(self._state.active)
        self._slow_since = slow_since if curvature < _NEARLY_HELD * max(by_grid, by_tails) else None
        if self._slow_since is not None and max(by_grid, by_tails) * reach > _MISPLACED:
            self._warn_of_pinning(record.time, by_grid, by_tails)
            self._has_warned = True

    def _warn_of_pinning(self, time: float, by_grid: float, by_tails: float) -> None:
        if by_grid < by_tails:
            cause = "the tails that resting cells cut off"
            cure = "Lower time.tolerance tenfold"
        elif isinstance(self._grid, Lattice):
            cause = "this grid"
            cure = "Use more cells, or leave them unnamed in a new run to the same time.end"
        else:
            cause = "this grid"
            cure = (
                "Halve the cells' size, or raise mesh.degree. In a rectangle or box, the default lattice pins far less"
            )
        warn(
            f"interfaces may be pinned: at t = {time:.3g} they hardly move, and {cause} can stop any whose radius of "
            f"curvature is over {self._model.epsilon / max(by_grid, by_tails):.2g}. {cure}. If they are truly at rest, "
            "nothing is wrong."
        )

    def _held_by_grid(self) -> float:
        """The largest curvature that the grid can pin, in units of 1/ε."""
        grid = self._grid
        interface = self._model.potential.flat_interface
        epsilon = self._model.sharpest_epsilon
        width = float(f"{self._cell_size / epsilon:.2g}")
        if not interface.exists or width / grid.degree < _HOLDS_NOTHING * self._model.potential.width:
            return 0.0
        if width not in self._pinning:
            if isinstance(grid, Lattice):
                spacing = self._cell_size / epsilon / grid.degree
                self._pinning[width] = float(interface.lattice_pinning(np.array([spacing]))[0])
            else:
                line = Lagrange.standard(False, 1, grid.degree)
                points, weights = quadrature(False, 1, 2 * grid.degree)
                if self._state.loop.collocated:
                    points, weights = line.nodes, weights @ line.values(points)
                self._pinning[width] = interface.element_pinning(width, line.nodes[:, 0], points[:, 0], weights)
        return self._pinning[width] * self._model.epsilon / epsilon

    def _widest_crossed_cell(self) -> tuple[float, list[float]]:
        """On this rank: its width across the interface, and its centre."""
        band = self._state.band
        grid = self._grid
        activity = self._state.activity
        potential = self._model.potential
        crossed = np.flatnonzero((activity.lows <= potential.middle) & (activity.highs >= potential.middle))
        crossed = crossed[activity.highs[crossed] - activity.lows[crossed] > 1e-9 * potential.amplitude]
        is_uniform = isinstance(grid, Lattice) and grid.node_spacings.max() < 2 * grid.node_spacings.min()
        if is_uniform:
            crossed = crossed[:1]  # one cell stands for all
        nodal = band.by_piece(self._state.u)
        if not len(crossed):
            return 0.0, []
        vertices = band.corners(crossed)
        sizes = grid.sizes_of(vertices)
        spans = np.ptp(vertices, axis=1).max(axis=1)
        if is_uniform:
            sizes = spans
        elif len(stretched := np.flatnonzero(spans > 2 * sizes)):  # only their width across the interface counts
            points = grid.geometry.values(grid.element.nodes) @ vertices[stretched]
            sizes[stretched] = _widths_across(points, nodal(crossed[stretched]), vertices[stretched])
            if isinstance(grid, Lattice):  # a foil's cells are no coarser along a diagonal than those of its plane
                sizes = np.minimum(sizes, spans)
        return float(sizes.max()), vertices[sizes.argmax()].mean(axis=0).tolist()


def _composite_rule(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Equal weights at evenly spread points of a cell, several to each of its nodes."""
    count = _FINER[grid.dimension] * grid.degree
    points = (np.indices([count] * grid.dimension).reshape(grid.dimension, -1).T + 0.5) / count
    if grid.element.simplex:  # sorting folds the cube onto the simplex
        points = np.diff(np.sort(points, axis=1), prepend=0)
    volume = 1 / math.factorial(grid.dimension) if grid.element.simplex else 1
    return points, np.full(len(points), volume / len(points))


def _widths_across(points: np.ndarray, values: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Each cell's extent along the gradient of the plane that fits its values best."""
    offsets = points - points.mean(axis=1, keepdims=True)
    gradients = (np.linalg.pinv(offsets) @ (values - values.mean(axis=1, keepdims=True))[..., None])[..., 0]
    normals = gradients / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)
    return np.ptp(vertices @ normals[..., None], axis=(1, 2))
