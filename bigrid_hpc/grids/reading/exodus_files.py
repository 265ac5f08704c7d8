"""Exodus files, through netCDF4, since meshio leaves out their side sets."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...images.claims import MOST_DEFLATED, check_claim
from .failures import damaged, reading
from .netcdf_length import check_length
from .raw import SIDES, Group, RawMesh, shape_named

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: A shell's first two sides are its faces, and its edges follow.
_FACES_OF_A_SHELL = 2
#: How the names of the large variables that we read start.
_READ = ("coord", "connect", "elem_ss", "side_ss", "node_ns")


class _Block(NamedTuple):
    nodes: np.ndarray
    shape: tuple[int, int]
    is_shell: bool


def read_exodus(path: Path) -> RawMesh:
    import netCDF4

    with reading("Exodus"):
        check_length(path)
        with netCDF4.Dataset(path) as file:
            room = path.stat().st_size * MOST_DEFLATED  # the newer kind makes up the values that were never written
            for name, variable in file.variables.items():
                if name.startswith(_READ):
                    check_claim(math.prod(variable.shape), room)
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            return _extracted(file)


def _extracted(file: "Dataset") -> RawMesh:
    if "coord" in file.variables:
        coordinates = file["coord"][:].T
    else:
        coordinates = np.column_stack([file[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in file.variables])
    listed = list(_listed(file, "eb", "connect"))  # eb, ss and ns are element blocks, side sets and node sets
    blocks = [_block(_indices(file, f"connect{n}"), file[f"connect{n}"].elem_type) for _, _, n in listed]
    raw = RawMesh(max([2, *(block.shape[0] for block in blocks)]), coordinates)
    for (name, tag, _), block in zip(listed, blocks, strict=True):
        if block.shape[0] == raw.dimension:
            raw.add_cells(block.nodes, block.shape[1], {"blocks": tag})
            raw.block_names.setdefault("blocks", {})[tag] = name

    side_sets = [
        (name, tag, _indices(file, f"elem_ss{number}"), _indices(file, f"side_ss{number}"))
        for name, tag, number in _listed(file, "ss", "elem_ss")
    ]
    firsts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    owners = [np.searchsorted(firsts, elements, side="right") - 1 for _, _, elements, _ in side_sets]
    if any(((owner < 0) | (owner == len(blocks))).any() for owner in owners):
        raise damaged("Exodus", "a side set has elements that it does not list")
    # Some programs number the sides of a plain triangle in space as a shell's. Only a side 4 or 5 shows that.
    is_triangle = np.array([block.shape == (2, 3) and not block.is_shell for block in blocks], dtype=bool)
    are_triangles_shells = coordinates.shape[1] == 3 and any(
        (sides[is_triangle[owner]] >= 3).any() for (*_, sides), owner in zip(side_sets, owners, strict=True)
    )
    for (name, tag, elements, sides), owner in zip(side_sets, owners, strict=True):
        found = []
        for index in np.unique(owner):
            nodes, shape, is_shell = blocks[index]
            if shape[0] == raw.dimension and shape in SIDES:
                counts_as_shell = is_shell or (is_triangle[index] and are_triangles_shells)
                skipped = _FACES_OF_A_SHELL if counts_as_shell else 0
                mine = (owner == index) & (sides >= skipped)
                corners = np.array(SIDES[shape])[sides[mine] - skipped]
                found.append(np.take_along_axis(nodes[elements[mine] - firsts[index]], corners, axis=1))
        if len({part.shape[1] for part in found}) == 1:  # mixed solids are refused later, with their own message
            raw.groups.append(Group(name, tag if tag > 0 else None, np.concatenate(found)))

    taken = {group.tag for group in raw.groups}
    for name, tag, number in _listed(file, "ns", "node_ns"):
        is_tag_free = tag > 0 and tag not in taken
        raw.groups.append(Group(name, tag if is_tag_free else None, _indices(file, f"node_ns{number}")))
    return raw


def _block(nodes: np.ndarray, kind: str) -> _Block:
    shape = shape_named(kind)
    is_shell = "SHELL" in kind.upper()
    if is_shell:  # the name SHELL serves for every shape
        shape = {2: (1, 2), 3: (2, 3), 6: (2, 3), 7: (2, 3)}.get(nodes.shape[1], shape)
    return _Block(nodes, shape, is_shell)


def _indices(file: "Dataset", name: str) -> np.ndarray:
    """A variable of indices, counted from 0. Exodus counts from 1."""
    return file[name][:].astype(np.int64) - 1


def _listed(file: "Dataset", prefix: str, member: str) -> Iterator[tuple[str, int, int]]:
    """The name, the ID and the position of each block or set that has members."""
    data = file.variables
    numbers = [int(name[len(member) :]) for name in data if re.fullmatch(rf"{member}\d+", name)]
    for number in sorted(numbers):
        tag = int(data[f"{prefix}_prop1"][number - 1]) if f"{prefix}_prop1" in data else number
        name = data[f"{prefix}_names"][number - 1].tobytes().partition(b"\0")[0] if f"{prefix}_names" in data else b""
        yield name.decode(errors="replace").strip() or str(tag), tag, number
