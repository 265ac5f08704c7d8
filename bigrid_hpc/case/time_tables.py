"""The section [tables]: columns of values over time, such as a furnace's log, for formulas to use by name."""

import csv
import datetime
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import sympy
from pydantic import BeforeValidator, ValidationInfo

from ..errors import InputError
from ..formulas.intervals import bounds
from ..formulas.tables import Table, tables_in
from .spreadsheets import COMMENT, NUMBER, cells_of, filled_lines, last_row
from .values import table_column

if TYPE_CHECKING:
    from .schema import Case

_TIME_HEADING = re.compile(r"t|t_\w+|(elapsed|date)?[ _/]?time([ _/]?\w+)?|elapsed|seconds|minutes|hours|zeit|temps")
#: These may as well head the values: a temperature, or a minimum.
_MAYBE_TIME = re.compile(r"t_\w+|temps")
_UNIT_OF_TIME = re.compile(r"s|secs?|mins?|h|hrs?")
_DATE = r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
#: The seconds may be left out only after a date, since 12:30 alone may be minutes and seconds.
_STAMP = re.compile(rf"(?:{_DATE}[ T]+)?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?)|(?(1)|(?!))) ?([AP]M)?Z?", re.IGNORECASE)
#: A number in which the mark may as well group thousands.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: A run may pass a table's ends by this share of its length without a warning, as when the log starts a second late.
_SLACK = 1e-3


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def table_source(value: object, folder: Path) -> tuple[Path, str]:
    """The file and any column that a key of [tables] names."""
    if not (found := isinstance(value, str | Path) and "\0" not in str(value) and table_column(str(value))):
        raise InputError(f'expected a .csv, .tsv, .txt or .dat file, as "log.csv" or "log.csv:column", not {value!r}.')
    path = folder / Path(found[0]).expanduser()
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is no file. Paths are relative to the case file.")
    return path.resolve(), found[1]


def _resolved(value: object, info: ValidationInfo) -> str:
    path, column = table_source(value, Path((info.context or {}).get("folder", ".")))
    return f"{path}:{column}" if column else str(path)


TableFile = Annotated[str, BeforeValidator(_resolved)]


def read_tables(keys: Mapping[str, object], folder: Path = Path()) -> dict[str, Table]:
    tables = {}
    for name, value in keys.items():
        try:
            path, column = table_source(value, folder)
            status = path.stat()
            tables[name] = _read(path, column, name, (status.st_mtime_ns, status.st_size))
        except InputError as failure:
            raise InputError(f"tables.{name}: {failure}") from None
    return tables


def outrun_tables(case: "Case") -> list[str]:
    """A sentence for each table that is read beyond its rows, which is often a sign of other units of time."""
    now = sympy.Symbol("t")
    if not case.tables:
        return []
    formulas = [*map(sympy.S, case.equation), *map(case.formula, case.field_formulas().values())]
    formulas.append(sympy.S(case.grains.recovery_law(case.scope) or 0))
    uses = [use for formula in formulas for use in tables_in(formula)]
    sentences = []
    for name, table in case.scope.tables.items():
        assert isinstance(table, Table)
        times = [time for used, time in uses if used.name == table.name]
        spans = [bounds(time, t=(0, case.time.end)) for time in times if time.free_symbols == {now}]
        first, last = table.times[[0, -1]]
        start, end = float(np.min(spans, initial=np.inf)), float(np.max(spans, initial=-np.inf))
        if max(first - start, end - last) > _SLACK * abs(end - start):
            sentences.append(
                f"tables.{name} has times from {first:g} to {last:g}, but is read from {start:g} to {end:g}. Beyond "
                f"its rows it keeps its first or last value. For times in other units, write {name}(t / 60), say."
            )
    return sentences


