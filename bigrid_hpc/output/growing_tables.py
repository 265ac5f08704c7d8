"""Cuts a table that grows with a run back to a checkpoint. One that is damaged, or was saved again, is kept.

The first column is a row's *key*, its step or its time, which never falls.
"""

import csv
import dataclasses
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from .files import partial, publish, writing
from .own_files import set_aside

#: All that Python needs to write a number. Spreadsheets write the exponent's E as a capital.
_NUMERALS = b"0123456789+-.einfa"


class Form(NamedTuple):
    """How a run writes a table."""

    heading: str  # a pattern of the first line
    has_blanks: bool = False  # in columns that only some launches had


class Due(NamedTuple):
    """What a checkpoint knows of a table."""

    last_key: float  # later rows will be written again
    rows: int = 0  # so many were there
    least_key: float = -math.inf  # they reached this far


@dataclasses.dataclass
class _Survey:
    """Of the rows up to a key."""

    rows: int = 0
    end: int = 0  # in bytes
    key: float = -math.inf
    is_cut: bool = False  # within one of those rows
    is_as_written: bool = True  # the whole file, but for what a kill or a crash leaves


def is_as_written(path: Path, form: Form) -> bool:
    return _survey(path, form, math.inf).is_as_written


def cut_back(path: Path, form: Form, due: Due) -> tuple[int, list[str]]:
    """Returns the number of rows that are left, and any warning."""
    with writing(path):
        if not path.is_file():
            is_missed = due.rows or due.least_key > -math.inf
            return 0, [f"{path} is missing, so the new one lacks the rows before this resume."] if is_missed else []
        found = _survey(path, form, due.last_key)
        if found.is_as_written and not found.is_cut and found.rows >= due.rows and found.key >= due.least_key:
            os.truncate(path, found.end)
            return found.rows, []
        rows = _write_readable(path, form, due.last_key)
    kept = set_aside(path)
    publish(path)
    fault = "lacks rows from before the checkpoint" if found.is_as_written else "is not as the run wrote it"
    of_all = f" of its {due.rows:,}" if due.rows else ""
    gap = "" if due.rows and rows >= due.rows else ", and so may have a gap"
    return rows, [f"{path} {fault}. {kept} The new one starts with {rows:,}{of_all} rows{gap}."]


def _survey(path: Path, form: Form, last_key: float) -> _Survey:
    with path.open("rb") as stream:
        first = stream.readline()
        names = first.decode(errors="replace").rstrip("\0")
        if not re.fullmatch(f"{form.heading}\n", names):
            return _Survey(is_as_written=not names or bool(re.fullmatch(form.heading, names)))
        found = _Survey(end=len(first))
        separators = b"," * names.count(",") + b"\n"
        time_column = names.split(",").index("time")
        previous = -math.inf
        for line in stream:
            key = _number(line.partition(b",")[0].decode(errors="replace"))
            if not line.endswith(b"\n") or b"\0" in line:
                found.is_cut = b"," in line and key <= last_key
                found.is_as_written = not line.translate(None, _NUMERALS + b",\n\0")
                break
            is_filled = form.has_blanks or not (b",," in line or line.endswith(b",\n"))
            found.is_as_written = is_filled and line.translate(None, _NUMERALS) == separators and key >= previous
            if found.is_as_written and key > previous:  # a spreadsheet writes 0.0 as 0, and rounds the other numbers
                time = line.split(b",")[time_column].decode()
                found.is_as_written = repr(_number(time)) == time
            if not found.is_as_written:
                break
            previous = key
            if key <= last_key:
                found.rows += 1
                found.end += len(line)
                found.key = key
    return found


def _write_readable(path: Path, form: Form, last_key: float) -> int:
    """Writes to the partial file the rows that can still be read, and returns their number.

    Those with semicolons or decimal commas cannot: a spreadsheet that writes them may have read 1.234 as 1234.
    """
    *lines, unfinished = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    table = (_cells(line) for line in lines if "\0" not in line)
    names: list[str] = []
    for heading in table:  # past any title
        if found := re.match(f"{form.heading}(?=,|$)", ",".join(heading)):
            names = found[0].split(",")
            break
    rows = []
    for cells in table:
        row = {name: _plain(cell) for name, cell in zip(names, cells, strict=False)}
        is_whole = len(cells) == len(heading) and (form.has_blanks or all(row.values()))
        if is_whole and _number(row[names[0]]) <= last_key and math.isfinite(time := _number(row["time"])):
            rows.append(list((row | {"time": repr(time)}).values()))
    rows.sort(key=lambda row: float(row[0]))
    if rows and unfinished and f"{rows[-1][0]},".startswith(unfinished[: len(rows[-1][0]) + 1]):
        rows = [row for row in rows if row[0] != rows[-1][0]]  # a part of one time's grains would pass for all of them
    partial(path).write_text("".join(",".join(row) + "\n" for row in [names, *rows] if row), encoding="utf-8")
    return len(rows)


def _cells(line: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line]), None) or [""]]
    except csv.Error:
        return [""]


def _plain(cell: str) -> str:
    """Blank if it is no number."""
    return cell.lower() if re.fullmatch(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", cell, re.ASCII) else ""


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
