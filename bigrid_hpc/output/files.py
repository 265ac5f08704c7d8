"""Writing so that a kill or a full disk never leaves half a file under a real name."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import OutputError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as failure:
        full = failure.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space, then go on with --resume" if full else "Choose a folder that you can write to"
        raise OutputError(f"cannot write {path}: {failure.strerror or failure}. {cure}.") from None


def partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def reserve(path: Path, size: int) -> None:
    """Claim the space beforehand: MPI-IO reports a full disk unreliably, or on some ranks only."""
    with writing(path):
        try:
            with partial(path).open("wb") as stream:
                os.posix_fallocate(stream.fileno(), 0, size)
        except OSError as failure:
            if failure.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                partial(path).unlink(missing_ok=True)
                raise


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
