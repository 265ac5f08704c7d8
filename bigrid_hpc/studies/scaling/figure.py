"""The figure of a scaling study."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ...json_types import JsonDict
from ...plots.drawing import Curves, panel_grid, plot_curves, save


def draw_study(path: Path, rows: list[JsonDict], phases: list[str]) -> None:
    """`rows` are those of scaling.csv."""
    places = np.arange(len(rows))

    def panel(label: str, **columns: str) -> Curves:
        series = {name: np.array([row[key] for row in rows], dtype=float) for name, key in columns.items()}
        return Curves("ranks", label, {name: (places, values) for name, values in series.items()})

    panels = {
        "Speed-up": panel("unknowns per second, relative", measured="speedup"),
        "Efficiency": panel("speed-up over ideal", measured="efficiency"),
        "Iterations per step": panel("iterations", fine="fine_iterations", coarse="coarse_iterations"),
        "Load imbalance": panel("busiest rank over mean", unknowns="load_imbalance"),
        "Peak memory": panel("MB", total="memory_mb", largest="largest_rank_mb"),
    }
    ideal = [row["ranks"] / rows[0]["ranks"] for row in rows]
    panels["Speed-up"].lines = {**panels["Speed-up"].lines, "ideal": (places, ideal)}
    figure, (*all_axes, bars) = panel_grid(len(panels) + 1)
    for axes, (title, curves) in zip(all_axes, panels.items(), strict=True):
        plot_curves(axes, title, curves)
        if title in ("Speed-up", "Efficiency"):
            _draw_spread(axes, places, np.array(curves.lines["measured"][1]), rows)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    stacked = np.zeros(len(rows))
    for name in phases:
        seconds = [row[f"seconds_{name}"] for row in rows]
        bars.bar(places, seconds, bottom=stacked, label=name)
        stacked += seconds
    bars.set(title="Seconds by phase", xlabel="ranks", ylim=(0, 1.6 * stacked.max()))
    bars.legend(fontsize="x-small", ncols=3)
    for axes in (*all_axes, bars):
        axes.set_xticks(places, [f"{row['ranks']}{'*' * row['oversubscribed']}" for row in rows])
        axes.set_xlim(-0.5, len(rows) - 0.5)
    if any(row["oversubscribed"] for row in rows):
        figure.supxlabel("* oversubscribed: these times mean nothing", fontsize="small")
    save(figure, path)


def _draw_spread(axes: Axes, places: np.ndarray, speeds: np.ndarray, rows: list[JsonDict]) -> None:
    """A bar through each speed, from that of the slowest repeat to that of the fastest."""
    ends = [speeds * [row["seconds_per_step"] / row[end] for row in rows] for end in ("slowest", "fastest")]
    axes.vlines(places, *ends)
