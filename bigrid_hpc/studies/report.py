"""A study's findings: printed as they come, and kept as report.md with its CSV files and figures."""

import contextlib
import csv
import io
import itertools
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ..errors import warn
from ..output.files import replace_text, writing
from ..output.own_files import Looks, OwnFiles, opening, spare_names
from ..plots.drawing import Curves, draw_curves, looks_drawn
from ..runtime.log import write_line

NAME = "report.md"


class Report:
    """All ranks make the same calls. `on_root` runs a piece of work on rank 0, and shares its result or failure.

    It replaces only the files of an earlier report, and none of the `inputs`.
    """

    def __init__(
        self,
        folder: Path,
        title: str,
        on_root: Callable[[Callable[[], object]], object] | None = None,
        inputs: Iterable[Path] = (),
    ) -> None:
        self.folder = folder
        self.path = folder / NAME
        self._on_root = on_root or (lambda work: work())
        self._blocks: list[str] = []
        self._files = OwnFiles(folder, inputs)

        def has_our_title(path: Path) -> bool:
            return _first_line(path).partition(" --")[0] == f"# {title}".partition(" --")[0]

        def prepare() -> None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            self._files.check(NAME, has_our_title)

        self._on_root(prepare)
        self._add(f"# {title}", title)

    def heading(self, title: str) -> None:
        self._add(f"## {title}", f"\n{title}")

    def text(self, paragraph: str) -> None:
        self._add(paragraph, paragraph)

    def table(self, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        cells = [[_shown(value) for value in row] for row in rows]
        # In Markdown, a bar would end the cell, and a formula's stars would be taken for emphasis.
        escaped = [[re.sub(r"([|*])", r"\\\1", cell) for cell in row] for row in cells]
        lines = [columns, ["---"] * len(columns), *escaped]
        self._add("\n".join(f"| {' | '.join(line)} |" for line in lines), _table(columns, cells))

    def csv(self, name: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([columns, *rows])

        def has_our_heading(path: Path) -> bool:
            """Earlier releases may lack the last columns."""
            names = _first_line(path).split(",")
            return len(names) > 1 and names == list(columns[: len(names)])

        with self.file(name, has_our_heading) as path:
            self._on_root(lambda: replace_text(path, text.getvalue()))

    def curves(self, name: str, panels: Mapping[str, Curves]) -> None:
        self.figure(name, lambda path: draw_curves(path, panels))

    def figure(self, name: str, draw: Callable[[Path], None]) -> None:
        with self.file(name, looks_drawn) as path:
            self._on_root(lambda: draw(path))
        self._add(f"![{Path(name).stem}]({path.name})")

    @contextlib.contextmanager
    def file(self, name: str, looks_own: Looks) -> Iterator[Path]:
        """Where the body is to write. If the user has a file of this name, it is another: a refusal would come late."""
        wanted = self.folder / name

        def is_free(path: Path) -> bool:
            return self._files.may_replace(path.name, looks_own)

        with contextlib.ExitStack() as held:

            def begin() -> str:
                free = next(filter(is_free, itertools.chain([wanted], spare_names(wanted, "new"))))
                return held.enter_context(self._files.writing(free.name)).name

            path = self.folder / str(self._on_root(begin))
            if path != wanted:
                warn(f"{wanted} is not the report's to replace, and is left as it is. The report's is {path.name}.")
            yield path
            self._on_root(held.close)

    def _add(self, markdown: str, printed: str | Table | None = None) -> None:
        self._blocks.append(markdown)

        def write() -> None:
            with self._files.writing(NAME):
                replace_text(self.path, "\n\n".join(self._blocks) + "\n")
            if printed is not None:
                _print(printed)

        self._on_root(write)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As a report would, but into no file."""
    _print(_table(columns, rows))


def _first_line(path: Path) -> str:
    return opening(path).decode(errors="replace").partition("\n")[0]


def _table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(_shown, row))
    return table


def _print(printed: str | Table) -> None:
    text = io.StringIO()
    Console(file=text, markup=False, color_system=None, width=140).print(printed)
    write_line(text.getvalue().removesuffix("\n"), sys.stdout)


def _shown(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
