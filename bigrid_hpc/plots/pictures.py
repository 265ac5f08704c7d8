"""The pictures of finished or running runs: histories, snapshots and an animation."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..case.schema import HISTORY_COLUMNS
from ..errors import warn
from ..output import grain_table
from ..output.files import writing
from ..output.history import read_history
from ..output.own_files import OwnFiles, opening
from ..output.series import read_series
from ..output.stored_grains import StoredGrains
from .avrami import Kinetics, draw_avrami
from .colours import NORMAL, Direction, GrainColours
from .disorientations import draw_disorientations
from .drawing import Curves, draw_curves, looks_drawn
from .grains import Table, grain_panels
from .maps import Maps
from .raster import sample

#: The time axis is logarithmic if a run takes half of its steps within 1/20 of its time, as towards a steady state.
_LOG_TIME_RATIO = 20
#: The axis of the step size is logarithmic if a run's steps differ by more than this factor.
_LOG_STEP_RATIO = 10
_SNAPSHOTS = "snapshots.png"
_ANIMATION = "animation.gif"
_TITLES = {"active": "Share of active cells", "grains": "Number of grains", "particles": "Number of particles"}


def draw_runs(
    folders: Sequence[Path],
    out: Path,
    axis: str,
    position: float | None,
    animate: bool,
    direction: Direction | None = None,
) -> list[Path]:
    """Draws into `out` each figure that the runs have data for, and returns the figures' paths.

    `axis` and `position` choose the slice of a 3D field. `direction` is the sample's, for the colours of orientations.
    """
    runs = dict(zip(_labels(folders), folders, strict=True))
    histories = {label: read_history(folder) for label, folder in runs.items()}
    all_series = {label: series for label, folder in runs.items() if (series := read_series(folder))}
    grains = {
        label: StoredGrains.of_run(folder) for label, folder in runs.items() if (folder / grain_table.NAME).exists()
    }
    colours = {label: GrainColours(grains[label], direction or NORMAL) for label in all_series if label in grains}
    if direction and not any(of_run.has_key for of_run in colours.values()):
        warn("--direction has no effect, since no run here has field files and orientations.")
    figures: dict[str, Callable[[Path], None]] = {}
    figures["history.png"] = lambda path: draw_curves(path, _history_panels(histories))
    if grains:
        tables = {label: grain_table.read_grains(runs[label]) for label in grains}
        figures["grains.png"] = lambda path: draw_curves(path, grain_panels(tables))
    if boundaries := _boundary_tables(runs, grains):
        figures["disorientations.png"] = lambda path: draw_disorientations(path, boundaries)
    if kinetics := {label: found for label in grains if (found := Kinetics.of_history(histories[label]))}:
        figures["avrami.png"] = lambda path: draw_avrami(path, kinetics)
    if all_series:
        low = min(np.nanmin(history["min"]) for history in histories.values())
        high = max(np.nanmax(history["max"]) for history in histories.values())
        limits = (low, high) if high > low else (low - 1, high + 1)
        maps = Maps(all_series, colours, functools.partial(sample, axis=axis, position=position), limits)
        figures[_SNAPSHOTS] = maps.draw_snapshots
        if animate and max(map(len, all_series.values())) > 1:
            figures[_ANIMATION] = maps.animate
    return _drawn(figures, out)


def _drawn(figures: Mapping[str, Callable[[Path], None]], out: Path) -> list[Path]:
    """Draws none if one of them would replace a file of the user's."""
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    files = OwnFiles(out)
    for name in figures:
        files.check(name, _looks_like_our_animation if name == _ANIMATION else looks_drawn)
    for name, draw in figures.items():
        with files.writing(name) as path:
            draw(path)
    return [out / name for name in figures]


def _looks_like_our_animation(path: Path) -> bool:
    """A GIF does not name its writer, but ours is drawn with the snapshots."""
    return opening(path, 3) == b"GIF" and looks_drawn(path.with_name(_SNAPSHOTS))


def _boundary_tables(runs: Mapping[str, Path], grains: Mapping[str, StoredGrains]) -> dict[str, tuple[Table, str]]:
    """The table of boundaries and the symmetry of each run that has orientations and any boundary."""
    tables = {
        label: grain_table.read_table(runs[label] / grain_table.BOUNDARIES, may_be_empty=True)
        for label, of_run in grains.items()
        if of_run.euler_angles is not None
    }
    return {label: (table, grains[label].symmetry) for label, table in tables.items() if table}


def _labels(folders: Sequence[Path]) -> list[str]:
    """Each run's path from the folder that holds them all, made safe for Matplotlib.

    It takes $ for the start of a formula, and leaves a label that starts with _ out of the legend.
    """
    paths = [folder.resolve() for folder in folders]
    shared = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(shared)).replace("$", r"\$").lstrip("_") for path in paths]


def _history_panels(histories: dict[str, dict[str, np.ndarray]]) -> dict[str, Curves]:
    def lines(column: str, first: int = 0, suffix: str = "") -> dict[str, tuple[np.ndarray, np.ndarray]]:
        having = {label: history for label, history in histories.items() if column in history}
        return {label + suffix: (history["time"][first:], history[column][first:]) for label, history in having.items()}

    all_times = [history["time"] for history in histories.values()]
    log = "x" if any(np.median(times) < times[-1] / _LOG_TIME_RATIO for times in all_times) else ""
    first = 1 if log else 0  # t = 0 has no place on a logarithmic axis
    steps = lines("dt", 1)
    varies = any(len(dt) and dt.max() > _LOG_STEP_RATIO * dt.min() for _, dt in steps.values())
    # In single precision, or the rounding errors of a constant step would set the axis's scale.
    steps = {label: (time, dt.astype(np.float32)) for label, (time, dt) in steps.items()}
    iterations = lines("fine_iterations", 1, ", fine") | lines("coarse_iterations", 1, ", coarse")
    iterations |= lines("stages", 1, ", explicit stages")
    iterations = {label: (time, counts) for label, (time, counts) in iterations.items() if counts.any()}
    has_grains = all("grains" in history for history in histories.values())
    volume_title = "Mean volume of a grain" if has_grains else "Volume of the upper phase"
    panels = {
        "Energy": Curves("time", "energy", lines("energy", first), log),
        volume_title: Curves("time", "volume", lines("volume", first), log),
        "Step size": Curves("time", "dt", steps, log + "y" if varies else log),
        "Iterations per step": Curves("time", "iterations", iterations, log),
    }
    drawn = (*HISTORY_COLUMNS, "stages")
    others = [name for history in histories.values() for name in history if name not in drawn]
    return panels | {_TITLES.get(name, name): Curves("time", name, lines(name, first), log) for name in others}
