"""Neper's raster tessellations, .tesr. A field starts with asterisks, and voxels are listed with x running fastest."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .crystallography import Orientations, laue_group
from .image import Image, Placement, cut_short
from .neper_descriptors import Descriptor
from .rectilinear import Voxels, even_edges

#: The type of binary values, by a block's encoding.
_LABEL_TYPES = {
    "binary8": "u1",
    "binary16": "<u2",
    "binary16_big": ">u2",
    "binary32": "<u4",
    "binary32_big": ">u4",
}
_ANGLE_TYPES = {"binary": "<f8"}
_FLAG_TYPES = {"binary": "u1"}
#: In bytes: more than the fields before the cells take.
_HEAD = 4096
_WORD = re.compile(rb"\s*(\S+)[ \t\r]*\n?")
_FILE = re.compile(rb"\s*\*file\s")
_FIELD = re.compile(rb"\s*\*\*")


def read(path: Path, array: str | None) -> Image:
    content = path.read_bytes()
    head, has_data, _ = content.partition(b"**data")
    fields = _fields(head)
    if not has_data or not content.rstrip().endswith(b"***end"):
        raise cut_short()
    shape, voxels = _voxels(fields)
    version, *encoding = fields["format"]  # format 2.0 states one encoding for all blocks
    is_before_4_10 = version in ("2.0", "2.1")  # the formats of those releases of Neper
    blocks = _Blocks(content, len(head), path.parent, encoding[0] if encoding else None)
    blocks.enter("**data")
    cells = blocks.numbers(int(np.prod(shape)), _LABEL_TYPES, np.int64)
    numbers = _cell_numbers(fields, cells)
    labels = cells if numbers is None else np.append(0, numbers).astype(np.min_scalar_type(numbers.max()))[cells]
    if "ori" in fields:
        descriptor = Descriptor(fields["ori"][0], is_before_4_10)
        rows = np.array(fields["ori"][1:], dtype=float)
        grains = np.arange(1, int(fields["cell"][0]) + 1) if numbers is None else numbers
        if len(rows) != len(grains) * descriptor.width:
            raise InputError(f"lacks {descriptor.width} numbers for each cell under *ori. Write it again with Neper.")
        rows = rows.reshape(-1, descriptor.width)
    elif blocks.enter("**oridata"):
        descriptor = Descriptor(blocks.word(), is_before_4_10)
        rows = blocks.numbers(len(labels) * descriptor.width, _ANGLE_TYPES, np.float64).reshape(len(labels), -1)
        is_defined = labels > 0
        if blocks.enter("**oridef"):
            is_defined &= blocks.numbers(len(labels), _FLAG_TYPES, np.int64) > 0
        rows = rows[is_defined]
        grains = labels[is_defined]
    else:
        return voxels.image(labels)
    groups = {0: laue_group("".join(fields.get("crysym", ())))}
    orientations = Orientations(descriptor.euler_angles(rows), np.zeros(len(rows), np.int64), groups, grains)
    return dataclasses.replace(voxels.image(labels), orientations=orientations)


def place(path: Path, array: str | None) -> Placement:
    with path.open("rb") as stream:
        head = stream.read(_HEAD).partition(b"**data")[0]
    _, voxels = _voxels(_fields(head))
    return voxels.placement


def _fields(head: bytes) -> dict[str, list[str]]:
    """The words of each field, by its name."""
    parts = [part.split() for part in re.split(r"\*+", head.decode("latin-1"))]
    fields = {words[0]: words[1:] for words in parts if words}
    if "tesr" not in fields:
        raise InputError("does not start with ***tesr. Write it with Neper's option -format tesr.")
    if not fields.get("format") or not fields.get("general"):
        raise cut_short()
    return fields


def _voxels(fields: dict[str, list[str]]) -> tuple[list[int], Voxels]:
    dimension, *numbers = fields["general"]
    if dimension not in ("2", "3"):
        raise InputError(f"has the dimension {dimension}. Give a tessellation in 2D or 3D.")
    if len(numbers) != 2 * int(dimension):
        raise cut_short()
    shape = [*map(int, numbers[: int(dimension)]), 1][:3]
    sides = [*map(float, numbers[int(dimension) :]), 1.0]
    origin = [*map(float, fields.get("origin", ())), 0.0, 0.0, 0.0]
    return shape, Voxels(list(map(even_edges, origin, sides, shape)))


def _cell_numbers(fields: dict[str, list[str]], cells: np.ndarray) -> np.ndarray | None:
    """The numbers by which users know the cells, from *id, or None without it. Voxels count the cells from 1."""
    if "id" not in fields:
        return None
    numbers = np.array(fields["id"], dtype=np.int64)
    if cells.min() < 0 or cells.max() > len(numbers) or numbers.min() < 1 or len(np.unique(numbers)) < len(numbers):
        raise InputError("lacks a positive number of its own for each cell under *id. Write it again with Neper.")
    return numbers


class _Blocks:
    """Goes through the voxels' data in order, since binary data may look like anything."""

    def __init__(self, content: bytes, start: int, folder: Path, encoding: str | None) -> None:
        self._content = content
        self._at = start
        self._folder = folder
        self._encoding = encoding

    def enter(self, field: str) -> bool:
        """Moves past the name of this field if it comes next, and returns whether it did."""
        found = _WORD.match(self._content, self._at)
        if not found or found[1] != field.encode():
            return False
        self._at = found.end()
        return True

    def word(self) -> str:
        if not (found := _WORD.match(self._content, self._at)):
            raise cut_short()
        self._at = found.end()
        return found[1].decode(errors="replace")

    def numbers(self, count: int, binary_types: dict[str, str], text_type: type[np.number]) -> np.ndarray:
        encoding = self._encoding or self.word()
        if encoding != "ascii" and encoding not in binary_types:
            raise InputError(f"has data encoded as '{encoding[:20]}'. Write it with Neper's option -tesrformat ascii.")
        kind = np.dtype(binary_types.get(encoding, text_type))
        data = self._data(None if encoding == "ascii" else count * kind.itemsize)
        if encoding == "ascii":
            values = np.array(data.split(), dtype=kind)
        else:
            values = np.frombuffer(data, kind, len(data) // kind.itemsize)
        if len(values) != count or not _FIELD.match(self._content, self._at):
            raise InputError(
                f"has a block of data that does not hold the {count:,} values which its size asks for. If it is cut "
                "short, copy it again; or write it again with Neper."
            )
        return values

    def _data(self, length: int | None) -> bytes:
        """The next block's bytes, from here or from its *file. Text has no `length`, and goes on to the next field."""
        if _FILE.match(self._content, self._at):
            self.word()
            if not (path := self._folder / self.word()).is_file():
                raise InputError(f"keeps its voxels in {path}, which does not exist. Copy that file too.")
            return path.read_bytes()
        start = self._at
        self._at = self._content.index(b"*", start) if length is None else start + length
        return self._content[start : self._at]


def data_files(path: Path) -> list[Path]:
    """Those that *file names. Binary data may hold that word by chance, so only files that exist count."""
    names = re.findall(rb"\*file\s+([^\s\0]{1,255})", path.read_bytes())
    return [file for name in names if (file := path.parent / name.decode(errors="replace")).is_file()]