@functools.lru_cache(maxsize=16)  # a case is checked and built in several passes
def _read(path: Path, column: str, name: str, version: tuple[int, int]) -> Table:
    lines = filled_lines(path)
    last, delimiter = last_row(lines)
    try:
        above, rows = _split(lines, cells_of(last, delimiter), delimiter)
    except csv.Error:
        rows = []
    if len(rows) < 2:
        raise InputError(f"{path} has fewer than two rows with a time and a value. Save it as CSV, with such rows.")
    of_time, of_date, of_value = _columns(path, above, rows[-1].cells, column, name)
    width = max(len(cells) for cells in (rows[-1].cells, *above))
    if wide := next((row for row in rows if any(map(NUMBER.fullmatch, row.cells[width:]))), None):
        raise InputError(f"{path}, line {wide.line}: there are more numbers than columns. Save them without grouping.")
    if _STAMP.fullmatch(rows[0].cell(of_time)):
        times = _seconds(path, rows, of_time, of_date)
    else:
        times = _numbers(path, rows, of_time, delimiter)
    values = _numbers(path, rows, of_value, delimiter)
    if times[0] > times[-1] and (np.diff(times) <= 0).all():  # some loggers put the newest row first
        times, values = times[::-1], values[::-1]
    if len(falls := np.flatnonzero(np.diff(times) < 0)):
        before, row = rows[falls[0] : falls[0] + 2]
        raise InputError(
            f"{path}, line {row.line}: the time goes back, from {before.cell(of_time)} to {row.cell(of_time)}. Sort "
            "the rows by time, and give dates if the log passes midnight."
        )
    if times[0] == times[-1]:
        raise InputError(f"{path} has the same time in every row. Head the column of times 'time'.")
    return Table(times, values)


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _STAMP.fullmatch(cell))


def _split(lines: list[tuple[int, str]], last: list[str], delimiter: str) -> tuple[list[list[str]], list[_Row]]:
    """The cells of the titles and headers, and the rows of data. Those begin with the first that is like the last."""
    wanted = [column for column, cell in enumerate(last) if _is_value(cell)][:2]
    above: list[list[str]] = []
    rows: list[_Row] = []
    for number, line in lines:
        if COMMENT.match(line):
            if not rows:
                above.append(cells_of(line.lstrip("# "), delimiter))
            continue
        row = _Row(number, cells_of(line, delimiter))
        is_under_header = bool(above) and any(_TIME_HEADING.fullmatch(_plain(cell)) for cell in above[-1])
        is_value = [_is_value(row.cell(column)) for column in wanted] if not rows else []
        if rows or (wanted and is_value[0] and sum(map(bool, row.cells)) > 1) or (is_under_header and any(is_value)):
            rows.append(row)
        else:
            above.append(row.cells)
    return above, rows


def _plain(heading: str) -> str:
    """Without its unit, so that "Time (s)" counts as "time"."""
    return re.sub(r"\s*[(\[].*", "", heading).strip().lower()


def _columns(path: Path, above: list[list[str]], last: list[str], column: str, name: str) -> tuple[int, int, int]:
    """The places of the times, of their dates or −1, and of the values."""
    width = max(place + 1 for place, cell in enumerate(last) if cell)
    headers = [cells for cells in above if len(cells) >= width and any(cells[1:])]
    named = [cells for cells in headers if any(_TIME_HEADING.fullmatch(_plain(cell)) for cell in cells)]
    header = next(reversed(named or headers), [])
    names = [_plain(cell) for cell in header]
    places = [place for place in range(max(width, len(header))) if any(last[place : place + 1] + names[place:][:1])]
    # "T" is a temperature, unless nothing else is the time.
    timed = [place for place, heading in enumerate(names) if _TIME_HEADING.fullmatch(heading)]
    timed = [place for place in timed if not header[place].startswith("T") or names[place][:2] not in ("t", "t_")]
    stamped = [place for place in places[:width] if _STAMP.fullmatch(_Row(0, last).cell(place))]
    of_date = next((place for place, cell in enumerate(last) if re.fullmatch(_DATE, cell)), -1)
    if not (timed or stamped or len(places) == 2) or len(places) < 2:
        raise InputError(f"{path} has {len(places)} column(s). Give just times and values, or head the times 'time'.")
    surely_timed = [place for place in timed if not _MAYBE_TIME.fullmatch(names[place])]
    of_time = (surely_timed or timed or stamped or places)[0]
    rivals = [
        header[place] for place, heading in enumerate(names) if place != of_time and _UNIT_OF_TIME.fullmatch(heading)
    ]
    if rivals and not surely_timed and of_time not in stamped:
        raise InputError(f"{path} may have its times under {header[of_time]!r} or {rivals[0]!r}. Head them 'time'.")
    others = [place for place in places if place not in (of_time, of_date)]
    if not column and len(others) == 1:
        return of_time, of_date, others[0]
    wanted = column or name
    for headings, spelling in ((header, wanted), (names, wanted.lower())):
        if len(found := [place for place in others if headings[place : place + 1] == [spelling]]) == 1:
            return of_time, of_date, found[0]
    known = ", ".join(repr(header[place]) for place in others if place < len(header))
    cure = f'Name one of {known}, as in "{path.name}:column".' if known else "Give it a header."
    raise InputError(f"{path} has no single column of values headed {wanted!r}. {cure}")


