"""Work vectors for loops over a rank's cells."""

from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake.petsc import PETSc

if TYPE_CHECKING:
    from .grid import Grid


class Ghosted:
    """A vector with room for the unknowns that this rank's cells share with other ranks."""

    def __init__(self, grid: "Grid") -> None:
        self.array = np.zeros(len(grid.numbering))
        ghosts = grid.numbering[grid.owned :]
        self.vector = PETSc.Vec().createGhostWithArray(ghosts, self.array, (grid.owned, grid.size), comm=grid.comm)

    def fill(self, source: PETSc.Vec) -> np.ndarray:
        source.copy(self.vector)
        self.vector.ghostUpdate()
        return self.array

    def collect(self, how: Any = PETSc.InsertMode.ADD_VALUES) -> PETSc.Vec:
        self.vector.ghostUpdate(how, PETSc.ScatterMode.REVERSE)
        return self.vector
