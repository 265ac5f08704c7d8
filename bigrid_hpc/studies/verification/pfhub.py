"""NIST's PFHub benchmarks 7a and 8a, with CSV files in PFHub's columns."""

import time
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ...case.reading import load_case
from ...plots.drawing import Curves
from ..report import Report
from .solving import fitted_order, solve

#: By degree, the cells along x and a step whose own error is far smaller.
_MESHES = {1: ((128, 192, 256, 384), 0.1), 2: ((80, 112, 144, 192), 0.1), 3: ((128, 192, 256), 0.025)}
_QUICK_MESHES = {2: ((80, 112, 144), 0.1)}
_STEPS = (1.0, 0.8, 0.5, 0.4)
#: Published L² errors by cell size, from guyer/CHiMaDPhaseFieldVI and tkphd/MMSP-manufactured-solutions-benchmark.
_PUBLISHED = {
    "FiPy": ((0.01, 0.005, 0.0025, 0.00125), (6.75e-3, 1.39e-3, 3.37e-4, 8.34e-5)),
    "MMSP": ((0.01, 0.005, 0.0025), (3.26e-3, 6.67e-4, 1.63e-4)),
}
#: (mean, energy) by (r0, time), from finite volumes in the radius with Richardson extrapolation.
_RADIAL = {(4.95, 100): (0.0, 0.0), (5.05, 100): (0.015383, 3.1062), (5.05, 200): (0.096233, -19.403)}


def report_pfhub7(report: Report, quick: bool, comm: MPI.Comm) -> None:
    def error(cells: int, degree: int, step: float) -> float:
        changes = {"mesh.cells": [cells, cells // 2], "mesh.degree": degree, "time.step": step}
        return solve(load_case("pfhub7", changes), comm).last("error")

    report.heading("Order in space")
    in_space: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
    report.text("Degrees 1 and 2 lie in PFHub's window of 1e-4 to 5e-3. Degree 3 only nears its order below it.")
    for degree, (meshes, step) in (_QUICK_MESHES if quick else _MESHES).items():
        sizes = [1 / cells for cells in meshes]
        errors = [error(cells, degree, step) for cells in meshes]
        _record(report, "space.csv" if degree == 2 else f"space-degree{degree}.csv", "mesh_size", sizes, errors)
        report.text(f"Degree {degree}, Δt = {step}: order {fitted_order(sizes, errors):.2f}; expected: {degree + 1}.")
        in_space[f"degree {degree}"] = sizes, errors

    report.heading("Order in time")
    cells, steps = (128, _STEPS[:3]) if quick else (192, _STEPS)
    errors = [error(cells, 3, step) for step in steps]
    _record(report, "time.csv", "time_step", steps, errors)
    report.text(f"Degree 3 on {cells} × {cells // 2} cells: order {fitted_order(steps, errors):.2f}; expected: 2.")

    if not quick:
        report.heading("An accurate run")
        began = time.perf_counter()
        best = error(128, 3, 0.2)
        report.text(
            f"Degree 3 on 128 × 64 cells, Δt = 0.2: L² error {best:.3g} at t = 8, "
            f"in {time.perf_counter() - began:.1f} s of wall time on {comm.size} rank(s), set-up included."
        )
    report.curves(
        "convergence.png",
        {
            "Space": Curves("cell size", "L² error at t = 8", {**in_space, **_PUBLISHED}, log="xy"),
            "Time": Curves("time step", "L² error at t = 8", {"auto": (steps, errors)}, log="xy"),
        },
    )


def _record(report: Report, name: str, column: str, sizes: Sequence[float], errors: list[float]) -> None:
    rows = list(zip(sizes, errors, strict=True))
    report.table((column, "L2_error"), rows)
    report.csv(name, (column, "L2_error"), rows)


def report_pfhub8(report: Report, quick: bool, comm: MPI.Comm) -> None:
    histories = {}
    for radius in (4.95, 5.05) if quick else (4.95, 5.0, 5.05):
        changes = {"parameters.r0": radius}
        histories[radius] = history = solve(load_case("pfhub8", changes), comm, stops=(100.0,)).history
        rows = np.column_stack([history[name] for name in ("time", "mean", "energy")]).tolist()
        report.csv(f"radius-{radius:.2f}.csv", ("time", "fraction", "energy"), rows)

    rows = []
    for (radius, moment), (mean, energy) in _RADIAL.items():
        ours = [float(np.interp(moment, histories[radius]["time"], histories[radius][n])) for n in ("mean", "energy")]
        rows.append((radius, moment, ours[0], mean, f"{ours[0] / mean - 1:+.2%}" if mean else None, ours[1], energy))
    report.table(("r0", "time", "fraction", "reference", "difference", "energy", "reference"), rows)
    report.text("The reference solves the radially symmetric problem. At r0 = 5 the seed sits on a knife's edge.")
    panels = {
        title: Curves("time", title.lower(), {f"r0 = {r}": (h["time"], h[name]) for r, h in histories.items()})
        for title, name in (("Fraction", "mean"), ("Energy", "energy"))
    }
    report.curves("nucleation.png", panels)
