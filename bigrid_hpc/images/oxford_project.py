"""Oxford Instruments' Channel 5 project: a header in a .cpr file, and a binary record for each point in a .crc file.

The fields are those that MTEX and DefDAP read.
"""

import configparser
from pathlib import Path

import numpy as np

from ..errors import InputError
from . import oxford
from .image import Image, Placement
from .point_tables import lines_of, numbers_in, sampled
from .scan_grids import Grid, grid_of, in_order, stated_grid

#: By their numbers under [Fields]. A record starts with its phase, in one byte.
_X, _Y, _PHI1, _PHI, _PHI2, _BANDS = 1, 2, 3, 4, 5, 10
_ONE_BYTE = range(7, 12)


class _Project:
    def __init__(self, path: Path) -> None:
        self._header, self._data = (_with_ending(path, ending) for ending in (".cpr", ".crc"))
        if missing := next((file for file in (self._header, self._data) if not file.is_file()), None):
            raise InputError(f"needs {missing.name} beside it, which does not exist. Copy both files.")
        self._entries = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
        try:
            self._entries.read_file(line.strip().lower() for line in lines_of(self._header))
        except configparser.Error:
            raise InputError(
                f"is no Channel 5 project: {self._header.name} is not its text. Export it again."
            ) from None
        self.stated = stated_grid(
            [self.number("job", f"{axis}cells") for axis in "xy"],
            [self.number("job", f"griddist{axis}") or self.number("job", "griddist") for axis in "xy"],
        )
        self.records = self._records()

    def number(self, section: str, key: str) -> float:
        """0 if the header lacks it."""
        return [*numbers_in(self._entries.get(section, key, fallback="") or ""), 0.0][0]

    @property
    def coordinates(self) -> np.ndarray:
        if {str(_X), str(_Y)} <= set(self.records.dtype.names or ()):
            return self.columns(_X, _Y)
        return in_order(self.stated, len(self.records))

    def columns(self, *fields: int) -> np.ndarray:
        return np.column_stack([self.records[str(field)] for field in fields]).astype(float)

    def grid(self, coordinates: np.ndarray) -> Grid:
        return grid_of(self.stated, sampled(coordinates), lambda: coordinates)

    def _records(self) -> np.ndarray:
        """Mapped, so that only the fields that are used are read."""
        fields = [
            int(self.number("fields", f"field{n + 1}")) for n in range(min(int(self.number("fields", "count")), 999))
        ]
        size = self._data.stat().st_size
        counts = [self.stated.point_count if self.stated else 0, int(self.number("job", "noofpoints"))]
        if not {_PHI1, _PHI, _PHI2} <= set(fields) or 0 in fields or max(counts) < 1:
            raise InputError("lists no Euler angles under [Fields], or no points under [Job]. Copy or export it again.")
        record = np.dtype([("phase", "u1"), *((str(field), "u1" if field in _ONE_BYTE else "<f4") for field in fields)])
        if not size or size not in [count * record.itemsize for count in counts]:
            raise InputError(
                f"states {max(counts):,} points of {record.itemsize} bytes, and {self._data.name} has {size:,} bytes. "
                "If that is cut short, copy it again; or export both files again."
            )
        return np.memmap(self._data, record, "r")


def read(path: Path, array: str | None) -> Image:
    project = _Project(path)
    groups = {}
    for phase in range(1, min(int(project.number("phases", "count")), 255) + 1):
        keys = ("lauegroup", "spacegroup", "alpha", "beta", "gamma")
        number, space_group, *angles = (project.number(f"phase{phase}", key) for key in keys)
        groups[phase] = oxford.group_of(number, space_group, angles)
    qualities = [project.columns(_BANDS)[:, 0]] if str(_BANDS) in (project.records.dtype.names or ()) else []
    degrees = np.degrees(project.columns(_PHI1, _PHI, _PHI2))
    points = oxford.Points(project.coordinates, degrees, np.array(project.records["phase"]), qualities)
    return oxford.image_of(points, groups, project.grid(points.coordinates), project.stated)


def place(path: Path, array: str | None) -> Placement:
    project = _Project(path)
    return project.grid(project.coordinates).placement


def other_half(path: Path) -> list[Path]:
    """The .crc file of a .cpr file, or the reverse, if it exists."""
    other = _with_ending(path, ".crc" if path.suffix.lower() == ".cpr" else ".cpr")
    return [other] if other.is_file() else []


def _with_ending(path: Path, ending: str) -> Path:
    """In either letter case, since Windows tells none apart."""
    if path.suffix.lower() == ending:
        return path
    upper = path.with_suffix(ending.upper())
    return upper if upper.is_file() else path.with_suffix(ending)
