"""Writing so that a kill or a full disk never leaves half a file under a real name."""

import contextlib
import errno
import os
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import OutputError

if TYPE_CHECKING:
    import numpy as np


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an `OSError` into an `OutputError` that names the path and a cure."""
    try:
        yield
    except OSError as failure:
        full = failure.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space, then go on with --resume" if full else "Choose a folder that you can write to"
        raise OutputError(f"cannot write {path}: {failure.strerror or failure}. {cure}.") from None


def partial(path: Path) -> Path:
    """The hidden name that a file has until `publish` renames it."""
    return path.with_name(f".{path.name}.partial")


def reserve(path: Path, size: int) -> None:
    """Make the partial file, if the disk has room. Not by posix_fallocate, which glibc may emulate block by block."""
    with writing(path):
        try:
            with partial(path).open("wb") as stream:
                disk = os.fstatvfs(stream.fileno())
                if disk.f_blocks and disk.f_bavail * disk.f_frsize < size:
                    raise OSError(errno.ENOSPC, f"its {size / 1e6:.3g} MB do not fit on the disk")
                stream.truncate(size)
        except OSError:
            with contextlib.suppress(OSError):
                partial(path).unlink()
            raise


def write_at(path: Path, blocks: Iterable[tuple[int, "np.ndarray"]], durable: bool = False) -> None:
    """Write (offset, array) pairs into the partial file, beside other ranks that write other parts of it.

    These are plain writes: MPI-IO mistakes some paths, and reports a full disk unreliably.
    """
    with writing(path):
        try:
            descriptor = os.open(partial(path), os.O_WRONLY)
        except FileNotFoundError:
            raise OutputError(
                f"{socket.gethostname()} does not see {path.parent}. Choose a folder that all nodes share."
            ) from None
        try:
            for offset, block in blocks:
                data = block.reshape(-1).view("u1")
                while len(data):
                    written = os.pwrite(descriptor, data.data, offset)
                    data = data[written:]
                    offset += written
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)


def publish(path: Path, durable: bool = True) -> None:
    """Give the finished partial file its name."""
    with writing(path):
        if durable:
            sync(partial(path))
        partial(path).replace(path)
        if durable:
            sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as failure:
        if failure.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def replace_text(path: Path, text: str) -> None:
    with writing(path):
        partial(path).write_text(text, encoding="utf-8")
    publish(path)
