"""One rank's part of a mesh, as plain arrays."""

import dataclasses

import numpy as np


@dataclasses.dataclass
class MeshPart:
    cells: np.ndarray  # (cell, corner): global vertex numbers, in PETSc's order
    coordinates: np.ndarray  # of this rank's run of vertex numbers, whatever its cells are
    facets: np.ndarray  # (tagged facet, its corners and then its tag)
