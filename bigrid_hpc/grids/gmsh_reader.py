"""Reads a .msh file of any version into arrays, with Gmsh's own reader. Runs on one rank."""

import contextlib
import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..signals import keeping_handlers
from .element import Lagrange
from .part import MeshPart

_SIMPLEX_CORNERS = {2: 3, 3: 4}
_TO_PETSC_ORDER = {(3, 4): [1, 0, 2, 3], (3, 8): [0, 3, 2, 1, 4, 5, 6, 7]}
_TO_TENSOR_ORDER = {2: [0, 3, 1, 2], 3: [0, 4, 3, 7, 1, 5, 2, 6]}


@dataclasses.dataclass
class GmshMesh:
    part: MeshPart
    boundaries: dict[str, int]
    notes: list[str]
    spacing: float  # the mean cell size


def read_gmsh(path: Path) -> GmshMesh:
    try:
        with _opened(path) as model:
            return _extract(model)
    except InputError as failure:
        raise InputError(f"the mesh {path} {failure}") from None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    content = _checked_content(path)
    try:
        import gmsh
    except (ImportError, OSError) as failure:
        raise InputError(f"needs the gmsh package and its libraries, such as libGLU ({failure}).") from None
    ours = not gmsh.isInitialized()
    if ours:
        with keeping_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("bigrid")
    try:
        # Gmsh picks its reader by the file's name, and runs the option scripts that lie beside it.
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / "mesh.msh").write_bytes(content)
            try:
                gmsh.merge(str(copy))
                gmsh.model.mesh.unpartition()
            except Exception as failure:  # Gmsh raises nothing narrower
                cause = str(failure).replace(str(copy), path.name)
                raise InputError(f"is damaged ({cause}). Save it again from Gmsh.") from None
        yield gmsh.model
    finally:
        gmsh.finalize() if ours else gmsh.model.remove()


def _checked_content(path: Path) -> bytes:
    try:
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    except OSError as failure:
        raise InputError(f"cannot be read: {failure.strerror}.") from None
    header = re.match(rb"\$MeshFormat\s+\S+\s+([01])\s", content)
    if not header:  # anything else, Gmsh would run as a script
        raise InputError("is not a Gmsh mesh. Make one with: gmsh -2 shape.geo -o shape.msh (-3 in 3D).")
    if b"$EndElements" not in content:
        raise InputError("is truncated: it ends before $EndElements. Copy or save it again.")
    return content if header[1] == b"1" else content.replace(b"\r\n", b"\n")


def _elements(model: Any, dimension: int, entity: int, notes: set[str]) -> dict[int, np.ndarray]:
    """Corner nodes, by the number of corners."""
    found: dict[int, list[np.ndarray]] = {}
    for kind, _, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
        _, _, order, node_count, _, corners = model.mesh.getElementProperties(kind)
        if order > 1:
            notes.add(f"has elements of order {order}; only their corners are used, so curved edges are straightened")
        found.setdefault(corners, []).append(nodes.reshape(-1, node_count)[:, :corners].astype(np.int64))
    return {corners: np.concatenate(blocks) for corners, blocks in found.items()}


def _extract(model: Any) -> GmshMesh:
    notes: set[str] = set()
    dimension = 3 if len(model.mesh.getElementTypes(3)) else 2
    cells = _one_kind(_elements(model, dimension, -1, notes), dimension, notes)
    # Format 2 lists a cell once for each physical group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used = np.unique(cells)
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    coordinates = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order].astype(np.int64), used)]]
    if dimension == 2 and np.ptp(coordinates[:, 2]) > 1e-9 * np.ptp(coordinates, axis=0).max():
        raise InputError(
            "is a surface that does not lie in a plane z = constant. Rotate a flat one into that plane; "
            "for a solid, mesh it with gmsh -3 and give its volume a physical group."
        )
    cells, coordinates = np.searchsorted(used, cells), coordinates[:, :dimension]
    spacing = _checked_spacing(coordinates[cells])

    simplex = cells.shape[1] == _SIMPLEX_CORNERS[dimension]
    facets, boundaries = _tagged_facets(model, dimension, dimension if simplex else 2 ** (dimension - 1))
    facets = facets[np.isin(facets[:, :-1], used).all(axis=1)]
    facets[:, :-1] = np.searchsorted(used, facets[:, :-1])
    boundaries = {name: tag for name, tag in boundaries.items() if tag in facets[:, -1]}
    cells = cells[:, _TO_PETSC_ORDER.get((dimension, cells.shape[1]), slice(None))]
    return GmshMesh(MeshPart(cells, coordinates, facets), boundaries, sorted(notes), spacing)


def _one_kind(by_corners: dict[int, np.ndarray], dimension: int, notes: set[str]) -> np.ndarray:
    if not by_corners:
        raise InputError(
            "has no 2D or 3D cells. Mesh it with gmsh -2 or -3; if it has physical groups, "
            "Gmsh saves only those, so add one for the surface or volume."
        )
    if dimension == 2 and len(by_corners) == 2:
        notes.add("mixes triangles and quadrilaterals; each quadrilateral is cut into two triangles")
        return np.concatenate([by_corners[3], by_corners[4][:, [0, 1, 2]], by_corners[4][:, [0, 2, 3]]])
    if dimension == 3 and list(by_corners) not in ([4], [8]):
        raise InputError("has prisms, pyramids or mixed cells. Mesh it with tetrahedra alone, or hexahedra alone.")
    return next(iter(by_corners.values()))


def _checked_spacing(vertices: np.ndarray) -> float:
    dimension = vertices.shape[2]
    simplex = vertices.shape[1] == _SIMPLEX_CORNERS[dimension]
    geometry = Lagrange.linear(simplex, dimension)
    if not simplex:
        vertices = vertices[:, _TO_TENSOR_ORDER[dimension]]
    slopes = geometry.gradients(geometry.nodes[:1] if simplex else geometry.nodes)
    volumes = np.array([np.linalg.det(slope.T @ vertices) for slope in slopes])
    least = 1e-12 * np.ptp(vertices, axis=1).max(axis=1) ** dimension
    sound = (volumes > least).all(axis=0) | (volumes < -least).all(axis=0)
    if not sound.all():
        place = vertices[~sound][0].mean(axis=0).tolist()
        raise InputError(f"has {np.sum(~sound)} flat or folded cells, one near {place}. Mesh it again.")
    return float(np.abs(volumes).mean() ** (1 / dimension))


def _tagged_facets(model: Any, dimension: int, corners: int) -> tuple[np.ndarray, dict[str, int]]:
    """By physical group or, in a file without any, by curve or surface."""
    side = dimension - 1
    groups = {tag: model.getEntitiesForPhysicalGroup(side, tag) for _, tag in model.getPhysicalGroups(side)}
    names = {model.getPhysicalName(side, tag) or str(tag): tag for tag in groups}
    if not groups:
        groups = {tag: [tag] for _, tag in model.getEntities(side)}
        names = {str(tag): tag for tag in groups}
    facets = [np.empty((0, corners + 1), dtype=np.int64)]
    for tag, entities in groups.items():
        for entity in entities:
            if (found := _elements(model, side, entity, set()).get(corners)) is not None:
                facets.append(np.insert(found, corners, tag, axis=1))
    return np.concatenate(facets), names
