"""A study's findings: printed as they come, and kept as report.md with its CSV files and figures."""

import csv
import io
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ..output.files import replace_text, writing
from ..plots.drawing import Curves, draw_curves
from ..runtime.log import write_line


class Report:
    """All ranks make the same calls. `on_root` runs a piece of work on rank 0, and shares its failure."""

    def __init__(self, folder: Path, title: str, on_root: Callable[[Callable[[], None]], object] | None = None) -> None:
        self.folder = folder
        self.path = folder / "report.md"
        self._on_root = on_root or (lambda work: work())
        self._blocks: list[str] = []

        def make_folder() -> None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)

        self._on_root(make_folder)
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
        self._on_root(lambda: replace_text(self.folder / name, text.getvalue()))

    def curves(self, name: str, panels: Mapping[str, Curves]) -> None:
        self.figure(name, lambda path: draw_curves(path, panels))

    def figure(self, name: str, draw: Callable[[Path], None]) -> None:
        self._on_root(lambda: draw(self.folder / name))
        self._add(f"![{Path(name).stem}]({name})")

    def _add(self, markdown: str, printed: str | Table | None = None) -> None:
        self._blocks.append(markdown)

        def write() -> None:
            replace_text(self.path, "\n\n".join(self._blocks) + "\n")
            if printed is not None:
                _print(printed)

        self._on_root(write)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As a report would, but into no file."""
    _print(_table(columns, rows))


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
