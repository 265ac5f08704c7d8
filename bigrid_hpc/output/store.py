"""An HDF5 file of distributed arrays and one JSON header, each with a checksum.

Rank 0 lays the file out, and each rank writes its own rows into it.
"""

import dataclasses
import json
import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..errors import InputError, OutputError
from ..json_types import JsonDict, JsonMapping
from ..runtime.parallel import on_root, share, together
from .files import partial, publish, reserve, write_at, writing
from .own_files import opening

FORMAT = "bigrid-hpc checkpoint"
VERSION = 3
_WORDS_AT_ONCE = 1 << 20
_METADATA_ALLOWANCE = 1 << 16  # bytes, for what a file holds beside its arrays
_PAUSES = (0.1, 0.5, 2.0)  # seconds before each new try at reading
Result = TypeVar("Result")


class Damaged(InputError):
    """The file was read, and found wrong."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """This rank's rows of an array, made a block at a time to save memory. A row is whole words of 8 bytes."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    blocks: Callable[[], Iterable[np.ndarray]]

    @classmethod
    def of(cls, array: np.ndarray) -> "Rows":
        return cls(array.shape, array.dtype, lambda: [array])


def _words_in_a_row(rows: Rows | h5py.Dataset) -> int:
    return np.dtype(rows.dtype).itemsize * math.prod(rows.shape[1:]) // 8


def stored_size(arrays: Mapping[str, Rows], comm: MPI.Comm) -> int:
    """Collective. An estimate of the file's size in bytes."""
    own_bytes = sum(8 * rows.shape[0] * _words_in_a_row(rows) for rows in arrays.values())
    return comm.allreduce(own_bytes) + _METADATA_ALLOWANCE


def write_store(path: Path, header: JsonMapping, arrays: Mapping[str, Rows], comm: MPI.Comm) -> None:
    """Collective. Writes the header and every rank's rows. The file appears whole or not at all."""
    counts = np.array(comm.allgather([rows.shape[0] for rows in arrays.values()]), dtype=np.int64)
    size = stored_size(arrays, comm)
    offsets = on_root(comm, lambda: _lay_out(path, arrays, counts.sum(axis=0), size))
    sums = dict.fromkeys(arrays, 0)

    def placed_blocks() -> Iterator[tuple[int, np.ndarray]]:
        first_rows = counts[: comm.rank].sum(axis=0).tolist()
        for (name, rows), start in zip(arrays.items(), first_rows, strict=True):
            word = start * _words_in_a_row(rows)
            for block in rows.blocks() if rows.shape[0] else ():
                block = np.ascontiguousarray(block, dtype=rows.dtype)
                sums[name] += _checksum(block, word)
                yield offsets[name] + 8 * word, block
                word += block.nbytes // 8

    with together(comm):
        write_at(path, placed_blocks(), durable=True)
    checksums = {name: comm.allreduce(part) % 2**64 for name, part in sums.items()}
    on_root(comm, lambda: _add_header(path, json.dumps({**header, "checksums": checksums}).encode()))
    try:
        Store(partial(path), comm)  # read it back, since older checkpoints are deleted next
    except Damaged:
        raise OutputError(f"{path} did not read back as it was written. Check the disk, then use --resume.") from None
    on_root(comm, lambda: publish(path))


def _lay_out(path: Path, arrays: Mapping[str, Rows], totals: np.ndarray, size: int) -> dict[str, int]:
    """Makes the partial file with room for all arrays, and returns the offset of each in bytes."""
    reserve(path, size)
    offsets = {}
    with writing(path), h5py.File(partial(path), "w", locking=False) as store:
        for (name, rows), total in zip(arrays.items(), totals, strict=True):
            at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = store.create_dataset(name, (total, *rows.shape[1:]), rows.dtype, dcpl=at_once, fill_time="never")
            offsets[name] = dataset.id.get_offset()
    return offsets


def _add_header(path: Path, text: bytes) -> None:
    with writing(path), h5py.File(partial(path), "r+", locking=False) as store:
        store.attrs.update(format=np.bytes_(FORMAT), version=VERSION, header_crc32=zlib.crc32(text))
        store["header"] = np.frombuffer(text, np.uint8)


