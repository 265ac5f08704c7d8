"""The unknowns on the active cells, shared out evenly among the ranks along a space-filling curve.

A band is made of pieces. A piece is one field on one cell: a scalar equation has at most one a cell, and a polycrystal
one for each grain that reaches the cell. All pieces of a cell are on one rank, next to each other.
"""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..grids.element import Lagrange
from ..grids.grid import Grid
from ..grids.space import Unknowns
from .loop import Loop

if TYPE_CHECKING:
    from .element_band import ElementBand

#: From points as (piece, node, direction) and each piece's field, to values as (piece, node).
Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A field's values as (piece, node), for some of a band's pieces.
ByPiece = Callable[[slice | np.ndarray], np.ndarray]


class Band(Unknowns):
    """What both storages offer: `ElementBand` on any mesh, and `TileBand` on a lattice."""

    grid: Grid
    field_count: int
    #: Over all ranks.
    piece_count: int
    #: By piece: its cell's global number, and its field.
    cell_numbers: np.ndarray
    fields: np.ndarray
    #: By piece: where its cell lies on the curve. They rise, and do not depend on the partition.
    positions: np.ndarray
    #: This rank's cells of the grid that have a piece anywhere.
    home_cells: np.ndarray
    #: The unknowns that are shared with resting cells, and so keep their resting value.
    rim: np.ndarray

    @abc.abstractmethod
    def loop(self, quadrature_degree: int | None) -> Loop:
        """Collective. Without a degree, the quadrature points are the nodes."""

    @abc.abstractmethod
    def corners(self, pieces: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(piece, vertex, direction)."""

    @abc.abstractmethod
    def by_piece(self, owned: np.ndarray) -> ByPiece:
        """Collective. The field at the nodes of the grid's element."""

    @abc.abstractmethod
    def overwrite(self, owned: np.ndarray, changes: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        """Collective. Each change is some pieces, and their new values as (piece, node)."""

    @abc.abstractmethod
    def resampled(self, u: np.ndarray, element: Lagrange) -> ByPiece:
        """Collective. The field at the nodes of another element of the same cells."""

    @abc.abstractmethod
    def as_elements(self, u: np.ndarray, degree: int) -> "tuple[ElementBand, np.ndarray]":
        """Collective. The same pieces with continuous elements: their own if they have some, or else of this degree."""

    @abc.abstractmethod
    def sample(self, sampler: Sampler) -> np.ndarray:
        """Collective. The sampler's values at the owned unknowns."""

    @property
    @abc.abstractmethod
    def owned_keys(self) -> np.ndarray:
        """The key of each owned unknown; see `keys_of`."""

    def gradient_squares(self, u: np.ndarray) -> ByPiece | None:
        """Collective. |∇u|² at the nodes, if that takes more than each cell's own polynomial."""
        return None

    def keys_of(self, fields: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """One number for a field at a node, which is the same in every band: the field is in the high bits."""
        return (fields << self.grid.size.bit_length()) + nodes

    def nodes_of(self, keys: np.ndarray) -> np.ndarray:
        if self.field_count == 1:
            return keys
        return keys & ((1 << self.grid.size.bit_length()) - 1)

    @property
    def nodes(self) -> np.ndarray:
        """The grid's node under each owned unknown."""
        return self.nodes_of(self.owned_keys)

    @property
    def is_whole(self) -> bool:
        return self.field_count == 1 and self.piece_count == self.grid.cell_count

    @functools.cached_property
    def cell_starts(self) -> np.ndarray:
        """The first piece of each of this rank's cells."""
        return np.flatnonzero(np.diff(self.cell_numbers, prepend=-1))

    @functools.cached_property
    def centres(self) -> np.ndarray:
        """(cell, direction)."""
        return self.corners(self.cell_starts).mean(axis=1)

    def tidy_points(self) -> np.ndarray:
        return self.grid.tidied(self.points())
