"""history.csv: one row for each accepted step."""

import csv
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import replace_text, sync, writing

NAME = "history.csv"


def read_history(folder: str | Path) -> dict[str, np.ndarray]:
    """The columns of a run's history, by name. The run may still be going."""
    path = Path(folder) / NAME if Path(folder).is_dir() else Path(folder)
    try:
        columns, rows = _whole_rows(path)
        table = np.array([[float(row[name] or math.nan) for name in columns] for row in rows])
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}. Give the folder of a run.") from None
    except (ValueError, csv.Error):
        table = np.empty(0)
    if not table.size or not {"step", "time", "energy"} <= set(columns):
        raise InputError(f"{path} is not a history that `bigrid run` wrote, or has no rows yet.")
    return dict(zip(columns, table.T, strict=True))


def _whole_rows(path: Path) -> tuple[list[str], list[dict[str, str]]]:
    """The columns' names and the rows, without a last line that a kill has left unfinished."""
    text = path.read_text(encoding="utf-8-sig", errors="replace").replace("\0", "")
    reader = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
    return list(reader.fieldnames or []), list(reader)


class History:
    """Rank 0's writer. A resumed run keeps the rows up to `last_step`, and drops those it will redo."""

    def __init__(self, folder: Path, columns: Sequence[str], last_step: int) -> None:
        self._path = folder / NAME
        with writing(self._path):
            earlier, rows = _whole_rows(self._path) if last_step >= 0 and self._path.exists() else ([], [])
        self._columns = list(dict.fromkeys([*earlier, *columns]))
        kept = [row for row in rows if (row.get("step") or "").isdigit() and int(row["step"]) <= last_step]
        lines = [self._columns]
        for row in kept:
            lines.append([row.get(name) or "" for name in self._columns])
        replace_text(self._path, "".join(",".join(line) + "\n" for line in lines))

    def append(self, row: Mapping[str, float]) -> None:
        line = (",".join(str(row.get(name, "")) for name in self._columns) + "\n").encode()
        with writing(self._path), self._path.open("ab", buffering=0) as stream:
            end = stream.tell()
            try:
                while line:
                    line = line[stream.write(line) :]
            except OSError:
                os.truncate(self._path, end)  # leave no part of a row behind
                raise

    def sync(self) -> None:
        with writing(self._path):
            sync(self._path)
