"""Exodus through netCDF4, since meshio leaves out its side sets; VTK, XDMF and Abaqus through meshio."""

import contextlib
import functools
import importlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .raw import SIDES, Group, RawMesh

#: The start of a cell type's name, with its dimension and corners.
_SHAPES = {
    **dict.fromkeys(("vertex", "sphere", "point"), (0, 1)),
    **dict.fromkeys(("line", "bar", "beam", "truss", "edge"), (1, 2)),
    "tri": (2, 3),
    **dict.fromkeys(("quad", "shell"), (2, 4)),
    "tet": (3, 4),
    "hex": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "medit:ref", "cell_tags")
#: Abaqus's faces S1, S2, … among `SIDES`.
_ABAQUS_FACES = {(3, 4): [3, 0, 1, 2], (3, 8): [4, 5, 0, 1, 2, 3]}
_ABAQUS_PLANE = {"3": "triangle", "4": "quad", "6": "triangle6", "8": "quad8"}
_ABAQUS_SOLID = {"4": "tetra", "8": "hexahedron", "10": "tetra10", "20": "hexahedron20"}


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as failure:  # the readers raise whatever a broken file leads them to
        cause = " ".join(str(failure).split())[:200] or type(failure).__name__
        raise InputError(f"is damaged, or is not a {kind} file ({cause}). Save it again.") from None


def _shape(name: str) -> tuple[int, int]:
    if found := [
        shape for start, shape in _SHAPES.items() if name.lower().removeprefix("vtk_lagrange_").startswith(start)
    ]:
        return found[0]
    raise InputError(f"has cells of the type {name}. Mesh it with triangles, quadrilaterals, tetrahedra or hexahedra.")


def through_meshio(kind: str, path: Path) -> Any:
    with _reading(kind):
        return importlib.import_module(f"meshio.{kind}").read(str(path))


def from_meshio(mesh: Any) -> RawMesh:
    """Boundaries are sets of sides or nodes, or whole numbers stored on them."""
    shapes = [_shape(block.type) for block in mesh.cells]
    raw = RawMesh(max([2, *(dimension for dimension, _ in shapes)]), mesh.points)
    sides = {}
    for index, (block, (dimension, corners)) in enumerate(zip(mesh.cells, shapes, strict=True)):
        if dimension == raw.dimension:
            raw.add_cells(block.data, corners)
        elif dimension == raw.dimension - 1:
            sides[index] = block.data[:, :corners].astype(np.int64)

    named = {
        int(value[0]): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and value[1] == raw.dimension - 1
    }
    for key in dict.fromkeys([*(key for key in _TAG_ARRAYS if key in mesh.cell_data), *mesh.cell_data]):
        tags = {index: np.ravel(mesh.cell_data[key][index]) for index in sides}
        if not raw.groups and all(len(tags[index]) == len(sides[index]) and _are_whole(tags[index]) for index in sides):
            every = np.concatenate([[-1], *tags.values()])
            for index, members in sides.items():
                raw.groups += _by_value(key, tags[index], members, named, every)
    for name, blocks in mesh.cell_sets.items():
        if not name.startswith("gmsh:") and len(blocks) == len(mesh.cells):
            raw.groups += [
                Group(name, None, sides[i][np.ravel(blocks[i]).astype(int)])
                for i in sides
                if blocks[i] is not None and len(blocks[i])
            ]
    raw.groups += [Group(name, None, np.asarray(nodes, dtype=np.int64)) for name, nodes in mesh.point_sets.items()]
    for key, values in mesh.point_data.items():
        if np.size(values) == len(mesh.points) and _are_whole(values) and len(np.unique(values)) < 100:
            found = _by_value(key, np.ravel(values), np.arange(len(mesh.points)), {}, values)
            raw.groups += [
                Group(key if values.min() == 0 and values.max() == 1 else name, None, nodes) for name, _, nodes in found
            ]
    return raw


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all())


def _by_value(
    key: str, values: np.ndarray, members: np.ndarray, named: dict[int, str], every: np.ndarray
) -> list[Group]:
    """meshio saves sets as one array that is named after them all, numbers them from 0, and has −1 elsewhere."""
    names = key.split("-")
    are_sets = (
        key not in _TAG_ARRAYS
        and every.min() < 0
        and every.max() < len(names)
        and (len(names) > 1 or values.max() == 0)
    )
    return [
        Group(names[tag], None, members[values == tag])
        if are_sets
        else Group(named.get(tag, str(tag)), tag, members[values == tag])
        for tag in np.unique(values).astype(int).tolist()
        if tag >= (0 if are_sets else 1)
    ]


