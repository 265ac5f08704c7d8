"""Whether a Gmsh file can hold the counts that it states. Gmsh and meshio take memory by those counts."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from ...images.claims import check_claim, room_in_text

#: The sections that start with counts of what they list, and how many such counts they have in the formats 2 and 4.
_COUNTS = {"Nodes": (1, 2), "Elements": (1, 2), "Entities": (0, 4)}
#: By Gmsh's type, the nodes of an element of the first or second order.
_NODES = dict(enumerate((2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13), 1))
#: The version, whether the file is binary, and if so the width of a count and the integer 1.
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)\s*?\n(.{4})", re.DOTALL)


def check_counts(content: bytes) -> None:
    """`content` starts with $MeshFormat. Other damage is left for the readers to report."""
    if not (header := _FORMAT.match(content)):
        return
    version, is_binary, width, one = header.groups()
    is_fourth = version.startswith(b"4")
    order = ">" if one == b"\0\0\0\1" else "<"
    code = "I" if width == b"4" else "Q"
    for name, firsts in _COUNTS.items():
        opening = re.search(rb"\n\$%b[ \t\r]*\n" % name.encode(), content)
        if not opening or (end := content.find(b"$End" + name.encode(), opening.end())) < 0:
            continue
        section = memoryview(content)[opening.end() : end]
        has_blocks = version == b"4.1" and name != "Entities"
        if is_fourth and is_binary == b"1":
            counts = list(struct.unpack_from(order + code * firsts[1], bytes(section[:32]).ljust(32, b"\0")))
            counts += _binary_blocks(section, name, order, code) if has_blocks else ()
        else:
            counts = [int(word) for word in bytes(section[:100]).split()[: firsts[is_fourth]] if word.isdigit()]
            counts += _text_blocks(section, name) if has_blocks else ()
        check_claim(max(counts, default=0), room_in_text(len(section)), name.lower())


def _text_blocks(section: memoryview, name: str) -> Iterator[int]:
    """The count that heads each entity's block. An element takes one line, and a node two."""
    breaks = np.flatnonzero(np.frombuffer(section, np.uint8) == ord("\n"))
    line = 1
    while line < len(breaks):
        words = bytes(section[breaks[line - 1] : breaks[line]]).split()
        if len(words) != 4 or not words[3].isdigit():
            return
        yield (count := int(words[3]))
        line += 1 + count * (2 if name == "Nodes" else 1)


def _binary_blocks(section: memoryview, name: str, order: str, code: str) -> Iterator[int]:
    """The count that heads each entity's block, as far as the lengths of the blocks are known."""
    head = struct.Struct(f"{order}3i{code}")
    width = struct.calcsize(code)
    at = 4 * width
    while at + head.size <= len(section):
        dimension, _, kind, count = head.unpack_from(section, at)
        yield count
        if name == "Nodes":  # of which the `kind` says whether they have parametric coordinates too
            at += head.size + count * (width + 8 * (3 + abs(dimension * kind)))
        elif kind in _NODES:
            at += head.size + count * width * (1 + _NODES[kind])
        else:
            return
