"""fields.pvd: the list of a run's field files, which ParaView opens as one time series."""

from pathlib import Path
from xml.etree import ElementTree

from .files import replace_text, sync, writing

NAME = "fields.pvd"
FOLDER = "fields"
PATTERN = "u_[0-9]*.vt[ui]"


def read_series(folder: Path) -> list[tuple[float, Path]]:
    try:
        entries = ElementTree.parse(folder / NAME).iter("DataSet")
        listed = [(float(entry.attrib["timestep"]), folder / entry.attrib["file"]) for entry in entries]
    except (FileNotFoundError, NotADirectoryError, ElementTree.ParseError, KeyError, ValueError):
        return []
    return [(time, path) for time, path in listed if path.exists()]


class Series:
    """Rank 0's list. A resumed run keeps the files up to `last_step`, and drops those it will redo."""

    def __init__(self, folder: Path, last_step: int) -> None:
        self._folder = folder
        with writing(folder / NAME):
            self._entries = [(time, path.name) for time, path in read_series(folder) if _step(path) <= last_step]
        self._synced = len(self._entries)
        with writing(folder / FOLDER):
            (folder / FOLDER).mkdir(exist_ok=True)
            self._write()
            for path in (folder / FOLDER).glob(PATTERN):
                if _step(path) > last_step:
                    path.unlink()

    def add(self, time: float, path: Path) -> None:
        self._entries.append((time, path.name))
        self._write()

    def sync(self) -> None:
        """Flushes the new field files to disk. Call it before a checkpoint: a resumed run will not write them again."""
        for _, name in self._entries[self._synced :]:
            if (path := self._folder / FOLDER / name).exists():
                with writing(path):
                    sync(path)
        self._synced = len(self._entries)

    def _write(self) -> None:
        rows = "".join(f'<DataSet timestep="{time!r}" file="{FOLDER}/{name}"/>\n' for time, name in self._entries)
        opening = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
        replace_text(self._folder / NAME, f"{opening}{rows}</Collection>\n</VTKFile>\n")


def field_path(folder: Path, step: int, file_format: str) -> Path:
    return folder / FOLDER / f"u_{step:08d}.{file_format}"


def _step(path: Path) -> int:
    digits = path.stem.removeprefix("u_")
    return int(digits) if digits.isdigit() else -1
