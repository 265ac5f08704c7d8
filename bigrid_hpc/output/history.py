"""history.csv: one row for each accepted step."""

import csv
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import replace_text, sync, writing
from .growing_tables import Due, Form, cut_back

NAME = "history.csv"
FORM = Form(r"step,time,dt,energy(?:,\w[\w .-]*)*", has_blanks=True)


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
    """Rank 0's writer. A resumed run keeps the rows that are `due`, and drops those it will redo."""

    def __init__(self, folder: Path, columns: Sequence[str], due: Due | None) -> None:
        self._path = folder / NAME
        self.rows, self.warnings = cut_back(self._path, FORM, due) if due else (0, [])
        with writing(self._path):
            earlier, kept = _whole_rows(self._path) if self.rows else ([], [])
        self.last_step = float(kept[-1]["step"]) if kept else -1
        self._columns = list(dict.fromkeys([*earlier, *columns]))
        lines = [self._columns, *([row.get(name, "") for name in self._columns] for row in kept)]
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
        self.rows += 1

    def sync(self) -> None:
        with writing(self._path):
            sync(self._path)
