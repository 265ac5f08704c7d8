"""The lock that keeps a second job out of a run's folder. It dies with its process."""

import contextlib
import errno
import fcntl
import os
import socket
import warnings
from collections.abc import Iterator
from pathlib import Path

from ..errors import BigridWarning, InputError, OutputError
from .files import writing

#: The folders that this process has locked. It never conflicts with its own POSIX lock, and would drop that by opening
#: and closing the file again.
_held: set[Path] = set()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    me = f"process {os.getpid()} on {socket.gethostname()}"
    place = folder.resolve()
    if place in _held:
        raise _in_use(folder, me)
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / ".lock").open("a+b", buffering=0)
    except OutputError as failure:
        raise InputError(str(failure)) from None
    with lock:
        try:
            _take(lock.fileno())
        except OSError as failure:
            if failure.errno in (errno.EACCES, errno.EAGAIN):
                lock.seek(0)
                raise _in_use(folder, lock.read().decode(errors="replace") or "another job") from None
            message = f"the file system of {folder} has no locks, so take care that no other job writes there."
            warnings.warn(message, BigridWarning, stacklevel=1)
        with writing(folder):
            lock.seek(0)
            if b"process ".startswith(lock.read(8).rstrip(b"\0")):  # a file of the user's locks as well, unchanged
                lock.truncate(0)
                lock.write(me.encode())
        _held.add(place)
        try:
            yield
        finally:
            _held.remove(place)


def _take(descriptor: int) -> None:
    """Locks the file by lockf, since on GPFS flock holds on one node only. flock only detects a job of release 0.1."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    except OSError as failure:
        if failure.errno == errno.EAGAIN:
            raise
    fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _in_use(folder: Path, holder: str) -> InputError:
    return InputError(f"{folder} is in use by {holder}. Wait for it, or choose another --out.")
