"""Abaqus's element types. Of a name such as C3D10MH, only the shape and the number of nodes matter to us."""

import re
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .abaqus_syntax import Keyword, as_labels, numbers
from .raw import SIDES, unknown_cells

#: By dimension, the families whose names go on with the number of nodes.
_FAMILIES = {
    3: r"(?:[ADE]|DC|EM)?C3D|Q3D|SC|CSS",
    2: r"CPS|CPEG?|(?:[AD]|DC)?CAX|CGAX|(?:[AD]|DC|EM)C2D|(?:SFM|M|R)3D|D?S|STRI",
    1: r"(?:T|RB)[23]D|R2D|RAX|(?:[AD]|DC)C1D",
}
#: The other names, with their dimension and nodes. Springs, masses and the like have no extent.
_IRREGULAR = {
    r"STRI65": (2, 6),
    r"(?:B|PIPE)[23][13]|SAX1|FRAME": (1, 2),
    r"(?:B|PIPE)[23]2|SAX2": (1, 3),
    r"MASS|ROTARYI|HEATCAP|DCOUP|(?:SPRING|DASHPOT)1": (0, 1),
    r"(?:SPRING|DASHPOT)[2A]|CONN|D?GAP|JOINTC": (0, 2),
}
#: The number of corners, by dimension and number of nodes.
_CORNERS = {
    **{(0, count): count for count in (1, 2)},
    **{(1, count): 2 for count in (2, 3)},
    **{(2, count): 3 for count in (3, 6)},
    **{(2, count): 4 for count in (4, 8, 9)},
    **{(3, count): 4 for count in (4, 10)},
    **{(3, count): 8 for count in (8, 20, 27)},
}
#: By dimension and corners, the places of Abaqus's faces S1, S2, … in `SIDES`.
_FACES = {(2, 3): [0, 1, 2], (2, 4): [0, 1, 2, 3], (3, 4): [3, 0, 1, 2], (3, 8): [4, 5, 0, 1, 2, 3]}


class ElementType(NamedTuple):
    dimension: int
    corners: int
    node_count: int

    @property
    def faces(self) -> np.ndarray:
        """(face, corner), in Abaqus's order."""
        shape = self.dimension, self.corners
        return np.array(SIDES[shape])[_FACES[shape]]


def element_type(keyword: Keyword) -> ElementType:
    name = keyword.required("type").upper()
    found = [size for pattern, size in _IRREGULAR.items() if re.match(pattern, name)]
    for dimension, family in _FAMILIES.items():
        if match := re.match(rf"(?:{family})(\d+)", name):
            found.append((dimension, int(match[1])))
    if not found or found[0] not in _CORNERS:
        raise unknown_cells(name)
    dimension, node_count = found[0]
    return ElementType(dimension, _CORNERS[dimension, node_count], node_count)


def element_rows(keyword: Keyword, kind: ElementType) -> np.ndarray:
    """Each element's label, and those of its nodes with the corners first. An element may take several lines."""
    values, starts_line, _ = numbers(keyword)
    width = 1 + kind.node_count
    if len(values) % width or not starts_line[::width].all():
        raise InputError(
            f"is truncated or damaged: an element under {keyword.line} does not have {kind.node_count} nodes. "
            "Copy or save it again."
        )
    rows = as_labels(values, keyword).reshape(-1, width)
    has_middle_node_second = (kind.dimension, kind.node_count) == (1, 3)
    return rows[:, [0, 1, 3, 2]] if has_middle_node_second else rows
