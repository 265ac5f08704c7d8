"""What a scaling study ran, and on what. It all comes from the runs' summaries, since a report is made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ...json_types import JsonDict
from ..report import Report
from .study import Study

_UNKNOWN = "not recorded"


def report_problem(report: Report, study: Study, by_ranks: Mapping[int, Sequence[JsonDict]]) -> None:
    summaries = [run for repeats in by_ranks.values() for run in repeats]
    report.heading("Problem")
    named = [["case", study.case or _UNKNOWN], ["date", study.date or _UNKNOWN]]
    report.table(("item", "value"), [*named, *_facts(summaries, _problem)])
    methods = [{"ranks": ranks, **_method(repeats[0])} for ranks, repeats in by_ranks.items()]
    columns = [name for name in methods[0] if any(method[name] is not None for method in methods)]
    report.table(columns, [[method[name] for name in columns] for method in methods])
    for warning in dict.fromkeys(note for run in summaries for note in run.get("warnings", ())):
        report.text(f"A run warned: {warning}")


def report_machine(report: Report, summaries: Sequence[JsonDict]) -> None:
    report.heading("Machine and versions")
    report.table(("item", "value"), [*_facts(summaries, _machine), *_facts(summaries, lambda run: run["versions"])])


def _facts(summaries: Sequence[JsonDict], describe: Callable[[JsonDict], Mapping[str, str]]) -> list[list[str]]:
    """Rows of a name and its value. Where the runs differ, each value comes with the rank counts that had it."""
    found: dict[str, dict[str, set[int]]] = {}
    for run in summaries:
        for name, value in describe(run).items():
            found.setdefault(name, {}).setdefault(value, set()).add(run["ranks"])
    rows = []
    for name, values in found.items():
        apart = (f"{value} on {', '.join(map(str, sorted(ranks)))} rank(s)" for value, ranks in values.items())
        rows.append([name, "; ".join(values if len(values) == 1 else apart)])
    return rows


def _machine(summary: JsonDict) -> dict[str, str]:
    if not (node := summary.get("machine")):
        return {"machine": _UNKNOWN}
    return {
        "machine": node["name"],
        "processor": node["processor"],
        "node": f"{node['cores']} cores, {node['threads']} hardware threads, {node['memory_bytes'] / 1e9:.0f} GB",
        "system": node["system"],
        "kernels": f"built for vectors of {8 * node['vector_bytes']} bits",
    }


def _problem(summary: JsonDict) -> dict[str, str]:
    case = summary["case"]
    model = case["model"]
    equation = "grain growth" if "grains" in summary["last"] else f"Allen-Cahn with the potential {model['potential']}"
    options = " ".join(f"-{name} {value}".strip() for name, value in case["petsc"].items())
    return {
        "equation": f"{equation}, epsilon = {model['epsilon']:g}",
        "steps": f"{summary['last']['step']} of length {case['time']['step']:g}",
        "PETSc options": options or "none",
    }


def _method(summary: JsonDict) -> JsonDict:
    work = summary["work"]
    taken = {"explicit stages": work.get("stages"), "implicit solves": work["fine_solves"]}
    coarse_grids = [f"{grid['unknowns']} ({grid['transfer']})" for grid in summary.get("coarse_grids", ())]
    return {
        "mesh": _mesh(summary["case"]["mesh"]),
        "grains left": summary["last"].get("grains"),
        "unknowns": summary["unknowns"]["fine"],
        "active at the end": summary["unknowns"].get("active"),
        "scheme": f"{summary['case']['time']['scheme']}: {' and '.join(name for name in taken if taken[name])}",
        "coarse unknowns": ", ".join(coarse_grids) or None,
        "preconditioner": (summary.get("preconditioner") or _UNKNOWN) if work["fine_solves"] else None,
    }


def _mesh(mesh: JsonDict) -> str:
    if mesh["file"]:
        return f"{Path(mesh['file']).name}, refine = {mesh['refine']}, degree {mesh['degree']}"
    if not mesh["cells"]:
        return f"{mesh['shape']}, spacing {mesh['spacing']:.3g}, degree {mesh['degree']}"
    element = "lattice" if mesh["element"] == "lattice" else f"{mesh['element']}, degree {mesh['degree']}"
    return f"{' x '.join(map(str, mesh['cells']))} cells, {element}"
