"""What the readers say of a file that is missing, damaged or cut short. Each message follows the mesh's name."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from ...images.file_bytes import mapped


def truncated(sign: str) -> InputError:
    return InputError(f"is truncated: {sign}. Copy or save it again.")


def damaged(kind: str, cause: str) -> InputError:
    return InputError(f"is damaged, or is not in {kind} format ({' '.join(cause.split())[:200]}). Save it again.")


def content_of(path: Path) -> bytes:
    """The file's bytes, with any text in UTF-8, and without a byte-order mark."""
    try:
        return bytes(mapped(path))
    except OSError as failure:
        raise InputError(f"cannot be read: {failure.strerror}.") from None


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Silences another library's reader, and reports whatever it raises as damage to the file."""
    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as failure:
        raise damaged(kind, str(failure) or type(failure).__name__) from None


@contextlib.contextmanager
def including(path: Path) -> Iterator[None]:
    """Names the included file in the message of any `InputError`."""
    try:
        yield
    except InputError as failure:
        raise InputError(f"includes {path}, which {failure}") from None