def _numbers(path: Path, rows: list[_Row], column: int, delimiter: str) -> np.ndarray:
    cells = [row.cell(column) for row in rows]
    numbers = np.array([float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else np.nan for cell in cells])
    if len(wrong := np.flatnonzero(~np.isfinite(numbers))):
        found = repr(cells[wrong[0]][:40]) if cells[wrong[0]] else "nothing"
        raise InputError(
            f"{path}, line {rows[wrong[0]].line}: expected a plain number in column {column + 1}, but found {found}. "
            "Correct the row, or remove it."
        )
    unusual_mark = "." if delimiter == ";" else ","
    marked = [place for place, cell in enumerate(cells) if unusual_mark in cell]
    if (
        marked
        and all(_GROUPED.fullmatch(cells[place]) for place in marked)
        and (len(marked) < len(cells) or delimiter == ",")
    ):
        raise InputError(
            f"{path}, line {rows[marked[0]].line}: the mark in {cells[marked[0]]} may be a decimal one, or group "
            "thousands. Save the numbers without grouping, or with another number of decimals."
        )
    return numbers


def _seconds(path: Path, rows: list[_Row], of_time: int, of_date: int) -> np.ndarray:
    """From the earliest of the clock's times."""
    dates = []
    seconds = []
    for row in rows:
        text = row.cell(of_time) if of_date < 0 else f"{row.cell(of_date)} {row.cell(of_time)}"
        if not (found := _STAMP.fullmatch(text)):
            raise InputError(
                f"{path}, line {row.line}: expected a time such as 2025-03-14 09:30:00, but found {text[:40]!r}. "
                "Correct the row, or remove it."
            )
        hours = int(found[4]) % 12 + 12 * (found[7].upper() == "PM") if found[7] else int(found[4])
        dates.append(found.group(1, 2, 3))
        seconds.append(3600 * hours + 60 * int(found[5]) + float((found[6] or "0").replace(",", ".")))
    days = _days(path, set(dates))
    times = np.array(seconds) + 86400 * np.array([days[date] for date in dates])
    return times - times.min()


def _days(path: Path, dates: set[tuple[str, ...]]) -> dict[tuple[str, ...], int]:
    """From the first date. Of day/month and month/day, the reading counts in which no day is left out."""
    if len(dates) == 1:
        return dict.fromkeys(dates, 0)
    has_year_first = all(len(date[0] or "") == 4 for date in dates)
    for order in [(0, 1, 2)] if has_year_first else [(2, 1, 0), (2, 0, 1)]:
        try:
            days = {date: datetime.date(*(int(date[part]) for part in order)).toordinal() for date in dates}
        except (ValueError, TypeError):
            continue
        first = min(days.values())
        if has_year_first or max(days.values()) - first < len(dates):
            return {date: day - first for date, day in days.items()}
    raise InputError(f"{path} has dates that are wrong, or may be read in two ways. Write them as 2025-03-14.")
