"""A scaling study's folder: study.json, a case for each rank count, and a folder for each run."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import tomli_w

from ...case.schema import Case
from ...errors import InputError
from ...output.files import replace_text, writing
from ...output.own_files import not_own

_FILE = "study.json"
_VERSION = 1


class Run(NamedTuple):
    ranks: int
    repeat: int  # from 1

    @property
    def name(self) -> str:
        """Of its folder, and the stem of its log and its job script."""
        return f"ranks-{self.ranks}" + (f"-repeat-{self.repeat}" if self.repeat > 1 else "")

    def __str__(self) -> str:
        return f"{self.ranks} rank(s)" + (f", repeat {self.repeat}" if self.repeat > 1 else "")


@dataclasses.dataclass(frozen=True)
class Study:
    """The fields with defaults are those that a stored study may lack."""

    folder: Path
    kind: str
    ranks: list[int]
    repeats: int = 1
    case: str | None = None  # as the user named it
    date: str | None = None

    @classmethod
    def read(cls, folder: Path) -> "Study":
        try:
            stored = json.loads((folder / _FILE).read_text(encoding="utf-8"))
            if stored["version"] <= _VERSION:
                ranks = [int(count) for count in stored["ranks"]]
                repeats = int(stored.get("repeats", 1))
                return cls(folder, str(stored["kind"]), ranks, repeats, stored.get("case"), stored.get("date"))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{folder} holds no scaling study. Give the --out of `bigrid scaling strong`.") from None
        raise InputError(f"{folder} was written by a later release. Upgrade bigrid-hpc.")

    @property
    def runs(self) -> list[Run]:
        """In rounds over the rank counts, so that a slow spell of the machine does not fall on one count alone."""
        return [Run(count, repeat) for repeat in range(1, self.repeats + 1) for count in self.ranks]

    def case_file(self, ranks: int) -> Path:
        return self.folder / f"ranks-{ranks}.toml"

    def check_is_new(self) -> None:
        if (self.folder / _FILE).exists():
            raise InputError(
                f"{self.folder} holds a study. Choose another --out, or see it with: "
                f"bigrid scaling report {self.folder}"
            )
        # A new study finds nothing of its own, and its runs and its jobs' logs replace what they find.
        names = [run.name + ending for run in self.runs for ending in ("", ".log", ".sbatch")]
        names += ["report.md", "report.log", "report.sbatch"]
        for path in [*map(self.case_file, self.ranks), *(self.folder / name for name in names)]:
            if os.path.lexists(path):
                raise not_own(path)

    def write(self, cases: Mapping[int, Case]) -> None:
        """With a case for each rank count, so that queued jobs do not depend on later edits."""
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        for count, case in cases.items():
            replace_text(self.case_file(count), tomli_w.dumps(case.model_dump(exclude_none=True)))
        fields = {name: value for name, value in dataclasses.asdict(self).items() if name != "folder"}
        replace_text(self.folder / _FILE, json.dumps({"version": _VERSION, **fields}))
