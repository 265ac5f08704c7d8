"""Whether two meshes can meet through a supermesh: their kind of cell, and the domains that they cover."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grids.grid import Grid
from ..grids.space import Space
from .interpolation import OutsideMesh

#: Two meshes may always differ by this share of the domain.
_ALWAYS_ALLOWED = 0.03
#: Even very coarse ones may not differ by more than this share.
_MOST_ALLOWED = 0.2


def check_simplices(coarse: Grid | Space, fine: Grid | Space) -> None:
    """The schemes' transfers take simplices alone."""
    if not (coarse.geometry.is_affine and fine.geometry.is_affine):
        raise InputError("a supermesh needs two meshes of straight triangles, or of straight tetrahedra.")
    check_meshes(coarse, fine)


def check_meshes(coarse: Grid | Space, fine: Grid | Space) -> None:
    if coarse.dimension != fine.dimension:
        raise InputError(f"the fine mesh is {fine.dimension}D and the coarse one is not. Mesh the same domain.")
    if coarse.geometry.degree > 1 or fine.geometry.degree > 1:
        raise InputError("a supermesh needs cells with straight edges. Give both meshes coordinates of degree 1.")
    if coarse.comm.Compare(fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the two meshes live on different communicators. Build both on the same one.")


@dataclasses.dataclass(frozen=True)
class Overlap:
    """The volume that two meshes share, and that of each."""

    shared: float
    fine: float
    coarse: float

    def check(self, spacing: float, dimension: int) -> None:
        """Refuses meshes that share too little. Polygons in one smooth curve differ by only O(spacing²)."""
        largest = max(self.fine, self.coarse)
        relative_spacing = spacing / largest ** (1 / dimension)
        allowed = np.clip(1.5 * (dimension - 1) * relative_spacing**2, _ALWAYS_ALLOWED, _MOST_ALLOWED)
        if self.shared < largest * (1 - allowed):
            raise self._different_domains()

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Reports a point of one mesh that lies far outside the other as meshes of different domains."""
        try:
            yield
        except OutsideMesh:
            raise self._different_domains() from None

    def _different_domains(self) -> InputError:
        return InputError(
            f"the two meshes cover different domains: their overlap is {self.shared / self.fine:.1%} of the "
            f"fine mesh and {self.shared / self.coarse:.1%} of the coarse one. "
            "Mesh the same geometry, in the same units."
        )
