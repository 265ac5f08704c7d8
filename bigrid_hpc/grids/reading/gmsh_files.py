"""Gmsh's .msh files of any version."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...runtime.signals import keeping_handlers
from .failures import content_of, truncated
from .formats import READERS
from .gmsh_counts import check_counts
from .meshio_files import read_with_meshio
from .raw import Group, RawMesh

if TYPE_CHECKING:
    import gmsh

_GROUPS, _ENTITIES = "gmsh:physical", "gmsh:geometrical"


def read_gmsh(path: Path) -> RawMesh:
    content = _checked_content(path)
    check_counts(content)
    # Gmsh picks its reader by the file's name, and runs the option scripts that lie beside it.
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "mesh.msh").write_bytes(content)
        if re.match(rb"\$MeshFormat\s+2", content):
            # Format 2 gives each element its own physical tag, but Gmsh keeps one set of tags for a whole entity.
            with contextlib.suppress(InputError):
                return read_with_meshio("gmsh", copy)
        with _opened(copy, path.name) as model:
            return _extracted(model)


def _checked_content(path: Path) -> bytes:
    """The file's bytes from $MeshFormat on, if it is a whole mesh. A text file gets Unix line breaks."""
    content = content_of(path).lstrip()
    header = re.search(rb"^\$MeshFormat\s+\S+\s+([01])\s", content, re.M) if content.startswith(b"$") else None
    if not header:  # anything else, Gmsh would run as a script
        raise InputError(
            "is not a Gmsh mesh. Make one with: gmsh -2 shape.geo -o shape.msh (-3 in 3D). "
            f"Other formats go by their endings: {', '.join(READERS)}."
        )
    if b"$EndElements" not in content:
        raise truncated("it ends before $EndElements")
    closing = re.match(rb"\$End(\w+)", content[content.rfind(b"\n$") + 1 :])
    if not closing or not re.search(rb"\$%b\s" % closing[1], content):
        raise truncated("its last section has no end")
    before = content[: header.start()]
    content = content[header.start() :] + b"\n"
    if b"$PhysicalNames" in before:  # names that come before the header move to the end
        content += before.replace(b"\r\n", b"\n")
    is_binary = header[1] == b"1"
    return content if is_binary else content.replace(b"\r\n", b"\n")


@contextlib.contextmanager
def _opened(copy: Path, name: str) -> Iterator["type[gmsh.model]"]:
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
        try:
            gmsh.merge(str(copy))
            gmsh.model.mesh.unpartition()
        except Exception as failure:  # Gmsh raises nothing narrower
            raise InputError(
                f"is damaged ({str(failure).replace(str(copy), name)}). Save it again from Gmsh."
            ) from None
        yield gmsh.model
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()


def _extracted(model: "type[gmsh.model]") -> RawMesh:
    """The model's mesh. Its boundaries are the physical groups or, in a file without any, the curves or surfaces."""
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    raw = RawMesh(3 if len(model.mesh.getElementTypes(3)) else 2, coordinates.reshape(-1, 3)[order])
    tags = tags[order]

    def elements(dimension: int, entity: int) -> Iterator[tuple[np.ndarray, int]]:
        for kind, _, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            _, _, _, node_count, _, corners = model.mesh.getElementProperties(kind)
            yield np.searchsorted(tags, nodes).reshape(-1, node_count), corners

    # The arrays have the names that meshio gives them in format 2. As there, 0 stands for no group.
    physical = [tag for _, tag in model.getPhysicalGroups(raw.dimension)]
    raw.block_names[_GROUPS] = {tag: name for tag in physical if (name := model.getPhysicalName(raw.dimension, tag))}
    for _, entity in model.getEntities(raw.dimension):
        group = next(iter(model.getPhysicalGroupsForEntity(raw.dimension, entity)), 0)
        # A single group cannot tell the entities apart.
        arrays = {_GROUPS: group, _ENTITIES: entity} if len(physical) > 1 else {_ENTITIES: entity}
        for nodes, corners in elements(raw.dimension, entity):
            raw.add_cells(nodes, corners, arrays)
    side = raw.dimension - 1
    groups = [
        (model.getPhysicalName(side, tag), tag, model.getEntitiesForPhysicalGroup(side, tag))
        for _, tag in model.getPhysicalGroups(side)
    ]
    if not groups:
        groups = [("", tag, [tag]) for _, tag in model.getEntities(side)]
    for name, tag, entities in groups:
        raw.groups += [
            Group(name or str(tag), tag, nodes[:, :corners])
            for entity in entities
            for nodes, corners in elements(side, entity)
        ]
    return raw
