"""Fields on elements in a checkpoint. They are stored with their cells, so they load on any partition."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.curve import curve_positions
from ..grids.element import Lagrange
from ..grids.grid import Grid
from ..grids.search import with_addresses
from ..json_types import JsonDict
from ..operators.active import ActiveSet
from ..operators.element_band import ElementBand, Reader
from ..runtime.exchange import Delivery, run_starts
from ..runtime.parallel import together
from ..transfer.interpolation import OutsideMesh, locate
from .store import Rows, Store

#: A stored vertex matches one of ours within this share of the cell's size.
_SAME_VERTEX = 1e-6


def element_contents(
    active: ActiveSet, fields: Mapping[str, tuple[ElementBand, np.ndarray]]
) -> tuple[JsonDict, dict[str, Rows]]:
    """The header's entries and the arrays. The fine grid's band is that of the field u."""
    grid = active.grid
    fine = fields["u"][0]
    resting = active.resting_cells()
    header: JsonDict = {"grids": {}, "fields": {}}
    shape = len(resting), *grid.geometry.nodes.shape
    arrays = {
        "resting/vertices": Rows(shape, float, lambda: map(grid.vertices, grid.chunks(resting))),
        "resting/labels": Rows.of(active.labels[resting].astype(np.int64)),
    }
    if fine.field_count > 1:
        arrays["grids/fine/fields"] = Rows.of(fine.fields)
    for name, (band, values) in fields.items():
        grid_name = "fine" if band is fine else "coarse"
        header["fields"][name] = grid_name
        header["grids"][grid_name] = {
            "simplex": band.element.simplex,
            "geometry_nodes": band.geometry.nodes.tolist(),
            "element_nodes": band.element.nodes.tolist(),
        }
        arrays[f"fields/{name}"] = Rows.of(values)
        arrays[f"grids/{grid_name}/vertices"] = Rows.of(band.vertices)
        arrays[f"grids/{grid_name}/unknowns"] = Rows(
            band.cell_nodes.shape, np.int64, functools.partial(_unknowns, band)
        )
    return header, arrays


def _unknowns(band: ElementBand) -> Iterator[np.ndarray]:
    numbering = band.numbering
    return (numbering[band.cell_nodes[some]] for some in band.chunks())


class StoredElements:
    """Reads a checkpoint's fields on elements. In format 1, every cell is active. All methods are collective."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._comm = store.comm
        self.header = store.header

    def load(self, active: ActiveSet, names: list[str]) -> tuple[ElementBand, list[np.ndarray]]:
        """Sets the active set's labels, and returns the fine band with these fields on it."""
        grid = active.grid
        store = self._store
        band, reader = self._band("fine", grid, active.model.field_count)
        if "resting/labels" in store:
            resting = self._cell_numbers(store.rows("resting/vertices"), grid)
            delivery = Delivery.by_range(resting, grid.starts, self._comm)
            active.labels[delivery.send(resting) - grid.first] = delivery.send(store.rows("resting/labels"))
        return band, [reader(store.rows(f"fields/{name}")) for name in names]

    def coarse_field(self, name: str, band: ElementBand) -> np.ndarray:
        _, reader = self._band("coarse", band.grid, 1, band)
        return reader(self._store.rows(f"fields/{name}"))

    def whole_field(self) -> tuple[Cells, np.ndarray]:
        """This rank's share of all cells, and of u. A resting cell has −1 − its label in place of its unknowns."""
        cells = self._cells("fine")
        if "resting/labels" in self._store:
            cells = with_resting(cells, self._store.rows("resting/vertices"), self._store.rows("resting/labels"))
        return cells, self._store.rows("fields/u")

    def _band(
        self, grid_name: str, grid: Grid, field_count: int, band: ElementBand | None = None
    ) -> tuple[ElementBand, Reader]:
        """The band of the stored pieces on this grid, built unless it is given, and the reader of their values."""
        stored = self._cells(grid_name)
        if stored.geometry.dimension != grid.dimension:
            raise self._another_mesh()
        cells = self._cell_numbers(stored.vertices, grid)
        fields = self._store.rows("grids/fine/fields") if field_count > 1 else np.zeros_like(cells)
        if band is None:
            delivery = Delivery.by_range(cells, grid.starts, self._comm)
            band = ElementBand.dealt_out(grid, delivery.send(cells) - grid.first, delivery.send(fields), field_count)
        pieces, bring = band.receive(grid.ask(cells, functools.partial(curve_positions, grid)), cells, fields)
        stored = stored.holding(bring(stored.vertices), bring(stored.unknowns))
        with together(self._comm):
            numbers = self._in_our_order(stored, Cells(band.geometry, band.element, band.vertices[pieces], pieces))
        name = next(name for name, owner in self.header["fields"].items() if owner == grid_name)
        starts = run_starts(len(self._store.rows(f"fields/{name}")), self._comm)
        return band, band.reader(pieces, numbers, starts)

    def _cell_numbers(self, vertices: np.ndarray, grid: Grid) -> np.ndarray:
        """For each stored cell, the global number of the grid's cell that holds its centre."""
        try:
            found = locate(with_addresses(grid.outline(), self._comm), vertices.mean(axis=1), self._comm)
        except OutsideMesh:
            raise self._another_mesh() from None
        ranks, places = found.unknowns.T
        return grid.starts[ranks] + places

    def _in_our_order(self, stored: Cells, ours: Cells) -> np.ndarray:
        """The stored cells' unknowns, reordered in place to match our cells' nodes.

        Another partition may list a cell's corners in another order. Cells whose corners are permuted alike need the
        same permutation of their nodes.
        """
        corners = len(ours.geometry.nodes)
        if stored.vertices.shape != ours.vertices.shape or len(stored.element.nodes) != len(ours.element.nodes):
            raise self._another_mesh()
        turns = np.zeros(len(ours), np.uint64)  # each cell's permutation, with a digit for each corner
        sizes = ours.sizes()
        for corner in range(corners):
            distances = np.abs(stored.vertices - ours.vertices[:, corner, None]).sum(axis=2)
            if (distances.min(axis=1) > _SAME_VERTEX * sizes).any():
                raise self._another_mesh()
            turns = turns * np.uint64(corners + 1) + distances.argmin(axis=1).astype(np.uint64)
        for turn in np.unique(turns):
            alike = np.flatnonzero(turns == turn)
            mine, theirs = (
                cells.geometry.values(cells.element.nodes) @ cells.vertices[alike[0]] for cells in (ours, stored)
            )
            order = np.linalg.norm(mine[:, None] - theirs, axis=2).argmin(axis=1)
            if not np.array_equal(order, np.arange(len(order))):
                stored.unknowns[alike] = stored.unknowns[alike][:, order]
        return stored.unknowns

    def _another_mesh(self) -> InputError:
        return InputError(
            f"{self._store.path} was written on another mesh. Use that one, or start from initial.checkpoint."
        )

    def _cells(self, grid_name: str) -> Cells:
        stored = self.header["grids"][grid_name]
        geometry, element = (
            Lagrange.through(stored["simplex"], stored[key]) for key in ("geometry_nodes", "element_nodes")
        )
        vertices = self._store.rows(f"grids/{grid_name}/vertices")
        unknowns = self._store.rows(f"grids/{grid_name}/unknowns")
        return Cells(geometry, element, vertices, unknowns)


def with_resting(cells: Cells, vertices: np.ndarray, labels: np.ndarray) -> Cells:
    """The `cells` and then the resting ones, each of which has −1 − its label in place of its unknowns."""
    marks = np.repeat(-1 - labels[:, None], len(cells.element.nodes), axis=1)
    return cells.holding(np.concatenate([cells.vertices, vertices]), np.concatenate([cells.unknowns, marks]))
