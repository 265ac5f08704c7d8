"""Whether a file can hold what its header states. Readers ask before they take memory for it."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .file_bytes import mapped

if TYPE_CHECKING:
    import h5py

#: Deflate's best ratio: it spends two bits on a run of 258 bytes.
MOST_DEFLATED = 1032
#: A little over LZMA's.
MOST_LZMA = 7200
#: By the compressor that a file in VTK's XML names, its best ratio.
_VTK_RATIOS = {b"": 1, b"vtkLZ4": 255, b"vtkZLib": MOST_DEFLATED, b"vtkLZMA": MOST_LZMA}
#: In bytes: more than comes before the first piece in VTK's XML.
_VTK_HEAD = 4096


def fewer_than_stated(count: int, what: str = "values") -> InputError:
    return InputError(
        f"holds fewer {what} than the {count:,} that its header states. If it is cut short, copy it again; or save it "
        "again, or mend the header."
    )


def check_claim(count: int, room: float, what: str = "values") -> None:
    """Refuses a stated `count` if the file has `room` only for fewer."""
    if count > room:
        raise fewer_than_stated(count, what)


def room_in_text(length: int) -> int:
    """The most numbers in so many characters."""
    return (length + 1) // 2


def room_in_vtk_xml(path: Path) -> int:
    """The most bytes that the file's arrays can have, once they are unpacked."""
    named = re.search(rb"""compressor\s*=\s*["'](\w+)DataCompressor""", mapped(path)[:_VTK_HEAD])
    return path.stat().st_size * _VTK_RATIOS.get(named[1] if named else b"", MOST_LZMA)


def check_written(dataset: "h5py.Dataset") -> None:
    """Refuses an array that was declared, and hardly written. HDF5 makes up the values that it lacks.

    A writer may leave out the chunks that hold only the fill value, so a few missing ones are no fault.
    """
    if dataset.is_virtual or dataset.external or not dataset.size:
        return
    if dataset.chunks:
        written = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
        check_claim(dataset.size, written * MOST_DEFLATED)
    else:
        check_claim(dataset.size, dataset.id.get_storage_size())
