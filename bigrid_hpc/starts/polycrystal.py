"""The initial state of a polycrystal: a structure's grains, less any pinning particles."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import sympy
from mpi4py import MPI

from ..errors import InputError, warn
from ..grids.grid import Grid
from ..grids.lattice import SIDE, Lattice
from ..images.keys import BY_FORMAT, LabelKeys
from ..measuring.census import grain_rows, living
from ..model.allen_cahn import AllenCahn
from ..model.grain_size import check_grain_size
from ..model.grains import PARTICLES, GrainGrowth
from ..operators.active import ActiveSet
from ..operators.band import Band
from ..runtime.exchange import Delivery, distinct, runs_of
from ..runtime.parallel import together
from ..stepping.state import State
from ..transfer.sampling import random_points
from .accounting import lost, lost_or_changed
from .centres import check_place, warn_of_lost
from .grain_data import GrainData
from .lumps import Lump
from .shapes import FormulaGrains, Particles, Structure
from .tables import read_points
from .voronoi import VoronoiGrains

_POINTS_AT_ONCE = 1 << 17
#: The random seed's independent streams, so that adding particles does not move the grains.
_CENTRE_STREAM = 0
_PARTICLE_STREAM = 1


@dataclasses.dataclass(frozen=True)
class GrainSettings:
    count: int | None = None
    seed: int = 1
    points: Sequence[Sequence[float]] | str | None = None
    image: str | None = None
    label_keys: LabelKeys = BY_FORMAT
    shapes: Sequence[sympy.Expr] | None = None
    blocks: str | None = None
    particles: Sequence[int] = ()
    particle_fraction: float | None = None
    particle_radius: float | None = None
    data: GrainData = GrainData()


class Polycrystal:
    """The `Start` of a run of grain growth."""

    def __init__(self, settings: GrainSettings) -> None:
        self._settings = settings

    def model_and_range(self, model: AllenCahn, grid: Grid) -> tuple[AllenCahn, tuple[float, float]]:
        assert isinstance(model, GrainGrowth)
        given = self._settings
        self._particles = None
        self._structure = self._built(grid, model.epsilon)
        numbers = self._structure.numbers
        if stray := sorted(number for number in given.particles if number not in numbers):
            raise InputError(
                f"grains.particles: there is no grain {stray[0]}. Their numbers run from {numbers[0]} to {numbers[-1]}."
            )
        if given.particle_fraction and given.particle_radius:
            generator = np.random.default_rng([given.seed, _PARTICLE_STREAM])
            self._particles = Particles(given.particle_fraction, given.particle_radius, grid, model.epsilon, generator)
        frozen = (np.searchsorted(numbers, given.particles) + 1).tolist()
        with together(grid.comm):
            own = self._structure.euler_angles, self._structure.symmetry
            crystals = given.data.crystals(numbers, *own, model.laws.need_orientations)
        if crystals.stored_energies is not None:
            crystals.stored_energies[frozen] = 0
        return model.with_grains(numbers, frozen, crystals), (0.0, 1.0)

    def hot_pieces(self, active: ActiveSet) -> tuple[np.ndarray, np.ndarray]:
        grid = active.grid
        numbers, fields, wells = self._present_pieces(active)
        home = Delivery.by_range(numbers, grid.starts, grid.comm)
        cells, fields, wells = home.send(numbers) - grid.first, home.send(fields), home.send(wells)
        with together(grid.comm):
            # A piece in well 1 fills its cell, and one in no well (−1) is hot.
            active.labels[cells[wells == 1]] = fields[wells == 1]
            fillers, hot = (np.bincount(cells[chosen], minlength=grid.count) for chosen in (wells == 1, wells < 0))
            for is_wrong, fault in ((fillers + hot == 0, "no grain covers"), (fillers > 1, "several grains cover")):
                if is_wrong.any():
                    place = [float(f"{along:.4g}") for along in grid.boxes[is_wrong.argmax()].mean(axis=0)]
                    raise InputError(
                        f"grains.shapes: {fault} the point {place}. Make them fill the domain once; the last may be 1 "
                        "less the others."
                    )
        order = np.flatnonzero(wells < 0)
        order = order[np.argsort(cells[order], kind="stable")]
        return cells[order], fields[order]

    def on(self, band: Band) -> np.ndarray:
        self._structure.prepare(_cells_of(band))
        return band.sample(self._values)

    def account(self, state: State) -> None:
        structure = self._structure
        grid = state.band.grid
        epsilon = state.model.epsilon
        numbers = structure.numbers
        volumes = np.zeros(len(structure.numbers))
        is_lost = ~living(state, with_frozen=True)[1 : len(numbers) + 1]  # the fields of seeds follow
        if self._particles or structure.sizes:
            volumes[~is_lost] = np.concatenate(grid.comm.allgather(grain_rows(state, with_frozen=True)["volume"]))
        if self._particles:
            self._particles.account(1 - volumes.sum() / grid.volume)
        if structure.sizes:
            if self._particles:  # they cover a random share of each grain, so only lost grains are reported
                volumes = np.where(is_lost, 0, structure.sizes.volumes)
            if message := lost_or_changed(numbers, structure.sizes, volumes, epsilon):
                warn(f"{message} Or particles cover them." if self._particles else message)
        elif is_lost.any() and isinstance(structure, VoronoiGrains):
            warn_of_lost(structure.centres, is_lost, grid, epsilon, bool(self._particles))
        elif is_lost.any() and self._settings.blocks:  # the domain is only a part of the file's mesh
            warn(f"{lost(numbers, is_lost)}. They lie outside the domain, or are too narrow for epsilon = {epsilon:g}.")
        elif is_lost.any():
            warn(f"{lost(numbers, is_lost)}. Each formula in grains.shapes must pass 1/2 at some node of the mesh.")

    def _present_pieces(self, active: ActiveSet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Collective. For this rank's lump: the global number of each piece's cell, its field, and its well."""
        grid = active.grid
        structure = self._structure
        longest_diagonal = np.linalg.norm(np.diff(grid.boxes, axis=1), axis=2).max(initial=0)
        radius = grid.comm.allreduce(longest_diagonal / 2, op=MPI.MAX)
        count, points_in = _samples(grid, structure.samples_every_node)
        lump = Lump(grid)
        boxes = lump.brought(grid.boxes)
        structure.prepare([boxes])
        with together(grid.comm):
            centres = boxes.mean(axis=1)
            cells, fields = structure.candidates(centres, radius)
            if self._particles:
                near = self._particles.reach(centres, radius)
                cells = np.concatenate([cells, near])
                fields = np.concatenate([fields, np.full(len(near), PARTICLES)])
            wells = np.empty(len(cells), np.int64)
            for some in _slices(len(cells), count):
                found, places = distinct(cells[some])
                values = self._values(points_in(lump.cells[found]).take(places, axis=0), fields[some])
                wells[some] = active.classify(values.min(axis=1), values.max(axis=1))
        is_present = wells != 0
        return lump.cells[cells[is_present]] + grid.first, fields[is_present].astype(np.int64), wells[is_present]

    def _values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        if self._particles is None:
            return self._structure.values(points, fields)
        values = self._particles.values(points)
        is_grain = fields != PARTICLES
        values[is_grain] = (1 - values[is_grain]) * self._structure.values(points[is_grain], fields[is_grain])
        return values

    def _built(self, grid: Grid, epsilon: float) -> Structure:
        given = self._settings
        if given.shapes:
            return FormulaGrains(given.shapes)
        if given.count:
            _check_size(given.count, grid, epsilon)
            generator = np.random.default_rng([given.seed, _CENTRE_STREAM])
            return VoronoiGrains(random_points(grid, given.count, generator), grid, epsilon)
        if given.image:
            from .pixels import LabelledGrains  # SciPy is slow to import

            structure = LabelledGrains(Path(given.image), grid, epsilon, given.label_keys)
            _check_size(len(structure.numbers), grid, epsilon)
            return structure
        if given.blocks:
            from .blocks import BlockGrains

            blocks = BlockGrains(Path(given.blocks), grid, epsilon, given.label_keys)
            _check_size(len(blocks.numbers), grid, epsilon)
            return blocks
        with together(grid.comm):
            centres = self._centres(grid)
        _check_size(len(centres), grid, epsilon)
        return VoronoiGrains(centres, grid, epsilon)

    def _centres(self, grid: Grid) -> np.ndarray:
        given = self._settings.points or []
        if not isinstance(given, str) and any(len(point) != grid.dimension for point in given):
            raise InputError(f"grains.points: each centre needs {grid.dimension} coordinates.")
        centres = read_points(Path(given), grid.dimension) if isinstance(given, str) else np.array(given, dtype=float)
        check_place(centres, grid)
        return centres


