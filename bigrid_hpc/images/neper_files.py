"""The layout of a .tesr file: a head of fields, each starting with asterisks, and then blocks with a value a voxel."""

import math
import mmap
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .claims import room_in_text
from .file_bytes import mapped
from .image import cut_short
from .neper_descriptors import Descriptor

#: The type of binary labels, by the block's encoding. Early releases marked big-endian ones with an asterisk.
_LABEL_TYPES = {
    "binary8": "u1",
    "binary16": "<u2",
    "binary32": "<u4",
    **dict.fromkeys(("binary16_big", "binary16*"), ">u2"),
    **dict.fromkeys(("binary32_big", "binary32*"), ">u4"),
}
#: By block, the type of its values in text, and in binary by the encoding. Neper's manual calls that of orientations
#: and flags `binary`, but its writer gives them one of the labels' words, and still writes doubles and bytes.
_TYPES = {
    "**data": ("i8", _LABEL_TYPES),
    "**oridata": ("f8", dict.fromkeys(("binary", *_LABEL_TYPES), "<f8")),
    "**oridef": ("i8", dict.fromkeys(("binary", *_LABEL_TYPES), "u1")),
}
_FIRST_BLOCK = re.compile(rb"\*\*(?:data|oridata|oridef|\*end)")
_WORD = re.compile(rb"\s*(\S+)[ \t\r]*\n?")
_FILE = re.compile(rb"\s*\*file\s")
_FIELD = re.compile(rb"\s*\*\*")


class _Block(NamedTuple):
    """Where a run of values is."""

    source: bytes | mmap.mmap
    start: int
    end: int
    length: int  # in values
    kind: np.dtype
    is_text: bool


class TesrFile:
    """Finds the blocks and checks their lengths, and converts only those asked for.

    It goes through them in order, since binary data may look like anything.
    """

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self._content = mapped(path)
        first = _FIRST_BLOCK.search(self._content)
        if self._content[:256].split()[:1] != [b"***tesr"]:
            raise InputError("does not start with ***tesr. Write it with Neper's option -format tesr.")
        if not first:
            raise cut_short()
        self._at = first.start()
        parts = [part.split() for part in re.split(r"(?<!\S)\*+", self._content[: self._at].decode("latin-1"))]
        #: The words of each field of the head, by its name.
        self.fields = {words[0]: words[1:] for words in parts if words}
        if not self.fields.get("format") or not self.fields.get("general"):
            raise cut_short()
        version, *encoding = self.fields["format"]
        self.is_before_4_10 = version in ("2.0", "2.1")  # the formats of those releases of Neper
        self._encoding = encoding[0] if encoding else None  # format 2.0 states one for all blocks
        self.shape, self.sides = _grid(self.fields["general"])
        #: How **oridata is written, if the file has it.
        self.descriptor: Descriptor | None = None
        self.blocks: dict[str, _Block] = {}
        while (word := self._word()) != "***end":
            self._find(word)
        if not self.blocks.keys() & {"**data", "**oridata"}:
            raise InputError("has neither **data nor **oridata, and so no voxels. Write it again with Neper.")

    def values(self, name: str) -> np.ndarray:
        """A block's values, with x running fastest."""
        source, start, end, count, kind, is_text = self.blocks[name]
        values = np.array(source[start:end].split(), kind) if is_text else np.frombuffer(source[start:end], kind)
        if len(values) != count:
            raise _other_length(count, is_fewer=len(values) < count)
        return values

    def _find(self, name: str) -> None:
        """Moves past the block of this name, and notes where its values are."""
        if name not in _TYPES:
            raise InputError(
                f"has '{name[:20]}' where a block of voxels or ***end belongs. If it is cut short, copy it again; or "
                "write it again with Neper."
            )
        count = math.prod(self.shape)
        if name == "**oridata":
            self.descriptor = Descriptor(self._word(), self.is_before_4_10)
            count *= self.descriptor.width
        text_type, binary_types = _TYPES[name]
        encoding = self._encoding or self._word()
        is_text = encoding == "ascii"
        if not is_text and encoding not in binary_types:
            raise InputError(f"has data encoded as '{encoding[:20]}'. Write it with Neper's option -tesrformat ascii.")
        kind = np.dtype(binary_types.get(encoding, text_type))
        if _FILE.match(self._content, self._at):
            source = self._other_file(is_text)
            start, end = 0, len(source)
        else:
            source, start = self._content, self._at
            self._at = end = source.find(b"*", start) if is_text else min(start + count * kind.itemsize, len(source))
        if end < 0:
            raise cut_short()
        if count > (room_in_text(end - start) if is_text else (end - start) // kind.itemsize):
            raise _other_length(count, is_fewer=True)
        if not _FIELD.match(self._content, self._at):
            raise _other_length(count, is_fewer=False)
        self.blocks[name] = _Block(source, start, end, count, kind, is_text)

    def _other_file(self, is_text: bool) -> bytes | mmap.mmap:
        self._word()
        if not (path := self._folder / self._word()).is_file():
            raise InputError(f"keeps its voxels in {path}, which does not exist. Copy that file too.")
        return mapped(path, is_text)

    def _word(self) -> str:
        if not (found := _WORD.match(self._content, self._at)):
            raise cut_short()
        self._at = found.end()
        return found[1].decode(errors="replace")


def _grid(words: list[str]) -> tuple[list[int], list[float]]:
    """The number of voxels, and their sides, along x, y and z."""
    dimension, *numbers = words
    if dimension not in ("2", "3"):
        raise InputError(f"has the dimension {dimension}. Give a tessellation in 2D or 3D.")
    if len(numbers) != 2 * int(dimension):
        raise cut_short()
    shape = [*map(int, numbers[: int(dimension)]), 1][:3]
    if min(shape) < 1:
        raise InputError(f"states {min(shape)} voxels along an axis. Mend its header, or write it again with Neper.")
    return shape, [*map(float, numbers[int(dimension) :]), 1.0][:3]


def _other_length(count: int, is_fewer: bool) -> InputError:
    fault = "holds fewer values than its header states" if is_fewer else "is damaged"
    return InputError(
        f"{fault}: a block of its data does not hold the {count:,} values that belong there. If it is cut short, "
        "copy it again; or write it again with Neper."
    )
