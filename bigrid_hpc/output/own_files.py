"""Tells the files that a command wrote from the user's, which may have the same names.

A file that is written in one go is entered in its folder's ledger, with a checksum. Release 0.3 and those before kept
no ledger, so a file that has no entry is judged by its looks.
"""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..errors import InputError
from .files import replace_text, writing

LEDGER = ".bigrid-files.json"
_VERSION = 1
#: In the ledger, in place of the checksum of a file that is being written.
_UNFINISHED = "unfinished"
#: Whether a file looks like one that we wrote.
Looks = Callable[[Path], bool]


class OwnFiles:
    """Rank 0's. The `inputs` are never ours to replace, whoever wrote them."""

    def __init__(self, folder: Path, inputs: Iterable[Path] = ()) -> None:
        self._folder = folder
        self._inputs = list(inputs)

    def may_replace(self, name: str, looks_own: Looks) -> bool:
        path = self._folder / name
        with writing(path):
            if not path.is_file():
                return not os.path.lexists(path)
            if self._is_input(path):
                return False
            entry = self._entries().get(name)
            return entry in (_UNFINISHED, digest(path)) if entry else looks_own(path)

    def check(self, name: str, looks_own: Looks) -> None:
        path = self._folder / name
        if self.may_replace(name, looks_own):
            return
        if path.is_file() and self._is_input(path):
            raise InputError(f"{path} is an input of the case, and would be written over. Choose another --out.")
        raise not_own(path)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Enters the file that the body writes. If that is killed, what it leaves still counts as ours."""
        path = self._folder / name
        self._save(self._entries() | {name: _UNFINISHED})
        try:
            yield path
        finally:
            with writing(path):
                entry = digest(path) if path.is_file() else ""
            self._save(self._entries() | {name: entry})

    def _is_input(self, path: Path) -> bool:
        return any(given.exists() and path.samefile(given) for given in self._inputs)

    def _entries(self) -> dict[str, str]:
        try:
            return dict(json.loads((self._folder / LEDGER).read_bytes())["sha256"])
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def _save(self, entries: dict[str, str]) -> None:
        replace_text(self._folder / LEDGER, json.dumps({"version": _VERSION, "sha256": entries}, indent=2) + "\n")


def not_own(path: Path) -> InputError:
    return InputError(
        f"{path} would be lost: bigrid did not write it, or it has been changed since. Move or rename it, or choose "
        "another --out."
    )


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def opening(path: Path, length: int = 4096) -> bytes:
    """A file's first bytes, without the zeros that a crash leaves in place of what had not reached the disk."""
    with path.open("rb") as stream:
        return stream.read(length).rstrip(b"\0")


def spare_names(path: Path, word: str) -> Iterator[Path]:
    """For history.csv and "kept": history.kept.csv, history.kept-2.csv, and so on."""
    for number in itertools.count(1):
        yield path.with_stem(f"{path.stem}.{word}" + (f"-{number}" if number > 1 else ""))


def set_aside(path: Path) -> str:
    """Renames a file that a resume must write anew, and returns the sentence that says so."""
    with writing(path):
        kept = next(name for name in spare_names(path, "kept") if not os.path.lexists(name))
        path.rename(kept)
    return f"The old file is kept as {kept.name}."