def _check_size(count: int, grid: Grid, epsilon: float) -> None:
    check_grain_size(count, grid.volume, np.ptp(grid.bounds, axis=0).tolist(), epsilon)


def _samples(grid: Grid, needs_every_node: bool) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
    """Where a piece is sampled to find its range of values.

    Returns the number of points in a cell, and a function from a lump's cells to (cell, point, direction).
    """
    nodes = grid.element.nodes
    if isinstance(grid, Lattice):
        offsets = nodes * SIDE * grid.node_spacings
        # Repeating is far faster than broadcasting along so short an axis.
        return len(nodes), lambda cells: grid.low_corners(cells + grid.first)[:, None].repeat(len(nodes), 1) + offsets
    # Elements get a margin of whole cells, which covers what a few samples miss.
    corners = nodes[grid.element.corners]
    basis = grid.geometry.values(nodes if needs_every_node else np.vstack([corners, corners.mean(axis=0)]))
    return len(basis), lambda cells: grid.tidied(basis @ grid.vertices(cells))


def _cells_of(band: Band) -> Iterator[np.ndarray]:
    """The corners of this rank's cells of the band, in chunks."""
    firsts = runs_of(band.cell_numbers)[:-1]
    for some in _slices(len(firsts), len(band.grid.geometry.nodes)):
        yield band.corners(firsts[some])


def _slices(count: int, width: int) -> list[slice]:
    """Cuts `count` rows of `width` points each into chunks of at most `_POINTS_AT_ONCE` points."""
    return [slice(start, start + _POINTS_AT_ONCE // width) for start in range(0, count, _POINTS_AT_ONCE // width)]
