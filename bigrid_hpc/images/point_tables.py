"""Text files with a header, and then a line for each point of a grid."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .encodings import encoding_of

#: A file with more lines before its points is of another kind.
_LONGEST_HEADER = 10_000
#: The first points of a scan, which cover two rows of all but the widest.
_SAMPLED = 10_000
#: In bytes: more than a point's line takes in any encoding.
_TAIL = 4096
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")


class Header:
    """The lines before the first point. A key starts a line, after any #, in any letter case."""

    def __init__(self, path: Path, kind: str, is_point: Callable[[str], bool]) -> None:
        self._path = path
        self._kind = kind
        lines = itertools.islice(lines_of(path), _LONGEST_HEADER)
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

    def points(self, count: int | None, least_columns: int) -> np.ndarray:
        """(point, column). `count` is the number of points that there must be, if any."""
        table = self._table(self._body(), least_columns)
        if count is not None and len(table) != count:
            cure = "It is cut short: copy it again" if len(table) < count else "Export it again"
            raise InputError(f"has {len(table):,} points, and its header states {count:,}. {cure}, or mend the header.")
        return table

    def columns(self, wanted: Sequence[int]) -> np.ndarray:
        """(point, column), with only these columns."""
        return self._table(self._body(), len(wanted), wanted)

    def sample(self, least_columns: int) -> np.ndarray:
        """What `sampled` takes from the points, without reading the others."""
        lines = list(itertools.islice(self._body(), _SAMPLED))
        if len(lines) == _SAMPLED:
            with self._path.open("rb") as stream:
                stream.seek(-_TAIL, 2)
                tail = stream.read().replace(b"\0", b"").decode(errors="replace")  # digits, in any encoding
            lines += [line for line in _tidied(tail.splitlines()[1:]) if is_uncommented(line)][-1:]
        return self._table(lines, least_columns)

    def _body(self) -> Iterator[str]:
        return itertools.islice(lines_of(self._path), len(self.lines), None)

    def _table(self, lines: Iterable[str], least_columns: int, wanted: Sequence[int] | None = None) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore"):  # of a file without points, which is refused below
                table = np.loadtxt(_with_decimal_points(lines), ndmin=2, usecols=wanted)
        except ValueError as failure:
            cause = str(failure).partition(";")[0].rstrip(".")
            raise InputError(
                f"has a broken line among its points ({cause}). If it is cut short, copy it again; or export it again."
            ) from None
        if not len(table):
            raise InputError("has no points after its header. If it is cut short, copy it again; or export it again.")
        if table.shape[1] < least_columns:
            raise InputError(f"has {table.shape[1]} columns, and {self._kind} has {least_columns}. Export it again.")
        return table


def is_uncommented(line: str) -> bool:
    return line.strip()[:1] not in ("", "#")


def sampled(points: np.ndarray) -> np.ndarray:
    """The first rows of a scan, and its last point."""
    return np.vstack([points[:_SAMPLED], points[-1:]])


def numbers_in(text: str) -> list[float]:
    """The numbers that start the text, with spaces or semicolons between them."""
    words = re.split(r"[\s;]+", text.strip().replace(",", "."))
    return [float(word) for word in itertools.takewhile(_NUMBER.fullmatch, words)]


def point_numbers(places: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """[x, y, z]: the row of the point at each place, from 1, or 0 where there is none."""
    if any(along.min() < 0 or along.max() >= count for along, count in zip(places, shape, strict=True)):
        raise off_the_grid()
    numbers = np.zeros(shape, np.min_scalar_type(len(places[0])))
    numbers[tuple(places)] = np.arange(1, len(places[0]) + 1)
    if np.count_nonzero(numbers) < len(places[0]):
        raise off_the_grid()
    return numbers


def stray_phase(phase: int) -> InputError:
    return InputError(f"has points of phase {phase}, which its header lacks. Export it again, with every phase.")


def off_the_grid() -> InputError:
    return InputError(
        "has points that do not fill the grid which its header states. Export it again, or mend the header's steps "
        "and counts."
    )


def lines_of(path: Path) -> Iterator[str]:
    """Those that are not blank."""
    with path.open("rb") as start:
        encoding = encoding_of(start.read(4))
    # Headers name people and phases in any code page, and only their numbers matter.
    with path.open(encoding=encoding, errors="replace") as stream:
        yield from _tidied(stream)


def _tidied(lines: Iterable[str]) -> Iterator[str]:
    """Without a spreadsheet's quotes, DOS's mark for the end of a file, and the blank lines of doubled line ends."""
    return (line.replace('"', "") for line in lines if line.strip(" \t\n\x1a"))


def _with_decimal_points(lines: Iterable[str]) -> Iterator[str]:
    """The lines with decimal commas made points, since exports follow the computer's locale."""
    return (line.replace(",", ".") for line in lines)
