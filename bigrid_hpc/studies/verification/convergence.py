"""Observed orders of any case, from runs that halve the cell size or the step."""

import math
from collections.abc import Sequence

from mpi4py import MPI

from ...case.reading import load_case
from ...case.rules import SECOND_ORDER
from ...case.schema import Case
from ...errors import InputError
from ...json_types import JsonDict
from ...plots.drawing import Curves
from ..report import Report
from ..resizing import finer_mesh
from .solving import distance, fitted_order, solve

_TIGHT = 1e-9
_LATTICE_ORDER = 8


def report_convergence(case: Case, refine: str, levels: int, report: Report, comm: MPI.Comm) -> None:
    if levels < (least := 2 if case.model.exact else 3):
        raise InputError(f"an order needs --levels {least} or more for this case.")
    if case.initial.noise and refine != "time":
        raise InputError("noise is another field on each mesh. Use --refine time, or remove initial.noise.")
    if case.grains.is_given:
        raise InputError(
            "orders are measured for one field, not [grains]. Compare grains.csv at two values of mesh.spacing."
        )
    step = case.time.step
    if step is None:
        step = case.time.end / solve(case, comm).last("step")
        report.text(f"Orders need fixed steps, so the study starts from the adaptive run's mean step, {step:.4g}.")
    base = {"time.step": step, "solver.tolerance": case.solver.tolerance or _TIGHT}
    if refine != "time":
        changes = [base | finer_mesh(case, 2**level, case.mesh.dimension) for level in range(levels)]
        _series(case, "space", changes, _LATTICE_ORDER if case.mesh.is_lattice else case.mesh.degree + 1, report, comm)
    if refine != "space":
        changes = [base | {"time.step": step / 2**level} for level in range(levels)]
        _series(case, "time", changes, 2 if case.time.scheme in SECOND_ORDER else 1, report, comm)


def _series(case: Case, kind: str, changes: list[JsonDict], expected: int, report: Report, comm: MPI.Comm) -> None:
    report.heading(f"Refinement in {kind}")
    sizes = []
    unknowns = []
    errors = []
    differences = []
    previous = None
    for change in changes:
        solution = solve(load_case(case, change), comm)
        stepper = solution.stepper
        sizes.append(stepper.tracker.on_all_cells().band.spacing if kind == "space" else change["time.step"])
        unknowns.append(stepper.grid.size)
        errors.append(solution.last("error") if case.model.exact else math.nan)
        differences.append(distance(previous, stepper) if previous else math.nan)
        previous = stepper

    def orders(values: list[float]) -> list[float]:
        return [math.nan] + [fitted_order(sizes[i : i + 2], values[i : i + 2]) for i in range(len(sizes) - 1)]

    size = "mesh_size" if kind == "space" else "time_step"
    table: dict[str, Sequence[float]] = {
        size: sizes,
        "unknowns": unknowns,
        "L2_change": differences,
        "change_order": orders(differences),
    }
    lines = {"change from the run before": (sizes[1:], differences[1:])}
    if case.model.exact:
        table |= {"L2_error": errors, "error_order": orders(errors)}
        lines["error"] = (sizes, errors)
    rows = list(zip(*table.values(), strict=True))
    report.table(list(table), rows)
    report.csv(f"{kind}.csv", list(table), rows)
    observed = table["change_order" if len(sizes) > 2 else "error_order"][-1]
    report.text(f"Observed order in {kind}: {observed:.2f}; expected: {expected}.")
    if case.model.exact:
        other = "time" if kind == "space" else "space"
        report.text(f"L2_error levels off at the error in {other}, which cancels in L2_change.")
    if min(differences[1:]) > 0:
        report.curves(f"{kind}.png", {f"Refinement in {kind}": Curves(size, "L² norm", lines, log="xy")})
