"""fields.pvd: the list of a run's field files, which ParaView opens as one time series."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ..errors import warn
from .files import replace_text, sync, writing
from .own_files import opening, set_aside

NAME = "fields.pvd"
FOLDER = "fields"
FIELD_NAME = r"u_\d{8,}\.vt[ui]"
_OPENING = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
_CLOSING = "</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(rf'<DataSet timestep="([-+.\de]+)" file="{FOLDER}/({FIELD_NAME})"/>\n')
#: How all our field files state their time. VTK's own writers, and so ParaView, lay this out otherwise.
_TIME = re.compile(rb'\n<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">(.*?)<')


def read_series(folder: Path) -> list[tuple[float, Path]]:
    try:
        entries = ElementTree.parse(folder / NAME).iter("DataSet")
        listed = [(float(entry.attrib["timestep"]), folder / entry.attrib["file"]) for entry in entries]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (ElementTree.ParseError, KeyError, ValueError):
        warn(f"{folder / NAME} is damaged, so no field file is used. Run the case with --resume to list them anew.")
        return []
    return [(time, path) for time, path in listed if path.exists()]


def is_own_list(path: Path) -> bool:
    """Whether a run wrote this fields.pvd. It may have been cut short since."""
    text = path.read_bytes().decode(errors="replace").rstrip("\0")
    return (_OPENING + _CLOSING).startswith(_ENTRY.sub("", text[: text.rfind("\n") + 1])) and (
        text.startswith(_OPENING) or _OPENING.startswith(text)
    )


def is_own_field(path: Path) -> bool:
    """A crash may leave one empty."""
    return not opening(path) or _stated_time(path) is not None


def field_files(folder: Path) -> dict[Path, int]:
    """The paths that are named as a run names its field files, with their steps."""
    paths = sorted(path for path in (folder / FOLDER).glob("u_*") if re.fullmatch(FIELD_NAME, path.name))
    return {path: _step(path.name) for path in paths}


class Series:
    """Rank 0's list. A resumed run keeps the files up to `last_step`, and drops those it will redo.

    The checkpoint knew of `count` files.
    """

    def __init__(self, folder: Path, last_step: int, count: int) -> None:
        self._folder = folder
        self._entries: list[tuple[float, str]] = []
        with writing(folder / NAME):
            self.warnings = self._take_over(last_step, count) if last_step >= 0 else []
        self._synced = len(self._entries)
        with writing(folder / FOLDER):
            (folder / FOLDER).mkdir(exist_ok=True)
            self._write()
            for path, step in field_files(folder).items():
                if step > last_step:
                    path.unlink()

    def __len__(self) -> int:
        return len(self._entries)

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

    def _take_over(self, last_step: int, count: int) -> list[str]:
        """Lists the files that are there. Each states its own time, so a damaged list loses none of them."""
        path = self._folder / NAME
        text = path.read_bytes().decode(errors="replace") if path.is_file() else None
        listed = {name: float(time) for time, name in _ENTRY.findall(text or "") if _step(name) <= last_step}
        for file, step in field_files(self._folder).items():
            if step <= last_step and file.is_file():
                time = listed[file.name] if file.name in listed else _stated_time(file)
                self._entries += [] if time is None else [(time, file.name)]
        absent = max(count, len(listed)) - len(self._entries)
        if text is None:
            fault = "is missing" if self._entries or absent > 0 else None
        elif _ENTRY.sub("", text) != _OPENING + _CLOSING:
            fault = "is damaged, or is not as the run wrote it"
        else:
            fault = "does not match the field files" if absent > 0 or set(listed) != set(self._names) else None
        if not fault:
            return []
        kept = "" if text is None else f" {set_aside(path)}"
        gap = f", and lacks {absent:,} that are gone" if absent > 0 else ""
        return [f"{path} {fault}.{kept} The new one lists the {len(self):,} earlier files in {FOLDER}/{gap}."]

    @property
    def _names(self) -> list[str]:
        return [name for _, name in self._entries]

    def _write(self) -> None:
        rows = "".join(f'<DataSet timestep="{time!r}" file="{FOLDER}/{name}"/>\n' for time, name in self._entries)
        replace_text(self._folder / NAME, _OPENING + rows + _CLOSING)


def field_path(folder: Path, step: int, file_format: str) -> Path:
    return folder / FOLDER / f"u_{step:08d}.{file_format}"


def _step(name: str) -> int:
    return int(Path(name).stem.removeprefix("u_"))


def _stated_time(path: Path) -> float | None:
    found = _TIME.search(opening(path))
    return float(found[1]) if found else None
