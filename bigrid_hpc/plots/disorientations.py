"""The disorientations of a run's boundaries over time, from boundaries.csv, beside those of random grains."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..model.orientations import random_disorientation_density
from .drawing import panel_grid, save
from .grains import Table, by_time

#: By symmetry, in degrees: a little over the largest disorientation, and the width of a bin.
_RANGES = {"cubic": (63, 3.5), "hexagonal": (96, 4), "none": (180, 7.5)}
_TIMES_SHOWN = 4
#: The curve of random grains has so many points: one each quarter of a degree, at the widest range.
_CURVE_POINTS = 721
#: With fewer boundaries than this, the bins are twice as wide.
_MANY = 300
#: The least range of the mean's axis, in degrees. A narrower one would make chance look like a trend.
_LEAST_SPAN = 10


def area_density(frame: Table, symmetry: str) -> tuple[np.ndarray, np.ndarray]:
    """The share of the boundaries' area per degree in each bin, and the bins' edges."""
    end, width = _RANGES[symmetry]
    if len(frame["area"]) < _MANY:
        width *= 2
    edges = np.linspace(0, end, round(end / width) + 1)
    return np.histogram(frame["disorientation"], edges, weights=frame["area"], density=True)


def draw_disorientations(path: Path, runs: Mapping[str, tuple[Table, str]]) -> None:
    """A row for each run, which is given by its table and its symmetry."""
    figure, all_axes = panel_grid(2 * len(runs), width=5.4, height=3.9, per_row=2)
    for row, (label, (table, symmetry)) in enumerate(runs.items()):
        frames = by_time(table)
        prefix = f"{label}: " if len(runs) > 1 else ""
        angles = np.linspace(0, _RANGES[symmetry][0], _CURVE_POINTS)
        random = random_disorientation_density(angles, symmetry)
        random_name = "random grains" if symmetry == "none" else f"random {symmetry} grains"
        distribution, mean = all_axes[2 * row : 2 * row + 2]
        _plot_distributions(distribution, frames, symmetry)
        distribution.plot(angles, random, "k--", label=random_name)
        distribution.set_title(f"{prefix}Disorientations, by boundary area")
        _plot_means(mean, frames)
        mean.axhline(np.average(angles, weights=random), color="k", linestyle="--", label=random_name)
        low, high = mean.get_ylim()
        margin = max(_LEAST_SPAN - (high - low), 0) / 2
        mean.set_ylim(low - margin, high + margin)
        mean.set_title(f"{prefix}Mean disorientation")
    for axes in all_axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    save(figure, path)


def _plot_distributions(axes: Axes, frames: list[Table], symmetry: str) -> None:
    shown = np.unique(np.linspace(0, len(frames) - 1, _TIMES_SHOWN).round().astype(int))
    for index, colour in zip(shown, colormaps["viridis"](np.linspace(0.85, 0.05, len(shown))), strict=True):
        density, edges = area_density(frames[index], symmetry)
        middles = (edges[1:] + edges[:-1]) / 2
        axes.plot(middles, density, marker=".", color=colour, label=f"t = {frames[index]['time'][0]:.4g}")
    axes.set(xlabel="disorientation in degrees", ylabel="share of the area per degree", xlim=(0, edges[-1]))


def _plot_means(axes: Axes, frames: list[Table]) -> None:
    means = [np.average(frame["disorientation"], weights=frame["area"]) for frame in frames]
    axes.plot([frame["time"][0] for frame in frames], means, marker=".", label="by boundary area")
    axes.set(xlabel="time", ylabel="degrees")
    axes.locator_params(axis="x", nbins=6)
