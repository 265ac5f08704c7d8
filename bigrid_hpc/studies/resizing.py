"""The same case on a finer mesh."""

import math
from typing import Any

from ..case.schema import Case
from ..errors import InputError


def finer_mesh(case: Case, factor: float, dimension: int) -> dict[str, Any]:
    """The overrides that divide the cell size by about `factor`."""
    mesh, coarse = case.mesh, case.coarse
    changes: dict[str, Any] = {f"mesh.{key}": value for key, value in mesh.chosen.items()}  # or they would revert
    if mesh.file:
        if abs(math.log2(factor) - round(math.log2(factor))) > 1e-9:
            raise InputError(f"a mesh file refines by halving, so rank counts must grow by factors of {2**dimension}.")
        changes["mesh.refine"] = (mesh.refine or 0) + round(math.log2(factor))
    elif mesh.cells:
        # Keep the counts divisible as they were, so that the grids stay nested.
        unit = math.gcd(*mesh.cells, coarse.ratio or 4)
        changes["mesh.cells"] = [unit * round(count * factor / unit) for count in mesh.cells]
    elif mesh.spacing:
        changes["mesh.spacing"] = mesh.spacing / factor
    if coarse.cells:
        changes["coarse.cells"] = [round(count * factor) for count in coarse.cells]
    elif coarse.spacing:
        changes["coarse.spacing"] = coarse.spacing / factor
    return changes
