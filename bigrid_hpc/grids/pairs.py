"""Which fine and coarse grids a case asks for. Nothing is built until a grid is used."""

import dataclasses
import functools
from pathlib import Path

from mpi4py import MPI

from ..case.schema import Case, Mesh
from ..errors import InputError, suggestion
from ..model.grain_size import check_grain_size
from .boxes import box_level
from .grid import Level
from .lattice import Lattice

DEFAULT_RATIO = 4
#: Per direction, of a coarse grid that the case leaves to us.
_FEWEST_COARSE_CELLS = 4
#: Per direction, of any level below the first coarse one.
_FEWEST_CELLS = 2


@dataclasses.dataclass(frozen=True)
class GridPair:
    """The fine grid never depends on the choice of the coarse one."""

    fine: Level
    degree: int
    coarse: Level
    coarse_degree: int
    nested: bool
    #: With more than two levels: the coarse grid, and the one below it.
    coarser: "GridPair | None" = None

    def tag(self, name: str, section: str = "boundary") -> int | str:
        """The tag of a boundary that a case names."""
        known: dict[str, int | str] = {**self.fine.boundaries}
        known |= {str(tag): tag for tag in self.fine.boundaries.values()}
        known.setdefault("all", "on_boundary")
        spelling = next((word for word in (name, *known) if word in known and word.lower() == name.lower()), None)
        if spelling is None:
            listed = [word if word == str(tag) else f"'{word}' ({tag})" for word, tag in self.fine.boundaries.items()]
            hint = suggestion(name, known)
            if not hint.startswith("Did"):
                hint = "Periodic sides take no values; Gmsh names need physical groups."
            raise InputError(
                f"{section}.{name}: the mesh has no such boundary. It has {', '.join([*listed, 'all'])}. {hint}"
            )
        tag = known[spelling]
        if tag != "on_boundary" and self.coarse.boundaries.get(spelling, tag) != tag:
            raise InputError(f"{section}.{name} has different tags in the two meshes. Number their groups alike.")
        return tag


def plan_grids(case: Case, comm: MPI.Comm) -> GridPair:
    mesh = case.mesh
    coarse = case.coarse
    fine = _level(mesh, comm)
    case.check_dimension(fine.dimension)
    if case.grains.count and mesh.shape:  # now, or the memory that they would take gets the blame
        check_grain_size(case.grains.count, mesh.volume, mesh.bounding_box[1], case.model.epsilon)
    if coarse.given("file", "cells", "spacing"):
        cells = coarse.cells or (mesh.counts(coarse.spacing) if coarse.spacing and mesh.is_grid else None)
        keys = {"file": coarse.file, "refine": coarse.refine or 0, "cells": cells, "spacing": coarse.spacing}
        below = mesh.with_elements().model_copy(update=keys)
        pair = _checked(GridPair(fine, mesh.degree, _level(below, comm), coarse.degree or mesh.degree, nested=False))
    else:
        pair, below = _by_ratio(case, fine, comm)
    levels = coarse.levels or 2
    return dataclasses.replace(pair, coarser=_further(pair, below, 2, levels, comm))


