"""Whether a classic NetCDF file is as long as its header says. The library reads zeros beyond the end of one."""

import math
import os
from pathlib import Path
from typing import BinaryIO

from .failures import truncated

#: The size of a value, by NetCDF's number for its type.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    with path.open("rb") as stream:
        magic = stream.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return  # the newer kind is HDF5, which checks its own length
        stated = _Header(stream, version=magic[3]).file_length()
    if (length := path.stat().st_size) < stated:
        raise truncated(f"it has {length} of its {stated} bytes")


class _Header:
    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def file_length(self) -> int:
        """Where the last variable's data end, in bytes. Reads the header's dimensions, attributes and variables."""
        records = self._count()
        lengths = []
        for _ in self._entries():
            self._skip(self._count())  # the name
            lengths.append(self._count())
        self._skip_attributes()

        end = 0
        record_end = 0
        record_bytes = 0
        for _ in self._entries():
            self._skip(self._count())  # the name
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # the padded size, which overflows for a large variable
            start = self._integer(self._offset_bytes)
            if 0 in shape:  # it has the unlimited dimension, and so one slice in each record
                record_end = max(record_end, start + size)
                record_bytes += size
            else:
                end = max(end, start + size)
        return max(end, record_end + (records - 1) * record_bytes) if records else end

    def _integer(self, size: int) -> int:
        if len(found := self._stream.read(size)) < size:
            raise truncated("it ends within its header")
        return int.from_bytes(found, "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _entries(self) -> range:
        self._integer(4)  # the kind of list
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._stream.seek(size + -size % 4, os.SEEK_CUR)  # items are padded to four bytes

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())
