"""VTK's legacy structured points and rectilinear grids. VTK's own reader makes up the values that a file lacks."""

import dataclasses
import math
import mmap
import re
import urllib.parse
from pathlib import Path

import numpy as np

from ..errors import InputError
from .claims import check_claim, room_in_text
from .file_bytes import mapped
from .image import Image, Placement, chosen_array, cut_short
from .rectilinear import Voxels
from .vtk_grids import counts_from_zero, image_points, voxels

_TYPES = {
    "bit": "?", "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "vtktypeint32": "i4",
    "vtktypeuint32": "u4", "vtktypeint64": "i8", "vtktypeuint64": "u8", "float": "f4", "double": "f8",
}  # fmt: skip
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1}
_GEOMETRY = ("dimensions", "extent", "origin", "spacing", "aspect_ratio", "direction")
_OPENING = re.compile(rb"# vtk.*\n?.*\n?", re.IGNORECASE)  # with the title, which may be empty
_LINE = re.compile(rb"\s*(\S[^\n]*)(\n?)")
_END_OF_NUMBERS = re.compile(rb"\n[ \t]*(?!nan\b|inf\b)[a-z_]", re.IGNORECASE)
_END_OF_METADATA = re.compile(rb"\n\r?\n(?=\s*(?:[A-Z_]{5,}\s|\S+ \d+ \d+ |\Z))")


@dataclasses.dataclass(frozen=True)
class _Block:
    """Where a run of numbers is."""

    start: int
    end: int
    count: int
    kind: np.dtype


def read(path: Path, array: str | None) -> Image:
    file = _File(path)
    name = chosen_array(list(file.arrays), array)
    return file.voxels(name).image(file.numbers(file.arrays[name][0]), counts_from_zero(name))


def place(path: Path, array: str | None) -> Placement:
    file = _File(path)
    return file.voxels(chosen_array(list(file.arrays), array)).placement


