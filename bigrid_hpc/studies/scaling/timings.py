"""Collects a scaling study's runs into a table, a CSV file and plots."""

import json
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...json_types import JsonDict
from ...output.summary import read_summary
from ...plots.drawing import Curves, panel_grid, plot_curves, save
from ..report import Report
from .launch import STUDY_FILE, STUDY_VERSION, run_folder

_SHOWN = (
    "ranks", "unknowns", "seconds_per_step", "speedup", "efficiency", "fine_iterations", "coarse_iterations",
    "load_imbalance", "memory_mb", "oversubscribed",
)  # fmt: skip


def report_study(folder: Path) -> Report:
    try:
        study = json.loads((folder / STUDY_FILE).read_text(encoding="utf-8"))
        version = study["version"]
        kind = study["kind"]
        counts = study["ranks"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} holds no scaling study. Give the --out of `bigrid scaling strong`.") from None
    if version > STUDY_VERSION:
        raise InputError(f"{folder} was written by a later release. Upgrade bigrid-hpc.")
    summaries = {count: read_summary(run_folder(folder, count)) for count in counts}
    finished = [summary for summary in summaries.values() if summary.get("status") == "finished"]
    if not finished:
        raise InputError(f"no run in {folder} has finished. Wait for its jobs, or see the .log files there.")

    rows = [_row(summary, finished[0]) for summary in finished]
    report = Report(folder, f"{kind.capitalize()} scaling")
    report.table([name.replace("_", " ") for name in _SHOWN], [[row[name] for name in _SHOWN] for row in rows])
    report.text("Times and iterations are per step. Times leave out the first step, which pays for set-up.")
    if any(row["oversubscribed"] for row in rows):
        report.text("Oversubscribed runs had more ranks than cores. Their times mean nothing, and give no speed-up.")
    if missing := [str(count) for count, summary in summaries.items() if summary not in finished]:
        report.text(f"Not finished: the runs on {', '.join(missing)} rank(s). See their .log files.")
    report.csv("scaling.csv", list(rows[0]), [list(row.values()) for row in rows])
    report.figure("scaling.png", lambda path: _draw(path, rows, list(finished[0]["seconds_by_phase"])))
    return report


def _row(summary: JsonDict, base: JsonDict) -> JsonDict:
    def throughput(run: JsonDict) -> float:
        """Rounding makes a weak study's sizes only roughly proportional, so count the unknowns."""
        return run["unknowns"]["fine"] / run["seconds"]["per_step"]

    timed = not (summary["oversubscribed"] or base["oversubscribed"])
    speedup = throughput(summary) / throughput(base) if timed else None
    steps = summary["last"]["step"]
    return {
        "ranks": summary["ranks"],
        "nodes": summary["nodes"],
        "unknowns": summary["unknowns"]["fine"],
        "seconds_per_step": summary["seconds"]["per_step"],
        "speedup": speedup,
        "efficiency": speedup and speedup * base["ranks"] / summary["ranks"],
        "fine_iterations": summary["work"]["fine_iterations"] / steps,
        "coarse_iterations": summary["work"]["coarse_iterations"] / steps,
        "load_imbalance": summary["load_imbalance"],
        "memory_mb": round(summary["peak_memory_bytes"]["total"] / 1e6),
        "largest_rank_mb": round(summary["peak_memory_bytes"]["largest_rank"] / 1e6),
        "oversubscribed": summary["oversubscribed"],
        "energy": summary["last"]["energy"],
        **{f"seconds_{name}": seconds for name, seconds in summary["seconds_by_phase"].items()},
    }


def _draw(path: Path, rows: list[JsonDict], phases: list[str]) -> None:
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
