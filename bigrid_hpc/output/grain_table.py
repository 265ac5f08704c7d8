"""grains.csv: a row for each living grain at each output time."""

import io
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import sync, writing

NAME = "grains.csv"


def read_grains(folder: str | Path) -> dict[str, np.ndarray]:
    """The columns of a run's grains.csv, by name. The run may still be going."""
    path = Path(folder) / NAME if Path(folder).is_dir() else Path(folder)
    try:
        text = path.read_text(encoding="utf-8-sig")
        columns, _, rows = text[: text.rfind("\n") + 1].partition("\n")
        if not rows or not columns.startswith("time,grain,"):
            raise ValueError
        return dict(zip(columns.split(","), np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2).T, strict=True))
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}. Give the folder of a run with grains.") from None
    except ValueError:
        raise InputError(f"{path} is not a table that `bigrid run` wrote, or has no rows yet.") from None


class GrainTable:
    """Rank 0's writer. A resumed run keeps the rows up to `last_time`, and drops those it will redo."""

    def __init__(self, folder: Path, last_time: float) -> None:
        self._path = folder / NAME
        with writing(self._path), self._path.open("a+b") as stream:
            stream.seek(0)
            end = 0
            for line in stream if last_time >= 0 else ():
                if not line.endswith(b"\n") or b"\0" in line or (end and float(line.partition(b",")[0]) > last_time):
                    break
                end += len(line)
            os.ftruncate(stream.fileno(), end)

    def append(self, time: float, columns: Mapping[str, np.ndarray]) -> None:
        with writing(self._path), self._path.open("a", encoding="utf-8") as stream:
            if not stream.tell():
                stream.write(",".join(["time", *columns]) + "\n")
            kinds = ["%d" if values.dtype.kind == "i" else "%.12g" for values in columns.values()]
            np.savetxt(stream, np.column_stack(list(columns.values())), fmt=",".join([repr(time), *kinds]))

    def sync(self) -> None:
        with writing(self._path):
            sync(self._path)
