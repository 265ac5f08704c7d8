"""Collects a scaling study's runs into a report, with its CSV files and its figure."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ...errors import InputError
from ...json_types import JsonDict
from ...output.summary import read_summary
from ..report import Report
from .figure import draw_study
from .setting import report_machine, report_problem
from .study import Run, Study
from .timings import core_hours, timing_row

_TIMES = (
    "ranks", "nodes", "unknowns_per_rank", "repeats", "seconds_per_step", "fastest", "slowest", "spread", "speedup",
    "efficiency",
)  # fmt: skip
_COSTS = (
    "ranks", "core_hours", "core_hours_per_1000_steps", "memory_mb", "largest_rank_mb", "stages", "fine_iterations",
    "coarse_iterations", "load_imbalance",
)  # fmt: skip
#: A weak study's work on a rank counts as equal within this factor, which leaves room for rounded cell counts.
_EQUAL_WORK = 1.25


def report_study(folder: Path) -> Report:
    study = Study.read(folder)
    summaries = {run: read_summary(folder / run.name) for run in sorted(study.runs)}
    finished = {run: summary for run, summary in summaries.items() if summary.get("status") == "finished"}
    if not finished:
        raise InputError(f"no run in {folder} has finished. Wait for its jobs, or see the .log files there.")
    by_ranks: dict[int, list[JsonDict]] = {}
    for run, summary in finished.items():
        by_ranks.setdefault(run.ranks, []).append(summary)
    base = by_ranks[min(by_ranks)]
    rows = [timing_row(repeats, base) for repeats in by_ranks.values()]

    report = Report(folder, f"{study.kind.capitalize()} scaling")
    if missing := [run.name for run in summaries if run not in finished]:
        report.text(f"Not finished: {', '.join(missing)}. See their .log files.")
    report_problem(report, study, by_ranks)
    report_machine(report, list(finished.values()))
    _report_times(report, study, rows)
    _report_costs(report, rows, list(finished.values()))
    report.csv("scaling.csv", list(rows[0]), [list(row.values()) for row in rows])
    _list_runs(report, finished)
    report.figure("scaling.png", lambda path: draw_study(path, rows, list(base[0]["seconds_by_phase"])))
    return report


def _report_times(report: Report, study: Study, rows: list[JsonDict]) -> None:
    report.heading("Speed")
    _table(report, _TIMES, rows)
    report.text(
        "Times leave out the first step, which pays for set-up. The speed-up is in unknowns per second, relative to "
        f"{rows[0]['ranks']} rank(s), and the efficiency is its share of the ideal one."
    )
    if any(row["repeats"] > 1 for row in rows):
        report.text("Times are medians over the repeats. The spread is the slowest less the fastest, over the median.")
    if study.repeats == 1:
        report.text("Each run was made once, so the spread of its time is unknown. Measure it with --repeats 3.")
    if crowded := [str(row["ranks"]) for row in rows if row["oversubscribed"]]:
        report.text(
            f"The runs on {', '.join(crowded)} ranks were oversubscribed: they had more ranks than cores. Their times "
            "mean nothing, and give no speed-up or core-hours."
        )
    loads = {row["ranks"]: row["unknowns_per_rank"] / rows[0]["unknowns_per_rank"] for row in rows}
    uneven = [f"{load:.2g} on {ranks} ranks" for ranks, load in loads.items() if max(load, 1 / load) > _EQUAL_WORK]
    if uneven and study.kind == "weak":
        report.text(
            "The work on a rank is not constant. Its unknowns, over those in the first run, are "
            f"{' and '.join(uneven)}. The efficiency is per unknown, but a rank with more unknowns still tends to "
            "look better, and one with fewer worse."
        )


def _report_costs(report: Report, rows: list[JsonDict], summaries: Sequence[JsonDict]) -> None:
    report.heading("Cost")
    _table(report, _COSTS, rows)
    report.text(
        "Stages and iterations are per step. Core-hours are ranks times hours: of one run with its set-up, and of "
        "1000 steps like those timed. They leave out the start of Python and MPI, and any idle cores of the nodes."
    )
    if timed := [run for run in summaries if not run["oversubscribed"]]:
        report.text(f"The {len(timed)} timed run(s) took {sum(map(core_hours, timed)):.3g} core-hours in all.")


def _list_runs(report: Report, finished: Mapping[Run, JsonDict]) -> None:
    rows = [
        (*run, summary["nodes"], summary["seconds"]["per_step"], summary["seconds"]["total"], summary["oversubscribed"])
        for run, summary in finished.items()
    ]
    report.csv("runs.csv", ("ranks", "repeat", "nodes", "seconds_per_step", "seconds_total", "oversubscribed"), rows)


def _table(report: Report, names: Sequence[str], rows: list[JsonDict]) -> None:
    report.table([name.replace("_", " ") for name in names], [[row[name] for name in names] for row in rows])
