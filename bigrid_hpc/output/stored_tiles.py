"""Fields on a lattice in a checkpoint: the tiles as they are, with the cell and the field of each."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.lattice import Lattice
from ..json_types import JsonDict
from ..operators.active import ActiveSet
from ..runtime.exchange import Delivery
from ..runtime.native import aligned_empty
from ..tiles.active import TileActiveSet
from ..tiles.band import TileBand, dealt_out
from .store import Rows, Store
from .stored_elements import with_resting

#: The degree of the elements through which another mesh takes over a lattice's field.
_DEGREE = 6


def tile_contents(
    active: ActiveSet, band: TileBand, fields: Mapping[str, np.ndarray]
) -> tuple[JsonDict, dict[str, Rows]]:
    """The header's entry and the arrays. All cells have a label, in their order; an active one's means nothing."""
    arrays = {
        "labels": Rows.of(np.where(active.is_resting, active.labels, -1).astype(np.int64)),
        "tiles/cells": Rows.of(band.cell_numbers),
        "tiles/fields": Rows.of(band.fields),
    }
    arrays |= {f"fields/{name}": Rows.of(band.tiles(values)) for name, values in fields.items()}
    return {"lattice": _description(band.grid)}, arrays


def _description(grid: Lattice) -> dict[str, list]:
    low, high = grid.bounds
    return {
        "counts": grid.counts.tolist(),
        "size": (high - low).tolist(),
        "origin": low.tolist(),
        "periodic": (grid.periods > 0).tolist(),
    }


class StoredTiles:
    """The tiles are stored along the curve, so each rank reads nearly its own. All methods are collective."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def load(self, active: ActiveSet, names: list[str]) -> tuple[TileBand, list[np.ndarray]]:
        """Sets the active set's labels, and returns the band with these fields on it."""
        if not isinstance(active, TileActiveSet) or _description(active.grid) != self._store.header["lattice"]:
            raise InputError(
                f"{self._store.path} was written on another mesh. Use that one, or start from initial.checkpoint."
            )
        active.labels[:] = self._store.rows("labels")
        keys = self._keys(active.grid, active.model.field_count)
        band = active.band_of(keys)
        return band, self._on(band, keys, names)

    def whole_field(self) -> tuple[Cells, np.ndarray]:
        """This rank's share of all cells as elements, and of u. A resting cell has −1 − its label for its unknowns."""
        store = self._store
        grid = Lattice(**store.header["lattice"], comm=store.comm)
        labels = store.rows("labels")
        keys = self._keys(grid, 1)
        wells = np.array(store.header["resting_values"])
        band = dealt_out(grid, keys, 1, wells, lambda cells, _: grid.ask(cells, labels.take))
        elements, u = band.as_elements(self._on(band, keys, ["u"])[0], _DEGREE)
        resting = np.flatnonzero(labels >= 0)
        return with_resting(elements.cells(), grid.vertices(resting), labels[resting]), u

    def _keys(self, grid: Lattice, field_count: int) -> np.ndarray:
        """A key for each stored tile that this rank reads, which orders them along the curve and then by field."""
        return grid.curve.positions(self._store.rows("tiles/cells")) * field_count + self._store.rows("tiles/fields")

    def _on(self, band: TileBand, keys: np.ndarray, names: list[str]) -> list[np.ndarray]:
        """The named fields on the band, with each stored tile sent to the rank that owns its key."""
        delivery = Delivery(np.searchsorted(band.cuts * band.field_count, keys, side="right"), band.comm)
        fields = []
        for name in names:
            stored = self._store.rows(f"fields/{name}")
            fields.append(aligned_empty(band.owned, stored.dtype))
            delivery.send_in_order(stored, band.tiles(fields[-1]))
        return fields
