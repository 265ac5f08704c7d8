"""The linear operators on tiles. The mass is one weight for all nodes, and the stiffness is that times −Δ."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..grids.lattice import DIFFERENCES, SIDE
from ..operators.loop import Loop
from ..runtime.events import event
from ..runtime.machine import vector_bytes
from ..runtime.native import Library, aligned_zeros

if TYPE_CHECKING:
    from .band import TileBand

#: tiles.h multiplies its differences by this.
DIFFERENCE_SCALE = 5040


def compiled(source: Path, dimension: int, real: np.dtype, macros: Mapping[str, str], comm: MPI.Comm) -> Library:
    """Collective. Compiles a C file that includes tiles.h, for this dimension and precision."""
    is_single = real == np.float32
    layout = {
        "DIM": dimension,
        "REAL": "float" if is_single else "double",
        "WHOLE": "int32_t" if is_single else "int64_t",
        "LANES": max(SIDE, vector_bytes() // real.itemsize),
    }
    return Library(source, {**layout, **macros}, comm)


@functools.cache
def tile_library(dimension: int, real: np.dtype) -> Library:
    """Built by each rank alone, since its first use need not be collective."""
    return compiled(Path(__file__).with_suffix(".c"), dimension, real, {}, MPI.COMM_SELF)


class TileLoop(Loop):
    space: "TileBand"

    def __init__(self, band: "TileBand") -> None:
        self.space = band
        self.comm = band.comm
        halo = band.halo
        self.node_volume = float(band.grid.node_spacings.prod())
        counts = len(band.keys), len(band.cells), halo.ghost_count, len(halo.wall_faces), len(halo.open_faces)
        tables = halo.starts, halo.links, halo.wall_faces, halo.open_faces
        #: The `Layout` of tiles.h.
        self.layout = np.array([*counts, *(table.ctypes.data for table in tables)], np.int64)
        self._halos: dict[tuple[np.dtype, bool], np.ndarray] = {}
        self._forms = np.zeros(2)
        #: Of `laplacian` in tiles.h, at one node: in each direction, three for a pair of neighbours and two to scale.
        self.laplacian_flops = band.dimension * (3 * SIDE + 2)

    def halo_for(self, real: np.dtype, is_field: bool) -> np.ndarray:
        """The buffer for the halo, as (tile, node). Its last tiles hold the wells, or zeros for an increment."""
        if (real, is_field) not in self._halos:
            band = self.space
            halo = band.tiles(aligned_zeros((band.halo.first_well + len(band.wells)) * band.tile_size, real))
            halo[band.halo.first_well :] = band.wells[:, None] if is_field else 0.0
            self._halos[real, is_field] = halo
        return self._halos[real, is_field]

    @functools.cached_property
    def mass_diagonal(self) -> np.ndarray:
        return np.full(self.space.owned, self.node_volume)

    @functools.cached_property
    def stiffness_diagonal(self) -> np.ndarray:
        return self.mass_diagonal * -DIFFERENCES[0] * (self.space.grid.node_spacings**-2.0).sum()

    @property
    def weights(self) -> np.ndarray:
        return self.mass_diagonal

    @functools.cached_property
    def points(self) -> np.ndarray:
        return self.space.points()

    def prepare_single_precision(self) -> None:
        tile_library(self.space.dimension, np.dtype(np.float32))

    def add_product(self, owned: np.ndarray, result: np.ndarray, slopes: np.ndarray | None = None) -> float:
        form = self.local_product(owned, result, None)()
        if slopes is None:
            return form
        term = slopes * owned
        result += term
        return form + float(term @ owned)

    def add_diffusion(self, u: np.ndarray, result: np.ndarray) -> float:
        halo = self.halo_for(u.dtype, is_field=True)
        self._product(u, halo, result)()
        library = tile_library(self.space.dimension, u.dtype)
        library.call("form_at_rest", self.layout, self._scales(u.dtype), u, halo, self._forms)
        return float(self._forms.sum())

    def local_product(self, local: np.ndarray, result: np.ndarray, slopes: np.ndarray | None) -> Callable[[], float]:
        return self._product(local, self.halo_for(local.dtype, is_field=False), result)

    def cell_means(self, owned: np.ndarray) -> np.ndarray:
        return self.space.tiles(owned).mean(axis=1)

    def assembled(self, mass: np.ndarray | float, stiffness: float = 1.0) -> PETSc.Mat:
        """The matrix mass M + stiffness A. Only a user's PETSc options ask for it."""
        band = self.space
        numbers = band.numbering.reshape(-1, *[SIDE] * band.dimension)
        rows = [numbers.ravel()]
        columns = [numbers.ravel()]
        entries = [mass * self.mass_diagonal]
        for axis, spacing in enumerate(band.grid.node_spacings):
            lines = band.halo.lines(numbers, axis, np.full(len(band.wells), -1))(slice(None))  # PETSc skips −1
            for offset in range(-SIDE, SIDE + 1):
                rows.append(lines[..., SIDE : 2 * SIDE].ravel())
                columns.append(lines[..., SIDE + offset : 2 * SIDE + offset].ravel())
                entries.append(-stiffness * DIFFERENCES[abs(offset)] / spacing**2 * self.mass_diagonal)
        matrix = PETSc.Mat().createAIJ(((band.owned, band.size),) * 2, comm=self.comm)
        matrix.setPreallocationCOO(*(np.concatenate(parts).astype(PETSc.IntType) for parts in (rows, columns)))
        matrix.setValuesCOO(np.concatenate(entries))
        return matrix

    def _scales(self, real: np.dtype) -> np.ndarray:
        return (self.node_volume / DIFFERENCE_SCALE / self.space.grid.node_spacings**2).astype(real)

    def _product(self, owned: np.ndarray, halo: np.ndarray, result: np.ndarray) -> Callable[[], float]:
        """A collective function that adds a(owned, φ) to `result`, and returns a(owned, owned) on our tiles."""
        band = self.space
        forms = self._forms
        arguments = self.layout, self._scales(owned.dtype), owned, halo, result, forms
        apply = tile_library(band.dimension, owned.dtype).bound("apply", *arguments)
        flops = band.owned * (self.laplacian_flops + 3)

        def product() -> float:
            band.halo.exchange(band.tiles(owned), halo)
            with event("TileProduct", flops):
                apply()
            return float(forms[0])

        return product