def _read_abaqus(path: Path) -> RawMesh:
    from meshio.abaqus._abaqus import abaqus_to_meshio_type

    with _reading("abaqus"):
        text = re.sub(r"(?m)^\*\*.*\n", "", path.read_text(encoding="utf-8", errors="replace"))
    if len(re.findall(r"(?im)^\*node\s*(,|$)", text)) > 1 or re.search(r"(?im)^\*instance.*\n\s*[-+.\d]", text):
        raise InputError(
            "has several parts or blocks of nodes, or a moved instance. Write it without parts and assemblies."
        )
    # The physics in an element's name is nothing to us, and meshio knows only some of the names.
    for name, family, count in re.findall(r"(?i)type\s*=\s*((CP[ES]|D?CAX|[DA]C2D|[DA]?C3D)(\d+)\w*)", text):
        if known := (_ABAQUS_SOLID if "3D" in family.upper() else _ABAQUS_PLANE).get(count):
            abaqus_to_meshio_type.setdefault(name, known)
    raw = from_meshio(mesh := through_meshio("abaqus", path))
    sets = {name.lower(): blocks for name, blocks in mesh.cell_sets.items()}
    for name, lines in re.findall(r"(?im)^\*surface\b.*?name\s*=\s*\"?([^,\"\n]+).*\n([^*]*)", text):
        sides = []
        for members, face in re.findall(r"(?im)^\s*\"?([^,\"\n]+?)\"?\s*,\s*S(\d)", lines):
            for block, chosen in zip(mesh.cells, sets.get(members.lower(), ()), strict=False):
                if len(chosen) and (shape := _shape(block.type)) in SIDES:
                    side = _ABAQUS_FACES.get(shape, range(4))[int(face) - 1]
                    sides.append(block.data[chosen][:, SIDES[shape][side]])
        raw.groups[:0] = [Group(name.strip(), None, np.concatenate(sides))] if sides else []
    return raw


def _read_exodus(path: Path) -> RawMesh:
    import netCDF4

    with _reading("Exodus"), netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data = file.variables
        coordinates = (
            data["coord"][:].T
            if "coord" in data
            else np.column_stack([data[f"coord{a}"][:] for a in "xyz" if f"coord{a}" in data])
        )
        names = sorted((name for name in data if re.fullmatch(r"connect\d+", name)), key=lambda name: int(name[7:]))
        blocks = [(data[name][:].astype(np.int64) - 1, data[name].elem_type) for name in names]
        raw = RawMesh(max([2, *(_shape(kind)[0] for _, kind in blocks)]), coordinates)
        for nodes, kind in blocks:
            if _shape(kind)[0] == raw.dimension:
                raw.add_cells(nodes, _shape(kind)[1])

        def sets(prefix: str, member: str) -> Iterator[tuple[str, int, int]]:
            numbers = sorted(int(name[len(member) :]) for name in data if re.fullmatch(rf"{member}\d+", name))
            for number in numbers:
                tag = int(data[f"{prefix}_prop1"][number - 1]) if f"{prefix}_prop1" in data else number
                name = (
                    data[f"{prefix}_names"][number - 1].tobytes().partition(b"\0")[0]
                    if f"{prefix}_names" in data
                    else b""
                )
                yield name.decode(errors="replace").strip() or str(tag), tag, number

        for name, tag, number in sets("ss", "elem_ss"):
            elements, sides, first = data[f"elem_ss{number}"][:] - 1, data[f"side_ss{number}"][:] - 1, 0
            found = []
            for nodes, kind in blocks:
                mine = (elements >= first) & (elements < first + len(nodes))
                if mine.any() and (shape := _shape(kind)) in SIDES and shape[0] == raw.dimension:
                    # A shell's first two sides are its faces, and a triangle in space is a shell.
                    is_shell = "SHELL" in kind.upper() or (
                        shape == (2, 3) and coordinates.shape[1] == 3 and sides.min() >= 2
                    )
                    corners = np.array(SIDES[shape])[sides[mine] - 2 * is_shell]
                    found.append(np.take_along_axis(nodes[elements[mine] - first], corners, axis=1))
                first += len(nodes)
            raw.groups += [Group(name, tag if tag > 0 else None, np.concatenate(found))] if found else []
        taken = {group.tag for group in raw.groups}
        for name, tag, number in sets("ns", "node_ns"):
            raw.groups.append(
                Group(name, None if tag in taken or tag < 1 else tag, data[f"node_ns{number}"][:].astype(np.int64) - 1)
            )
    return raw


def _read_with(kind: str, path: Path) -> RawMesh:
    return from_meshio(through_meshio(kind, path))


READERS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), _read_exodus),
    **{
        ending: functools.partial(_read_with, kind)
        for ending, kind in ((".vtu", "vtu"), (".vtk", "vtk"), (".xdmf", "xdmf"), (".xmf", "xdmf"))
    },
    ".inp": _read_abaqus,
}
