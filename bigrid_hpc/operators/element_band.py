"""A band of continuous elements, on any mesh."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..grids.curve import curve_positions, even_cuts
from ..grids.element import Lagrange
from ..grids.grid import Grid
from ..grids.space import Space
from ..runtime.exchange import Delivery, Fetch, distinct, largest_by, places_among, run_starts
from ..runtime.native import aligned_zeros
from ..runtime.parallel import together
from .band import Band, ByPiece, Sampler
from .cell_loop import CellLoop, in_lanes
from .reference import LANES


class Pieces(NamedTuple):
    """This rank's pieces, in their order along the curve."""

    cell_numbers: np.ndarray
    fields: np.ndarray
    positions: np.ndarray
    cuts: np.ndarray
    home_cells: np.ndarray
    #: Collective. Takes one of the grid's methods on cells, and returns its row for each piece.
    of_cells: Callable[[Callable[[np.ndarray], np.ndarray]], np.ndarray]


class ElementBand(Space, Band):
    """An unknown is on the `rim` if one of the cells around its node lacks its field. Building it is collective."""

    def __init__(self, grid: Grid, pieces: Pieces, field_count: int) -> None:
        self.grid = grid
        self.field_count = field_count
        comm = grid.comm
        self.cell_numbers, self.fields, self.positions, self._cuts, self.home_cells, of_cells = pieces
        self.piece_count = comm.allreduce(len(self.fields))
        keys = of_cells(grid.nodes)
        if field_count > 1:
            keys = self.keys_of(self.fields[:, None], keys)
        keys, cell_nodes, own_count = _numbered(keys, grid.element)
        # For each unknown: how many of the cells around its node have no piece of its field.
        missing = np.empty(len(keys), np.int16)
        missing[cell_nodes] = of_cells(grid.valences)
        missing -= np.bincount(cell_nodes.ravel(), minlength=len(keys)).astype(np.int16)
        owned = len(keys)
        ghosts = np.empty(0, np.int64)
        if comm.size > 1:
            counts = np.bincount(cell_nodes.ravel(), minlength=len(keys))
            order_of_unknowns, owned, ghosts = _share_out(keys, missing, counts, own_count, comm)
            places = np.empty(len(keys), np.int32)
            places[order_of_unknowns] = np.arange(len(keys))
            keys = keys[order_of_unknowns]
            missing = missing[order_of_unknowns]
            cell_nodes = places[cell_nodes]
        vertices = of_cells(grid.vertices)
        super().__init__(grid.geometry, grid.element, grid.shape, vertices, cell_nodes, owned, ghosts, comm)
        self._keys = keys
        self.periods = grid.periods
        self.rim = np.flatnonzero(missing[:owned])
        #: The pieces that touch the rim.
        self.frontier = np.flatnonzero((missing > 0)[cell_nodes[:, grid.element.corners]].any(axis=1))

    @classmethod
    def dealt_out(cls, grid: Grid, cells: np.ndarray, fields: np.ndarray, field_count: int) -> "ElementBand":
        """Each rank names pieces on its own cells of the grid, and they are shared out evenly."""
        comm = grid.comm
        positions = curve_positions(grid, cells)
        order = np.lexsort((cells * field_count + fields, positions))
        cells = cells[order]
        fields = fields[order]
        positions = positions[order]
        cuts = even_cuts(positions, comm.allreduce(len(cells)), comm)
        delivery = Delivery(np.searchsorted(cuts, positions, side="right"), comm)
        in_order = np.argsort(delivery.send(positions), kind="stable") if comm.size > 1 else slice(None)

        def bring(rows: np.ndarray) -> np.ndarray:
            return delivery.send(rows)[in_order]

        arrived = bring(cells + grid.first), bring(fields), bring(positions)
        return cls(grid, Pieces(*arrived, cuts, distinct(cells)[0], lambda method: bring(method(cells))), field_count)

    @classmethod
    def whole(cls, grid: Grid) -> "ElementBand":
        return cls.dealt_out(grid, np.arange(grid.count), np.zeros(grid.count, np.int64), 1)

    @property
    def local_nodes(self) -> np.ndarray:
        """The grid's node under each local unknown."""
        return self.nodes_of(self._keys)

    @property
    def owned_keys(self) -> np.ndarray:
        return self._keys[: self.owned]

    @property
    def unknown_fields(self) -> np.ndarray:
        return self.owned_keys >> self.grid.size.bit_length()

    def loop(self, quadrature_degree: int | None) -> CellLoop:
        return CellLoop(self, quadrature_degree)

    def corners(self, pieces: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.vertices[pieces]

    def by_piece(self, owned: np.ndarray) -> ByPiece:
        local = self.with_ghosts(owned)
        return lambda pieces: local[self.cell_nodes[pieces]]

    def overwrite(self, owned: np.ndarray, changes: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        local = np.full(self.local, -np.inf)
        for pieces, values in changes:
            np.maximum.at(local, self.cell_nodes[pieces].ravel(), values.ravel())
        new = self.collect(local, MPI.MAX)
        np.copyto(owned, new, where=new != -np.inf)

    def resampled(self, u: np.ndarray, element: Lagrange) -> ByPiece:
        nodal = self.by_piece(u)
        basis = self.element.values(element.nodes).T
        return nodal if element is self.element else lambda pieces: nodal(pieces) @ basis

    def as_elements(self, u: np.ndarray, degree: int) -> "tuple[ElementBand, np.ndarray]":
        return self, u

    def sample(self, sampler: Sampler) -> np.ndarray:
        """Where the cells of a node disagree, the largest value counts, so that the partition does not matter."""
        local = aligned_zeros(self.local)
        basis = self.geometry.values(self.element.nodes)
        local -= np.inf
        with together(self.comm):
            for some in self.chunks():
                values = sampler(self.grid.tidied(basis @ self.vertices[some]), self.fields[some])
                np.maximum.at(local, self.cell_nodes[some].ravel(), values.ravel())
        return self.collect(local, MPI.MAX)

    def receive(
        self, positions: np.ndarray, cells: np.ndarray, fields: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Collective. Our pieces that any rank names, and a function that brings here a row for each of them."""
        delivery = self._delivery(positions)
        wanted = delivery.send(cells * self.field_count + fields)
        pieces = places_among(self.cell_numbers * self.field_count + self.fields, wanted)
        found = np.flatnonzero(pieces >= 0)
        return pieces[found], lambda rows: delivery.send(rows).take(found, axis=0)

    def reader(self, pieces: np.ndarray, numbers: np.ndarray, starts: np.ndarray) -> "Reader":
        """Collective. `numbers` is (piece, node): where these pieces' values stand in a distributed array."""
        sources = np.full(self.local, -1, numbers.dtype)
        sources[self.cell_nodes.take(pieces, axis=0)] = numbers
        return Reader(pieces, self.collect(sources, MPI.MAX), starts, self.comm)

    def reader_of(self, old: "ElementBand") -> "Reader":
        pieces, bring = self.receive(old.positions, old.cell_numbers, old.fields)
        numbers = old.cell_nodes if self.comm.size == 1 else old.numbering[old.cell_nodes]
        return self.reader(pieces, bring(numbers), old.starts)

    def _delivery(self, positions: np.ndarray) -> Delivery:
        return Delivery(np.searchsorted(self._cuts, positions, side="right"), self.grid.comm)


class Reader:
    """Carries vectors over to a band. The unknowns that are in none of their `pieces` are `new`, and become zero."""

    def __init__(self, pieces: np.ndarray, sources: np.ndarray, starts: np.ndarray, comm: MPI.Comm) -> None:
        self.pieces = pieces
        self.new = np.flatnonzero(sources < 0)
        sources = sources.astype(np.int64)
        sources[self.new] = min(starts[comm.rank], starts[-1] - 1)
        self._fetch = Fetch(sources, starts, comm) if starts[-1] else None
        self._count = len(sources)

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        values = aligned_zeros(self._count)
        if self._fetch:
            self._fetch(owned, values)
        values[self.new] = 0
        return values


def _numbered(keys: np.ndarray, element: Lagrange) -> tuple[np.ndarray, np.ndarray, int]:
    """The distinct keys, each one's place, and how many come first as a cell's own.

    A cell's own nodes are those that no other has in the same role: on a grid of cubes, all but those on its low
    sides. They are numbered as the cell loop reads them, a node of several cells at a time, so it needs no gathers.
    """
    is_own = (element.indices > 0).all(axis=1)
    if element.simplex:
        is_own &= element.indices.sum(axis=1) < element.degree
    parts = [in_lanes(keys[:, columns], repeat_last=True) for columns in (is_own, ~is_own)]
    shapes = [part.shape for part in parts]
    count = len(keys)
    del keys
    joined = np.concatenate([parts.pop(0).ravel() for _ in shapes])
    found, places = distinct(joined)
    own, others = np.split(places, [math.prod(shapes[0])])
    cell_nodes = np.empty((shapes[0][0], LANES, len(element.nodes)), np.int32)
    cell_nodes[..., is_own], cell_nodes[..., ~is_own] = (
        part.reshape(shape).transpose(0, 2, 1) for part, shape in zip((own, others), shapes, strict=True)
    )
    return found, cell_nodes.reshape(-1, len(element.nodes))[:count], int(own.max(initial=-1)) + 1


def _share_out(
    keys: np.ndarray, missing: np.ndarray, counts: np.ndarray, own_count: int, comm: MPI.Comm
) -> tuple[np.ndarray, int, np.ndarray]:
    """The order that puts owned unknowns first, their count, and the ghosts' global numbers. Updates `missing`.

    Only an unknown that lacks some cells here can be on another rank too. Its owner is a rank that has it among its
    first `own_count`, so that it keeps its place in the cell loop's order, or else the highest rank that has it.
    """
    open_ended = np.flatnonzero(missing)
    delivery = Delivery.by_key(keys[open_ended], comm)
    met, places = distinct(delivery.send(keys[open_ended]))

    def largest(values: np.ndarray) -> np.ndarray:
        return delivery.reply(largest_by(places, delivery.send(values), len(met), -1)[places])

    totals = np.bincount(places, delivery.send(counts[open_ended]), len(met)).astype(np.int64)
    missing[open_ended] -= (delivery.reply(totals[places]) - counts[open_ended]).astype(np.int16)
    is_ghost = np.zeros(len(keys), dtype=bool)
    claims = comm.rank + comm.size * (open_ended < own_count)
    is_ghost[open_ended] = largest(claims) != claims
    mine = np.flatnonzero(~is_ghost)
    numbers = np.full(len(keys), -1)
    numbers[mine] = run_starts(len(mine), comm)[comm.rank] + np.arange(len(mine))
    ghosts = largest(numbers[open_ended])[is_ghost[open_ended]]
    return np.concatenate([mine, np.flatnonzero(is_ghost)]), len(mine), ghosts
