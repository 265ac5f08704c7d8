"""The tables of a polycrystal: grains.csv and boundaries.csv at each output time, and orientations.csv once."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import partial, publish, sync, writing

NAME = "grains.csv"
BOUNDARIES = "boundaries.csv"
ORIENTATIONS = "orientations.csv"
#: The columns of Bunge's angles.
ANGLES = ("phi1", "Phi", "phi2")


def read_grains(folder: str | Path) -> dict[str, np.ndarray]:
    """The columns of a run's grains.csv, by name. The run may still be going."""
    return read_table(Path(folder) / NAME if Path(folder).is_dir() else Path(folder))


def read_table(path: Path, may_be_empty: bool = False) -> dict[str, np.ndarray]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        columns, _, rows = text[: text.rfind("\n") + 1].partition("\n")
        if not rows and may_be_empty:
            return {}
        if not rows or not columns.startswith(("time,grain,", "grain,")):
            raise ValueError
        return dict(zip(columns.split(","), np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2).T, strict=True))
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}. Give the folder of a run with grains.") from None
    except ValueError:
        raise InputError(f"{path} is not a table that `bigrid run` wrote, or has no rows yet.") from None


class GrainTable:
    """Rank 0's writer. A resumed run keeps the rows up to `last_time`, and drops those it will redo."""

    def __init__(self, folder: Path, last_time: float, name: str = NAME) -> None:
        self._path = folder / name
        with writing(self._path), self._path.open("a+b") as stream:
            stream.seek(0)
            end = 0
            for line in stream if last_time >= 0 else ():
                is_whole = line.endswith(b"\n") and b"\0" not in line
                is_heading = end == 0
                if not is_whole or (not is_heading and float(line.partition(b",")[0]) > last_time):
                    break
                end += len(line)
            os.ftruncate(stream.fileno(), end)

    def append(self, names: Iterable[str], parts: Iterable[str]) -> None:
        """The parts are the `lines` of one time, whose columns have these names."""
        with writing(self._path), self._path.open("a", encoding="utf-8") as stream:
            if not stream.tell():
                stream.write(",".join(["time", *names]) + "\n")
            stream.writelines(parts)

    def sync(self) -> None:
        with writing(self._path):
            sync(self._path)


def write_orientations(folder: Path, columns: Mapping[str, np.ndarray], more: Iterable[str] = ()) -> None:
    """The rows of the columns, and then any more `lines`."""
    path = folder / ORIENTATIONS
    with writing(path), partial(path).open("w", encoding="utf-8") as stream:
        stream.write(",".join(columns) + "\n" + lines(columns))
        stream.writelines(more)
    publish(path)


def lines(columns: Mapping[str, np.ndarray], time: float | None = None) -> str:
    """The rows as they stand in a table, after any time."""
    prefix = "" if time is None else f"{time!r},"
    formats = ["%d" if values.dtype.kind == "i" else "%.12g" for values in columns.values()]
    line = prefix + ",".join(formats) + "\n"
    table = np.column_stack(list(columns.values()))
    return (line * len(table)) % tuple(table.ravel().tolist())