class _File:
    """Finds the arrays, and converts only those asked for."""

    def __init__(self, path: Path) -> None:
        self._data = mapped(path)
        if not (opening := _OPENING.match(self._data)):
            raise ValueError("not a VTK file")
        self._at = opening.end()
        self._is_binary = self._line()[0].lower() == "binary"
        if self._line()[-1].lower() not in ("structured_points", "rectilinear_grid"):
            raise InputError("holds no regular grid. Save it as structured points, or a rectilinear grid.")
        #: The arrays with one number an entry, and whether they are on the points.
        self.arrays: dict[str, tuple[_Block, bool]] = {}
        self._geometry: dict[str, list[float]] = {}
        self._coordinates: dict[str, _Block] = {}
        self._count = 0
        self._is_on_points = False
        while _LINE.match(self._data, self._at):
            keyword, *words = self._line()
            self._section(keyword.lower(), words)

    def voxels(self, name: str) -> Voxels:
        stated = self._geometry
        direction = stated.get("direction")
        block, is_on_points = self.arrays[name]
        if self._coordinates:
            points = [self.numbers(self._coordinates[axis]).astype(float) for axis in "xyz"]
        else:
            extent = stated.get("extent") or [end for count in stated["dimensions"] for end in (0, count - 1)]
            check_claim(int(np.ptp(np.reshape(extent, (3, 2)), axis=1).max()), block.count)
            spacing = stated.get("spacing") or stated.get("aspect_ratio") or [1.0] * 3
            points = image_points([int(end) for end in extent], stated.get("origin", [0.0] * 3), spacing, direction)
        counts = [len(along) if is_on_points else max(len(along) - 1, 1) for along in points]
        if block.count != math.prod(counts):
            raise InputError(f"has {block.count} values in {name}, which do not fit its DIMENSIONS. Save it again.")
        return voxels(points, is_on_points, direction)

    def numbers(self, block: _Block) -> np.ndarray:
        if self._is_binary and block.kind.kind == "b":
            return np.unpackbits(np.frombuffer(self._data[block.start : block.end], np.uint8), count=block.count)
        if self._is_binary:
            return np.frombuffer(self._data, block.kind.newbyteorder(">"), block.count, block.start)
        text = self._data[block.start : block.end]
        values = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        if len(values) < block.count:
            raise cut_short()
        if not text[-1:].isspace() and block.count > 1:
            # No line break follows the last number. It is taken as cut if it is only the start of the one before.
            before, last = text[-200:].split()[-2:]
            if before != last and before.startswith(last):
                raise cut_short()
        return values[: block.count].astype(block.kind)

    def _section(self, keyword: str, words: list[str]) -> None:
        if keyword in _GEOMETRY:
            self._geometry[keyword] = [float(word) for word in words]
        elif keyword.endswith("_coordinates"):
            self._coordinates[keyword[0]] = self._block(int(words[0]), words[1])
        elif keyword in ("cell_data", "point_data"):
            self._count = int(words[0])
            self._is_on_points = keyword == "point_data"
        elif keyword == "scalars":
            if self._next_is(b"lookup_table"):
                self._line()
            self._array(words[0], int(words[2]) if words[2:] else 1, self._count, words[1])
        elif keyword == "color_scalars":
            self._array(words[0], int(words[1]), self._count, "unsigned_char" if self._is_binary else "float")
        elif keyword == "lookup_table":
            self._block(4 * int(words[1]), "unsigned_char")
        elif keyword == "texture_coordinates":
            self._block(int(words[1]) * self._count, words[2])
        elif keyword == "field":
            for _ in range(int(words[1])):
                name, components, count, kind = self._line()
                self._array(name, int(components), int(count), kind)
        elif keyword in _COMPONENTS:
            self._array(words[0], _COMPONENTS[keyword], self._count, words[1])
        else:
            raise ValueError(f"unknown keyword {keyword[:30]!r}")

    def _array(self, name: str, components: int, count: int, kind: str) -> None:
        if kind.lower() == "string":
            self._skip_strings(components * count)
            return
        block = self._block(components * count, kind)
        if components == 1 and count == self._count:
            name = urllib.parse.unquote(name)
            if name not in self.arrays or not self._is_on_points:
                self.arrays[name] = block, self._is_on_points

    def _block(self, count: int, type_name: str) -> _Block:
        """Moves past the next `count` numbers and any METADATA after them, and returns where those numbers are."""
        start = self._at
        kind = np.dtype(_TYPES[type_name.lower()])
        if self._is_binary:
            size = -(-count // 8) if kind.kind == "b" else count * kind.itemsize
            end = start + size
        else:
            found = _END_OF_NUMBERS.search(self._data, start - 1)
            end = found.start() + 1 if found else len(self._data)
        # In text, the last block is counted even if it is not wanted: a cut there may have taken the wanted one.
        is_last_text = not self._is_binary and end == len(self._data)
        if end > len(self._data) or (is_last_text and _word_count(self._data, start) < count):
            raise cut_short()
        if not self._is_binary:
            check_claim(count, room_in_text(end - start))
        self._at = end
        if self._next_is(b"metadata"):
            found = _END_OF_METADATA.search(self._data, self._at)
            if not found:
                raise cut_short()
            self._at = found.end()
        return _Block(start, end, count, kind)

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self._is_binary:  # the first two bits say how many bytes the length takes
                width = 8 >> (self._data[self._at] >> 6)
                length = int.from_bytes(self._data[self._at : self._at + width], "big") % (1 << (8 * width - 2))
                self._at += width + length
            else:
                self._at = self._data.find(b"\n", self._at) + 1 or len(self._data)

    def _next_is(self, keyword: bytes) -> bool:
        return self._data[self._at : self._at + 64].lstrip().lower().startswith(keyword)

    def _line(self) -> list[str]:
        """The words of the next line that has any."""
        found = _LINE.match(self._data, self._at)
        if not found or not found[2]:
            raise cut_short()
        self._at = found.end()
        return found[1].decode(errors="replace").split()


def _word_count(data: bytes | mmap.mmap, start: int) -> int:
    """The number of words from `start`, which follows a line break, to the end."""
    count = 0
    step = 1 << 22  # bytes at once, to bound the memory
    for at in range(start - 1, len(data), step):
        is_in_word = np.frombuffer(data[at : at + step + 1], np.uint8) > ord(" ")
        count += int(np.count_nonzero(is_in_word[1:] > is_in_word[:-1]))
    return count
