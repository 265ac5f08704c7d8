"""The same case on a finer mesh, or with more grains."""

import math
from collections.abc import Sequence

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..json_types import JsonDict


def finer_mesh(case: Case, factor: float, dimension: int) -> JsonDict:
    """The overrides that divide the cell size by about `factor`."""
    mesh = case.mesh
    coarse = case.coarse
    halvings = round(math.log2(factor))
    changes: JsonDict = {f"mesh.{key}": value for key, value in mesh.chosen.items()}  # or they would revert
    if mesh.file:
        if abs(math.log2(factor) - halvings) > 1e-9:
            raise InputError(f"a mesh file refines by halving, so its cells grow by factors of {2**dimension}.")
        changes["mesh.refine"] = (mesh.refine or 0) + halvings
    elif mesh.cells:
        # Keep the counts divisible as they were, so that the grids stay nested. A lattice's lie on its own cells.
        unit = math.gcd(*mesh.cells, coarse.ratio or (1 if mesh.element == "lattice" else 4))
        changes["mesh.cells"] = [unit * round(count * factor / unit) for count in mesh.cells]
    elif mesh.spacing:
        changes["mesh.spacing"] = mesh.spacing / factor
    if coarse.cells:
        changes["coarse.cells"] = [round(count * factor) for count in coarse.cells]
    elif coarse.spacing:
        changes["coarse.spacing"] = coarse.spacing / factor
    elif coarse.file and not mesh.periodic:  # a periodic file cannot be refined
        changes["coarse.refine"] = (coarse.refine or 0) + halvings
    return changes


def file_growths(wanted: Sequence[float], dimension: int) -> list[float]:
    """For growths that rise from 1, the nearest that refining a mesh file gives. The last is always a growth."""
    levels = [math.floor(math.log2(growth) / dimension + 0.5) for growth in wanted]
    if wanted[-1] > 1:
        levels[-1] = max(levels[-1], 1)
    return [2.0 ** (dimension * level) for level in levels]


def more_work(case: Case, growth: float, dimension: int) -> JsonDict:
    """The overrides for about `growth` times the unknowns.

    Random grains in a box keep their size and their cells, as in a real larger run.
    """
    factor = growth ** (1 / dimension)
    mesh = case.mesh
    changes = finer_mesh(case, factor, dimension)
    if not (case.grains.count and mesh.is_grid and mesh.size):
        return changes
    stretches = np.divide(changes["mesh.cells"], mesh.cells) if mesh.cells else np.full(dimension, factor)
    changes = {key: value for key, value in changes.items() if not key.endswith(".spacing")}
    return changes | {
        "mesh.size": (stretches * mesh.size).tolist(),
        "grains.count": round(case.grains.count * stretches.prod()),
    }
