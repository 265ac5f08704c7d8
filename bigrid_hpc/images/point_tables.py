"""Text files with a header, and then a line for each point of a grid."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError

#: A file with more lines before its points is of another kind.
_LONGEST_HEADER = 10_000
#: Headers round their steps, by at most this share.
_STEP_SLACK = 0.02


class Header:
    """The lines before the first point. A key starts a line, after any #, in any letter case."""

    def __init__(self, path: Path, kind: str, is_point: Callable[[str], bool]) -> None:
        self._path = path
        self._kind = kind
        lines = itertools.islice(_lines(path), _LONGEST_HEADER)
        self.lines = list(itertools.takewhile(lambda line: not is_point(line), lines))

    def word(self, key: str) -> str | None:
        found = re.search(rf"^[# \t]*{key}[: \t]+(\S+)", "".join(self.lines), re.IGNORECASE | re.MULTILINE)
        return found[1] if found else None

    def number(self, key: str, default: float | None = None) -> float:
        word = self.word(key)
        if word is None and default is not None:
            return default
        try:
            if math.isfinite(number := float((word or "").replace(",", "."))):
                return number
        except ValueError:
            pass
        raise InputError(
            f"has no number for {key} in its header, as {self._kind} must. If it is cut short, copy it again; or add "
            "that line."
        )

    def points(self, count: int, least_columns: int) -> np.ndarray:
        """(point, column), for a header that promises so many points."""
        lines = itertools.islice(_lines(self._path), len(self.lines), None)
        try:
            with warnings.catch_warnings(action="ignore"):  # of a file without points, which is refused below
                table = np.loadtxt(_with_decimal_points(lines), ndmin=2)
        except ValueError as failure:
            cause = str(failure).partition(";")[0].rstrip(".")
            raise InputError(
                f"has a broken line among its points ({cause}). If it is cut short, copy it again; or export it again."
            ) from None
        if len(table) != count:
            cure = "It is cut short: copy it again" if len(table) < count else "Export it again"
            raise InputError(f"has {len(table):,} points, and its header states {count:,}. {cure}, or mend the header.")
        if table.shape[1] < least_columns:
            raise InputError(f"has {table.shape[1]} columns, and {self._kind} has {least_columns}. Export it again.")
        return table


def is_uncommented(line: str) -> bool:
    return line.strip()[:1] not in ("", "#")


def steps_along(coordinates: np.ndarray, count: int, step: float) -> np.ndarray:
    """Each point's place among `count` even steps. The step is measured, since a rounded one adds up along a row."""
    if count == 1:
        return np.zeros(len(coordinates), np.int64)
    measured = np.ptp(coordinates) / (count - 1)
    if not abs(measured - step) <= _STEP_SLACK * step:
        raise off_the_grid()
    return np.rint((coordinates - coordinates.min()) / measured).astype(np.int64)


def point_numbers(places: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """[x, y, z]: the row of the point at each place, from 1, or 0 where there is none."""
    if any(along.min() < 0 or along.max() >= count for along, count in zip(places, shape, strict=True)):
        raise off_the_grid()
    numbers = np.zeros(shape, np.min_scalar_type(len(places[0])))
    numbers[tuple(places)] = np.arange(1, len(places[0]) + 1)
    if np.count_nonzero(numbers) < len(places[0]):
        raise off_the_grid()
    return numbers


def only_indexed(numbers: np.ndarray, is_indexed: np.ndarray) -> np.ndarray:
    """The points' `numbers` as rows, from 1, of a table that keeps only the indexed points. The others become 0."""
    rows = np.where(is_indexed, np.cumsum(is_indexed), 0)
    return np.append(0, rows).astype(numbers.dtype)[numbers]


def off_the_grid() -> InputError:
    return InputError(
        "has points that do not fill the grid which its header states. Export it again, or mend the header's steps "
        "and counts."
    )


def _lines(path: Path) -> Iterator[str]:
    # Headers name people and phases in any code page, and only their numbers matter.
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        yield from stream


def _with_decimal_points(lines: Iterable[str]) -> Iterator[str]:
    """The lines with decimal commas made points, since exports follow the computer's locale."""
    return (line.replace(",", ".") for line in lines)
