"""Pictures of runs' fields: snapshots side by side, and an animation."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..output.files import writing
from .colours import GrainColours
from .drawing import label_map, save, show_field
from .raster import Raster

_SNAPSHOTS = 4
_MAX_FRAMES = 80
#: The width of the colour key to orientations, in inches.
_KEY_WIDTH = 1.7
Series = list[tuple[float, Path]]


@dataclasses.dataclass(frozen=True)
class Maps:
    """Draws the runs' field files, by their labels. Runs without grains have no `colours`, and share `limits` for u."""

    series: Mapping[str, Series]
    colours: Mapping[str, GrainColours]
    raster: Callable[[Path], Raster]
    limits: tuple[float, float]

    def draw_snapshots(self, path: Path) -> None:
        columns = min(_SNAPSHOTS, max(map(len, self.series.values())))
        figure, rows = self._panels(len(self.series), columns, 3.5, 3.3)
        for row, (label, series) in zip(rows, self.series.items(), strict=True):
            for axes, (time, file) in zip(row[:columns], _spread(series, columns), strict=False):
                self._show(axes, label, time, file)
            self._draw_key(row, label)
        for axes in figure.axes:
            axes.set_visible(bool(axes.images))
        self._add_colour_bar(figure, rows)
        save(figure, path)

    def animate(self, path: Path) -> None:
        """Each run shows its latest field at the times of the longest series."""
        count = len(self.series)
        width, height = (5.6, 5.4) if self._has_keys else (4.6, 4)
        figure, panels = self._panels(count, 1, width, height, per_row=min(count, 3))
        for panel, label in zip(panels, self.series, strict=True):
            self._draw_key(panel, label)
        longest = max(self.series.values(), key=len)
        writer = PillowWriter(fps=6)
        with writing(path), writer.saving(figure, path, dpi=90):
            for frame, (now, _) in enumerate(_spread(longest, _MAX_FRAMES)):
                for (axes, *_), (label, series) in zip(panels, self.series.items(), strict=True):
                    axes.clear()
                    time, file = max((entry for entry in series if entry[0] <= now), default=series[0])
                    self._show(axes, label, time, file)
                if frame == 0:
                    self._add_colour_bar(figure, panels)
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would jitter with their titles

    @property
    def _has_keys(self) -> bool:
        return any(colours.has_key for colours in self.colours.values())

    def _panels(
        self, runs: int, maps: int, width: float, height: float, per_row: int = 1
    ) -> tuple[Figure, list[list[Axes]]]:
        """For each run: the axes of its maps, and then those of a key if any run has one."""
        widths = [width] * maps
        if self._has_keys:
            widths.append(_KEY_WIDTH)
        rows = -(-runs // per_row)
        figure = Figure(figsize=(sum(widths) * per_row, height * rows), layout="constrained")
        grid = figure.add_gridspec(rows, len(widths) * per_row, width_ratios=widths * per_row)
        places = np.arange(runs * len(widths)).reshape(runs, -1).tolist()
        return figure, [[figure.add_subplot(grid[place]) for place in of_run] for of_run in places]

    def _show(self, axes: Axes, label: str, time: float, file: Path) -> None:
        raster = self.raster(file)
        run = label if len(self.series) > 1 else ""
        title = ", ".join(filter(None, [run, f"t = {time:.4g}", raster.plane]))
        if raster.boundaries is not None:
            if label not in self.colours:
                raise InputError(f"{file} holds grains, but its run has no grains.csv. Restore that table.")
            label_map(axes, title, raster)
            axes.imshow(self.colours[label].picture(raster), origin="lower", extent=raster.extent)
        else:
            show_field(axes, title, raster, self.limits)

    def _draw_key(self, panel: list[Axes], label: str) -> None:
        if label in self.colours and self.colours[label].has_key:
            self.colours[label].draw_key(panel[-1])
        elif self._has_keys:
            panel[-1].set_visible(False)

    def _add_colour_bar(self, figure: Figure, panels: list[list[Axes]]) -> None:
        of_u = [panel[0] for panel, label in zip(panels, self.series, strict=True) if label not in self.colours]
        if of_u:
            figure.colorbar(of_u[0].images[0], ax=figure.axes, label="u", shrink=0.8)


def _spread(series: Series, count: int) -> Series:
    """At most `count` entries, evenly spaced from the first to the last."""
    return [series[index] for index in np.unique(np.linspace(0, len(series) - 1, count).round().astype(int))]
