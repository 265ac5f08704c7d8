"""How cost grows with the mesh, the ranks and the length of a run."""

import concurrent.futures
import json
import re
import sys
import timeit

import launch
import numpy as np

from bigrid_hpc.studies.report import Report

#: Bytes that one CG iteration must move per unknown, for degree 2 on right triangles: A's 6 entries and
#: row start (76), the cells' nodes and slopes (36), 2 × P's 1.75 entries (50), degree 1's share (75), and
#: 34 passes over a vector (272).
_BYTES_PER_ITERATION = 509


def size(report: Report) -> None:
    """Ten steps of the built-in circle, with its fields and a checkpoint, from 0.4 to 4 million unknowns."""
    rows = []
    for cells in (316, 1000):
        run = launch.bigrid("circle", f"mesh.cells={cells}", "time.end=0.005")
        unknowns, peak = run.summary["unknowns"]["fine"], run.summary["peak_memory_bytes"]["total"]
        iterations = run.summary["work"]["fine_iterations"]
        traffic = _BYTES_PER_ITERATION * unknowns * iterations / run.summary["seconds_by_phase"]["fine_solve"]
        rows.append((unknowns, run.per_step, iterations / 10, peak / 1e9, peak / unknowns, traffic / 1e9))
    report.table(
        ("unknowns", "seconds per step", "iterations", "peak GB", "bytes per unknown", "fine solve GB/s"), rows
    )
    report.text(f"Growth: time {rows[1][1] / rows[0][1]:.1f}, memory {rows[1][3] / rows[0][3]:.1f}")
    report.table(("phase, larger run", "seconds"), run.summary["seconds_by_phase"].items())
    first, second = np.ones(30_000_000), np.ones(30_000_000)
    bandwidth = 3 * first.nbytes / min(timeit.repeat(lambda: np.add(first, second, out=first), number=1, repeat=9))
    report.text(
        f"One core adds large arrays at {bandwidth / 1e9:.1f} GB/s; the fine solve has {traffic / bandwidth:.0%}."
    )


def ranks(report: Report) -> None:
    """One rank against two at a million unknowns. Two separate runs at once show what the machine allows."""

    def run(count: int) -> launch.Result:
        return launch.ours("circle", 512, 80, take=30, ranks=count)

    rows = []
    for _ in range(5):
        one, two = run(1), run(2)
        with concurrent.futures.ThreadPoolExecutor() as pool:
            crowded = max(result.per_step for result in pool.map(run, (1, 1)))
        ratios = one.per_step / two.per_step, 2 * one.per_step / crowded, one.wall / two.wall
        rows.append((one.per_step, two.per_step, *ratios))
    columns = "s/step, 1 rank", "s/step, 2 ranks", "speed-up", "of separate runs", "of the whole process"
    report.table(columns, [*rows, np.median(rows, axis=0)])
    report.text("The last row holds the medians.")


def iterations(report: Report) -> None:
    """Fine iterations per solve, over ten steps of the circle."""
    rows = []
    for epsilon in (0.01, 0.03):
        for cells in (64, 128, 256, 512):
            work = launch.bigrid("circle", f"mesh.cells={cells}", f"model.epsilon={epsilon}", "time.end=0.005").summary[
                "work"
            ]
            rows.append(
                (epsilon, cells, work["fine_iterations"] / work["fine_solves"], work["fine_preconditioner_setups"])
            )
    report.table(("ε", "cells", "iterations per solve", "set-ups"), rows)


def communication(report: Report) -> None:
    """Results, iterations, and PETSc's counts per step on 1 to 16 ranks. Oversubscribed, so without times."""
    rows, steps = [], 20
    for count in (1, 2, 3, 4, 8, 16):
        run = launch.bigrid("circle", "mesh.cells=256", "time.end=0.01", ranks=count, petsc=("-log_view",))
        stages = re.findall(rf"^ *\d+: +(?:{'|'.join(launch.STEP_PHASES)}): (.*)", run.output, re.M)
        columns = np.array([line.replace("%", "").split() for line in stages], dtype=float)
        messages, length, reductions = columns[:, 4], columns[:, 6], columns[:, 8]
        work = run.summary["work"]
        rows.append(
            (
                count,
                f"{run.summary['last']['energy']:.8f}",
                work["fine_iterations"] / steps,
                work["coarse_iterations"] / steps,
                messages.sum() / count / steps,
                messages @ length / max(messages.sum(), 1),
                " + ".join(f"{value / steps:.0f}" for value in reductions),
            )
        )
    reductions_by_stage = "reductions: coarse + transfer + fine + control"
    report.table(("ranks", "energy", "fine", "coarse", "messages per rank", "bytes each", reductions_by_stage), rows)


def endurance(report: Report) -> None:
    """Resident memory over 5,000 steps on 2 ranks, with fields, checkpoints, an integral and a probe."""
    resident = json.loads(launch.timed("mpirun", "-n", 2, sys.executable, launch.HERE / "long_run.py").output)
    report.table(("step", "MB on both ranks"), resident.items())
    report.text(f"Growth after step 200: {resident['5000'] / resident['200'] - 1:.2%}")


def supermesh(report: Report) -> None:
    """Set-up for degree 2, with a coarse grid about four times coarser, beside Firedrake's serial assembly."""
    rows = []
    for who, cells in (("firedrake", 224), ("bigrid", 224), ("bigrid", 708)):
        command = sys.executable, launch.HERE / "supermesh_setup.py", who
        launch.timed(*command, 8)
        rows.append((who, 2 * cells**2, *json.loads(launch.timed(*command, cells).output)))
    report.table(("assembler", "fine cells", "seconds", "added MB at the peak", "seconds per time step"), rows)
    report.text(f"Growth: time {rows[2][2] / rows[1][2]:.1f}, memory {rows[2][3] / rows[1][3]:.1f}")