def is_of_a_run(path: Path) -> bool:
    """As opposed to another program's file, or one from `save_checkpoint`. A damaged HDF5 file is taken for a run's."""
    if not b"\x89HDF".startswith(opening(path, 4)):
        return False
    try:
        with h5py.File(path, "r", locking=False) as store:
            return "header" in store and b'"case"' in store["header"][:].tobytes()
    except Exception:  # h5py reports broken metadata under many types
        return True


class Store:
    """A file whose checksums hold. Ranks open it on their own, so that damage cannot strand some of them."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self.comm = comm
        self.version, self.header, sums = self._read(self._read_header)
        if self.version > VERSION:
            raise InputError(
                f"{path} has format version {self.version}, and this release reads {VERSION}. Upgrade bigrid-hpc."
            )
        for name, part in sums.items():
            if comm.allreduce(part) % 2**64 != self.header["checksums"][name]:
                raise Damaged(f"the checkpoint {path} is damaged: {name} fails its checksum.")

    def __contains__(self, name: str) -> bool:
        return name in self.header["checksums"]

    def rows(self, name: str) -> np.ndarray:
        """This rank's even share of an array's rows."""
        return self._read(lambda store: store[name][share(len(store[name]), self.comm)])

    def _read_header(self, store: h5py.File) -> tuple[int, JsonDict, dict[str, int]]:
        """The format's version, the header, and this rank's part of each array's checksum."""
        text = store["header"][:].tobytes()
        if store.attrs["format"] != FORMAT.encode() or zlib.crc32(text) != store.attrs["header_crc32"]:
            raise ValueError("its header fails its checksum")
        if (version := int(store.attrs["version"])) > VERSION:
            return version, {}, {}
        header = json.loads(text)
        sums = {}
        for name in header["checksums"]:
            dataset = store[name]
            if dataset.dtype.itemsize * math.prod(dataset.shape[1:]) % 8:
                raise ValueError("an array has the wrong type")
            mine = share(len(dataset), self.comm)
            width = _words_in_a_row(dataset)
            starts = range(mine.start, mine.stop, max(1, _WORDS_AT_ONCE // width))
            sums[name] = sum(_checksum(dataset[at : min(at + starts.step, mine.stop)], at * width) for at in starts)
        return version, header, sums

    def _read(self, work: Callable[[h5py.File], Result]) -> Result:
        with together(self.comm):
            return _read_patiently(self.path, work)


def _read_patiently(path: Path, work: Callable[[h5py.File], Result]) -> Result:
    """The result of `work` on the open file, with retries, since a shared file system fails now and then.

    The file counts as damaged only after two failures that are not the system's.
    """
    complaints = 0
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        try:
            with h5py.File(path, "r", locking=False) as store:
                return work(store)
        except PermissionError:
            raise InputError(f"the checkpoint {path} cannot be read. Check its permissions.") from None
        except Exception as failure:  # h5py reports broken metadata under many types
            cause = str(failure) or type(failure).__name__
            of_the_system = isinstance(failure, MemoryError) or getattr(failure, "errno", None) or "errno" in cause
            if not (of_the_system or "memory allocation failed" in cause):
                complaints += 1
            if complaints == 2:
                raise Damaged(f"the checkpoint {path} is damaged, or is not a checkpoint: {cause}.") from None
    raise OutputError(
        f"the checkpoint {path} could not be read ({cause}), and is left as it is. "
        "Check the file system and the memory, then use --resume."
    )


def _checksum(block: np.ndarray, first: int) -> int:
    """A block's part of Σ (2i + 1) word_i mod 2⁶⁴, where i starts at `first`. The sum is the same on any partition."""
    words = block.reshape(-1).view(np.uint64)
    total = 0
    for offset in range(0, len(words), _WORDS_AT_ONCE):
        some = words[offset : offset + _WORDS_AT_ONCE]
        start = first + offset
        total += int(some @ np.arange(2 * start + 1, 2 * (start + len(some)), 2, dtype=np.uint64))
    return total
