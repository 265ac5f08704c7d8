"""The pictures of finished or running runs: histories, snapshots and an animation."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter

from ..case.schema import HISTORY_COLUMNS
from ..output.files import writing
from ..output.grain_table import NAME as GRAIN_TABLE
from ..output.grain_table import read_grains
from ..output.history import read_history
from ..output.series import read_series
from .drawing import Curves, draw_curves, panel_grid, save, show_field
from .grains import grain_panels
from .raster import Raster, sample

_SNAPSHOTS = 4
_MAX_FRAMES = 80
Series = list[tuple[float, Path]]


def draw_runs(folders: Sequence[Path], out: Path, axis: str, position: float | None, animate: bool) -> list[Path]:
    labels = _labels(folders)
    histories = {label: read_history(folder) for label, folder in zip(labels, folders, strict=True)}
    all_series = {
        label: series for label, folder in zip(labels, folders, strict=True) if (series := read_series(folder))
    }
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    drawn = [out / "history.png"]
    draw_curves(drawn[0], _history_panels(histories))
    tables = {
        label: read_grains(folder)
        for label, folder in zip(labels, folders, strict=True)
        if (folder / GRAIN_TABLE).exists()
    }
    if tables:
        drawn.append(out / "grains.png")
        draw_curves(drawn[-1], grain_panels(tables))
    if not all_series:
        return drawn
    low = min(np.nanmin(history["min"]) for history in histories.values())
    high = max(np.nanmax(history["max"]) for history in histories.values())
    limits = (low, high) if high > low else (low - 1, high + 1)

    def raster(path: Path) -> Raster:
        return sample(path, axis, position)

    drawn.append(out / "snapshots.png")
    _draw_snapshots(drawn[-1], all_series, raster, limits)
    if animate and max(map(len, all_series.values())) > 1:
        drawn.append(out / "animation.gif")
        _animate(drawn[-1], all_series, raster, limits)
    return drawn


def _labels(folders: Sequence[Path]) -> list[str]:
    paths = [folder.resolve() for folder in folders]
    shared = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(shared)).replace("$", r"\$").lstrip("_") for path in paths]


def _history_panels(histories: dict[str, dict[str, np.ndarray]]) -> dict[str, Curves]:
    def lines(column: str, first: int = 0, suffix: str = "") -> dict[str, tuple[Any, Any]]:
        having = {label: history for label, history in histories.items() if column in history}
        return {label + suffix: (history["time"][first:], history[column][first:]) for label, history in having.items()}

    # Adaptive runs to a steady state spend most of their steps in a sliver of their time.
    log = "x" if any(np.median(h["time"]) < h["time"][-1] / 20 for h in histories.values()) else ""
    first = 1 if log else 0
    steps = lines("dt", 1)
    varies = any(len(dt) and dt.max() > 10 * dt.min() for _, dt in steps.values())
    steps = {label: (time, np.float32(dt)) for label, (time, dt) in steps.items()}  # or rounding sets the scale
    iterations = lines("fine_iterations", 1, ", fine") | lines("coarse_iterations", 1, ", coarse")
    has_grains = all("grains" in history for history in histories.values())
    panels = {
        "Energy": Curves("time", "energy", lines("energy", first), log),
        "Mean volume of a grain" if has_grains else "Volume of the upper phase": Curves(
            "time", "volume", lines("volume", first), log
        ),
        "Step size": Curves("time", "dt", steps, log + "y" * varies),
        "Iterations per step": Curves("time", "iterations", {k: v for k, v in iterations.items() if v[1].any()}, log),
    }
    own = [name for history in histories.values() for name in history if name not in HISTORY_COLUMNS]
    return panels | {name: Curves("time", name, lines(name, first), log) for name in own}


def _spread(series: Series, count: int) -> Series:
    return [series[index] for index in np.unique(np.linspace(0, len(series) - 1, count).round().astype(int))]


def _title(label: str, time: float, raster: Raster, runs: int) -> str:
    return ", ".join(filter(None, [label * (runs > 1), f"t = {time:.4g}", raster.plane]))


def _draw_snapshots(
    path: Path, all_series: dict[str, Series], raster: Callable[[Path], Raster], limits: tuple[float, float]
) -> None:
    columns = min(_SNAPSHOTS, max(map(len, all_series.values())))
    figure, all_axes = panel_grid(columns * len(all_series), width=3.5, height=3.3, per_row=columns)
    for row, (label, series) in enumerate(all_series.items()):
        for axes, (time, file) in zip(all_axes[row * columns :], _spread(series, columns), strict=False):
            field = raster(file)
            image = show_field(axes, _title(label, time, field, len(all_series)), field, limits)
    for axes in all_axes:
        axes.set_visible(bool(axes.images))
    if field.boundaries is None:
        figure.colorbar(image, ax=all_axes, label="u", shrink=0.8)
    save(figure, path)


def _animate(
    path: Path, all_series: dict[str, Series], raster: Callable[[Path], Raster], limits: tuple[float, float]
) -> None:
    """Each run shows its latest field at the times of the longest series."""
    figure, all_axes = panel_grid(len(all_series), width=4.6, height=4)
    writer = PillowWriter(fps=6)
    with writing(path), writer.saving(figure, path, dpi=90):
        for frame, (now, _) in enumerate(_spread(max(all_series.values(), key=len), _MAX_FRAMES)):
            for axes, (label, series) in zip(all_axes, all_series.items(), strict=True):
                time, file = max((entry for entry in series if entry[0] <= now), default=series[0])
                field = raster(file)
                axes.clear()
                image = show_field(axes, _title(label, time, field, len(all_series)), field, limits)
            if frame == 0 and field.boundaries is None:
                figure.colorbar(image, ax=all_axes, label="u", shrink=0.8)
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the panels would jitter with their titles