def _further(above: GridPair, mesh: Mesh, reached: int, levels: int, comm: MPI.Comm) -> GridPair | None:
    """The grids below a pair's coarse one, which `mesh` describes: cells twice as wide, and then lower degrees."""
    if reached == levels:
        return None
    level = above.coarse
    degree = above.coarse_degree
    has_room = not mesh.file and level.cell_count >= (2 * _FEWEST_CELLS) ** level.dimension
    if level.coarser:
        pair = GridPair(level, degree, level.coarser, degree, nested=True)
    elif has_room and (level.simplex or _nests(mesh, 2)):
        nested = _nests(mesh, 2)
        mesh = _widened(mesh, 2)
        pair = GridPair(level, degree, _level(mesh, comm), degree, nested)
    elif degree > 1:
        pair = GridPair(level, degree, level, degree // 2, nested=True)
    else:
        cure = "give a coarser file with coarse.refine" if mesh.file else "make the coarse grid finer"
        raise InputError(
            f"coarse.levels = {levels}, but grid {reached} has degree 1 on {level.cell_count} cells, and no coarser "
            f"one can be made of it. Lower coarse.levels to {reached}, or {cure}."
        )
    return dataclasses.replace(pair, coarser=_further(pair, mesh, reached + 1, levels, comm))


def _widened(mesh: Mesh, ratio: int) -> Mesh:
    """A built-in shape with wider cells."""
    cells = [max(round(count / ratio), least) for count, least in zip(mesh.cells or [], mesh.least_cells, strict=False)]
    return mesh.model_copy(update={"cells": cells, "spacing": (mesh.spacing or 0) * ratio})


def _level(mesh: Mesh, comm: MPI.Comm) -> Level:
    """Files and rings go through Firedrake, which is slow to import."""
    if mesh.file:
        from .files import file_level

        return file_level(Path(mesh.file), mesh.refine or 0, mesh.periodic, comm)
    origin = mesh.origin or []
    if mesh.cells and mesh.size:
        periodic = [axis in mesh.periodic for axis in "xyz"[: mesh.dimension]]
        level = box_level(mesh.cells, mesh.size, origin, periodic, mesh.element in ("triangle", "tetrahedron"), comm)
        if not mesh.is_lattice:
            return level
        lattice = functools.partial(Lattice, mesh.cells, mesh.size, origin, periodic, comm)
        return dataclasses.replace(level, build=lambda _: lattice(), is_lattice=True)
    from .rings import ring_level

    inner, outer = mesh.radii or (0.0, mesh.radius or 1.0)
    return ring_level(inner, outer, origin, mesh.spacing or outer, comm)


def _by_ratio(case: Case, fine: Level, comm: MPI.Comm) -> tuple[GridPair, Mesh]:
    """The pair whose coarse cells are `coarse.ratio` times as wide, and the description of its coarse mesh."""
    mesh = case.mesh.with_elements()
    ratio = case.coarse.ratio or _default_ratio(mesh, fine, keeps_degree=case.coarse.degree in (None, mesh.degree))
    degree = case.coarse.degree or (mesh.degree if ratio > 1 else max(1, mesh.degree // 2))
    if ratio == 1:
        return GridPair(fine, mesh.degree, _level(mesh, comm) if fine.is_lattice else fine, degree, nested=True), mesh
    nested = _nests(mesh, ratio)
    level = fine
    reached = 1
    while nested and level.coarser and reached < ratio:
        level = level.coarser
        reached = 2 * reached
    below = _widened(mesh, ratio)
    if reached != ratio:
        level = _level(below, comm)
    return _checked(GridPair(fine, mesh.degree, level, degree, nested)), below


def _nests(mesh: Mesh, ratio: int) -> bool:
    if mesh.cells:
        pairs = zip(mesh.cells, mesh.least_cells, strict=True)
        return all(count % ratio == 0 and count // ratio >= least for count, least in pairs)
    return ratio <= 2 ** (mesh.refine or 0)


def _default_ratio(mesh: Mesh, fine: Level, keeps_degree: bool) -> int:
    """Nested if possible, since its transfers need no solves on the fine grid."""
    if not keeps_degree or mesh.quadrature == "lobatto":
        return 1
    roomy = [r for r in (DEFAULT_RATIO, 2) if fine.cell_count >= (r * _FEWEST_COARSE_CELLS) ** fine.dimension]
    if nesting := [ratio for ratio in roomy if _nests(mesh, ratio)]:
        return nesting[0]
    return roomy[0] if roomy and mesh.degree == 1 and mesh.shape and fine.simplex else 1


def _checked(pair: GridPair) -> GridPair:
    if pair.fine.dimension != pair.coarse.dimension:
        raise InputError(f"the fine mesh is {pair.fine.dimension}D and the coarse one is not. Mesh the same domain.")
    if not pair.nested and not (pair.fine.simplex and pair.coarse.simplex):
        raise InputError(
            "grids that are not nested need triangles or tetrahedra. With other cells, give a coarse.ratio "
            "that divides the cell counts, or remove [coarse]."
        )
    return pair
