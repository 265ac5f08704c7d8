"""A parallel HDF5 file of distributed arrays and one JSON header, each with a checksum."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, OutputError
from ..parallel import on_root, share, together
from .files import partial, publish, reserve

FORMAT = "bigrid-hpc checkpoint"
VERSION = 1
_WORDS_AT_ONCE = 1 << 20
_METADATA_ALLOWANCE = 1 << 16


class Damaged(InputError):
    pass


def write_store(path: Path, header: Mapping[str, Any], arrays: dict[str, np.ndarray], comm: Any) -> None:
    """Each rank gives its rows of each array, of 8-byte numbers. The file appears whole or not at all.

    `arrays` is emptied, to make room for reading the file back.
    """
    if comm.size > 1 and not h5py.get_config().mpi:
        raise OutputError("h5py was built without MPI, so checkpoints cannot be written. Rebuild it with HDF5_MPI=ON.")
    layout = {name: _layout(rows, comm) for name, rows in arrays.items()}
    checksums = {name: _checksum(rows, layout[name][0], comm) for name, rows in arrays.items()}
    text = comm.bcast(json.dumps({**header, "checksums": checksums}).encode())
    size = comm.allreduce(sum(rows.nbytes for rows in arrays.values())) + len(text) + _METADATA_ALLOWANCE
    on_root(comm, lambda: reserve(path, size))
    with h5py.File(partial(path), "w", **({"driver": "mpio", "comm": comm} if comm.size > 1 else {})) as store:
        store.attrs.update(format=np.bytes_(FORMAT), version=VERSION, header_crc32=zlib.crc32(text))
        stored_header = store.create_dataset("header", (len(text),), np.uint8)
        if comm.rank == 0:
            stored_header[:] = np.frombuffer(text, np.uint8)
        for name, rows in arrays.items():
            start, total = layout[name]
            dataset = store.create_dataset(name, (total, *rows.shape[1:]), rows.dtype)
            if len(rows):
                dataset[start : start + len(rows)] = rows
    arrays.clear()
    comm.Barrier()
    try:
        read_store(partial(path), comm)  # older checkpoints are about to be deleted on the strength of this one
    except Damaged:
        raise OutputError(f"{path} did not read back as it was written. Check the disk, then use --resume.") from None
    on_root(comm, lambda: publish(path))


def read_store(path: Path, comm: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and an even share of each array's rows."""
    with together(comm):
        header, arrays, starts = _read_share(path, comm)
    for name, rows in arrays.items():
        if _checksum(rows, starts[name], comm) != header["checksums"][name]:
            raise Damaged(f"the checkpoint {path} is damaged: {name} fails its checksum.")
    return header, arrays


def _read_share(path: Path, comm: Any) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, int]]:
    """Ranks open the file on their own, so that damage cannot strand some of them inside MPI-IO."""
    try:
        with h5py.File(path, "r", locking=False) as store:
            text = store["header"][:].tobytes()
            if store.attrs["format"] != FORMAT.encode() or zlib.crc32(text) != store.attrs["header_crc32"]:
                raise ValueError("its header fails its checksum")
            if (version := int(store.attrs["version"])) <= VERSION:
                header = json.loads(text)
                mine = {name: share(len(store[name]), comm) for name in header["checksums"]}
                arrays = {name: store[name][rows] for name, rows in mine.items()}
                if any(rows.itemsize != 8 for rows in arrays.values()):
                    raise ValueError("an array has the wrong type")
                return header, arrays, {name: rows.start for name, rows in mine.items()}
    except PermissionError:
        raise InputError(f"the checkpoint {path} cannot be read. Check its permissions.") from None
    except Exception as failure:  # h5py reports broken metadata under many types
        raise Damaged(f"the checkpoint {path} is damaged, or is not a checkpoint: {failure}.") from None
    raise InputError(f"{path} has format version {version}, and this release reads {VERSION}. Upgrade bigrid-hpc.")


def _layout(rows: np.ndarray, comm: Any) -> tuple[int, int]:
    counts = comm.allgather(len(rows))
    return sum(counts[: comm.rank]), sum(counts)


def _checksum(rows: np.ndarray, start: int, comm: Any) -> int:
    """Σ (2i + 1) word_i mod 2⁶⁴, which does not depend on how the rows are shared out."""
    words = np.ascontiguousarray(rows).reshape(-1).view(np.uint64)
    first = start * int(np.prod(rows.shape[1:]))
    total = 0
    for offset in range(0, len(words), _WORDS_AT_ONCE):
        some = words[offset : offset + _WORDS_AT_ONCE]
        total += int(some @ np.arange(2 * (first + offset) + 1, 2 * (first + offset + len(some)), 2, dtype=np.uint64))
    return comm.allreduce(total) % 2**64
