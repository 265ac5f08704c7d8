"""Reads a table of numbers as spreadsheets save it."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..case.spreadsheets import COMMENT, NUMBER, cells_of, filled_lines, last_row
from ..errors import InputError


def read_points(path: Path, dimension: int) -> np.ndarray:
    """(point, direction), from the columns headed x, y and z, or else from the only columns."""
    points, _ = read_columns(path, [(axis,) for axis in "xyz"[:dimension]], ())
    if len(points) < 2:
        raise InputError(f"{path} has fewer than two points. Give a row with {dimension} numbers for each grain.")
    return points


def read_columns(
    path: Path, headings: Sequence[Sequence[str]], number_headings: Collection[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The wanted columns as (row, column), and the grains' numbers if a column has one of `number_headings`.

    `headings` has the lower-case names that each wanted column may have. Without a header, the file must have just
    those columns. Titles, comments and empty rows may stand above, and the header may be a comment.
    """
    lines = filled_lines(path)
    last, delimiter = last_row(lines)
    if delimiter == "," and len(headings) == 1 and _has_decimal_commas(lines, headings):
        delimiter = ";"
    columns: list[int] | None = None
    rows: list[list[float]] = []
    for number, line in lines:
        if COMMENT.match(line):
            if not rows:
                columns = _commented_columns(line, delimiter, last, headings, number_headings) or columns
            continue
        cells = cells_of(line, delimiter)
        if not rows and (found := _columns(cells, headings, number_headings)):
            columns = found
            continue
        if columns:
            chosen = [cells[column] for column in columns if column < len(cells)]
        else:
            chosen = [cell for cell in cells if cell]
        is_title = not rows and not any(map(NUMBER.fullmatch, chosen)) and not line.lstrip().startswith("#")
        if is_title:
            continue
        count = len(columns or headings)
        if len(chosen) != count or not all(map(NUMBER.fullmatch, chosen)):
            noun = "numbers" if count > 1 else "number"
            raise InputError(
                f"{path}, line {number}: expected {count} {noun}, but found {line.strip()[:60]!r}. "
                f"If there are other columns, head the wanted ones {', '.join(names[0] for names in headings)}."
            )
        rows.append([float(cell.replace(",", ".")) for cell in chosen])
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Give a row for each grain.")
    table = np.array(rows)
    if not np.isfinite(table).all():
        raise InputError(f"{path} has a number that is too large to hold. Correct it.")
    if table.shape[1] == len(headings):
        return table, None
    numbers = table[:, -1]
    if (is_wrong := (numbers != np.rint(numbers)) | (np.abs(numbers) > 2**53)).any():
        raise InputError(f"{path}: {numbers[is_wrong][0]:g} is no grain's number. Give whole numbers in that column.")
    return table[:, :-1].copy(), numbers.astype(np.int64)


def _columns(cells: list[str], headings: Sequence[Sequence[str]], number_headings: Collection[str]) -> list[int] | None:
    """The places of the wanted columns, and then of the grains' numbers if any. None if the cells are no header."""
    # A prefix and a unit are dropped, so "Centroid X (µm)" counts as "x".
    names = [re.sub(r"^(centroid|cent(er|re))[ _]?|\s*[(\[].*", "", cell.lower()) for cell in cells]
    found = [next((names.index(name) for name in known if name in names), -1) for known in headings]
    if min(found) < 0:
        return None
    number_columns = [place for place, name in enumerate(names) if name in number_headings and place not in found]
    return found + number_columns[:1]


def _commented_columns(
    line: str, delimiter: str, row: str, headings: Sequence[Sequence[str]], number_headings: Collection[str]
) -> list[int] | None:
    """`_columns` for a comment line.

    It is the header only if it has a name for each cell of `row`, since prose may mention x and y too.
    """
    width = len(cells_of(row, delimiter))
    text = re.sub(r"\s*(\([^)]*\)|\[[^]]*\])", "", line.strip().lstrip("#")).strip()
    # numpy.savetxt does not make the header's separator that of the rows.
    for cells in (cells_of(text, delimiter), re.split(r"[\s,;|]+", text), cells_of(line, delimiter)):
        if len(cells) == width and (found := _columns(cells, headings, number_headings)):
            return found
    return None


def _has_decimal_commas(lines: list[tuple[int, str]], headings: Sequence[Sequence[str]]) -> bool:
    """Whether a header of one name shows that the commas are decimal marks, and do not part two columns."""
    return any(_columns([line.strip(' #"')], headings, ()) for _, line in lines if "," not in line)
