"""Text as editors, spreadsheets and loggers save it: its encodings, lines, cells and numbers."""

import csv
import re
from pathlib import Path

from ..errors import InputError
from ..images.encodings import encoding_of

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
#: A spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-ZÀ-Ý¡¿][A-ZÀ-Ý/0]+[!?]|#+\s*[,;\t|])")


def decoded(raw: bytes) -> str:
    # Bytes of a legacy code page are harmless in comments, and refused in names and formulas.
    return raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff")


def filled_lines(path: Path) -> list[tuple[int, str]]:
    """With their numbers, with plain minus signs and spaces, and without the end-of-file mark of DOS."""
    try:
        text = decoded(path.read_bytes()).replace("\u2212", "-").replace("\u00a0", " ").rstrip("\x1a")
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}.") from None
    return [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(' ,;\t|"')]


def last_row(lines: list[tuple[int, str]]) -> tuple[str, str]:
    """The last row of numbers, and its delimiter. It stands for all, since a title may contain any mark."""
    last = next((line.strip() for _, line in reversed(lines) if NUMBER.search(line) and not COMMENT.match(line)), "")
    return last, next((mark for mark in ";\t|," if mark in last), " ")


def cells_of(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]
