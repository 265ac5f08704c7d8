"""The tables of a polycrystal: grains.csv and boundaries.csv at each output time, and orientations.csv once."""

import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import partial, publish, sync, writing
from .growing_tables import Due, Form, cut_back
from .own_files import opening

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


def form(name: str, dimension: int) -> Form:
    """Of grains.csv or boundaries.csv."""
    if name == BOUNDARIES:
        return Form("time,grain,neighbour,area,disorientation,energy,mobility")
    return Form(",".join(["time,grain,volume,neighbours", *"xyz"[:dimension]]))


def has_heading_of_run(path: Path) -> bool:
    """For an orientations.csv. That of an export has a further column."""
    return bool(re.match(rb"grain,phi1,Phi,phi2(,stored_energy)?\n", opening(path)))


class GrainTable:
    """Rank 0's writer. A resumed run keeps the rows that are `due`, and drops those it will redo."""

    def __init__(self, path: Path, dimension: int, due: Due | None) -> None:
        self._path = path
        self.rows, self.warnings = cut_back(path, form(path.name, dimension), due) if due else (0, [])
        with writing(path):
            path.touch()

    def append(self, names: Iterable[str], parts: Iterable[str]) -> None:
        """The parts are the `lines` of one time, whose columns have these names."""
        with writing(self._path), self._path.open("a", encoding="utf-8") as stream:
            if not stream.tell():
                stream.write(",".join(["time", *names]) + "\n")
            for part in parts:
                stream.write(part)
                self.rows += part.count("\n")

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
